"""A critical value so high that it costs the test its power."""

import numpy as np
from scipy import special, stats

from mtest._diagnostics.advice import for_lost_power
from mtest._estimation.family import Family
from mtest._messages import listing
from mtest._typing import Array
from mtest.control._evidence import Evidence
from mtest.control._rates import upper_quantile
from mtest.control._tail import Tails

#: A suspect supplies this share of all maxima, or of those that set the critical value.
_SHARE = 0.1
#: Suspects are at most this share of the columns.
_FEW = 0.2
#: They dominate if they raise the critical value by this factor.
_INFLATION = 1.3
#: Where others like them stand ready to take over, removing them shows little. Then they dominate
#: if one has this many times its fair share, and the critical value is this many times a typical
#: column's own (a million independent normal columns make it about three times).
_UNFAIR, _STEEP = 50, 3.5
#: With no few columns to blame, a critical value this many times the usual one is still too high.
_HEAVY = 2.2


def lost_power(
    evidence: Evidence, family: Family, n_rejected: int, allowed: int, exact: bool
) -> str | None:
    """Say why the critical value at k=1 is far higher than it need be, if it is."""
    if n_rejected == evidence.size or allowed * _SHARE < 1:
        return None
    thin = family.observed.thin_pivots
    # Rare events have wild t statistics, and an exact test is right to allow for it.
    if exact and thin is not None and thin.any() and family.estimand.studentized:
        return None
    problem = _dominance(evidence, family.names, n_rejected, allowed)
    problem = problem or (None if exact else _heavy_tails(evidence, family, n_rejected, allowed))
    return problem and f"{problem} {for_lost_power(family)}"


def _heavy_tails(evidence: Evidence, family: Family, n_rejected: int, allowed: int) -> str | None:
    """Compare with Bonferroni's value, which is the highest that t or F statistics could need."""
    if not family.estimand.studentized:
        return None
    critical_value = upper_quantile(evidence.tails.kth(n_rejected, 1), allowed)
    level = (allowed + 1) / (evidence.n_resamples + 1) / (evidence.size - n_rejected)
    known = family.observed.df
    df = 1e9 if known is None else min(1e9, np.median(known[family.tested]))
    usual, factor = -special.stdtrit(df, level / 2), _HEAVY
    if family.estimand.df_between is not None:
        usual, factor = stats.f.isf(level, family.estimand.df_between, df), _HEAVY**2
    if critical_value < factor * usual or (n_rejected and evidence.scores[n_rejected] < usual):
        return None
    return (
        f"The resamples have very heavy tails: the critical value at k=1 is {critical_value:.3g}, "
        f"where normal data would need at most {usual:.3g}, so {_effect(n_rejected)}."
    )


def _effect(n_rejected: int) -> str:
    return "the others lose power" if n_rejected else "nothing is rejected"


def _dominance(evidence: Evidence, names: Array, n_rejected: int, allowed: int) -> str | None:
    """Name the unrejected columns that dominate the maxima, if there are any."""
    n_left = evidence.size - n_rejected
    if n_left * _FEW < 1:
        return None
    maxima, suppliers = evidence.tails.kth(n_rejected, 1), evidence.tails.argmax(n_rejected)
    critical_value = upper_quantile(maxima, allowed)
    kinds = suppliers, suppliers[maxima >= critical_value]
    overall, decisive = (np.bincount(own, minlength=evidence.size) / len(own) for own in kinds)
    suspects = np.flatnonzero(np.maximum(overall, decisive) >= _SHARE)
    suspects = suspects[np.argsort(-(overall + decisive)[suspects])][: int(n_left * _FEW)]
    if not len(suspects):
        return None
    sample = evidence.take(slice(None), np.linspace(n_rejected, evidence.size - 1, 25).astype(int))
    typical = np.median([upper_quantile(column, allowed) for column in sample.T])
    steep = overall.max() * n_left > _UNFAIR and critical_value > _STEEP * typical
    steep = steep and overall.max() > 2 * _SHARE
    if not steep:
        without = _without(suspects, evidence, n_rejected, allowed)
        if not critical_value > _INFLATION * without > 0:
            return None
    named = listing(names[evidence.order[suspects[np.argsort(-overall[suspects])]]])
    return (
        f"A few columns dominate the resampled maxima: {overall[suspects].sum():.0%} come from "
        f"{named}. The critical value at k=1 is {critical_value:.3g}, where a typical column alone "
        f"has {typical:.3g}, so {_effect(n_rejected)}."
    )


def _without(suspects: Array, evidence: Evidence, n_rejected: int, allowed: int) -> float:
    others = np.where(np.isin(evidence.ranks, suspects), -1, evidence.ranks)
    maxima = Tails(evidence.matrix, evidence.orient, others).scan(n_rejected, 1, np.ravel)
    return upper_quantile(maxima, allowed)
