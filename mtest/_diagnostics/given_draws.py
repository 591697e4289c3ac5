"""Draws that mtest did not make itself, and that cannot be right."""

import numpy as np

from mtest._arithmetic.standardize import mean_and_spread
from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit, Finding
from mtest.resampling._plan import Approach


def sampled(fit: CheckedFit) -> Finding | None:
    """Find fault with the draws of a user's sampler."""
    if fit.null is None or fit.approach is not Approach.SAMPLER:
        return None
    advice = "The sampler must draw from the fitted model, not from the model with no effect."
    doubts = doubts_about(fit.null, fit.family.observed.statistics, fit.family.names, advice)
    return Finding(" ".join(doubts), "") if doubts else None


def doubts_about(null: Array, statistics: Array, names: Array, advice: str) -> tuple[str, ...]:
    """Warn of columns whose draws never vary, or sit plainly to one side of zero."""
    if len(null) < 10:
        return ()
    means, spreads = mean_and_spread(null)
    flat = (spreads == 0) & np.isfinite(statistics)
    # Three quarters of a spread, and five standard errors of the mean on top.
    off_centre = abs(means) > (0.75 + 5 / np.sqrt(len(null))) * spreads
    doubts = []
    if flat.any():
        doubts.append(
            f"The null statistics of {listing(names[flat])} never vary, so their p-values mean "
            "nothing. Drop those columns, or mend their draws."
        )
    if off_centre.any():
        first = off_centre.argmax()
        doubts.append(
            f"The null statistics of {listing(names[off_centre])} are plainly not centred at zero "
            f"(the first has mean {means[first]:.3g} and spread {spreads[first]:.3g}). {advice}"
        )
    return tuple(doubts)
