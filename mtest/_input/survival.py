"""A y of events and times."""

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import TableLike
from mtest._input.columns import is_record, read_column
from mtest._input.frames import is_real_dtype
from mtest._input.target import Target

_HOW = (
    "For survival, pass a DataFrame of two columns, an event flag and a time, with "
    "statistic='logrank'."
)
_IF_MISSING = (
    "A row that never had the event needs False as its flag, and as its time the last at which it "
    "was observed. Do not drop such rows."
)
_FEW_TIMES = 10


def is_survival(y: TableLike, expected: bool) -> bool:
    """Whether y holds events and times. Two columns do only if that is `expected`, or so named."""
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        return expected or {str(own).lower() for own in y.columns} == {"event", "time"}
    return is_record(y)


def refuse_unannounced(y: TableLike) -> None:
    """Refuse pairs of a flag and a measurement, which as tuples would be taken for classes."""
    if y.ndim == 2 and y.shape[1] == 2:
        raise ValueError(
            f"y must be one column; got shape {y.shape}. {_HOW} For classes made of two columns, "
            "pass list(zip(first, second)). To correlate both with each column of X, use "
            "statistic='correlation'."
        )
    if y.ndim == 1 and isinstance(first := next(iter(y)), tuple) and len(first) == 2:
        parts = pd.DataFrame([own for own in y if isinstance(own, tuple)])
        numeric = all(map(is_real_dtype, parts.dtypes))
        if numeric and parts.isin((0, 1)).all().any() and parts.nunique().max() > _FEW_TIMES:
            raise ValueError(
                f"y holds pairs such as {tuple(map(plain, first))}, which look like events and "
                f"times. {_HOW} If they are classes, convert them to text."
            )


def read_survival(y: TableLike) -> Target:
    """Read an event flag and a time.

    The flag is the one of bools; or else in a frame the one of 0 and 1; or else the first.
    """
    given = list(y.items()) if isinstance(y, pd.DataFrame) else [(n, y[n]) for n in y.dtype.names]
    kinds = [own.ndim == 1 and is_real_dtype(own.dtype) for _, own in given]
    if kinds != [True, True]:
        found = ", ".join(f"{label!r} of {own.dtype}" for label, own in given)
        raise ValueError(
            f"A structured y must hold an event flag and a time, as bools or numbers; got {found}."
        )
    named = [(f"y[{label!r}]", own) for label, own in given]
    columns = [(name, read_column(own, name, _IF_MISSING)) for name, own in named]
    if isinstance(y, pd.DataFrame):
        columns.sort(key=lambda own: not own[1].isin((0, 1)).all())
    columns.sort(key=lambda own: own[1].dtype.kind != "b")
    (flag_name, flags), (time_name, times) = columns
    event, time = flags.to_numpy(dtype=float), times.to_numpy(dtype=float)
    if not np.isin(event, (0, 1)).all():
        raise ValueError(
            f"{flag_name} must flag events as True or False; got {listing(np.unique(flags))}."
        )
    if (time < 0).any():
        raise ValueError(
            f"{time_name} has negative times at rows {listing(np.flatnonzero(time < 0))}."
        )
    records = np.rec.fromarrays([time, event], dtype=[("time", float), ("event", bool)])
    labels, codes = np.unique(np.asarray(records), return_inverse=True)
    return Target(codes, labels, numeric=False)
