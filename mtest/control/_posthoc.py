"""Bounds on the false discoveries in any set (Blanchard, Neuvial and Roquain 2020).

Take a few values of k, and let kmax[b, k] be the k-max of resample b over all s hypotheses. The
*curves* are those, of shape (B, number of k). Each k gets a critical value c[k], such that at most
`allowed` resamples exceed c[k] for one k or more. Then, with probability 1 - alpha, fewer than k
true nulls exceed c[k], for every k at once. So any set S, however it was chosen, has at least

    max(0, max over k of #{i in S : T[i] > c[k]} - (k - 1))

true discoveries, where T[i] is the observed score. The rest of S is the bound on its false ones.

**The critical values** are the same order statistic of each curve. Let place[b, k] be the number of
resamples whose k-max is at least that of b, so that the most extreme has place 1, and let

    best_place[b] = min over k of place[b, k].

If P is the (allowed + 1)-th smallest of those, at most `allowed` resamples have a place under P at
any k. c[k] is the (P - 1)-th largest k-max. A score above it, if ranked along with the resamples,
has a place of at most P - 1.
"""

import numpy as np
from scipy.stats import rankdata

from mtest._common.typing import Array
from mtest.control._evidence import Evidence
from mtest.control._rates import upper_quantile

_MOST_CURVES = 48


class JointBound:
    """A critical value for each of several k, such that all hold together."""

    def __init__(self, evidence: Evidence, allowed: int) -> None:
        self._ranks = evidence.ranks
        deepest = min(evidence.size, max(1000, evidence.size // 16))
        # Every k has its own most extreme resample, so more k than `allowed` could never be held.
        n_curves = int(np.clip(allowed // 2, 1, _MOST_CURVES))
        self._ks = np.unique(np.geomspace(1, deepest, n_curves).round().astype(int))

        def k_maxima(largest: Array) -> Array:
            return np.sort(largest)[:, -self._ks]

        curves = evidence.tails.scan(0, int(self._ks[-1]), k_maxima)
        allowed_at_each_k = _allowed_at_each_k(curves, allowed)
        critical_values = [upper_quantile(curve, allowed_at_each_k) for curve in curves.T]
        #: For each k, how many of the leading ranks exceed c[k].
        self._n_above = np.array([evidence.n_above(value) for value in critical_values])

    def __call__(self, selected: Array) -> int:
        """Return the most false discoveries that some columns can hold."""
        ranks = self._ranks[selected]
        n_selected_above = np.searchsorted(np.sort(ranks[ranks >= 0]), self._n_above)
        fewest_true = max(0, (n_selected_above - (self._ks - 1)).max())
        return int(len(ranks) - fewest_true)

    def as_plain(self) -> dict[str, list[int]]:
        """Return all that the bound needs, for a set that is given by its ranks."""
        return {"ks": self._ks.tolist(), "nAbove": self._n_above.tolist()}


def _allowed_at_each_k(curves: Array, allowed: int) -> int:
    """Return P - 2, at which `upper_quantile` gives the (P - 1)-th largest value."""
    if allowed < 0:
        return -1
    best_places = rankdata(-curves, method="max", axis=0).min(axis=1)
    first_safe_place = -upper_quantile(-best_places, allowed)
    return int(first_safe_place - 2)
