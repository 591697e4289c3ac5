"""Warnings about draws that mtest did not make itself."""

import numpy as np

from mtest._diagnostics.case import Case
from mtest._messages import listing
from mtest._typing import Array
from mtest.resampling._plan import SamplerPlan
from mtest.statistics._standardize import mean_and_spread


def sampled(case: Case) -> tuple[str, ...]:
    """Warn of a sampler whose draws cannot be right."""
    if case.null is None or not isinstance(case.plan, SamplerPlan):
        return ()
    advice = "The sampler must draw from the fitted model, not from the null one."
    return doubts_about(case.null, case.family.observed.statistics, case.family.names, advice)


def doubts_about(null: Array, statistics: Array, names: Array, advice: str) -> tuple[str, ...]:
    """Warn of columns whose draws never vary, or sit plainly to one side of zero."""
    if len(null) < 10:
        return ()
    means, spreads = mean_and_spread(null)
    flat = (spreads == 0) & np.isfinite(statistics)
    off = abs(means) > (0.75 + 5 / np.sqrt(len(null))) * spreads
    doubts = []
    if flat.any():
        doubts.append(
            f"The null statistics of {listing(names[flat])} never vary, so their p-values mean "
            "nothing. Drop those columns, or mend their draws."
        )
    if off.any():
        doubts.append(
            f"The null statistics of {listing(names[off])} are plainly not centred at zero (the "
            f"first has mean {means[off][0]:.3g} and spread {spreads[off][0]:.3g}). {advice}"
        )
    return tuple(doubts)
