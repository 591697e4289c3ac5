"""Checks that the hypotheses of a protocol can use the shares of alpha that it gives them."""

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._primitives.family import Family
from mtest.control._gates import Gates
from mtest.control._rates import CountingRule
from mtest.control._solution import Question, Solution

#: An adjusted p-value of this many times Bonferroni's is clearly larger.
_FAR_APART = 2


def below_the_floor(gates: Gates, family: Family, question: Question) -> str | None:
    """Name the hypotheses whose level, even at its highest, is below what the resamples resolve."""
    rule, levels = question.rule, question.rate.alpha * gates.most_shares
    needed = np.ceil((1 / levels).round(6)) - rule.plus_one
    if not (faulty := family.tested & (needed > rule.n_resamples)).any():
        return None
    effect = "No p-value can reach it" if rule.plus_one or rule.complete else "It is not held"
    remedy = f"set n_resamples to at least {int(needed[faulty].max()):,}"
    if rule.complete:
        remedy = "collect more data, since these allow no other arrangements"
    return (
        f"The protocol leaves {listing(family.names[faulty])} a level of at most "
        f"{levels[faulty].max():.2g}, which is too small for {rule.n_resamples:,} resamples. "
        f"{effect}: let more of alpha pass there, or {remedy}."
    )


def below_bonferroni(
    gates: Gates, family: Family, signs: Array, solution: Solution, rule: CountingRule, ranked: bool
) -> str | None:
    """Name what the same protocol clearly rejects by Bonferroni's rule, and the solution does not.

    The p-values are the larger of the resampled and the parametric ones, so that the noise of the
    resamples raises no alarm. Beyond all resamples, only the parametric one can say how far.
    """
    ranking, alpha = solution.ranking, solution.rate.alpha
    if solution.n_rejected == ranking.size:
        return None
    ours = ranking.by_column(solution.adjusted(ranking.size))
    resampled = ranking.by_column(solution.pvalues())
    parametric = family.parametric_pvalues(signs)
    pvalues = resampled if parametric is None else np.maximum(resampled, parametric)
    at_floor = (resampled <= rule.pvalues(np.asarray(0))) & (not rule.complete)
    if ranked:
        # Its evidence could be of any strength, and the ranks would not show it.
        pvalues = np.where(at_floor, 0.0 if parametric is None else parametric, pvalues)
    elif parametric is not None and not family.doubt_of_pivots:
        pvalues = np.where(at_floor, parametric, pvalues)
    theirs = gates.bonferroni(pvalues)
    if not (lost := (theirs <= alpha) & (ours > np.maximum(alpha, _FAR_APART * theirs))).any():
        return None
    # The fewest resamples, within a factor of 2, at whose floor those would be rejected.
    count = rule.n_resamples + 1
    while gates.bonferroni(np.maximum(pvalues, at_floor * (1 / count)))[lost].max() > alpha:
        count *= 2
    if ranked:
        return (
            f"With prepivot=True no p-value is below 1/{rule.n_resamples + 1:,}, which may be all "
            f"that keeps {listing(family.names[lost])} from being rejected. Set prepivot=False, "
            f"which has no such floor, or set n_resamples to at least {count:,}."
        )
    more = ""
    if count > rule.n_resamples + 1:  # the evidence is then that of the t or F distribution
        more = (
            f", and n_resamples to at least {count:,}. Or, if the estimates are nearly normal, "
            "give decide_pvalues this protocol and the unadjusted p-values of GeneralizedHolm"
        )
    return (
        f"Bonferroni's version of this protocol would reject {listing(family.names[lost])}, and "
        "this test does not. The resampled statistics of some hypotheses are often large by "
        "chance, and those take more than their share of alpha. To hold each to its own, set "
        f"prepivot=True{more}. On skewed data, that can reject too often."
    )
