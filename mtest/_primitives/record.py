"""What the safeguards did to some hypotheses, and what they found out about them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mtest._common.typing import Array

#: The rows of a mark. A *statistic* is compared with its draws, and a *pivot* with a t or F
#: distribution. A safeguard may change one test and leave the other.
RESAMPLED, PARAMETRIC = 0, 1
_PREFIX = "safeguard_"


@dataclass(frozen=True)
class Record:
    """The last axis of every array runs over the s hypotheses. None means that nobody looked."""

    #: By a safeguard's name, its mark of shape (2, s): the tests that it acted on.
    marks: dict[str, Array] = field(default_factory=dict)
    #: (2, s): what the statistic and the pivot were, if a safeguard changed them. Otherwise NaN.
    unguarded: Array | None = None
    #: Whether the data are too thin for the ordinary statistic, and for the ordinary pivot.
    thin: Array | None = None
    thin_pivots: Array | None = None
    #: Whether three quarters of the column's values are the same, as with rare events.
    rare: Array | None = None
    #: Whether the null value would need more events than were seen, and their size is not fixed.
    #: For a contrast of areas: whether a case or two that one column misses would explain it.
    unseen_amounts: Array | None = None
    #: (2, s): the same for a value far below the estimate, and far above it, in a rare outcome.
    varied_amounts: Array | None = None
    #: How a thin estimate's variance rises away from it: see `few_events`. NaN for the others.
    profiles: Array | None = None
    #: (3, s): what `missing_tail` needs to judge other null values. NaN unless it is very skewed.
    short_side: Array | None = None
    #: A cautious statistic that is normal, or chi-square over its df, with no need of a bootstrap.
    steady: Array | None = None

    @classmethod
    def of_ordinary(cls, rare: Array) -> Self:
        """Describe hypotheses of which none is thin."""
        return cls(thin=np.zeros_like(rare), thin_pivots=np.zeros_like(rare), rare=rare)

    def marked(self, name: str, mark: Array) -> Self:
        return replace(self, marks=self.marks | {name: mark}) if mark.any() else self

    def cleared(self, hypotheses: Array) -> Self:
        """Forget what was done to some hypotheses, whose results are replaced."""
        arrays = {name: blanked(values, hypotheses) for name, values in self.arrays().items()}
        return replace(self.from_arrays(arrays), rare=self.rare)

    def arrays(self) -> dict[str, Array]:
        """Return all that is known, under the names that it is stored by."""
        own = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return own | {_PREFIX + name.replace(" ", "_"): mark for name, mark in self.marks.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        marks, own = {}, {}
        for name, values in arrays.items():
            if name.startswith(_PREFIX):
                marks[name.removeprefix(_PREFIX).replace("_", " ")] = values
            else:
                own[name] = values
        return cls(marks, **own)


def blank_of(values: Array) -> float:
    """Return what stands for "nothing" in such an array."""
    return False if values.dtype == bool else np.nan


def blanked(values: Array, hypotheses: Array) -> Array:
    return np.where(hypotheses, blank_of(values), values)
