"""The `equivalence` parameter: the margins between which each effect is to be shown to lie."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.selection import entries_by_name

_Given: TypeAlias = float | tuple[float, float] | list[float] | None
Equivalence: TypeAlias = _Given | Mapping[Any, _Given]
#: One margin, or the low and the high one. It is empty for a hypothesis with the ordinary test.
_Entry: TypeAlias = tuple[float, ...]


@dataclass(frozen=True)
class Margins:
    """The margins as they were given: the `same` for all hypotheses, or else `by_name`."""

    same: _Entry = ()
    by_name: tuple[tuple[Any, _Entry], ...] = ()

    @classmethod
    def read(cls, equivalence: object) -> Self | None:
        if equivalence is None:
            return None
        if isinstance(equivalence, pd.Series):
            equivalence = equivalence.to_dict()
        if not isinstance(equivalence, Mapping):
            return cls(same=_entry(equivalence))
        by_name = tuple((name, _entry(given)) for name, given in equivalence.items())
        if not any(entry for _, entry in by_name):
            raise ValueError("equivalence holds no margin. Give one, or set equivalence=None.")
        return cls(by_name=by_name)

    def around(self, nulls: Array, ratios: Array, names: Array, have_parts: bool) -> Array:
        """Return the low and the high margins as (2, s), with NaN for an ordinary hypothesis.

        They are on the scale of `nulls`, which is that of the logarithm for the `ratios`.
        """
        entries = [self.same] * len(names)
        if self.by_name:
            advice = "Give None to one that is to have the ordinary test."
            entries = entries_by_name(dict(self.by_name), "equivalence", names, have_parts, advice)
        given = np.array([(entry * 2)[:2] or (np.nan, np.nan) for entry in entries]).T
        if (faulty := ratios & (given[0] < 0)).any():
            raise ValueError(
                f"The margins of {listing(names[faulty])} are ratios, and cannot be negative. Give "
                "them as the estimates are shown, such as equivalence=(0.8, 1.25)."
            )
        with np.errstate(divide="ignore"):
            given = np.log(given, out=given, where=ratios)
        is_one = np.array([len(entry) == 1 for entry in entries])
        return np.where(is_one, nulls + abs(given) * [[-1], [1]], given)


def _entry(given: Any) -> _Entry:
    if given is None:
        return ()
    is_pair = isinstance(given, tuple | list | np.ndarray) and np.ndim(given) > 0
    values = list(given) if is_pair else [given]
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        if not is_pair and 0 < given < np.inf:
            return (float(given),)
        if len(values) == 2 and values[0] < values[1] and np.isfinite(values).any():
            return float(values[0]), float(values[1])
    raise ValueError(
        "equivalence must be a positive margin, a pair (low, high) with low below high, or a dict "
        f"that gives one of those for each outcome; got {given!r}."
    )
