"""Checks of a decision's rejections: far fewer than Holm's, or some that rest on a short tail."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._primitives.family import Family
from mtest.control._evidence import Evidence
from mtest.control._holm import HolmSolution
from mtest.control._rates import upper_quantile
from mtest.control._solution import Solution

#: Clearly more is this many times as many, and this many more.
_TIMES, _MORE = 4 / 3, 3
#: Fewer count too, if the first one lost has an adjusted p-value of this many times Holm's.
_FAR_APART = 8
#: A change recovers Holm's discoveries if it makes this share of them.
_RECOVERED = 0.9
#: Hypotheses are named if this few of them supply half of the resamples that decide.
_FEW = 3

_FLAGS = {
    "balance": (
        "Under balance, the hypotheses whose resampled statistics vary the most no longer set the "
        "critical value for all. That assumes nothing more about the data."
    ),
    "drop_inferior": (
        "Under drop_inferior, hypotheses whose estimates point clearly against the direction that "
        "you test no longer raise the critical value. The guarantee then holds in large samples."
    ),
}
_MORE_DATA = "So this test may be missing real effects, but only more data could settle that."
_HOLM = (
    "If you can assume that the estimates are nearly normal, fit GeneralizedHolm on this test's "
    "resamples_, with the same alternative, k and gamma, to make those rejections."
)


class Remark(NamedTuple):
    """What a Decision says of its rejections: as a warning too, or only as a note."""

    words: str
    warns: bool = True


def falls_short(count: int, solution: Solution, holm: HolmSolution) -> bool:
    """Return whether Holm's procedure rejects clearly more than the solution's `count`."""
    if holm.n_rejected <= count or holm.n_rejected < _TIMES * count:
        return False
    if holm.n_rejected >= count + _MORE:
        return True
    # The adjusted p-values of the strongest hypothesis that only Holm's procedure rejects.
    our_pvalue = solution.adjusted(count + 1, for_display=True)[-1]
    holm_pvalue = holm.adjusted(count + 1, for_display=True)[-1]
    return bool(our_pvalue >= _FAR_APART * holm_pvalue)


def lost_power(
    family: Family,
    n_rejected: int,
    holm: HolmSolution,
    flags: Iterable[tuple[list[str], int]],
    culprits: str,
) -> Remark:
    """Word a shortfall. `flags` yields the settings that need no new fit, with their rejections."""
    n_holm, rival = holm.n_rejected, "Holm" if holm.options["step_down"] else "Bonferroni"
    problem = (
        f"{rival}'s procedure would reject {n_holm:,} of these hypotheses, and this test rejects "
        f"{n_rejected:,}.{culprits}"
    )
    doubt, advice = family.doubt_of_pivots, family.later_cautions.get("more power")
    # Where Holm's count is in doubt, a setting is judged against this test's own.
    enough = max(_TIMES * n_rejected, n_rejected + _MORE) if doubt else _RECOVERED * n_holm
    for chosen, count in flags:
        if count >= enough:
            setting = " and ".join(f"{flag}=True" for flag in chosen)
            why = " ".join(_FLAGS[flag] for flag in chosen)
            return Remark(
                f"{problem} With {setting} it rejects {count:,}, from the same fit. {why}"
            )
    if not doubt:
        return Remark(f"{problem} {advice or _HOLM}")
    words = f"{problem} {rival}'s extra rejections cannot be trusted on these data. {doubt}"
    if n_holm >= n_rejected + _MORE:
        return Remark(f"{words} {advice or _MORE_DATA}")
    # One or two rejections that are in doubt are no large loss. But the usual test of a correlation
    # is not the one that is in doubt, and it may well hold.
    has_rival = bool(advice) and family.estimand.pairing == "correlation"
    return Remark(f"{words} {advice}" if advice else words, warns=has_rival)


def culprits(evidence: Evidence, names: Array, n_rejected: int, allowed: int) -> str:
    """Return a sentence that names a few hypotheses, if those set the critical value."""
    if evidence.size - n_rejected < 4 * _FEW or allowed < 2 * _FEW:
        return ""
    # For each resample: its largest draw among the hypotheses not rejected, and whose draw that is.
    maxima = evidence.tails.kth(n_rejected, 1)
    suppliers = evidence.tails.argmax(n_rejected)
    sets_critical_value = maxima >= upper_quantile(maxima, allowed)
    ranks, counts = np.unique(suppliers[sets_critical_value], return_counts=True)
    commonest_first = np.argsort(-counts, kind="stable")
    running_total = counts[commonest_first].cumsum()
    n_for_majority = int(np.searchsorted(running_total, counts.sum() / 2, "right")) + 1
    if n_for_majority > _FEW:
        return ""
    named = listing(names[evidence.order[ranks[commonest_first[:n_for_majority]]]])
    return f" Most of the resampled statistics that set its critical value come from {named}."


def rests_on_short_tail(family: Family, solution: Solution, signs: Array) -> str | None:
    """Name the rejections on very skewed data that not even an unadjusted t test would make."""
    caution, count = family.later_cautions.get("one-sided"), solution.n_rejected
    if not (caution and count and signs.any()):
        return None
    if (t_pvalues := family.parametric_pvalues(signs)) is None:
        return None
    rejected, alpha = solution.ranking.order[:count], solution.rate.alpha
    one_sided = np.broadcast_to(signs, t_pvalues.shape) != 0
    weak = (t_pvalues[rejected] > alpha) & one_sided[rejected]
    # A larger k or gamma rejects weak evidence on purpose, and the Decision says so.
    if not weak.any() or not (weak := weak & (solution.pvalues()[:count] <= alpha)).any():
        return None
    return (
        f"The rejection of {listing(family.names[rejected[weak]])} is doubtful, since an ordinary "
        f"t test would not make it. {caution}"
    )
