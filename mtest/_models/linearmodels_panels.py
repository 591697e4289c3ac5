"""Read the panel models of linearmodels.

Each is least squares on transformed data: with the fixed effects removed, or for random effects a
share of each entity's mean. The fit's covariance estimator holds those data, times the root of the
weights, and the clusters. The package offers it only as a private attribute.
"""

from typing import Any

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._models.fit import Correlated, ModelFit
from mtest._models.refusals import Unreadable, check_agreement, check_identified
from mtest._models.two_stage import least_squares_fit

PANEL_MODELS = ("PanelOLS", "RandomEffects", "PooledOLS")


def read_panel(fit: Any) -> ModelFit:
    """Read a fit, whose rows are labelled by entity and time."""
    model, estimator = fit.model, fit._deferred_cov.__self__
    index, weights = model.dependent.index, np.array(model.weights.values2d[:, 0])
    root_weights = np.sqrt(weights)
    X, y = estimator._x / root_weights[:, None], estimator._y[:, 0] / root_weights
    coefficients, terms = np.array(fit.params, dtype=float), fit.params.index
    residuals = y - X @ coefficients
    check_agreement("residuals", y, X @ coefficients + np.ravel(fit.wresids) / root_weights)

    given = model.exog.dataframe[terms]
    absorbed = _effects(model)
    if absorbed and model.has_constant:
        # The package adds the overall means back, to report the effects' average as a constant.
        varies = np.ptp(given.to_numpy(), axis=0) > 0
        X = (X - weights @ X / weights.sum())[:, varies]
        coefficients, terms = coefficients[varies], terms[varies]
    check_identified(X, tuple(terms))
    outcome = np.array(model.dependent.values2d[:, 0])
    clusters, serial = _dependence(model, estimator)
    return least_squares_fit(
        X,
        residuals,
        weights,
        kind="linear",
        index=index,
        labelled=True,
        terms=tuple(terms),
        coefficients=coefficients,
        absorbed=absorbed,
        clusters=clusters,
        grouped=len(clusters) == 1 and np.array_equal(clusters[0], index.get_level_values(0)),
        serial=serial,
        outcome=outcome,
        correlated=_before_demeaning(fit, X, weights) if _is_random(model) else None,
        given=given.to_numpy(copy=True),
        variables=given.assign(**{str(model.dependent.vars[0]): outcome}),
    )


def _is_random(model: Any) -> bool:
    return type(model).__name__ == "RandomEffects"


def _before_demeaning(fit: Any, X: Array, weights: Array) -> Correlated:
    """Take the share theta of each entity's mean from X once more, which gives R^-1 X."""
    model = fit.model
    entities = model.dependent.index.get_level_values(0)
    totals = pd.DataFrame(np.column_stack([weights, weights[:, None] * X])).groupby(entities)
    sums, theta = totals.transform("sum").to_numpy(), fit.theta.reindex(entities).to_numpy()
    given = np.array(model.exog.values2d)
    residuals = model.dependent.values2d[:, 0] - given @ fit.params.to_numpy()
    return Correlated(given, residuals, weights[:, None] * (X - theta * sums[:, 1:] / sums[:, :1]))


def _effects(model: Any) -> tuple[Array, ...]:
    """Return the codes of each factor of fixed effects."""
    if type(model).__name__ != "PanelOLS" or not model._has_effect:
        return ()
    return tuple(pd.factorize(codes)[0] for codes in model._collect_effects().T)


def _dependence(model: Any, estimator: Any) -> tuple[tuple[Array, ...], bool]:
    """Return the clusters, which are the entities unless the fit names others, and `serial`."""
    entities, times = (model.dependent.index.get_level_values(level) for level in (0, 1))
    kind, clusters = type(estimator).__name__, [entities.to_numpy()]
    if kind == "DriscollKraay":
        clusters = [times.to_numpy()]
    elif kind == "ClusteredCovariance":
        declared = estimator._clusters.reshape(len(entities), -1).T
        # Asked for clusters but given none, the package makes each row one.
        declared = [_by_name(codes, entities, times) for codes in declared]
        clusters = [labels for labels in declared if not pd.Index(labels).is_unique] or clusters
    if _is_random(model) and not any(_lie_within(entities, labels) for labels in clusters):
        raise Unreadable(
            "has random effects, which tie each entity's rows together, but errors that split the "
            "entities. Fit it with cov_type='clustered' and cluster_entity=True."
        )
    return tuple(clusters), kind == "DriscollKraay"


def _by_name(codes: Array, *candidates: pd.Index) -> Array:
    """Return the labels that some codes stand for, if known: each fit numbers its clusters anew."""
    same = (own for own in candidates if np.array_equal(pd.factorize(codes)[0], own.factorize()[0]))
    return np.array(next(same, codes))


def _lie_within(entities: pd.Index, clusters: Array) -> bool:
    return bool((pd.Series(clusters).groupby(entities).nunique() == 1).all())
