"""Warnings that there are too few resamples for an error rate."""

from math import ceil

from mtest.control._rates import CountingRule, ErrorRate


def too_few_resamples(rule: CountingRule, rate: ErrorRate, n_prepivoted: int) -> str | None:
    """Say so if B cannot resolve alpha, or the ranks of so many prepivoted hypotheses."""
    count, alpha = rule.n_resamples, rate.alpha
    if count < (needed := ceil(round(1 / alpha, 6)) - rule.plus_one):
        if rule.complete:
            return (
                f"The data allow only {count} arrangements, too few to resolve alpha={alpha:g}, "
                f"which needs {needed:,}. Only more data or a larger alpha helps."
            )
        effect = "can never be reached" if rule.plus_one else "is not held"
        advice = f"set n_resamples to at least {needed:,}"
        return f"With {count:,} resamples alpha={alpha:g} {effect}: {advice}."
    if count >= (needed := ceil(round(n_prepivoted / (rate.k * alpha), 6)) - 1):
        return None
    return (
        f"prepivot=True ranks each statistic among {count:,} resamples, and ranks cannot resolve "
        f"below 1/B. For {n_prepivoted:,} hypotheses at k={rate.k} and alpha={alpha:g} that can "
        f"hide even the strongest evidence: set n_resamples to at least {needed:,}."
    )
