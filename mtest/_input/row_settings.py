"""What a figure needs to know of each row of a table: its null value, and its time."""

import math
import re
from collections.abc import Mapping
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.vectors import numbers

_NUMBER = r"([-+]?\d+(?:\.\d+)?)"
#: pyfixest's "year::-3:treat", a formula's "C(year)[T.2]", a contrast's "2 - 0", and a bare "2".
_TIME_IN_NAME = re.compile(rf"::{_NUMBER}(?=:|$)|\[(?:T\.)?{_NUMBER}\]|^{_NUMBER}(?= - |$)")
_NUMERIC = "integer", "floating", "mixed-integer-float", "decimal"
_DATES = "datetime", "datetime64", "date"


class Times(NamedTuple):
    """The rows of an event study."""

    #: Floats, or datetime64.
    values: Array
    #: A tuple for each row, with what tells its series from the others.
    series: list[tuple]
    label: str

    def among(self, rows: Array) -> "Times":
        return Times(self.values[rows], list(compress(self.series, rows)), self.label)


def read_ratios(table: pd.DataFrame) -> Array:
    """Return which rows are ratios. Joining a table that lacks the column leaves gaps in it."""
    if "ratio" not in table or pd.api.types.infer_dtype(table["ratio"].dropna()) != "boolean":
        return np.zeros(len(table), dtype=bool)
    return table["ratio"].astype("boolean").to_numpy(dtype=bool, na_value=False)


def read_nulls(null: Any, index: pd.Index, ratios: Array) -> Array:
    """Return each row's reference. No ratio is tested against 0, so there 0 means no effect."""
    if isinstance(null, Mapping):
        known = {key for name in index for key in _keys(name, index)}
        if unknown := [key for key in null if key not in known]:
            raise ValueError(f"null names {listing(unknown)}, but the rows are {listing(index)}.")
        nulls = numbers(_looked_up(null, index, 0.0), "null", ndim=1)
    elif np.ndim(null):
        raise ValueError(f"null must be one number, or a dict by name; got {null!r}.")
    else:
        nulls = numbers([null], "null", ndim=1).repeat(len(index))
        if nulls.any() and ratios.any() and not ratios.all():
            raise ValueError(
                f"null={null!r} cannot be both a ratio and a difference, and this table has both. "
                f"Give it by name, as in null={{{index[ratios][0]!r}: 1.25}}."
            )
    negative = ratios & (nulls < 0)
    if negative.any():
        raise ValueError(
            f"null must be a ratio above zero for {listing(index[negative])}, not its logarithm."
        )
    return np.where(ratios & (nulls == 0), 1.0, nulls)


def read_times(time: Any, table: pd.DataFrame) -> Times:
    """Return each row's time. The rest of its name says which series it belongs to."""
    index = table.index
    label = time if isinstance(time, str) else "time"
    # For each level of the index, that part of every row's name.
    parts = [index.get_level_values(level).tolist() for level in range(index.nlevels)]
    stems: list[object] = [None] * len(index)
    if isinstance(time, bool | np.bool_) or (isinstance(time, str) and time in index.names):
        level = index.names.index(time) if isinstance(time, str) else _level_of_times(parts)
        times_and_stems = [_time_and_stem(part) for part in parts[level]]
        given = [row_time for row_time, _ in times_and_stems]
        stems = [stem for _, stem in times_and_stems]
    else:
        given = _given_times(time, table)
        level = None
    values = _as_times(given, index)
    if level is None:
        level = _level_behind(values, parts)
    other_parts = [tuple(name[:level] + name[level + 1 :]) for name in zip(*parts, strict=True)]
    series = [(*name, stem) for name, stem in zip(other_parts, stems, strict=True)]
    if len(set(series)) == len(set(other_parts)):
        series = other_parts  # the stems tell no more series apart
    points = pd.Series(list(zip(series, values, strict=True)))
    coincide = points.duplicated(keep=False).to_numpy()
    if coincide.any():
        raise ValueError(
            f"The rows {listing(index[coincide])} share their times. To draw several "
            "series, name them in a first level of the index: pd.concat({'a': one, 'b': other})."
        )
    return Times(values, series, label)


def _keys(name: Any, index: pd.Index) -> tuple:
    """Return what a mapping may call a row: its whole name, or a part of it."""
    return (name, *name[::-1]) if isinstance(index, pd.MultiIndex) else (name,)


def _looked_up(mapping: Mapping, index: pd.Index, default: object) -> list[Any]:
    return [
        next((mapping[key] for key in _keys(name, index) if key in mapping), default)
        for name in index
    ]


def _given_times(time: Any, table: pd.DataFrame) -> list[Any]:
    if isinstance(time, str):
        if time not in table:
            known = [name for name in (*table.index.names, *table.columns) if name is not None]
            raise ValueError(f"time={time!r} is no level or column; there are {listing(known)}.")
        time = table[time]
    if isinstance(time, pd.Series) and not time.index.equals(table.index):
        time = time.to_dict()
    if isinstance(time, Mapping):
        return _looked_up(time, table.index, None)
    if np.ndim(time) != 1 or len(time) != len(table):
        raise ValueError(
            "time must be True, the name of a level or a column, a dict by name, or a list with a "
            f"time for each of the {len(table):,} rows."
        )
    return list(time)


def _time_and_stem(part: object) -> tuple[object, object]:
    """Return the time in a part of a name, or None; and the text around it."""
    if not isinstance(part, str):
        return part, None
    matches = list(_TIME_IN_NAME.finditer(part))
    if len(matches) != 1:
        return None, None
    # The pattern has a group for each spelling, and only one of them has matched.
    start, end = matches[0].span(matches[0].lastindex or 0)
    return float(part[start:end]), f"{part[:start]}*{part[end:]}"


def _level_of_times(parts: list[list[Any]]) -> int:
    """Return the one level that holds several times; failing that, the last one."""
    levels = []
    for level, labels in enumerate(parts):
        times = {_time_and_stem(label)[0] for label in set(labels)} - {None}
        if len(times) > 1:
            levels.append(level)
    if len(levels) > 1:
        raise ValueError(
            "Several levels of the index could be the time. Name one, as in time='subgroup'."
        )
    return levels[0] if levels else len(parts) - 1


def _level_behind(values: Array, parts: list[list[Any]]) -> int:
    """Return the last level whose labels each have one time; failing that, the last one."""
    levels = [
        level
        for level, part in enumerate(parts)
        if len(set(zip(part, values, strict=True))) == len(set(part))
    ]
    return levels[-1] if levels else len(parts) - 1


def _as_times(given: list[Any], index: pd.Index) -> Array:
    lacking = [
        pd.isna(time) is True or (isinstance(time, Real) and math.isinf(time)) for time in given
    ]
    if any(lacking):
        raise ValueError(
            f"There is no time for {listing(index[lacking])}. Drop the rows that have none, as "
            "with intervals.filter(like='year', axis=0), or give every row's time by name, as in "
            "time={'lead2': -2, 'lag1': 1}."
        )
    kind = pd.api.types.infer_dtype(given)
    if kind in _NUMERIC:
        return np.array(given, dtype=float)
    if kind == "period":
        return pd.PeriodIndex(given).to_timestamp().to_numpy()
    if kind in _DATES:
        return pd.DatetimeIndex(given).tz_localize(None).to_numpy()
    raise ValueError(f"The times must be all numbers or all dates; got {listing(given)}.")
