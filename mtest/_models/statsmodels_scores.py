"""The scores and the information of each model of statsmodels.

With the linear predictor eta = x'b + offset, the mean mu, the link g, the variance function V and
the prior weight a, a generalized linear model has

    the working weight  w = a / (g'(mu)^2 V(mu)),
    the score           w g'(mu) (y - mu) x,
    the information     sum w [1 + (y - mu) (g''/g' + V'/V)] x x'.

For n rows and p coefficients, X and the scores are (n, p), the information is (p, p), and eta, mu,
a and w are (n,).

The dispersion cancels from the influences, so it is taken as 1. The discrete models give their own
scores and Hessian. Nothing here reads a lazy attribute of the results, which would be cached.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mtest._common.typing import Array
from mtest._models.cox import FollowUp, cox_fit
from mtest._models.fit import ModelFit
from mtest._models.refusals import (
    check_errors,
    check_identified,
    errors_agree,
    frequency_weights,
    inverse,
)

#: A fit has settled if one more Newton step would move no linear predictor by more than this.
_SETTLED = 1e-3
#: A linear predictor this close to the end of its range is held there by the range.
_AT_THE_EDGE = 1e-4
#: With less variance than this beyond Poisson's, as a share, derivatives in alpha are noise.
_LEAST_OVERDISPERSION = 1e-3


class Sample:
    """The rows and the columns of a fit that count."""

    def __init__(
        self, results: Any, rows: Array, columns: Array, index: pd.Index, labelled: bool
    ) -> None:
        self.results, self.model = results, results.model
        self.rows, self.columns = rows, columns
        self.parameters = np.array(results.params, dtype=float)
        self.coefficients = self.parameters[columns]
        # Stored by columns, since all the work on so tall a matrix runs down them.
        self.X = np.asarray(self.model.exog, dtype=float).T[columns].compress(rows, axis=1).T
        self.y = np.asarray(self.model.endog, dtype=float)[rows]
        self.prior = prior_weights(self.model)[rows]
        names = self.model.exog_names
        terms = tuple(names[j] for j in columns)
        check_identified(self.X, terms)
        self.labels: dict[str, Any] = {"index": index, "labelled": labelled, "terms": terms}
        # The model holds the exposure's logarithm.
        offsets = (getattr(self.model, name, None) for name in ("offset", "exposure"))
        self.offset = sum(
            np.broadcast_to(part, rows.shape)[rows] for part in offsets if part is not None
        )
        self.eta = self.X @ self.coefficients + self.offset

    def block(self, matrix: Array) -> Array:
        """Return the part of a matrix over all parameters that belongs to the columns."""
        return np.asarray(matrix)[np.ix_(self.columns, self.columns)]

    def gram(self, weights: Array) -> Array:
        """Return sum_i weights_i x_i x_i'."""
        return (self.X.T * weights) @ self.X

    def fit(self, scores: Array, information: Array, weights: Array, **fields: Any) -> ModelFit:
        return ModelFit(
            coefficients=self.coefficients,
            scores=scores,
            information=information,
            regressors=self.X,
            weights=weights,
            **self.labels,
            **fields,
        )

    def likelihood_fit(
        self, scores: Array, information: Array, weights: Array, **fields: Any
    ) -> ModelFit:
        """Return the fit, checked against its own covariance if it has come to rest."""
        results, covariance = self.results, inverse(information)
        # A fit by IRLS has only the flag, and one by an optimizer may have only the record.
        converged = getattr(results, "converged", None)
        if converged is None:
            converged = getattr(results, "mle_retvals", {}).get("converged", True)
        # A separated fit may claim to have converged, but its errors still grow with each step.
        settled = np.abs(self.X @ covariance @ scores.sum(axis=0)).max() < _SETTLED
        reported = results.normalized_cov_params
        if converged and settled and reported is not None:
            # The fit does not record whether it used the observed or the expected information.
            reported = self.block(reported)
            if not errors_agree(inverse(self.gram(weights)), reported):
                check_errors(covariance, reported)
        return self.fit(scores, information, weights, converged=bool(converged), **fields)


