"""Joint confidence intervals from a critical value."""

import numpy as np
import pandas as pd

from mtest._engine.cache import Cache
from mtest._typing import Array
from mtest.statistics._family import Family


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
        margin = np.where(
            np.isinf(critical), np.inf, np.asarray(family.observed.divisors) * critical
        )
    lower = -limit if alternative == "less" else estimates - margin
    upper = limit if alternative == "greater" else estimates + margin
    table = {
        name: np.where(family.tested, np.clip(end, -limit, limit), np.nan)
        for name, end in (("lower", lower), ("upper", upper))
    }
    return pd.DataFrame({"estimate": estimates} | table, index=pd.Index(family.names.tolist()))
