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
        return expected or {str(name).lower() for name in y.columns} == {"event", "time"}
    return is_record(y)


def refuse_unannounced(y: TableLike) -> None:
    """Refuse pairs of a flag and a measurement, which as tuples would be taken for classes."""
    if y.ndim == 2 and y.shape[1] == 2:
        raise ValueError(
            f"y must be one column; got shape {y.shape}. {_HOW} For classes made of two columns, "
            "pass list(zip(first, second)). To correlate both with each column of X, use "
            "statistic='correlation'."
        )
    if y.ndim != 1:
        return
    first = next(iter(y))
    if not isinstance(first, tuple) or len(first) != 2:
        return
    parts = pd.DataFrame([row for row in y if isinstance(row, tuple)])
    if not all(map(is_real_dtype, parts.dtypes)):
        return
    has_flag = parts.isin((0, 1)).all().any()
    if has_flag and parts.nunique().max() > _FEW_TIMES:
        raise ValueError(
            f"y holds pairs such as {tuple(map(plain, first))}, which look like events and "
            f"times. {_HOW} If they are classes, convert them to text."
        )


def read_survival(y: TableLike) -> Target:
    """Read an event flag and a time.

    The flag is the one of bools; or else in a frame the one of 0 and 1; or else the first.
    """
    if isinstance(y, pd.DataFrame):
        given = list(y.items())
    else:
        given = [(label, y[label]) for label in y.dtype.names]
    all_real = all(column.ndim == 1 and is_real_dtype(column.dtype) for _, column in given)
    if len(given) != 2 or not all_real:
        found = ", ".join(f"{label!r} of {column.dtype}" for label, column in given)
        raise ValueError(
            f"A structured y must hold an event flag and a time, as bools or numbers; got {found}."
        )
    flag_name, time_name = (f"y[{label!r}]" for label, _ in given)
    flags = read_column(given[0][1], flag_name, _IF_MISSING)
    times = read_column(given[1][1], time_name, _IF_MISSING)
    in_frame = isinstance(y, pd.DataFrame)
    if _likeness_to_flag(times, in_frame) > _likeness_to_flag(flags, in_frame):
        flags, times = times, flags
        flag_name, time_name = time_name, flag_name
    event = flags.to_numpy(dtype=float)
    time = times.to_numpy(dtype=float)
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


def _likeness_to_flag(column: pd.Series, in_frame: bool) -> int:
    """Return 2 for bools, 1 for a frame's column of 0 and 1, and 0 for any other."""
    if column.dtype.kind == "b":
        return 2
    return 1 if in_frame and column.isin((0, 1)).all() else 0
