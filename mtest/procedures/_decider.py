"""Decisions from a fit, at any error rate."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from mtest._common.checks import check_count, check_option
from mtest._input.sides import check_alternative, signs_of
from mtest._results.decision import Decision
from mtest._results.heat_map import kind_of_pairs
from mtest._results.report import DecisionReport
from mtest._results.text import ON_EQUIVALENCE, margins_in_words
from mtest.control._rates import ErrorRate
from mtest.control._stepdown import ALGORITHMS
from mtest.procedures._method import Method
from mtest.procedures._selector import Selector


class Decider(Selector):
    """Holds the error rate, and runs a procedure's error control on its fit."""

    k: int
    gamma: float
    alpha: float

    @abstractmethod
    def _method(self) -> Method:
        """Return the procedure's own settings for deciding."""

    @abstractmethod
    def _decide(self, rate: ErrorRate, method: Method, *, first: bool = False) -> Decision:
        """Run the error control on the fit. The first decision may add warnings to it."""

    def _check_parameters(self) -> None:
        ErrorRate.checked(self.k, self.gamma, self.alpha)
        check_alternative(self.alternative)
        check_option(self.nan_policy, "nan_policy", ("raise", "omit"))
        self._method()

    @property
    def decision_(self) -> Decision:
        """The decision for the estimator's current parameters, which `transform` follows."""
        return self._current_decision()

    def _current_decision(self, *, first: bool = False) -> Decision:
        memo, rate, method = self._fitted().memo, self._rate(), self._method()
        key = (rate, self._sides(), method)
        if (latest := memo.get("decision")) is None or latest[0] != key:
            latest = memo["decision"] = key, self._decide(rate, method, first=first)
        return latest[1]

    def _rate(
        self, k: int | None = None, gamma: float | None = None, alpha: float | None = None
    ) -> ErrorRate:
        family = self._fitted().family
        self._check_parameters()
        if family.estimand.df_between is not None and (signs_of(self._sides()) < 0).any():
            raise ValueError("alternative='less' has no meaning for an F statistic.")
        if k is None and gamma is None:
            k, gamma = self.k, self.gamma
        k, gamma = 1 if k is None else k, 0.0 if gamma is None else gamma
        alpha = self.alpha if alpha is None else alpha
        n_tested = int(np.count_nonzero(family.tested))
        # A search sets k before it knows how many columns the earlier steps will leave.
        if check_count(k, "k") == self.k:
            k = min(k, n_tested)
        return ErrorRate.checked(k, gamma, alpha, n_tested)

    def _lowered_k(self) -> str | None:
        """Say so if the procedure's own k is more than there are hypotheses."""
        if (k := self._rate().k) == self.k:
            return None
        return (
            f"k={self.k} is more than the number of hypotheses, which is {k:,}, so k={k} was used. "
            "That lets nearly anything be rejected. For a guarantee that says more, lower k."
        )

    def decide(
        self,
        *,
        k: int | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        algorithm: str | None = None,
    ) -> Decision:
        """Say which hypotheses are rejected, at the error rate of your choice.

        The guarantee is that, with probability at least 1 - alpha, fewer than k rejections are
        false or the share of false ones is at most gamma. The resamples of the fit are used again,
        and the procedure's own parameters do not change.

        Choose k and gamma before you look at the results. If you choose them afterwards, only
        `max_false_positives` has a guarantee.

        Parameters
        ----------
        k : int, optional
            The smallest number of false rejections that you do not tolerate. If you give only
            ``k``, gamma is 0. If you give neither, both are the procedure's own.
        gamma : float, optional
            The largest share of the rejections that may be false. If you give only ``gamma``, k is
            1.
        alpha : float, optional
            The probability that you allow for the error. By default it is the procedure's own.
        algorithm : {"operative", "generic", "streamlined"}, optional
            Only `StepDown` takes this, and by default it uses its own.

        Returns
        -------
        Decision
            The rejections and the adjusted p-values. Print it to read the guarantee.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
        >>> test.decide(k=1).n_rejected, test.decide(gamma=0.1).n_rejected
        (25, 26)
        """
        rate, method = self._rate(k, gamma, alpha), self._method()
        if algorithm is not None:
            if method.algorithm is None:
                raise ValueError(
                    f"{type(self).__name__} has no choice of algorithm; StepDown does."
                )
            method = replace(method, algorithm=check_option(algorithm, "algorithm", ALGORITHMS))
        return self._decide(rate, method)

    def _report(
        self,
        method: Method,
        how: str,
        condition: str | None,
        scale: str,
        cautions: Sequence[str | None],
    ) -> DecisionReport:
        family, sides, question = self._state.family, self._sides(), self._posed(method)
        signed = family.estimand.df_between is None
        side = sides if sides == "two-sided" else f"one-sided ({sides})"
        side = side if isinstance(sides, str) else "with a side for each outcome"
        tested = family.estimand.description
        if "subgroup" in family.levels:
            tested += ", in each subgroup"
        margins = None if question.limits is None else family.observed.shown(question.limits)
        if margins is not None:
            tested += f", {margins_in_words(margins, family.names)}"
            cautions = [*cautions, question.caution, ON_EQUIVALENCE]
        elif signed:
            tested += f", {side}"
        misread = family.later_cautions.get("benchmark") if signs_of(sides).any() else None
        return DecisionReport(
            procedure=method.words,
            tested=f"{tested}; {how}",
            condition=condition,
            scale=scale,
            alternative=copy(self.alternative),
            sides=sides,
            levels=family.levels,
            pairing=kind_of_pairs(family),
            items=family.items,
            pairs=family.observed.pairs,
            algorithm=method.algorithm,
            reject_first=method.reject_first,
            margins=margins,
            statistics=question.state.family.observed.statistics,
            estimates=family.observed.shown_estimates,
            signed=signed,
            tied=family.observed.tied,
            notes=(*family.cautions, *filter(None, [*cautions, misread]), *family.notes),
        )
