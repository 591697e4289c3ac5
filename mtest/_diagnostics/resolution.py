"""Warnings that there are too few resamples, or arrangements, for an error rate."""

from math import ceil

from mtest._common.typing import Array
from mtest._primitives.family import Family
from mtest.control._evidence import Evidence, lowered
from mtest.control._rates import CountingRule, ErrorRate

#: With more units than this in each class, ties at the top come from the data and not the design.
_FEW_UNITS = 6


def too_few_resamples(rule: CountingRule, rate: ErrorRate, n_prepivoted: int) -> str | None:
    """Say so if B cannot resolve alpha, or the ranks of so many prepivoted hypotheses."""
    count, alpha = rule.n_resamples, rate.alpha
    # The smallest p-value is 1 / (B + 1) if the observed statistic counts as a draw, else 1 / B.
    needed = ceil(round(1 / alpha, 6)) - (1 if rule.plus_one else 0)
    if count < needed:
        if rule.complete:
            return (
                f"The data allow only {count} arrangements, or ways to shuffle the labels or flip "
                f"the signs. That is too few for any p-value to reach alpha={alpha:g}, which needs "
                f"{needed:,}. Only more data or a larger alpha helps."
            )
        effect = "is not held, since false rejections are more likely than that"
        if rule.plus_one:
            effect = "can never be reached, since no p-value can be that small"
        advice = f"set n_resamples to at least {needed:,}"
        return f"With {count:,} resamples alpha={alpha:g} {effect}: {advice}."
    # Under prepivoting it must reach Bonferroni's level for k, which is k alpha / s.
    needed = ceil(round(n_prepivoted / (rate.k * alpha), 6)) - 1
    if count >= needed:
        return None
    return (
        f"prepivot=True ranks each statistic among {count:,} resamples, so all p-values below "
        f"about 1/{count:,} look the same to it. A test of {n_prepivoted:,} hypotheses at "
        f"k={rate.k} and alpha={alpha:g} needs smaller ones, so even the strongest evidence can be "
        f"missed: set n_resamples to at least {needed:,}."
    )


def too_few_arrangements(
    evidence: Evidence, family: Family, rule: CountingRule, alpha: float
) -> str | None:
    """Say so if every hypothesis has so many arrangements tied for first that none can pass.

    In a two-sided test of equal classes, each arrangement ties with its mirror image.
    """
    support = family.observed.support
    few = rule.complete or (support is not None and support[family.tested].max() <= _FEW_UNITS)
    if not few or (allowed := rule.allowed(alpha)) < 0 or evidence.marginal_counts.min() <= allowed:
        return None

    def ties_for_first(columns: Array) -> Array:
        scores = evidence.orient(columns)
        return (scores >= lowered(scores.max(axis=0), evidence.unit, columns.dtype)).sum(axis=0)

    fewest_ties = evidence.matrix.reduce_columns(ties_for_first)[evidence.order].min()
    if fewest_ties <= allowed:
        return None
    about = "" if rule.complete else "about "
    return (
        "The data allow so few arrangements that no effect, however large, can get a p-value "
        f"below {about}{rule.pvalues(fewest_ties):.2g}. (An arrangement is one way to shuffle the "
        f"labels or flip the signs.) So nothing can be rejected at alpha={alpha:g}. Only more data "
        "or a larger alpha helps."
    )
