"""The names of hypotheses as JSON, and back."""

import datetime as dt
import math
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mtest._common.messages import plain


def encode_name(name: object) -> object:
    """Return text and numbers as they are, a tuple as a list, and the rest with its type."""
    if isinstance(name, tuple):
        return [encode_name(part) for part in name]
    name = plain(name)
    if isinstance(name, str | int | None) or (isinstance(name, float) and math.isfinite(name)):
        return name
    kind, *parts = _parts(name)
    return {"type": kind, "parts": parts}


def encode_item(item: object) -> object:
    """Encode a class's label, or else its text, which is how the contrasts' names have it."""
    try:
        return encode_name(item)
    except ValueError:
        return str(item)


def _parts(name: object) -> list[object]:
    match name:
        case float():
            return ["float", str(name)]
        case pd.Interval():
            return ["interval", encode_name(name.left), encode_name(name.right), name.closed]
        case pd.Period():
            return ["period", name.ordinal, _frequency(name)]
        case dt.datetime() if name is not pd.NaT:
            kind = "timestamp" if isinstance(name, pd.Timestamp) else "datetime"
            zone = getattr(name.tzinfo, "key", None) or getattr(name.tzinfo, "zone", None)
            return [kind, name.isoformat(), zone]
        case dt.date() | dt.time() if name is not pd.NaT:
            return ["date" if isinstance(name, dt.date) else "time", name.isoformat()]
        case pd.Timedelta():
            return ["duration", int(name.asm8.astype(np.int64)), name.unit]
        case dt.timedelta():
            return ["timedelta", name.days, name.seconds, name.microseconds]
        case np.datetime64() | np.timedelta64():
            return [type(name).__name__, int(name.astype(np.int64)), *np.datetime_data(name.dtype)]
        case Decimal() | UUID():
            return ["decimal" if isinstance(name, Decimal) else "uuid", str(name)]
        case bytes():
            return ["bytes", name.hex()]
    raise ValueError(
        f"Only text, numbers, dates, times, intervals and tuples of them can be saved as names; "
        f"got {name!r}. Convert the column names, and the labels in by, to text before fitting."
    )


#: What pandas 2.1 called the frequencies of periods, and what later releases call them.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def _frequency(period: pd.Period) -> str:
    unit, dash, anchor = period.freqstr.lstrip("0123456789").partition("-")
    return f"{period.freq.n}{_RENAMED.get(unit, unit)}{dash}{anchor}"


def _period(ordinal: int, frequency: str) -> pd.Period:
    try:
        return pd.Period(ordinal=ordinal, freq=frequency)
    except ValueError:  # pandas 2.1 knows all the later names but that of years
        return pd.Period(ordinal=ordinal, freq=frequency.replace("Y-", "A-"))


def _in_zone(moment: dt.datetime, zone: str | None) -> dt.datetime:
    if zone is not None:
        with suppress(KeyError):  # on a machine that lacks the zone, its offset has to do
            return moment.astimezone(ZoneInfo(zone))
    return moment


_MAKERS: dict[str, Callable[..., object]] = {
    "float": float,
    "interval": lambda left, right, ends: pd.Interval(decode_name(left), decode_name(right), ends),
    "period": _period,
    "timestamp": lambda text, zone: _in_zone(pd.Timestamp(text), zone),
    "datetime": lambda text, zone: _in_zone(dt.datetime.fromisoformat(text), zone),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    "timedelta": dt.timedelta,
    "datetime64": lambda count, unit, step: np.datetime64(count, (unit, step)),
    "timedelta64": lambda count, unit, step: np.timedelta64(count, (unit, step)),
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
}


def decode_name(name: Any) -> Any:
    if isinstance(name, dict):
        return _MAKERS[name["type"]](*name["parts"])
    return tuple(map(decode_name, name)) if isinstance(name, list) else name
