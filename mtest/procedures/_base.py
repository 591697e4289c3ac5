"""What all procedures share: a whole fit or none."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import read_only
from mtest._common.messages import listing, warn
from mtest._common.typing import Array, TableLike
from mtest._engine.fingerprint import refuse_other_recipe
from mtest._engine.resamples import Resamples, cache_of
from mtest._estimates.contents import Contents, NormalErrors, RowErrors
from mtest._estimates.estimates import Estimates, contents_of
from mtest._estimates.problem import as_problem
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.limits import refuse_many_hypotheses
from mtest._input.margins import Equivalence
from mtest._input.sides import Alternative, read_sides
from mtest._input.table import Table, read_table
from mtest._input.vectors import is_shifted
from mtest.procedures._display import ShowsDecision
from mtest.procedures._explorer import Explorer
from mtest.procedures._fitted import FittedState, ScoringBasis
from mtest.procedures._planner import Planner
from mtest.procedures._ranker import Ranker
from mtest.procedures._scorer import Scorer
from mtest.statistics._base import Statistic
from mtest.statistics._choice import STATISTICS, choose_statistic, traits_of

_DESIGN = "groups", "strata", "covariates", "weights", "by"


class Procedure(Planner, Explorer, Ranker, Scorer, ShowsDecision):
    """A multiple test that is also a feature selector."""

    # A design argument that reached only the splitter would leave the test wrong with no sign.
    __metadata_request__fit: ClassVar = dict.fromkeys(_DESIGN, True)

    def __init__(
        self,
        *,
        k: int = 1,
        gamma: float = 0.0,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        equivalence: Equivalence = None,
        statistic: str | Statistic = "auto",
        nan_policy: str = "raise",
    ) -> None:
        self.k = k
        self.gamma = gamma
        self.alpha = alpha
        self.alternative = alternative
        self.equivalence = equivalence
        self.statistic = statistic
        self.nan_policy = nan_policy

    @abstractmethod
    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> FittedState:
        """Compute the statistics, and the resamples if any are needed."""

    @abstractmethod
    def _fit_normal(self, contents: Contents, errors: NormalErrors) -> FittedState:
        """Do the same for estimates of which only the covariance is known."""

    def _keeps_time_order(self) -> bool:
        """Whether the resamples allow for dependence between neighbouring rows."""
        return False

    def _refuse_many_pairs(self, count: int, table: Table, design: Design) -> None:
        """Refuse them before they are named, which alone can take gigabytes."""
        refuse_many_hypotheses(count, new_pairs=True)

    def _fit_estimates(self, estimates: Estimates, given: dict[str, Any]) -> FittedState:
        contents = contents_of(estimates)
        if self.statistic != "auto":
            raise ValueError(
                f"statistic={self.statistic!r} cannot be honoured: Estimates are tested as they "
                "are. Leave it out. For differences between them, use their compare method."
            )
        if unwanted := [name for name in given if name not in ("groups", "strata")]:
            raise ValueError(
                f"Estimates are already made, and cannot honour {listing(unwanted)}. Put that into "
                "the models; for subgroups, fit a model to each."
            )
        if isinstance(contents.errors, RowErrors):
            rows, in_blocks = (given.get("groups"), given.get("strata")), self._keeps_time_order()
            return self._fit_data(
                *as_problem(contents, contents.errors, *rows, in_blocks=in_blocks)
            )
        if given:
            raise ValueError(
                f"Estimates from cov= or se= have no rows, and cannot honour {listing(given)}. "
                "Give a covariance that allows for them, or use influence=."
            )
        return self._fit_normal(contents, contents.errors)

    def _fit_resamples(self, resamples: Resamples) -> FittedState:
        family = cache_of(resamples).family
        if self.statistic != "auto":
            refuse_other_recipe(family.estimand.recipe, "statistic", self.statistic, STATISTICS)
        return FittedState(family, resamples)

    def _needs_names(self, has_y: bool) -> bool:
        """Whether some setting refers to the columns by their names."""
        if isinstance(statistic := self.statistic, Statistic) and (
            any(isinstance(setting, Mapping) for setting in vars(statistic).values())
            or statistic._compares_columns(has_y)
        ):
            return True
        return not isinstance(self.alternative, str) or isinstance(
            self.equivalence, Mapping | pd.Series
        )

    def _has_null_in_units(self) -> bool:
        """Whether rescaling X would change what a null value, or a margin, means."""
        if self.equivalence is not None:
            relative = isinstance(self.statistic, Statistic) and vars(self.statistic).get(
                "relative"
            )
            return not (relative or traits_of(self.statistic).ignores_scale)
        if not isinstance(self.statistic, Statistic) or self.statistic._traits.ignores_scale:
            return False
        settings = vars(self.statistic)
        return is_shifted(settings.get("null", 0)) and not settings.get("relative")

    def _subtracts_values(self, has_y: bool) -> bool:
        """Whether the columns must be in one unit, so that no step may rescale them apart."""
        if not isinstance(self.statistic, Statistic) or self.statistic._traits.ignores_scale:
            return False
        return self.statistic._compares_columns(has_y)

    def fit(
        self,
        X: TableLike | Resamples | Estimates,
        y: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        by: ArrayLike | None = None,
    ) -> Self:
        """Compute the test statistics, and resample the data once for all later decisions.

        If the statistic or the resampler cannot use an argument that you give, that is an error. A
        fit that fails leaves the procedure as it was. See docs/input.md for the forms that the data
        can take.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_rows, n_columns)
            The outcomes, with a row for each observation and a column for each outcome. A Series is
            one column. X can also be `Estimates`, with which you may give only ``groups`` and
            ``strata``. Or it can be `Resamples`, and then nothing is resampled again.
        y : array-like of shape (n_rows,), optional
            The treatment, group or measurement to which each outcome is related. Without it, the
            default is to test each column's mean against zero. For `LogRank`, y holds an event flag
            and a time. For `Correlation` it may be a table.
        groups : array-like of shape (n_rows,), optional
            The cluster of each row, such as a pupil's school, if the rows of a cluster are not
            independent. Clusters are resampled whole, and the standard errors allow for them.
        strata : array-like of shape (n_rows,), optional
            The stratum within which each row was sampled or randomized, such as its hospital. Rows
            are redrawn or shuffled only within their own stratum.
        covariates : array-like of shape (n_rows, n_covariates), optional
            The variables that `Regression` or `Ratio` adjusts for, such as a baseline. They can be
            numbers or categories.
        weights : array-like of shape (n_rows,) or (n_rows, n_columns), optional
            Sampling weights, as in a survey: one column for all outcomes, or one for each. They are
            not counts of repeated rows. A row of weight zero counts as missing.
        by : array-like of shape (n_rows,), optional
            The subgroup of each row. Every test is repeated within each subgroup, and one guarantee
            covers them all.

        Returns
        -------
        self
            The fitted procedure.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import SingleStep, StepDown
        >>> measurements, diagnosis = load_breast_cancer(return_X_y=True)
        >>> test = StepDown(random_state=0).fit(measurements, diagnosis)
        >>> test.decision_.n_rejected
        25

        Another procedure can use the same resamples:

        >>> SingleStep().fit(test.resamples_).resamples_ is test.resamples_
        True
        """
        self._check_parameters()
        given = {"groups": groups, "strata": strata, "covariates": covariates, "weights": weights}
        given = {
            name: value for name, value in (given | {"y": y, "by": by}).items() if value is not None
        }
        draft = object.__new__(type(self))
        draft.__dict__.update(self.__dict__)
        if isinstance(X, Resamples):
            if given:
                raise ValueError(
                    f"Resamples are already drawn, and cannot honour {listing(given)}."
                )
            draft._state = self._fit_resamples(X)
            draft._name_features(draft._state.family.features)
        elif isinstance(X, Estimates):
            draft._state = self._fit_estimates(X, given)
            draft._name_features(draft._state.family.outcomes)
            for caution in draft._state.family.cautions:
                warn(caution)
        else:
            table = read_table(X, self.nan_policy)
            omit, traits = self.nan_policy == "omit", traits_of(self.statistic)
            survival, tables = traits.takes_survival, traits.takes_tables
            design = read_design(
                table, omit, survival=survival, tables=tables, held_out=False, **given
            )
            statistic = choose_statistic(self.statistic, design)
            draft._name_features(table.names, table.named)
            self._refuse_many_pairs(statistic._count_pairs(table, design), table, design)
            table, design = statistic._prepare(table, design)
            if statistic._traits.in_tiles:  # the family is known before the work, then
                read_sides(self.alternative, table.names, np.arange(len(table.names)))
            state = self._fit_data(table, design, statistic)
            basis = ScoringBasis.of(statistic, design)
            draft._state = replace(state, scoring=basis, sources=table.sources)
            for caution in state.family.cautions:
                warn(caution)
        if lowered := draft._lowered_k():
            warn(lowered)
        draft._current_decision(first=True)  # so that `fit` is where errors and warnings appear
        self.__dict__ = draft.__dict__
        return self

    @property
    def statistics_(self) -> Array:
        """The test statistic of each hypothesis, with its sign."""
        return read_only(self._posed().state.family.observed.statistics)

    @property
    def resamples_(self) -> Resamples:
        """The observed and resampled statistics, on which other procedures can be fitted."""
        if (resamples := self._fitted().resamples) is None:
            raise AttributeError(f"{type(self).__name__} draws nothing, so it has no resamples.")
        return resamples

    @property
    def null_statistics_(self) -> Array:
        """The statistics in every resample, with any real effect removed. It is read-only."""
        return self.resamples_.null_statistics
