"""y, as classes or as a measurement."""

from dataclasses import dataclass

import numpy as np

from mtest._common.typing import Array

_FEW_LEVELS = 10
_MANY_LEVELS = 50
_TINY_CLASS = 5
_FEWEST_COUNTS = 5


@dataclass(frozen=True)
class Target:
    """y or the subgroups, both as labels and, where they can be, as numbers."""

    #: Each row's position in `labels`.
    codes: Array
    #: The values that occur, in sorted order (for categories, in their order).
    labels: Array
    numeric: bool

    @property
    def values(self) -> Array:
        return self.labels[self.codes]

    @property
    def censored(self) -> bool:
        """Whether the labels are records of an event and a time."""
        return self.labels.dtype.names is not None

    @property
    def indicators(self) -> Array:
        """A row for each label, true where it stands."""
        return self.codes == np.arange(len(self.labels))[:, None]

    @property
    def numbers(self) -> Array:
        """The values; or for labels their positions, so that two count as 0 and 1."""
        return (self.values if self.numeric else self.codes).astype(float)

    @property
    def holds_classes(self) -> bool | None:
        """True for classes, False for a measurement, and None if it could be either."""
        n_levels = len(self.labels)
        class_size = len(self.codes) / n_levels
        if not self.numeric or n_levels <= 2:
            return not self.censored
        if n_levels <= _FEW_LEVELS and class_size >= 2 and np.all(self.labels % 1 == 0):
            return True
        if n_levels > _MANY_LEVELS or class_size < _TINY_CLASS:
            return False
        return None

    @property
    def looks_like_count(self) -> bool:
        """Whether there are several whole numbers, of which the highest are rare.

        Rare means that the top third of the values has under half of its even share of the rows.
        """
        if not self.numeric or len(self.labels) < _FEWEST_COUNTS or (self.labels % 1).any():
            return False
        sizes = np.bincount(self.codes)
        return bool(sizes[2 * len(sizes) // 3 :].mean() < sizes.mean() / 2)
