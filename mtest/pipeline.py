"""A pipeline that has the methods of its last procedure, and a transformer to use in it."""

from typing import Any, ClassVar, Self

import pandas as pd
from numpy.typing import ArrayLike
from sklearn import __version__ as _sklearn_version
from sklearn import get_config, pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler
from sklearn.utils.metaestimators import available_if

from mtest._common.messages import warn
from mtest._common.typing import TableLike
from mtest._input.foreign import column_names, for_scikit_learn, row_labels
from mtest._input.vectors import refuse_reordered
from mtest._results.decision import Decision
from mtest.procedures._base import Procedure
from mtest.procedures._studentizer import Studentizer
from mtest.statistics._choice import traits_of

__all__ = ["Pipeline", "Studentizer", "make_pipeline"]

_SCALERS = (Studentizer, MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler)
#: In these releases a search asks the pipeline what its score needs, and never the last step.
_ASKS_THE_PIPELINE = _sklearn_version.startswith(("1.6.", "1.7."))
_SCORED = frozenset({"covariates", "weights", "by"})


class Pipeline(pipeline.Pipeline):
    """A scikit-learn pipeline on which you can call `decide` and `summary` directly.

    It passes those calls to the last of its steps that is an mtest procedure. The results carry the
    names of the original columns, as far as the earlier steps can report them, with no need for
    ``set_output``. In all else it is scikit-learn's own pipeline. See docs/scikit-learn.md.

    Parameters
    ----------
    steps, transform_input, memory, verbose
        As in `sklearn.pipeline.Pipeline`.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import Pipeline, StepDown, Studentizer
    >>> pipe = Pipeline([("scale", Studentizer()), ("test", StepDown(random_state=0))])
    >>> pipe.fit(*load_breast_cancer(return_X_y=True, as_frame=True)).decide().rejected_names[0]
    'mean radius'
    """

    if _ASKS_THE_PIPELINE:
        __metadata_request__score: ClassVar = dict.fromkeys(_SCORED, True)

    def fit(self, X: TableLike, y: ArrayLike | None = None, **params: Any) -> Self:
        """Fit all steps, as `sklearn.pipeline.Pipeline.fit` does."""
        X = self._prepare(X, y=y, **params)
        return self._finish(X, super().fit(X, y, **params))

    @available_if(lambda self: hasattr(super(), "fit_transform"))
    def fit_transform(self, X: TableLike, y: ArrayLike | None = None, **params: Any) -> Any:
        """Fit all steps and transform X, as `sklearn.pipeline.Pipeline.fit_transform` does."""
        X = self._prepare(X, y=y, **params)
        return self._finish(X, super().fit_transform(X, y, **params))

    @available_if(lambda self: hasattr(super(), "fit_predict"))
    def fit_predict(self, X: TableLike, y: ArrayLike | None = None, **params: Any) -> Any:
        """Fit all steps and predict, as `sklearn.pipeline.Pipeline.fit_predict` does."""
        X = self._prepare(X, y=y, **params)
        return self._finish(X, super().fit_predict(X, y, **params))

    @available_if(lambda self: hasattr(super(), "score"))
    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> float:
        """Transform X and score it, as `sklearn.pipeline.Pipeline.score` does."""
        _check_alignment(X, y=y, sample_weight=sample_weight, **params)
        if _ASKS_THE_PIPELINE and get_config()["enable_metadata_routing"]:
            unwanted = _SCORED - self.get_metadata_routing().consumes("score", _SCORED)
            params = {name: value for name, value in params.items() if name not in unwanted}
        return super().score(X, y, sample_weight, **params)

    def _prepare(self, X: TableLike, /, **arguments: Any) -> TableLike:
        """Compare row labels, and keep names that a procedure needs: a first step drops both."""
        X = for_scikit_learn(X)
        _check_alignment(X, **arguments)
        # A table as y is no target, but more columns to pair with those of X.
        y = arguments["y"]
        # Shapes compare item by item: () and (1,) are one column, and (2,) is more.
        y_is_table = getattr(y, "shape", ())[1:] > (1,)
        has_y = y is not None and not y_is_table
        for position, (_, step) in enumerate(self.steps):
            if position == 0 or not isinstance(step, Procedure):
                continue
            if hasattr(X, "columns") and step._needs_names(has_y):
                self[:position].set_output(transform="pandas")
            earlier = [transformer for _, transformer in self.steps[:position]]
            if traits_of(step.statistic).needs_true_zero:
                _warn_of_shifts(earlier)
            rescaled = any(isinstance(transformer, _SCALERS) for transformer in earlier)
            if step._subtracts_values(has_y) and rescaled:
                warn(
                    "An earlier step gives each column a scale of its own, so a difference between "
                    "two columns no longer says which is larger. Leave that step out."
                )
        return X

    def _finish(self, X: TableLike, result: Any) -> Any:
        """Carry the column names through the steps, and give them to each procedure."""
        names = column_names(X)
        rescaled = False
        for _, step in self.steps:
            if isinstance(step, Procedure):
                if names is not None:
                    step._adopt_names(names)
                if rescaled and step._has_null_in_units():
                    warn(
                        "The null value is not zero, or there are margins, and an earlier step "
                        "rescales the columns, so those are read in the rescaled units. Subtract "
                        "the null value from X before the pipeline, or leave that step out."
                    )
            rescaled = rescaled or isinstance(step, _SCALERS)
            if step is not self.steps[-1][1]:
                names = _names_after(step, names)
        return result

    def _procedure(self) -> Any:
        for _, step in reversed(self.steps):
            if isinstance(step, Procedure):
                return step
        raise ValueError("No step of this pipeline is an mtest procedure.")

    def decide(self, **settings: Any) -> Decision:
        """Decide with the last procedure: see `StepDown.decide`.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> from mtest import StepDown, make_pipeline
        >>> make_pipeline(StepDown()).fit(*load_wine(return_X_y=True)).decide(k=2).n_rejected
        13
        """
        return self._procedure().decide(**settings)

    def decide_grid(self, **settings: Any) -> pd.DataFrame:
        """Decide on a grid with the last procedure: see `StepDown.decide_grid`.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> from mtest import StepDown, make_pipeline
        >>> len(make_pipeline(StepDown()).fit(*load_wine(return_X_y=True)).decide_grid(k=[1, 2]))
        2
        """
        return self._procedure().decide_grid(**settings)

    def summary(self, **settings: Any) -> pd.DataFrame:
        """Give the last procedure's table to publish: see `StepDown.summary`.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> from mtest import StepDown, make_pipeline
        >>> len(make_pipeline(StepDown()).fit(*load_wine(return_X_y=True)).summary())
        13
        """
        return self._procedure().summary(**settings)

    def confidence_intervals(self, **settings: Any) -> pd.DataFrame:
        """Give the last procedure's intervals, in the units that reach it after the earlier steps.

        See `StepDown.confidence_intervals`.

        Examples
        --------
        >>> from sklearn.datasets import load_iris
        >>> from mtest import StepDown, make_pipeline
        >>> make_pipeline(StepDown()).fit(load_iris().data[:50]).confidence_intervals().shape
        (4, 3)
        """
        return self._procedure().confidence_intervals(**settings)


