"""All that is needed of one class's rows, gathered in one pass.

Every outcome is a ratio of totals, sum x / sum d. For a mean d is 1, and where x is missing both
are 0. With a rough guess g of the ratio, a row's residual is

    e = x - g d.

The power sums S[i, j] = sum e^i d^j can be moved to any other guess g + t afterwards, since

    sum (e - t d)^i d^j = sum_l binom(i, l) (-t)^l S[i - l, j + l].

They are kept for the rows up to i + j = 3, and for the units' totals of e and d up to i + j = 2.

A ratio that is adjusted for covariates comes with shifts a, and has e = x - a - g d. Its ties and
its sign are still those of x.

The last axis of every sum runs over the columns. The pass itself works on chunks of the shape
(columns, rows), which are small enough to stay in the CPU's cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial, reduce
from itertools import pairwise
from math import comb
from operator import add
from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.rounding import RESIDUE
from mtest._resources.parallel import slices, stop_if_asked, thread_map

_CHUNK_ENTRIES = 2**16
#: Each thread adds up this many chunks at a time. It is fixed, so that threads change no digit.
_CHUNKS_IN_A_RUN = 16
_ROWS_FOR_GUESS = 255


@dataclass(frozen=True)
class PowerSums:
    """S, of shape (degree + 1, degree + 1, columns), and zero where i + j exceeds the degree."""

    sums: Array

    @classmethod
    def of(cls, e: Array, d: Array, degree: int) -> Self:
        """Sum over the last axis, to degree 2 or 3."""
        sums = np.zeros((degree + 1, degree + 1, len(e)))
        sums[1, 0], sums[0, 1] = e.sum(axis=1), d.sum(axis=1)
        sums[2, 0], sums[1, 1], sums[0, 2] = _dots(e, e), _dots(e, d), _dots(d, d)
        if degree == 3:
            squares = e * e
            sums[3, 0], sums[2, 1] = _dots(squares, e), _dots(squares, d)
            np.multiply(d, d, out=squares)
            sums[1, 2], sums[0, 3] = _dots(squares, e), _dots(squares, d)
        return cls(sums)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.sums + other.sums)

    @property
    def denominator(self) -> Array:
        """The total of d."""
        return self.sums[0, 1]

    @property
    def step(self) -> Array:
        """The t that makes the residuals add up to zero: the estimate less the guess."""
        return self.sums[1, 0] / self.denominator

    def of_residuals(self, power: int, step: Array | float) -> Array:
        """Return the sum of (e - step * d)^power."""
        terms = (comb(power, j) * (-step) ** j * self.sums[power - j, j] for j in range(power + 1))
        return reduce(add, terms)


class Guess(NamedTuple):
    """What a few rows say of each column. No result depends on how good it is."""

    #: A middle value of x, and so the commonest one if most values are tied.
    middle: Array
    #: g.
    ratio: Array

    @classmethod
    def of(cls, values: Array, rows: Array) -> Self:
        x, d, seen, _ = _read(values, rows[:: max(1, len(rows) // _ROWS_FOR_GUESS)])
        rising = np.sort(np.where(seen, x, np.inf), axis=1)
        middle = rising[np.arange(len(x)), seen.sum(axis=1) // 2]
        ratio = x.sum(axis=1) / d.sum(axis=1)
        return cls(*(np.where(np.isfinite(guess), guess, 0.0) for guess in (middle, ratio)))


@dataclass(frozen=True)
class ClassSums:
    """The sums of some rows. Those of other rows can be added, if no unit lies in both."""

    of_rows: PowerSums
    of_units: PowerSums
    #: The rows and the units that have a value, and the sum of the squares of the units' sizes.
    n_rows: Array
    n_units: Array
    squared_sizes: Array
    #: How many x lie above the middle value and below it, their distances from it, and the squares.
    n_above: Array
    n_below: Array
    distances: Array
    squared_distances: Array
    n_negative: Array
    #: How many x or d are not zero, but so small that they may be left over from rounding.
    n_tiny: Array
    #: (3, columns, buckets): each bucket's total of e, of d and of the rows that have a value.
    of_buckets: Array
    #: (3, columns): the sums of the units' totals of a, times their totals of a, of e and of d.
    with_shifts: Array

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


def sum_rows(values: Array, rows: Array, guess: Guess, design: Design, n_threads: int) -> ClassSums:
    """Pass over some rows, in which those of a cluster are neighbours.

    `values` is x, of shape (all rows, columns), or x stacked on d and perhaps on a.
    """
    n_buckets = 0 if design.buckets is None else design.buckets.n_buckets
    # Each chunk makes a table of all the buckets, which must not outweigh the chunk itself.
    chunks = list(_chunks(rows, max(_CHUNK_ENTRIES // values.shape[-1], n_buckets), design))
    sum_chunk = partial(_sum_chunk, values, guess, design)

    def sum_run(run: slice) -> ClassSums:
        with np.errstate(all="ignore"):  # what overflows is left to the other tiles
            return reduce(add, map(sum_chunk, chunks[run]))

    return reduce(add, thread_map(sum_run, slices(len(chunks), _CHUNKS_IN_A_RUN), n_threads))


def _chunks(rows: Array, length: int, design: Design) -> Iterator[Array]:
    """Cut the rows about every `length`, but never within a cluster."""
    starts = np.arange(0, len(rows), length)
    if design.groups is not None:
        clusters = design.groups[rows]
        starts = np.unique(np.searchsorted(clusters, clusters[starts]))
    return (rows[start:stop] for start, stop in pairwise([*starts, len(rows)]))


def _sum_chunk(values: Array, guess: Guess, design: Design, rows: Array) -> ClassSums:
    stop_if_asked()
    x, d, seen, shifts = _read(values, rows)
    e = x - guess.ratio[:, None] * d
    if shifts is not None:
        e -= shifts
    of_rows, n_rows = PowerSums.of(e, d, degree=3), _count(seen)
    if design.groups is None:
        first_rows, by_unit = rows, (e, d, seen)
        of_units, n_units, squared_sizes = of_rows, n_rows, n_rows
    else:
        starts = np.flatnonzero(np.diff(design.groups[rows], prepend=-1))
        add_up = partial(np.add.reduceat, indices=starts, axis=1, dtype=float)
        first_rows, by_unit = rows[starts], (add_up(e), add_up(d), add_up(seen))
        of_units, sizes = PowerSums.of(*by_unit[:2], degree=2), by_unit[2]
        n_units, squared_sizes = _count(sizes > 0), _dots(sizes, sizes)
        shifts = None if shifts is None else add_up(shifts)
    with_shifts = np.zeros((3, len(x)))
    if shifts is not None:
        with_shifts[:] = [_dots(shifts, totals) for totals in (shifts, *by_unit[:2])]
    gaps = x - guess.middle[:, None]
    if not seen.all():
        gaps *= seen
    return ClassSums(
        of_rows,
        of_units,
        n_rows,
        n_units,
        squared_sizes,
        n_above=_count(gaps > 0),
        n_below=_count(gaps < 0),
        distances=abs(gaps).sum(axis=1),
        squared_distances=_dots(gaps, gaps),
        n_negative=_count(x < 0),
        n_tiny=_count_tiny(x) + (_count_tiny(d) if values.ndim == 3 else 0),
        of_buckets=_bucket_totals(by_unit, first_rows, design),
        with_shifts=with_shifts,
    )


def _read(values: Array, rows: Array) -> tuple[Array, Array, Array, Array | None]:
    """Return x, d, whether there is a value, and a if any, each of shape (columns, rows)."""
    block = np.ascontiguousarray(values[..., rows, :].swapaxes(-1, -2), dtype=float)
    x = block if block.ndim == 2 else block[0]
    seen = x == x
    if not seen.all():
        np.copyto(block, 0.0, where=~seen)
    if block.ndim == 2:
        return x, seen.astype(float), seen, None
    return x, block[1], seen, block[2] if len(block) == 3 else None


def _bucket_totals(by_unit: tuple[Array, ...], first_rows: Array, design: Design) -> Array:
    width = len(by_unit[0])
    if design.buckets is None:
        return np.zeros((len(by_unit), width, 0))
    count = design.buckets.n_buckets
    places = (design.buckets.of_row[first_rows] + count * np.arange(width)[:, None]).ravel()
    totals = [np.bincount(places, part.ravel(), width * count) for part in by_unit]
    return np.reshape(totals, (len(by_unit), width, count))


def _dots(first: Array, second: Array) -> Array:
    return (first[:, None] @ second[:, :, None])[:, 0, 0]


def _count(flags: Array) -> Array:
    # Row by row, NumPy counts many times faster than along an axis.
    return np.array([np.count_nonzero(row) for row in flags], dtype=float)


def _count_tiny(values: Array) -> Array:
    return _count((abs(values) <= RESIDUE) & (values != 0))
