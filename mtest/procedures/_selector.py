"""A fitted test as a scikit-learn feature selector: names, support and tags."""

from abc import ABC, abstractmethod
from typing import Any

from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mtest._input.vectors import default_names, hypothesis_names
from mtest._pickles import Settings, restored, versioned
from mtest._results.decision import Decision
from mtest._typing import Array
from mtest.procedures._fitted import FittedState


class Selector(SelectorMixin, Settings, ABC):
    """Keeps the columns that a decision rejects."""

    nan_policy: str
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        plain = {"_state": self._state.to_state()} if self.__sklearn_is_fitted__() else {}
        return versioned(vars(self) | plain)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in (state := restored(state, "Procedure")):
            state["_state"] = FittedState.from_state(state["_state"])
        super().__setstate__(state)

    def _name_features(self, names: Array, named: bool | None = None) -> None:
        """Set scikit-learn's fitted attributes, by its rule that only all-text names count."""
        if named is None:
            named = not _are_default(names)
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if named and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names.copy()

    def _adopt_names(self, column_names: list[object]) -> None:
        """Replace x0, x1, ... with the names that a pipeline knows the columns by."""
        names = self._state.family.names
        if _are_default(names) and len(set(column_names)) == len(names):
            self._state = self._state.renamed(hypothesis_names(column_names, len(names)))

    def _get_support_mask(self) -> Array:
        rejected = self.decision_.rejected
        if len(rejected) != self.n_features_in_:
            raise ValueError(
                f"There are {len(rejected)} hypotheses but {self.n_features_in_} columns, so the "
                "decision cannot select features."
            )
        return rejected.copy()


def _are_default(names: Array) -> bool:
    return names[0] == "x0" and bool((names == default_names(len(names))).all())