def _shifts_columns(step: Any) -> bool:
    centres = getattr(step, "with_mean", False) or getattr(step, "with_centering", False)
    return isinstance(step, MinMaxScaler) or bool(centres)


def _warn_of_shifts(steps: list[Any]) -> None:
    if any(map(_shifts_columns, steps)):
        warn(
            "An earlier step shifts each column, which changes its Sharpe ratio and can reverse a "
            "comparison. Leave that step out."
        )


def _check_alignment(X: TableLike, /, **arguments: Any) -> None:
    index = row_labels(X, X)
    if index is None:
        return
    for name, value in arguments.items():
        labels = row_labels(value, for_scikit_learn(value))
        if labels is not None:
            refuse_reordered(labels, index, name, "X")


def _names_after(step: Any, names: list[Any] | None) -> list[Any] | None:
    if step is None or isinstance(step, str):
        return names
    # scikit-learn only handles text, so other names travel as text and are then looked up.
    originals = {str(name): name for name in names or ()}
    input_names = None  # a step that was fitted with names uses those
    if names is not None and not hasattr(step, "feature_names_in_"):
        input_names = [str(name) for name in names]
    try:
        return [originals.get(name, name) for name in step.get_feature_names_out(input_names)]
    except (AttributeError, ValueError):  # it cannot name its output, or not with distinct names
        return None


def make_pipeline(*steps: Any, **options: Any) -> Pipeline:
    """Build a `Pipeline` from its steps, without having to name them.

    Each step is named after its class, as in `sklearn.pipeline.make_pipeline`.

    Parameters
    ----------
    *steps : estimators
        The steps, in the order in which they run.
    **options
        ``memory``, ``transform_input`` and ``verbose``, for the pipeline.

    Returns
    -------
    Pipeline

    Examples
    --------
    >>> from mtest import StepDown, Studentizer, make_pipeline
    >>> list(make_pipeline(Studentizer(), StepDown()).named_steps)
    ['studentizer', 'stepdown']
    """
    return Pipeline(pipeline.make_pipeline(*steps).steps, **options)
