"""Joint confidence intervals from a critical value."""

import numpy as np
import pandas as pd

from mtest._engine.cache import Cache
from mtest._typing import Array
from mtest.statistics._family import Family
from mtest.statistics._t_statistic import thin_margins


def why_no_intervals(cache: Cache) -> str | None:
    if cache.family.observed.divisors is None:
        return (
            "Confidence intervals need estimates. An F statistic has none, and precomputed "
            "draws need Resamples.from_estimates."
        )
    if not cache.properties.centred:
        return (
            "Confidence intervals need draws that imitate estimate minus truth, which those from "
            f"{cache.properties.description} do not. Use a bootstrap, or Subsampling(center=True)."
        )
    return None


def interval_table(family: Family, critical: Array | float, alternative: str) -> pd.DataFrame:
    """Return the values that a test with this critical value would not reject."""
    estimates, limit = np.asarray(family.observed.estimates), family.estimand.limit or np.inf
    with np.errstate(invalid="ignore"):
        margins = np.asarray(family.observed.divisors) * critical
        if (profiles := family.observed.profiles) is not None:
            margins = np.where(np.isnan(profiles[0]), margins, thin_margins(profiles, critical))
        down, up = np.broadcast_to(
            np.where(np.isinf(critical), np.inf, margins), (2, len(estimates))
        )
    lower = -limit if alternative == "less" else estimates - down
    upper = limit if alternative == "greater" else estimates + up
    table = {
        name: np.where(family.tested, np.clip(end, -limit, limit), np.nan)
        for name, end in (("lower", lower), ("upper", upper))
    }
    return pd.DataFrame({"estimate": estimates} | table, index=pd.Index(family.names.tolist()))
