"""The models' own biases, which no resampling of their influences can see or mend.

Two-stage least squares with k instruments of first-stage F leans towards plain least squares by
about rho (k - 1) / sqrt(k F) standard errors, where rho is the correlation of the two stages'
errors. That is unknown, so it is taken as 1. The F that this calls for is near the critical values
of Stock and Yogo (2005) for a rate of 10%.

A logit, probit or Cox model with p coefficients for n observations overstates them by about the
share p / n. For a statistic t, that is t p / n standard errors.
"""

from collections.abc import Iterator

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimates.contents import Contents, RowErrors
from mtest._input.design import Design
from mtest._models.fit import FirstStage, ModelFit

#: The usual rule of thumb, which suits up to four instruments.
_LEAST_F = 10
#: A bias of this many standard errors takes a rate of 5% to about 8%.
_MATERIAL = 0.5
#: For the second bias the limit is lower, since p / n understates it where it is large.
_MATERIAL_OVERSTATEMENT = 0.4


def coefficients_per_observation(fit: ModelFit) -> float:
    """Return p / n, or 0 for a kind of model that many coefficients do not bias."""
    if fit.kind not in ("binary", "categorical", "survival") or fit.events is None:
        return 0.0
    n_observations = fit.events.sum() + (0 if fit.non_events is None else fit.non_events.sum())
    if fit.kind == "categorical":  # a row in a middle category is both an event and a non-event
        n_observations = min(n_observations, len(fit.events))
    n_others = len(fit.terms) - 1 + sum(len(np.unique(codes)) for codes in fit.absorbed)
    return float(n_others / max(n_observations, 1))


def on_biases(
    contents: Contents, errors: RowErrors, rows: Design, se: Array, left_out: list[int]
) -> tuple[str, ...]:
    """Return the warnings about the estimates, which have the standard errors `se` (m,)."""
    tested = se > 0
    tested[left_out] = False
    sizes_of_t = np.where(tested, abs(contents.values), 0) / np.where(tested, se, 1)
    found = (
        _on_instruments(contents.names, errors, rows, tested),
        _on_many_coefficients(contents.names, errors, sizes_of_t),
    )
    return tuple(filter(None, found))


def _on_instruments(names: Array, errors: RowErrors, rows: Design, tested: Array) -> str | None:
    weak = {
        position: (strength / needed, strength, needed, count)
        for position, strength, count in _strengths(errors, rows)
        if tested[position]
        and strength < (needed := max(_LEAST_F, ((count - 1) / _MATERIAL) ** 2 / count))
    }
    if not weak:
        return None
    _, strength, needed, count = min(weak.values())
    instruments = "one instrument needs" if count == 1 else f"{count:,} instruments need"
    fewer = " Or use fewer instruments: the strongest, chosen in advance." if count > 1 else ""
    return (
        f"The instruments for {listing(names[list(weak)])} are weak: the first-stage F statistic "
        f"is as low as {strength:.1f}, where {instruments} {needed:.0f}. Such an estimate can be "
        "rejected far too often. Test the effect of the instruments on the outcome instead (the "
        f"reduced form, or intention to treat), which is zero if this effect is.{fewer}"
    )


def _strengths(errors: RowErrors, rows: Design) -> Iterator[tuple[int, float, int]]:
    """Yield each instrumented estimate's position, its F, and its number of instruments."""
    n_earlier = 0
    for model in errors.models:
        for place, stage in model.first_stages.items():
            units = rows.among(model.rows)[1]
            # Clusters that the instruments fit exactly, as examiners are, show no error at all.
            by_unit = _effective_f(stage, units.unit_totals(stage.scores))
            strength = min(stage.strength, by_unit, _effective_f(stage, stage.scores))
            yield n_earlier + place, strength, stage.n_free
        n_earlier += model.values.shape[1]


def _effective_f(stage: FirstStage, totals: Array) -> float:
    """Return the F of Montiel Olea and Pflueger (2013), which needs no more units than slopes."""
    variance = (totals**2).sum() * len(totals) / max(len(totals) - 1, 1)
    variance *= stage.n_free / totals.shape[1]
    return float(stage.explained / variance) if variance else np.inf


def _on_many_coefficients(names: Array, errors: RowErrors, sizes_of_t: Array) -> str | None:
    shares = np.concatenate(
        [np.full(model.values.shape[1], model.overstatement) for model in errors.models]
    )
    if not (biased := shares * sizes_of_t > _MATERIAL_OVERSTATEMENT).any():
        return None
    return (
        f"The estimates of {listing(names[biased])} are likely to be too far from zero, since the "
        f"model has a coefficient for every {1 / shares[biased].max():.0f} observations (in a Cox "
        "model, events). Their intervals often miss the truth, although a test of no effect is "
        "hardly affected. If there is a dummy for each person or pair, use least squares with "
        "those dummies, or a Cox model with them as strata. Otherwise use fewer covariates."
    )
