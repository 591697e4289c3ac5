"""Bounds on the false discoveries in any set (Blanchard, Neuvial and Roquain 2020)."""

import numpy as np
from scipy.stats import rankdata

from mtest._common.typing import Array
from mtest.control._evidence import Evidence
from mtest.control._rates import upper_quantile

_MOST_CURVES = 48


class JointBound:
    """A critical value for each of several k, such that all hold together.

    With probability 1 - alpha, fewer than k true nulls exceed the k-th value, for every k at once.
    """

    def __init__(self, evidence: Evidence, allowed: int) -> None:
        self._ranks = evidence.ranks
        deepest = min(evidence.size, max(1000, evidence.size // 16))
        # Every k has its own most extreme resample, so more k than `allowed` could never be held.
        n_curves = int(np.clip(allowed // 2, 1, _MOST_CURVES))
        self._ks = np.unique(np.geomspace(1, deepest, n_curves).round().astype(int))
        curves = evidence.tails.scan(0, int(self._ks[-1]), lambda own: np.sort(own)[:, -self._ks])
        # A resample is as extreme as its best rank at any k.
        extremeness = rankdata(-curves, method="max", axis=0).min(axis=1)
        marginal = -upper_quantile(-extremeness, allowed) - 2 if allowed >= 0 else -1
        values = [upper_quantile(curve, int(marginal)) for curve in curves.T]
        self._n_above = np.array([evidence.n_above(value) for value in values])

    def __call__(self, selected: Array) -> int:
        ranks = self._ranks[selected]
        above = np.searchsorted(np.sort(ranks[ranks >= 0]), self._n_above)
        return int(len(ranks) - max(0, (above - (self._ks - 1)).max()))
