"""Numbers and names that users pass outside X."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._input.foreign import as_pandas
from mtest._input.frames import NotNumericError, frame_values, is_real_dtype

_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
NullValues: TypeAlias = ArrayLike | Mapping[Any, float]


def as_array(data: TableLike, argument: str) -> Array:
    """Convert without changing the kind of any value; masked entries become NaN."""
    if np.ma.isMaskedArray(data):
        kind = float if is_real_dtype(data.dtype) else object
        return np.asarray(np.ma.filled(data.astype(kind), np.nan))
    if not (isinstance(data, Sequence | Number) or any(hasattr(data, name) for name in _PROTOCOLS)):
        # NumPy would index it item by item, which can take minutes.
        raise NotNumericError(f"{argument} must be a table or an array; got {type(data).__name__}.")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{argument} must be rectangular: its rows differ in length.") from error
    # A list with one string in it would otherwise turn all its numbers into text.
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def real_values(data: TableLike, argument: str) -> Array:
    """Return an array of real numbers in the same shape, with NaN where one is missing."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return frame_values(data, argument)
    array = as_array(data, argument)
    if is_real_dtype(array.dtype):
        return array
    if not array.ndim:
        raise NotNumericError(f"{argument} must be an array of numbers; got {type(data).__name__}.")
    width = int(np.prod(array.shape[1:]))
    names = default_names(width) if array.ndim == 2 else [argument] * width
    frame = pd.DataFrame(array.reshape(len(array), width), columns=names)
    return frame_values(frame, argument).reshape(array.shape)


def numbers(data: TableLike, argument: str, *, ndim: int, keep_float32: bool = False) -> Array:
    """Return a finite copy in floating point, with `ndim` dimensions."""
    array = real_values(data, argument)
    if array.ndim != ndim or not array.size:
        raise ValueError(f"{argument} must be a non-empty {ndim}-D array; got shape {array.shape}.")
    dtype = np.float32 if keep_float32 and array.dtype == np.float32 else np.float64
    array = np.array(array, dtype=dtype, order="C")
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        finite = np.isfinite(array).reshape(-1, array.shape[-1])  # a vector becomes one row
        where = np.flatnonzero(~finite.all(axis=0))
        place = "positions" if ndim == 1 else "columns"
        raise ValueError(
            f"{argument} must be finite, but has NaN or infinity at {place} {listing(where)}."
        )
    return array


def by_outcome(mapping: Mapping, argument: str, names: Array, default: Any = ...) -> list[Any]:
    """Return a mapping's value for each name. Without a default it must have them all."""
    known = set(names.tolist())
    if unknown := [key for key in mapping if key not in known]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the outcomes are {listing(names)}. Inside "
            "scikit-learn's own pipeline, keep their names with set_output(transform='pandas')."
        )
    if default is ... and (absent := [name for name in names if name not in mapping]):
        raise ValueError(f"{argument} must name every outcome, but lacks {listing(absent)}.")
    return [mapping.get(name, default) for name in names]


def one_each(data: NullValues, argument: str, names: Array) -> Array:
    """Return a value for each hypothesis, from one number, one each, or a mapping of names."""
    if isinstance(data, Mapping):
        data = by_outcome(data, argument, names)
    if np.ndim(data) == 0:
        return np.full(len(names), numbers([data], argument, ndim=1)[0])
    values = numbers(data, argument, ndim=1)
    if len(values) != len(names):
        raise ValueError(f"{argument} has {len(values)} values for {len(names)} hypotheses.")
    if isinstance(data, pd.Series):
        refuse_reordered(data.index, pd.Index(names.tolist()), argument, "the hypotheses")
    return values


def is_shifted(null: NullValues) -> bool:
    """Whether some null value is not zero."""
    return bool(np.any(list(null.values()) if isinstance(null, Mapping) else null))


def refuse_reordered(index: pd.Index, expected: pd.Index, argument: str, other: str) -> None:
    """Refuse labels that position and name would match up in different ways."""
    if index.equals(expected):
        return
    if index.isin(expected).all() and expected.isin(index).all():
        raise ValueError(
            f"{argument} has the same index labels as {other}, in another order. mtest matches "
            f"by position: reorder {argument} with .loc[...], or pass .to_numpy() if the positions "
            "are right."
        )


def default_names(count: int) -> Array:
    return np.array([f"x{position}" for position in range(count)], dtype=object)


def hypothesis_names(names: Sequence | pd.Index | None, count: int) -> Array:
    """Return distinct names as an object array; scikit-learn's x0, x1, ... if there are none."""
    if names is None:
        return default_names(count)
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must hold one name for each of the {count} hypotheses.")
    index = names if isinstance(names, pd.Index) else pd.Index(list(names), tupleize_cols=False)
    if isinstance(index.dtype, pd.StringDtype) and index is not names and index.hasnans:
        index = pd.Index(list(names), dtype=object)  # or the user's None or NA would become NaN
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise ValueError(f"Names must be unique, but these are duplicates: {listing(repeated)}.")
    return np.fromiter(index.tolist(), dtype=object, count=count)
