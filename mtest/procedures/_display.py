"""A fitted test in a notebook: scikit-learn's diagram, with the result in full under it."""

from collections.abc import Callable
from typing import Any

from mtest._common.settings import Settings
from mtest._engine.resamples import Resamples
from mtest._results.decision import Decision


class ShowsDecision(Settings):
    """For an estimator that has a ``decision_`` once it is fitted."""

    def _with_decision(self, diagram: str) -> str:
        try:
            decision = getattr(self, "decision_", None)
        except ValueError:  # parameters that are wrong must still be shown, to be mended
            decision = None
        return diagram if decision is None else diagram + decision._repr_html_()

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # an AttributeError, if the user has turned diagrams off
        return lambda: self._with_decision(diagram())

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._with_decision(bundle["text/html"])
        return bundle

    def _get_fitted_attr_html(self, *arguments: Any, **options: Any) -> Any:
        """Fill scikit-learn's table of attributes, which cuts a longer repr to 30 characters."""
        table = super()._get_fitted_attr_html(*arguments, **options)
        for entry in table.values():
            value = entry.get("value")
            if isinstance(value, Decision):
                n_tested = value._solution.ranking.size
                entry["value"] = _Words(f"{value.n_rejected:,} of {n_tested:,} rejected")
            elif isinstance(value, Resamples):
                entry["value"] = _Words(f"{value.null_statistics.shape[0]:,} resamples")
        return table


class _Words(str):
    def __repr__(self) -> str:
        return str(self)
