"""The cells within which units are redrawn, and every way to arrange labels in them."""

from copy import copy
from math import lgamma, log
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._input.design import Design


class Cells:
    """The strata, crossed with the classes if `by_class` and no unit holds two classes.

    `apart` names further codes, one for each unit, that a cell must not mix.
    """

    def __init__(
        self, design: Design, *, by_class: bool, apart: dict[str, Array] | None = None
    ) -> None:
        labels = np.zeros(design.n_units, dtype=np.intp)
        split = design.classes if by_class else None
        classes = None if split is None else design.by_unit(split)
        self.n_classes = 1 if classes is None else int(classes.max()) + 1
        if design.strata is not None:
            labels = design.strata[design.first_rows] * self.n_classes
        for own in (apart := apart or {}).values():
            labels = labels + own * (labels.max() + self.n_classes)
        self._hold(pd.factorize(labels if classes is None else labels + classes)[0])
        kept = {"classes": classes, "strata": design.strata} | apart
        within = [name for name, own in kept.items() if own is not None]
        self.words = f" within {' and '.join(within)}" if within else ""

    def _hold(self, of_unit: Array) -> None:
        #: The cell of each unit, numbered by first appearance.
        self.of_unit = of_unit
        self.sizes = np.bincount(of_unit)
        # NumPy sorts small integers by counting them.
        small_codes = of_unit.astype(np.min_scalar_type(len(self.sizes)))
        #: The units, cell after cell.
        self.members = np.argsort(small_codes, kind="stable")
        self.starts = self.sizes.cumsum() - self.sizes

    def resized(self, sizes: Array) -> Self:
        """Return the same cells with other units, which are numbered cell after cell."""
        cells = copy(self)
        cells._hold(np.repeat(np.arange(len(sizes)), sizes))
        return cells

    def shuffled_members(self, uniforms: Array) -> Array:
        """Return `members` in each row, with those of a cell in a random order."""
        # Halved, so that rounding can never carry a key into the next cell.
        return _argsort(uniforms / 2 + self.of_unit)

    def shuffle(self, uniforms: Array) -> Array:
        """Give each unit a distinct partner from its own cell, in each row."""
        partners = np.empty(uniforms.shape, dtype=np.intp)
        partners[:, self.members] = self.shuffled_members(uniforms)
        return partners

    def shuffle_among(self, units: Array, uniforms: Array) -> Array:
        """Shuffle some units within their cells, and leave the others in place."""
        cells = self.of_unit[units]
        partners = np.tile(np.arange(len(self.of_unit)), (len(uniforms), 1))
        # The units with the lowest numbers get the first places, and so the same class.
        places = _argsort(uniforms / 2 + cells)
        np.put_along_axis(partners, units[places], units[np.argsort(cells, kind="stable")], axis=1)
        return partners

    def arrangements(self, labels: Array, most: int) -> Array | None:
        """Enumerate the distinct ways to deal each cell's labels, if there are at most `most`.

        In each row, every unit gets a unit of its own cell that has the label dealt to it.
        """
        kinds, donors, stock = np.unique(
            self.of_unit * (labels.max() + 1) + labels, return_index=True, return_counts=True
        )
        if _log_factorials(self.sizes) - _log_factorials(stock) > log(most + 0.5):
            return None
        cell_of_kind = kinds // (labels.max() + 1)
        stock, history = stock[None], []
        for cell in self.of_unit:
            parents, dealt = np.nonzero((stock > 0) & (cell_of_kind == cell))
            stock = stock[parents]
            stock[np.arange(len(stock)), dealt] -= 1
            history.append((parents, dealt))
        result = np.empty((len(stock), len(labels)), dtype=np.intp)
        lineage = np.arange(len(stock))
        for unit, (parents, dealt) in reversed(list(enumerate(history))):
            result[:, unit], lineage = donors[dealt[lineage]], parents[lineage]
        return result


def _argsort(keys: Array) -> Array:
    """Sort each row's positive keys with their places in the last bits: several times faster."""
    mask = (1 << keys.shape[1].bit_length()) - 1
    packed = np.sort(keys.view(np.int64) & ~mask | np.arange(keys.shape[1]), axis=1)
    order = packed & mask
    # Keys that differ only in those bits are rare, and a stable sort mends them in one pass.
    for row in np.flatnonzero(((packed[:, 1:] ^ packed[:, :-1]) <= mask).any(axis=1)):
        order[row] = order[row, np.argsort(keys[row, order[row]], kind="stable")]
    return order


def _log_factorials(counts: Array) -> float:
    distinct, repeats = np.unique(counts, return_counts=True)
    return float(repeats @ [lgamma(count + 1) for count in distinct])
