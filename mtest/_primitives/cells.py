"""The cells within which units are redrawn, and every way to arrange labels in them.

There are G units (clusters, or else rows), each in one cell. An array with a row for each of B
resamples has shape (B, G).
"""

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
        apart = apart or {}
        classes = None
        if by_class and design.classes is not None:
            classes = design.by_unit(design.classes)
        self.n_classes = 1 if classes is None else int(classes.max()) + 1
        # Each unit gets one number, whose digits are its codes. The lowest digit is its class.
        keys = np.zeros(design.n_units, dtype=np.intp)
        if design.strata is not None:
            keys = design.strata[design.first_rows] * self.n_classes
        for codes in apart.values():
            place_value = keys.max() + self.n_classes
            keys = keys + codes * place_value
        if classes is not None:
            keys = keys + classes
        cell_of_unit, cell_keys = pd.factorize(keys)
        #: The class of each cell.
        self.classes = cell_keys % self.n_classes
        self._hold(cell_of_unit)
        splits = {"classes": classes, "strata": design.strata} | apart
        within = [name for name, codes in splits.items() if codes is not None]
        self.words = f" within {' and '.join(within)}" if within else ""

    def _hold(self, of_unit: Array) -> None:
        #: The cell of each unit, numbered by first appearance.
        self.of_unit = of_unit
        self.sizes = np.bincount(of_unit)
        # NumPy sorts small integers by counting them.
        small_codes = of_unit.astype(np.min_scalar_type(len(self.sizes)))
        #: The units, cell after cell.
        self.members = np.argsort(small_codes, kind="stable")
        #: Where each cell begins among the members.
        self.starts = self.sizes.cumsum() - self.sizes

    def resized(self, sizes: Array) -> Self:
        """Return the same cells with other units, which are numbered cell after cell."""
        cells = copy(self)
        cells._hold(np.repeat(np.arange(len(sizes)), sizes))
        return cells

    def class_totals(self, by_cell: Array) -> Array:
        """Give each cell the sum over all the cells of its class."""
        return np.bincount(self.classes, by_cell)[self.classes]

    def shuffled_members(self, uniforms: Array) -> Array:
        """Return `members` in each row, with those of a cell in a random order."""
        # A unit's key is its cell's number plus a random fraction.
        # That is halved, so that rounding can never carry a key into the next cell.
        return _argsort(uniforms / 2 + self.of_unit)

    def shuffle(self, uniforms: Array) -> Array:
        """Give each unit a distinct partner from its own cell, in each row."""
        partners = np.empty(uniforms.shape, dtype=np.intp)
        partners[:, self.members] = self.shuffled_members(uniforms)
        return partners

    def shuffle_among(self, units: Array, uniforms: Array) -> Array:
        """Shuffle some units within their cells, and leave the others in place.

        `uniforms` is (B, len(units)), and the partners are (B, G).
        """
        cells = self.of_unit[units]
        partners = np.tile(np.arange(len(self.of_unit)), (len(uniforms), 1))
        # The units with the lowest numbers get the first places, and so the same class.
        shuffled = units[_argsort(uniforms / 2 + cells)]
        in_order = units[np.argsort(cells, kind="stable")]
        np.put_along_axis(partners, shuffled, in_order, axis=1)
        return partners

    def arrangements(self, labels: Array, most: int) -> Array | None:
        """Enumerate the distinct ways to deal each cell's labels, if there are at most `most`.

        The result is (arrangements, G). In each row, every unit gets a unit of its own cell that
        has the label dealt to it.

        A *kind* is one label in one cell. With n_c units in cell c, and m_k of kind k, there are

            (product over cells of n_c!) / (product over kinds of m_k!)

        arrangements. They are grown as a tree, with a level for each unit. A node is a way to deal
        labels to the units so far, and has a child for each kind that the next can still get.
        """
        n_labels = labels.max() + 1
        # A kind's donor is its first unit.
        kinds, donors, kind_sizes = np.unique(
            self.of_unit * n_labels + labels, return_index=True, return_counts=True
        )
        log_n_arrangements = _log_factorials(self.sizes) - _log_factorials(kind_sizes)
        if log_n_arrangements > log(most + 0.5):  # the half allows for rounding
            return None
        cell_of_kind = kinds // n_labels
        # (nodes, kinds): how many of each kind a node has yet to deal.
        undealt = kind_sizes[None]
        # For each level, every node's parent and the kind that it deals.
        levels = []
        for cell in self.of_unit:
            parents, dealt = np.nonzero((undealt > 0) & (cell_of_kind == cell))
            undealt = undealt[parents]
            undealt[np.arange(len(undealt)), dealt] -= 1
            levels.append((parents, dealt))
        # Each leaf is an arrangement, which is read on the way back to the root.
        n_arrangements = len(undealt)
        partners = np.empty((n_arrangements, len(labels)), dtype=np.intp)
        nodes = np.arange(n_arrangements)
        for unit in reversed(range(len(levels))):
            parents, dealt = levels[unit]
            partners[:, unit] = donors[dealt[nodes]]
            nodes = parents[nodes]
        return partners


def _argsort(keys: Array) -> Array:
    """Return the order of each row's keys, as `numpy.argsort` does but several times faster.

    Floats that are not negative sort as their bits do when read as integers. So each key's last
    bits are replaced by its place in the row, and a plain sort carries the places along.
    """
    width = keys.shape[1]
    place_bits = (1 << width.bit_length()) - 1
    packed = np.sort((keys.view(np.int64) & ~place_bits) | np.arange(width), axis=1)
    order = packed & place_bits
    # Keys that differ only in those bits are rare, and a stable sort mends them in one pass.
    too_close = (packed[:, 1:] ^ packed[:, :-1]) <= place_bits
    for row in np.flatnonzero(too_close.any(axis=1)):
        nearly_sorted = keys[row, order[row]]
        order[row] = order[row, np.argsort(nearly_sorted, kind="stable")]
    return order


def _log_factorials(counts: Array) -> float:
    """Return the sum of log(count!)."""
    distinct, repeats = np.unique(counts, return_counts=True)
    return float(repeats @ [lgamma(count + 1) for count in distinct])
