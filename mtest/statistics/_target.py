"""Whether y holds classes or measurements."""

import numpy as np

from mtest._input.design import Target

_FEW_LEVELS = 10
_MANY_LEVELS = 50
_TINY_CLASS = 5


def holds_classes(target: Target) -> bool | None:
    """Return True for classes, False for a measurement, and None if it could be either."""
    if target.censored:
        return False
    n_levels = len(target.labels)
    if not target.numeric or n_levels <= 2:
        return True
    class_size = len(target.codes) / n_levels
    if n_levels <= _FEW_LEVELS and class_size >= 2 and np.all(target.labels % 1 == 0):
        return True
    if n_levels > _MANY_LEVELS or class_size < _TINY_CLASS:
        return False
    return None
