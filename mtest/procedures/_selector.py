"""A fitted test as a scikit-learn feature selector: its names, support and scores."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mtest._common.typing import Array
from mtest._input.margins import Equivalence, Margins
from mtest._input.sides import Alternative, Sides, read_sides, signs_of
from mtest._input.vectors import hypothesis_names
from mtest._pickling.versions import restored
from mtest._results.decision import Decision
from mtest.control._evidence import oriented
from mtest.procedures._equivalence import Posed, posed
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method
from mtest.procedures._transformer import Transformer, are_default


class _NoFeaturesError(ValueError, AttributeError):
    """Both bases, since it is raised by methods and by fitted attributes."""


class Selector(Transformer, ABC):
    """Keeps the columns that a decision rejects."""

    alternative: Alternative
    equivalence: Equivalence
    _state: FittedState

    @property
    @abstractmethod
    def decision_(self) -> Decision:
        """The decision that `transform` follows."""

    def _fitted(self) -> FittedState:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        plain = {"_state": self._state.to_state()} if self.__sklearn_is_fitted__() else {}
        return super().__getstate__() | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in (state := restored(state, "Procedure")):
            state["_state"] = FittedState.from_state(state["_state"])
        super().__setstate__(state)

    def _adopt_names(self, column_names: list[object]) -> None:
        """Replace x0, x1, ... with the names that a pipeline knows the columns by."""
        family = self._state.family
        names = family.outcomes
        own_columns = self._state.sources is None and family.observed.sources is None
        if own_columns and are_default(names) and len(set(column_names)) == len(names):
            self._state = self._state.renamed(hypothesis_names(column_names, len(names)))

    def _by_feature(self, by_hypothesis: Array, best: np.ufunc) -> Array:
        """Return for each column of X the `best` value of those that use it: fmax or fmin."""
        family, sources = self._fitted().family, self._state.sources
        sources = family.observed.sources if sources is None else sources[:, family.outcome_codes]
        if sources is None and len(family.outcomes) != self.n_features_in_:
            raise _NoFeaturesError(
                f"There are {len(family.outcomes)} hypotheses but {self.n_features_in_} columns, "
                "so the decision cannot select features."
            )
        found = np.full(max(self.n_features_in_, len(family.items)), np.nan)
        for part in [family.outcome_codes] if sources is None else sources:
            best.at(found, part, by_hypothesis.astype(float))
        return found[: self.n_features_in_]

    def _get_support_mask(self) -> Array:
        return self._by_feature(self.decision_.rejected, np.fmax) == 1

    def _sides(self) -> Sides:
        family = self._fitted().family
        return read_sides(self.alternative, family.outcomes, family.outcome_codes)

    def _posed(self, method: Method | None = None) -> Posed:
        """Return the fit and its sides as the algorithms see them, which margins change."""
        margins = Margins.read(self.equivalence) if method is None else method.margins
        return posed(self._fitted(), self._sides(), margins, getattr(self, "n_jobs", None))

    def _refuse_margins(self, what: str, advice: str = "") -> None:
        if self.equivalence is not None:
            advice = advice or "Use set_params(equivalence=None), which needs no new fit."
            raise ValueError(
                f"{what} is about differences, and cannot honour equivalence. {advice}"
            )

    @property
    def scores_(self) -> Array:
        """The strength of the evidence for each column of X, where larger is stronger."""
        question = self._posed()
        scores = oriented(question.state.family.observed.statistics, signs_of(question.sides))
        return self._by_feature(scores, np.fmax)

    @property
    def pvalues_(self) -> Array:
        """Each column's smallest unadjusted p-value."""
        return self._by_feature(self.decision_.pvalues, np.fmin)
