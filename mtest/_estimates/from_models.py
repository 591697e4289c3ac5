"""From fitted models and the names of their terms to estimates with influences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._estimates.biases import coefficients_per_observation
from mtest._estimates.contents import Contents, Hypotheses, RowErrors
from mtest._estimates.influences import Influences
from mtest._estimates.levels import match_levels
from mtest._estimates.leverage import Leverage
from mtest._estimates.members import Members
from mtest._estimates.ratios import chosen_ratios
from mtest._estimates.short_tail import amounts_behind
from mtest._estimates.soundness import faults_of
from mtest._input.labels import doubts_about
from mtest._input.vectors import hypothesis_names
from mtest._models.fit import ModelFit
from mtest._models.reading import read_fit, refuse_refitted
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import ModelTerms

#: What one fit that was passed alone is called in messages.
_ALONE = "model"
_SEVERAL = list, tuple, np.ndarray, pd.Index, pd.Series


def read_models(given: object, terms: object, exponentiate: object, data: object) -> Contents:
    """Read the arguments of `Estimates.from_models`."""
    if isinstance(given, list | tuple | set) or (isinstance(given, Mapping) and not given):
        raise ValueError(
            "fits must be one fitted model, or a dict that gives each a name, such as "
            f"{{'infections': poisson_fit, 'any': logit_fit}}; got {type(given).__name__} of "
            f"{len(given)}."
        )
    named = dict(given) if isinstance(given, Mapping) else {_ALONE: given}
    refuse_refitted(named)
    given_data = _by_model(data, "data", list(named), required=False)
    tables = {name: _frame(table) for name, table in given_data.items()}
    readings = {name: read_fit(name, fit, tables[name]) for name, fit in named.items()}
    members = Members.of(readings, alone=not isinstance(given, Mapping))
    fits, tables = members.fits, members.by_member(tables)
    wanted = _by_model(members.by_member(terms), "terms", list(fits), required=True)
    chosen = {name: _positions(name, fit, wanted[name]) for name, fit in fits.items()}
    pairs = [(name, fits[name].terms[term]) for name in fits for term in chosen[name]]
    names = _names(pairs, alone=list(fits) == [_ALONE] and not isinstance(given, Mapping))

    rows, places, own = match_levels(fits, tables)
    models: list[Influences] = []
    faults: list[str | None] = []
    for name, fit in fits.items():
        with np.errstate(all="ignore"):
            influences, found = _linearized(name, fit, chosen[name], places[name])
        models.append(influences)
        faults += found
    linear = all(fit.kind == "linear" for fit in fits.values())
    is_sorted = any(_is_sorted_within_arms(fit, places[name]) for name, fit in fits.items())
    errors = RowErrors(rows, tuple(models), linear, own, is_sorted)
    ratios = _ratios(members.among(exponentiate), fits, pairs, names)
    return Contents(
        names,
        np.concatenate([fit.coefficients[chosen[name]] for name, fit in fits.items()]),
        errors,
        Hypotheses.each_alone(names, _description(pairs, len(fits)), ratios),
        {position: fault for position, fault in enumerate(faults) if fault},
        _on_clusters(fits),
    )


def _by_model(value: object, argument: str, models: list, *, required: bool) -> dict:
    if not isinstance(value, Mapping):
        return dict.fromkeys(models, value)
    if unknown := [name for name in value if name not in models]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the models are {listing(models)}."
        )
    if required and (absent := [name for name in models if name not in value]):
        raise ValueError(f"{argument} must name every model, but lacks {listing(absent)}.")
    return {name: value.get(name) for name in models}


def _frame(data: object) -> pd.DataFrame | None:
    if data is not None and not isinstance(data, pd.DataFrame):
        raise TypeError(
            "data must be the pandas DataFrame that the models were fitted on, or a dict with one "
            f"for each model; got {type(data).__name__}."
        )
    return data


def _positions(name: object, fit: ModelFit, wanted: object) -> list[int]:
    terms = [plain(term) for term in wanted] if isinstance(wanted, _SEVERAL) else [plain(wanted)]
    unknown = [term for term in terms if term not in fit.terms]
    if unknown or not terms:
        problem = f"has no term {listing(unknown)}" if unknown else "was given no terms to test"
        raise ValueError(f"The fit {name!r} {problem}. Its terms are {listing(fit.terms, 50)}.")
    if repeated := [term for term in terms if terms.count(term) > 1 or fit.terms.count(term) > 1]:
        raise ValueError(f"The fit {name!r} has the term {repeated[0]!r} twice, or terms does.")
    return [fit.terms.index(term) for term in terms]


def _names(pairs: list[tuple[object, object]], *, alone: bool) -> Array:
    models = [model for model, _ in pairs]
    if alone:
        return hypothesis_names([term for _, term in pairs], len(pairs))
    return hypothesis_names(models if len(set(models)) == len(models) else pairs, len(pairs))


def _description(pairs: list[tuple[object, object]], n_models: int) -> str:
    terms = list(dict.fromkeys(term for _, term in pairs))
    coefficients = "coefficient" if len(terms) == 1 else "coefficients"
    models = "one fitted model" if n_models == 1 else f"{n_models:,} fitted models"
    return f"the {coefficients} of {listing(terms, 4)} in {models}"


def _linearized(
    name: object, fit: ModelFit, terms: list[int], rows: Array
) -> tuple[Influences, list[str | None]]:
    """Return the influences on some terms, and why each must be left out, if it must.

    With the information A (p, p), row i's influence is A^-1 s_i for its score s_i. `slopes` (n, t)
    holds the terms' entries of A^-1 x_i, which `few_model_events` calls d.
    """
    inverse = _inverse(fit.information)
    influences, slopes = fit.scores @ inverse.T, fit.regressors @ inverse[terms].T
    judged = guarded(ModelTerms(fit, terms, slopes))
    faults = faults_of(name, judged, influences)
    if all(faults):  # such a fit may hold anything, NaN too
        return Influences(rows, np.zeros(slopes.shape)), faults
    amounts, amount_weights = amounts_behind(fit, inverse[terms].T, fit.coefficients[terms])
    stages = (fit.first_stage.get(fit.terms[term]) for term in terms)
    model = Influences(
        rows,
        influences[:, terms],
        Leverage.of(fit, slopes),
        amounts,
        amount_weights=amount_weights,
        logarithmic=fit.logarithmic,
        strata=fit.strata,
        first_stages={place: stage for place, stage in enumerate(stages) if stage},
        overstatement=coefficients_per_observation(fit),
        rare=judged.rare,
    )
    return model, faults


def _inverse(information: Array) -> Array:
    """Invert on a common scale, so that neither units nor separation cost the digits."""
    scales = 1 / np.sqrt(abs(information.diagonal()))
    scales = np.outer(scales, scales)
    try:
        return np.linalg.inv(information * scales) * scales
    except np.linalg.LinAlgError:
        return np.full(information.shape, np.nan)


def _ratios(
    exponentiate: object, fits: dict[object, ModelFit], pairs: list[tuple], names: Array
) -> Array:
    ratios = chosen_ratios(exponentiate, names, [model for model, _ in pairs])
    shown = dict.fromkeys(
        model for (model, _), is_ratio in zip(pairs, ratios, strict=True) if is_ratio
    )
    # Least squares may be of a logged outcome, which only the user knows.
    beside_ratios = exponentiate is True and any(fit.logarithmic for fit in fits.values())
    doubtful = [
        name
        for name in shown
        if not fits[name].logarithmic
        and (beside_ratios or fits[name].kind not in ("linear", "instrumented", "quantile"))
    ]
    if doubtful:
        suited = [name for name, fit in fits.items() if fit.logarithmic]
        raise ValueError(
            f"exponentiate would show {listing(doubtful)} as ratios, but those coefficients are no "
            f"logarithms of ratios. Use exponentiate={suited or False!r}. A least-squares model of "
            "a logged outcome may be named there too."
        )
    return ratios


def _is_sorted_within_arms(fit: ModelFit, places: Array) -> bool:
    """Whether the rows are sorted by arm, and then by the outcome.

    An outcome that never turns back at all may be a series that grows, and so does not count.
    """
    if fit.outcome is None or (np.diff(places) < 0).any():
        return False
    changes = np.diff(fit.variables.to_numpy() if fit.given is None else fit.given, axis=0) != 0
    # An arm's dummy changes only where that arm begins and ends.
    new_arm = changes[:, changes.sum(axis=0) <= 2].any(axis=1)
    steps = np.diff(fit.outcome)
    return any(
        (sign * steps[~new_arm] >= 0).all() and (sign * steps[new_arm] < 0).any()
        for sign in (1, -1)
    )


def _on_clusters(fits: dict[object, ModelFit]) -> tuple[str, ...]:
    """Check the labels of the fits' own clusters, as `fit` checks those of `groups`."""
    found = (
        doubts_about({"the models' clusters": labels}, None)
        for fit in fits.values()
        for labels in fit.clusters
    )
    return next(filter(None, found), ())
