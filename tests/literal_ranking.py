"""Rank intervals and the model confidence set, as published and with no regard for speed.

A hypothesis is ``(league, added, subtracted)``, with a statistic `t` and a column of `null`.
"""

import numpy as np
from literal import quantile


def beats(hypotheses, t, null, alpha, *, steps_down=True, plus_one=True):
    """Step down over a doubled family, and return the claims (league, higher, lower)."""
    claims = [*hypotheses, *((league, second, first) for league, first, second in hypotheses)]
    t, null = np.append(t, -t), np.hstack([null, -null])
    left, found = set(np.flatnonzero(~np.isnan(t))), set()
    while left:
        critical = quantile(null, left, 1, alpha, plus_one)
        more = {own for own in left if t[own] > critical + 1e-9}
        left, found = left - more, found | more
        if not more or not steps_down:
            break
    return {claims[own] for own in found}


def intervals(claims, league, item, items):
    above = sum((league, other, item) in claims for other in items)
    below = sum((league, item, other) in claims for other in items)
    return 1 + above, len(items) - below


def best_pvalues(hypotheses, t, pvalue_of):
    """Remove the worse item of the strongest pair, one step at a time; ties leave together.

    ``pvalue_of(strongest, in_play)`` takes positions among the hypotheses.
    """
    gone, running = {}, 0.0
    while in_play := [
        own
        for own, (league, *pair) in enumerate(hypotheses)
        if not np.isnan(t[own]) and not any((league, item) in gone for item in pair)
    ]:
        strongest = max(in_play, key=lambda own: abs(t[own]))
        running = max(running, pvalue_of(strongest, in_play))
        for own in in_play:
            if abs(t[own]) >= abs(t[strongest]) - 1e-9:
                league, added, subtracted = hypotheses[own]
                gone[league, subtracted if t[own] > 0 else added] = running
    return gone


def counting(t, null, plus_one=True):
    def pvalue_of(strongest, in_play):
        count = (abs(null[:, in_play]).max(axis=1) >= abs(t[strongest]) - 1e-9).sum()
        return (count + plus_one) / (len(null) + plus_one)

    return pvalue_of
