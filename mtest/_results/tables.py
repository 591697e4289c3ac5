"""The tables of joint intervals and of a whole study."""

import numpy as np
import pandas as pd

from mtest._arithmetic.moments.lift import lift_ends
from mtest._common.typing import Array
from mtest._engine.cache import Cache
from mtest._primitives.family import Family
from mtest._safeguards.few_cases import area_ends
from mtest._safeguards.few_events import thin_margins
from mtest._safeguards.missing_tail import lacks_tail

MARGINS = ["lower_margin", "upper_margin"]
#: No statistic is sought beyond this, and so many halvings find one to ten digits.
_FARTHEST, _HALVINGS = 1e6, 40


def index_of(names: Array, levels: tuple[str, ...]) -> pd.Index:
    labels = names.tolist()
    return pd.MultiIndex.from_tuples(labels, names=levels) if levels else pd.Index(labels)


def why_no_intervals(cache: Cache) -> str | None:
    if cache.family.observed.divisors is None:
        return (
            "Confidence intervals need estimates with standard errors. An F statistic and "
            "ranks lack them, and precomputed draws need Resamples.from_estimates."
        )
    if not cache.properties.centred:
        return (
            "Confidence intervals need draws that imitate estimate minus truth, which those from "
            f"{cache.properties.description} do not. Use a bootstrap, or Subsampling(center=True)."
        )
    return None


def _ends(family: Family, critical: Array | float) -> Array:
    """Return the lowest and the highest value that a test would not reject, as (2, s).

    The ends are estimate -+ critical * divisor, for the divisor that turns an effect into its
    statistic. Thin columns, lifts and areas have errors that change with the value, and so their
    own ends.
    """
    estimates = np.asarray(family.observed.estimates)
    with np.errstate(invalid="ignore"):
        margins = np.asarray(family.observed.divisors) * critical
        if (profiles := family.observed.record.profiles) is not None:
            margins = np.where(np.isnan(profiles[0]), margins, thin_margins(profiles, critical))
    down, up = np.broadcast_to(np.where(np.isinf(critical), np.inf, margins), (2, len(estimates)))
    with np.errstate(invalid="ignore"):
        ends = np.array([estimates - down, estimates + up])
    if family.observed.lifts is not None:
        ends = lift_ends(family.observed, critical)
    if family.observed.areas is not None:
        ends = area_ends(family.observed, ends, critical)
    return ends


def statistics_against(family: Family, values: Array) -> Array:
    """Return the signed statistics that test other null values, one for each hypothesis.

    Where the error changes with the value, that is the critical value at which an interval ends
    there. It is found by halving, on the scale of its arcsinh.
    """
    observed = family.observed
    with np.errstate(all="ignore"):
        distances = np.asarray(observed.estimates) - values
        statistics = distances / np.asarray(observed.divisors)
    own_ends = (observed.thin | (observed.lifts is not None)) & np.isfinite(values)
    if not own_ends.any():
        return np.where(np.isinf(values), -values, statistics)
    low, high = np.zeros(len(values)), np.full(len(values), np.arcsinh(_FARTHEST))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        lower, upper = _ends(family, np.sinh(middle))
        excludes = (values < lower) | (values > upper)
        low, high = np.where(excludes, middle, low), np.where(excludes, high, middle)
    statistics = np.where(own_ends, np.sign(distances) * np.sinh(low), statistics)
    return np.where(np.isinf(values), -values, statistics)


def interval_table(family: Family, critical: Array | float, signs: Array) -> pd.DataFrame:
    """Return the values that a test with these critical statistics would not reject.

    If they are (2, s), the first row is for a statistic above its null value, which gives the lower
    end. A one-sided interval is open on one side. `signs` is (s,).
    """
    estimates, limit = np.asarray(family.observed.estimates), family.estimand.limit or np.inf
    if isinstance(critical, np.ndarray) and critical.ndim == 2:
        ends = np.array([_ends(family, critical[end])[end] for end in (0, 1)])
    else:
        ends = _ends(family, critical)
    ends = np.array([np.where(signs < 0, -limit, ends[0]), np.where(signs > 0, limit, ends[1])])
    if family.observed.lifts is not None:  # an outcome that is never negative cannot fall further
        ends = np.where(family.observed.lifts[2] > 0, ends.clip(-1), ends)
    if family.observed.areas is not None:
        ends = ends.clip(*family.observed.areas[:2])
    lower, upper = np.where(family.tested, np.clip(ends, -limit, limit), np.nan)
    table = {"estimate": estimates, "lower": lower, "upper": upper}
    table = {name: family.observed.shown(column) for name, column in table.items()}
    if family.observed.ratios is not None:
        table["ratio"] = family.observed.ratios
    return _marked(pd.DataFrame(table, index=index_of(family.names, family.levels)), family)


def summary_table(
    family: Family, decided: pd.DataFrame, intervals: pd.DataFrame | None, rivals: dict[str, Array]
) -> pd.DataFrame:
    """Join what is estimated to what is decided. A column that does not apply is absent."""
    observed, pvalues = family.observed, decided["pvalue"].to_numpy()
    errors = None if observed.estimates is None else observed.errors
    if observed.design_errors is not None:
        guarded = observed.thin | lacks_tail(observed)
        errors = np.where(guarded, np.asarray(errors), observed.design_errors)
    table = {"estimate": observed.shown_estimates, "ratio": observed.ratios}
    table |= {"se": errors, "n": observed.n_rows}
    if observed.compared is not None:
        added, subtracted = observed.shown(observed.compared[:2])
        table |= {"mean": added, "reference_mean": subtracted}
    if intervals is not None:
        table |= {end: intervals[end].to_numpy() for end in ("lower", "upper")}
    table |= {
        "statistic": decided["statistic"].to_numpy(),
        "pvalue": pvalues,
        "adjusted_pvalue": decided["adjusted_pvalue"].to_numpy(),
        **rivals,
        "rejected": decided["rejected"].to_numpy(),
    }
    known = {name: column for name, column in table.items() if column is not None}
    return _marked(pd.DataFrame(known, decided.index), family)


def with_margins(table: pd.DataFrame, family: Family, limits: Array | None) -> pd.DataFrame:
    """Add the margins of equivalence, which are (2, s) on the scale of the stored estimates."""
    if limits is None:
        return table
    return table.assign(**dict(zip(MARGINS, family.observed.shown(limits), strict=True)))


def _marked(table: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Tell a figure of the estimates that are never compared with 0: ratios and areas."""
    observed = family.observed
    if "areas" in observed.arrays() and observed.compared is None:
        nulls = (np.asarray(observed.estimates) - np.asarray(observed.effects)[0])[family.tested]
        table.attrs["null"] = float(nulls[0].round(12)) if np.allclose(nulls, nulls[0]) else 0.5
    if "ratio" in table:
        table.attrs["has_ratios"] = True
    return table
