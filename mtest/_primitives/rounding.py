"""What floating-point arithmetic leaves in users' data, and must not be taken for a finding.

The returns of a price that grows at a fixed rate differ in their last digits, and
``(0.1 + 0.2) - 0.3`` is not zero. That noise has the size of the numbers that were subtracted,
which are gone. So the limits here take those to be of an everyday size, up to about a million.
"""

import numpy as np

from mtest._common.typing import Array

#: The most that subtracting such numbers leaves behind.
RESIDUE = 1e-9
#: A residue is also this small beside the values that it stands among.
_SHARE = 1e-10
#: The share for a gap that has a residue's few bits. Single precision cannot step so finely.
_SHARE_ON_GRID = 5e-8
#: The residues of one column differ by at most this factor.
_SPAN = 1e4
#: A residue is a few steps of its operands' grid, so it has at most this many significant bits.
_BITS = 8
#: What a few operations change in a number itself, as a share of it.
_LAST_DIGITS = 4 * np.finfo(float).eps
#: These spare most pairs of columns a look at all their rows.
_FIRST_ROWS = 64


def apart(low: Array, high: Array) -> Array:
    """Return whether `high` is above `low` by more than rounding."""
    gap, size = high / 2 - low / 2, np.maximum(abs(low), abs(high)) / 2  # halves cannot overflow
    far = np.asarray(gap > np.maximum(_LAST_DIGITS * size, RESIDUE))
    # A gap below RESIDUE is still real if it is a large enough share of the values.
    if (close := ~far & (gap > _LAST_DIGITS * size)).any():
        gap, size = np.asarray(gap)[close], np.asarray(size)[close]
        far[close] = gap > size * np.where(_looks_like_residue(gap), _SHARE_ON_GRID, _SHARE)
    return far


def all_apart(rising: Array) -> bool:
    """Return True only if each value in these sorted rows is plainly `apart` from the next."""
    if rising.shape[1] < 2:
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        smallest_gaps = np.diff(rising, axis=1).min(axis=1)
    sizes = np.maximum(abs(rising[:, 0]), abs(rising[:, -1]))
    return bool((smallest_gaps > 4 * np.maximum(_LAST_DIGITS * sizes, RESIDUE)).all())


def difference(added: Array, subtracted: Array) -> Array:
    """Subtract columns, with 0 wherever they differ only by rounding."""
    gaps = added - subtracted
    gaps[abs(gaps) <= _LAST_DIGITS * abs(added)] = 0.0
    gaps[:, _are_copies(*np.broadcast_arrays(added, subtracted))] *= 0.0  # which keeps NaN
    return clear_residues(gaps)


def _are_copies(one: Array, other: Array) -> Array:
    """Return the columns in which one is the other in single precision."""

    def is_rounded(rows: slice, columns: Array, copy: Array, original: Array) -> Array:
        copy, original = copy[rows][:, columns], original[rows][:, columns]
        with np.errstate(over="ignore"):
            same = copy == original.astype(np.float32)
        return columns[(same | np.isnan(copy + original)).all(axis=0)]

    found, every = [], np.arange(one.shape[1])
    for pair in ((one, other), (other, one)):
        suspects = is_rounded(slice(_FIRST_ROWS), every, *pair)
        found.append(is_rounded(slice(None), suspects, *pair))
    return np.concatenate(found)


def run_starts(rising: Array, forced: Array) -> Array:
    """Return where a new value starts in a vector that is sorted between the `forced` starts."""
    starts = forced | np.append(True, apart(rising[:-1], rising[1:]))[: len(rising)]
    # The places where a value differs from the one before, but only by rounding.
    joined = np.flatnonzero(~starts[1:] & (rising[1:] != rising[:-1])) + 1
    if len(joined):
        # Crowded measurements can chain together. A run that is wider than rounding is data.
        firsts = np.flatnonzero(starts)
        wide = apart(rising[firsts], rising[np.append(firsts[1:], len(rising)) - 1])
        starts[joined] = wide[np.searchsorted(firsts, joined) - 1]
    return starts


def varies(block: Array) -> Array:
    """Return whether each column has values that differ by more than rounding."""
    low, high = np.fmin.reduce(block), np.fmax.reduce(block)
    found = apart(low, high)
    if (tiny := found & (low >= -RESIDUE) & (high <= RESIDUE)).any():
        columns = block.reshape(len(block), -1)
        for column in np.flatnonzero(tiny):
            found.flat[column] = not _are_residues(columns[:, column])
    return found


def clear_residues(block: Array) -> Array:
    """Set to zero, in place, what is zero but for rounding. Return the block."""
    tiny = (block <= RESIDUE) & (block >= -RESIDUE) & (block != 0)
    if not tiny.any():
        return block
    for column in np.flatnonzero(tiny.any(axis=0)):
        if _are_residues(block[:, column]):
            block[tiny[:, column], column] = 0.0
    return block


def clear_stored_residues(values: Array, edges: Array) -> None:
    """Do that to the stored values of sparse columns, which start at `edges`."""
    tiny = np.flatnonzero((abs(values) <= RESIDUE) & (values != 0))
    for column in np.unique(np.searchsorted(edges, tiny, side="right") - 1):
        clear_residues(values[edges[column] : edges[column + 1], None])


def _are_residues(column: Array) -> bool:
    """Tell a column's tiny values from data in tiny units, and from a tail that reaches zero."""
    sizes = abs(column)
    small = (sizes <= RESIDUE) & (sizes > 0)
    tiny, others = sizes[small], sizes[sizes > RESIDUE]
    # Subtracting a constant, such as a riskless rate, shifts the grid but keeps its steps.
    steps = column[small] - column[small].min()
    if _looks_like_residue(tiny).all() or (steps.any() and _looks_like_residue(steps).all()):
        return not len(others) or tiny.max() <= _SHARE * others.max()
    # A later division, as for a change in percent, fills a residue's bits. It still stands apart.
    apart_from_all = len(others) > 1 and tiny.max() <= _SHARE * others.min()
    return bool(apart_from_all and tiny.max() <= _SPAN * tiny.min())


def _looks_like_residue(values: Array) -> Array:
    """Return whether each value is tiny, and has at most `_BITS` significant bits."""
    mantissas, _ = np.frexp(values)
    return (abs(values) <= RESIDUE) & (np.ldexp(mantissas, _BITS) % 1 == 0)


def levelled(values: Array) -> Array:
    """Return a vector in which values that differ only by rounding are equal."""
    distinct, which = np.unique(values, return_inverse=True)
    starts = run_starts(distinct, np.isnan(distinct))
    run_of_distinct = starts.cumsum() - 1
    return distinct[starts][run_of_distinct][which]