def prior_weights(model: Any) -> Array:
    """Return each row's weight, trials included."""
    kind = type(model).__name__
    if kind in ("WLS", "GEE") and model.weights is not None:
        return np.asarray(model.weights, dtype=float)
    if kind != "GLM":
        return np.ones(len(model.endog))
    if not np.isin(model.freq_weights, (0, 1)).all():
        raise frequency_weights("var_weights=")
    return np.asarray(model.freq_weights * model.var_weights * model.n_trials, dtype=float)


def least_squares(sample: Sample) -> ModelFit:
    """Read OLS or WLS."""
    information = sample.gram(sample.prior)
    check_errors(inverse(information), sample.block(sample.results.normalized_cov_params))
    scores = (sample.prior * (sample.y - sample.eta))[:, None] * sample.X
    return sample.fit(scores, information, sample.prior, kind="linear")


def generalized_linear(sample: Sample) -> ModelFit:
    """Read a GLM of any family and link."""
    family = sample.model.family
    link, mu = family.link, family.fitted(sample.eta)
    link_slope, variance, residuals = link.deriv(mu), family.variance(mu), sample.y - mu
    weights = sample.prior / (link_slope**2 * variance)
    # g''/g' + V'/V, which is 0 for a canonical link.
    curvature = link.deriv2(mu) / link_slope + family.variance.deriv(mu) / variance
    scores = (weights * link_slope * residuals)[:, None] * sample.X
    information = sample.gram(weights * (1 + residuals * curvature))
    outcome = outcome_of_family(sample)
    # Some links, such as the binomial's log, can pin a mean to the edge of its range, where the
    # scores no longer decide the fit. V g' is the distance to that edge, on the scale of eta.
    bounded = type(family).__name__ in ("Binomial", "Poisson")
    if bounded and np.min(variance * np.abs(link_slope)) < _AT_THE_EDGE:
        return sample.fit(scores, information, weights, converged=False, **outcome)
    return sample.likelihood_fit(scores, information, weights, **outcome)


def outcome_of_family(sample: Sample) -> dict[str, Any]:
    """Return the fields of `ModelFit` that follow from the family and the link."""
    family = sample.model.family
    # Probit and other links inherit from Logit, and the lower-case names are older aliases.
    name, link = type(family).__name__, type(family.link).__name__.lower()
    if name == "Binomial":
        outcome = _binary(sample.y, _trials(sample))
    elif name in ("Poisson", "NegativeBinomial") or (name == "Tweedie" and (sample.y == 0).any()):
        outcome = _count(sample.y)
    else:
        outcome = {"kind": "linear" if (name, link) == ("Gaussian", "identity") else "other"}
    is_hazard = (name, link) == ("Binomial", "cloglog")
    return outcome | {"logarithmic": is_hazard or link in ("log", "logit")}


def _trials(sample: Sample) -> Array:
    """Return each row's trials. Weights count as such if they turn shares into whole events."""
    given = np.asarray(sample.model.n_trials)[sample.rows]
    counts = np.array([sample.prior, sample.prior * sample.y])
    are_whole = np.allclose(counts, counts.round(), rtol=0, atol=1e-7)
    # With an outcome of 0 or 1, whole weights may as well be a survey's.
    are_trials = are_whole and not np.isin(sample.y, (0, 1)).all()
    return sample.prior if are_trials else given


def _binary(share: Array, trials: Array | float = 1.0) -> dict[str, Any]:
    # A fraction of a single trial shows both an event and a non-event.
    events, non_events = (np.ceil(np.round(part * trials, 6)) for part in (share, 1 - share))
    return {"kind": "binary", "events": events, "non_events": non_events}


def _count(y: Array) -> dict[str, Any]:
    return {"kind": "count", "events": (y > 0).astype(float), "logarithmic": True}


