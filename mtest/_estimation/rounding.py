"""What floating-point arithmetic leaves in users' data, and must not be taken for a finding.

The returns of a price that grows at a fixed rate differ in their last digits, and
``(0.1 + 0.2) - 0.3`` is not zero. That noise has the size of the numbers that were subtracted,
which are gone. So the limits here take those to be of an everyday size, up to about a million.
"""

import numpy as np

from mtest._typing import Array

#: The most that subtracting such numbers leaves behind.
_RESIDUE = 1e-9
#: A residue is also this small beside the values that it stands among.
_SHARE = 1e-10
#: The residues of one column differ by at most this factor.
_SPAN = 1e4
#: A residue is a few steps of its operands' grid, so it has at most this many significant bits.
_BITS = 8


def apart(low: Array, high: Array) -> Array:
    """Return whether `high` is above `low` by more than rounding."""
    gap, size = high / 2 - low / 2, np.maximum(abs(low), abs(high)) / 2  # halves cannot overflow
    return gap > np.maximum(4 * np.finfo(float).eps * size, np.minimum(_SHARE * size, _RESIDUE))


def varies(block: Array) -> Array:
    """Return whether each column has values that differ by more than rounding."""
    low, high = np.fmin.reduce(block), np.fmax.reduce(block)
    return apart(low, high) & ~(_looks_like_residue(low) & _looks_like_residue(high))


def clear_residues(block: Array) -> Array:
    """Set to zero, in place, what is zero but for rounding. Return the block."""
    tiny = (block <= _RESIDUE) & (block >= -_RESIDUE) & (block != 0)
    for column in np.flatnonzero(tiny.any(axis=0)) if tiny.any() else ():
        if _are_residues(abs(block[:, column])):
            block[tiny[:, column], column] = 0.0
    return block


def clear_stored_residues(values: Array, edges: Array) -> None:
    """Do that to the stored values of sparse columns, which start at `edges`."""
    tiny = np.flatnonzero((abs(values) <= _RESIDUE) & (values != 0))
    for column in np.unique(np.searchsorted(edges, tiny, side="right")):
        clear_residues(values[edges[column - 1] : edges[column], None])


def _are_residues(sizes: Array) -> bool:
    """Tell a column's tiny values from data in tiny units, and from a tail that reaches zero."""
    tiny, others = sizes[(sizes <= _RESIDUE) & (sizes > 0)], sizes[sizes > _RESIDUE]
    if _looks_like_residue(tiny).all():
        return not len(others) or tiny.max() <= _SHARE * others.max()
    # A later division, as for a change in percent, fills a residue's bits. It still stands apart.
    apart_from_all = len(others) > 1 and tiny.max() <= _SHARE * others.min()
    return bool(apart_from_all and tiny.max() <= _SPAN * tiny.min())


def _looks_like_residue(values: Array) -> Array:
    return (abs(values) <= _RESIDUE) & (np.ldexp(np.frexp(values)[0], _BITS) % 1 == 0)


def levelled(values: Array) -> Array:
    """Return a vector in which values that differ only by rounding are equal."""
    distinct, which = np.unique(values, return_inverse=True)
    starts = np.append(True, apart(distinct[:-1], distinct[1:]))
    return distinct[starts][starts.cumsum() - 1][which]