def _discrete(sample: Sample, weights: Array, **fields: Any) -> ModelFit:
    scores = sample.model.score_obs(sample.parameters)[:, sample.columns]
    information = -sample.block(sample.model.hessian(sample.parameters))
    return sample.likelihood_fit(scores, information, weights, **fields)


def logit(sample: Sample) -> ModelFit:
    """Read a Logit."""
    weights = special.expit(sample.eta) * special.expit(-sample.eta)
    return _discrete(sample, weights, logarithmic=True, **_binary(sample.y))


def probit(sample: Sample) -> ModelFit:
    """Read a Probit."""
    eta = sample.eta
    # phi(eta)^2 / (Phi(eta) Phi(-eta)), by logarithms so that the tails do not underflow.
    weights = np.exp(-(eta**2) - special.log_ndtr(eta) - special.log_ndtr(-eta)) / (2 * np.pi)
    return _discrete(sample, weights, **_binary(sample.y))


def poisson(sample: Sample) -> ModelFit:
    """Read a Poisson."""
    return _discrete(sample, np.exp(sample.eta), **_count(sample.y))


def negative_binomial(sample: Sample) -> ModelFit:
    """Read a NegativeBinomial. Its alpha is profiled out, which leaves b's influences as they are.

    With the information's blocks A_bb, A_ba and A_aa, the score becomes s_b - A_ba s_a / A_aa, and
    the information A_bb - A_ba A_ab / A_aa.
    """
    model, mu = sample.model, np.exp(sample.eta)
    if model.loglike_method == "geometric":
        return _discrete(sample, mu / (1 + mu), **_count(sample.y))
    alpha = sample.parameters[-1]
    overdispersion = alpha * mu if model.loglike_method == "nb2" else alpha
    weights = mu / (1 + overdispersion)
    full_scores = model.score_obs(sample.parameters)
    full_information = -model.hessian(sample.parameters)
    scores, information = full_scores[:, sample.columns], sample.block(full_information)

    # Counts with no overdispersion push alpha against zero, where no row can move it.
    alpha_step = full_scores[:, -1].sum() / full_information[-1, -1]
    if np.mean(overdispersion) < _LEAST_OVERDISPERSION or abs(alpha_step) > alpha / 2:
        converged = bool(sample.results.mle_retvals["converged"])
        return sample.fit(scores, information, weights, converged=converged, **_count(sample.y))
    with_alpha = full_information[sample.columns, -1]  # A_ba
    return sample.likelihood_fit(
        scores - np.outer(full_scores[:, -1], with_alpha / full_information[-1, -1]),
        information - np.outer(with_alpha, with_alpha / full_information[-1, -1]),
        weights,
        **_count(sample.y),
    )


def hazard_groups(results: Any) -> Array | None:
    """Return the clusters of a PHReg, which older versions keep on the model alone."""
    return getattr(results, "groups", results.model.groups)


def proportional_hazards(sample: Sample) -> ModelFit:
    """Read a PHReg."""
    model, n = sample.model, len(sample.y)
    entry = np.zeros(n) if model.entry is None else np.asarray(model.entry, dtype=float)
    follow_up = FollowUp(
        time=sample.y,
        event=np.asarray(model.status) == 1,
        # PHReg counts a row as at risk at the very time of its entry.
        entry=np.nextafter(entry, -np.inf),
        weight=sample.prior,
        stratum=np.zeros(n, dtype=int) if model.strata is None else pd.factorize(model.strata)[0],
    )
    if hazard_groups(sample.results) is None:
        reported = sample.block(sample.results.normalized_cov_params)
    else:
        reported = inverse(-sample.block(model.hessian(sample.parameters)))
    return cox_fit(
        follow_up,
        sample.X,
        sample.coefficients,
        reported,
        efron=model.ties == "efron",
        offset=sample.offset,
        **sample.labels,
    )
