"""Each column regressed on y and covariates, with sandwich standard errors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtest._arithmetic.regression.regression_tile import Model, RegressionTile
from mtest._arithmetic.regression.regressors import MOST_EXPANDED, Regressors, count_nested
from mtest._common.checks import check_flag
from mtest._common.messages import plain
from mtest._common.typing import Array
from mtest._input.covariates import read_uses, refuse_collinear, refuse_factors
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import NullValues
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.rounding import varies
from mtest._primitives.tiles import Tile, by_pattern
from mtest._primitives.traits import Traits
from mtest.statistics._moderated import Moderable

_NOTABLY_LARGER = 1.1


class Regression(Moderable):
    """The effect of y on each column, adjusted for covariates by linear regression.

    This is the default if `fit` is given ``covariates``. Each column of X is an outcome, and is
    regressed on the treatment y and the covariates. The coefficient of y is tested, or the
    intercept if there is no y. y can be a number or have two classes. With ``control`` or
    ``contrasts`` it can have any number of classes.

    A covariate that is text or categorical gets a fixed effect for each of its values. The standard
    errors are robust to unequal variances (HC1), and with ``groups`` to clustering (CR1). See
    docs/regression.md.

    Parameters
    ----------
    {control}
    {contrasts}
    {null}
    own_covariates : mapping, optional
        Covariates that belong to one outcome, such as its baseline: ``{"math": ["math_before"]}``.
        A column of ``covariates`` that is named here is used only for the outcomes that name it.
    count_nested : bool, default=True
        This matters if fixed effects lie within the clusters, as a pupil's effect does within a
        school. The small-sample correction of the standard errors depends on the number of
        coefficients. By default those fixed effects count among them, as in Stata's ``areg``. False
        leaves them out, as fixest and ``xtreg`` do. That gives smaller standard errors if the
        clusters have few rows.
    {moderated}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import StepDown
    >>> data = load_diabetes(as_frame=True, scaled=False).data
    >>> test = StepDown(statistic="regression", random_state=0)
    >>> test = test.fit(data[["bp", "s3"]], data["bmi"], covariates=data[["age", "sex"]])
    >>> test.decision_.to_frame()["estimate"].round(2).tolist()
    [1.05, -1.01]
    """

    def __init__(
        self,
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues = 0.0,
        own_covariates: Mapping[Any, Any] | None = None,
        count_nested: bool = True,
        moderated: bool = False,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.null = null
        self.own_covariates = own_covariates
        self.count_nested = count_nested
        self.moderated = moderated

    @property
    def _traits(self) -> Traits:
        plain = Traits(no_buckets=None, moves_residuals=True, copies=5, shares_contrasts=False)
        return self._with_moderation(plain)

    def _bind(self, design: Design, table: Table) -> Design:
        self._needs_rows(design, 3)
        if not check_flag(self.count_nested, "count_nested") and design.groups is None:
            raise ValueError("count_nested=False is about clusters, so fit needs groups.")
        design = self._with_nulls(design, table.names)
        if self.own_covariates is not None:
            uses = read_uses(self.own_covariates, design.covariates, table.names)
            design = replace(design, uses=uses)
        if design.covariates is not None:
            refuse_collinear(design.covariates, design.uses)
        if design.target is None and design.covariates is not None and not self._has_contrasts:
            refuse_factors(design.covariates)
        elif self._has_contrasts or len(self._needs_target(design).labels) == 2:
            design = self._with_contrasts(design)
        elif not varies(self._numeric_target(design)):
            raise ValueError("y is constant but for rounding, so it has no effect to estimate.")
        self._refuse_no_own_effect(design)
        return design

    def _refuse_no_own_effect(self, design: Design) -> None:
        if design.contrasts is not None and len(design.contrasts) > 1:
            return  # a contrast that has none is left out
        regressors = self._regressors(design, design.groups)
        self._needs_rows(design, regressors.rank + 1)
        if np.isinf(regressors.unit) and design.uses is None:
            what = "The intercept" if design.target is None else "y"
            raise ValueError(
                f"{what} follows from the covariates (is collinear): it has no own effect."
            )

    def _why_no_buckets(self, design: Design) -> str | None:
        regressors = self._regressors(design, design.groups)
        if regressors.levels is None or regressors.settled:
            return None
        return (
            f"a covariate with over {MOST_EXPANDED} levels is fitted anew from every row in each "
            "resample, so nothing would be saved; leave buckets out"
        )

    def _treatments(self, design: Design) -> Array:
        if design.target is None:
            return np.ones((design.n_rows, 1))
        if design.contrasts is None or (not self._has_contrasts and design.target.numeric):
            return self._numeric_target(design)[:, None]
        return super()._treatments(design)

    def _regressors(self, design: Design, clusters: Array | None) -> Regressors:
        ones = np.ones(design.n_rows)
        intercept = design.target is not None  # with no y, the treatment is the intercept
        return Regressors(design.adjusted_for, self._treatments(design), ones, clusters, intercept)

    def _estimand(self, design: Design) -> Estimand:
        target = design.target
        words = "the coefficient of y in a regression of each column"
        if target is None:
            words = "the intercept in a regression of each column"
        elif design.contrasts is not None and self._has_contrasts:
            words = f"the regression effect of {design.contrasts.description}"
        elif not target.numeric:
            words += f" (class {plain(target.labels[1])!r} minus {plain(target.labels[0])!r})"
        if design.covariates is not None:
            labels = design.covariates.frame.columns
            shared = labels if design.uses is None else labels[design.uses.all(axis=1)]
            parts = []
            if len(shared):
                parts.append(design.covariates.described(shared))
            if len(shared) < len(labels):
                parts.append("its own covariates")
            words += f", adjusted for {' and '.join(parts)}"
        return self._describe(words, design)

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        family = super()._family(outcomes, observed, design)
        return replace(
            family, notes=family.notes + self._on_missing(design) + self._on_nested(design)
        )

    def _on_nested(self, design: Design) -> tuple[str, ...]:
        """Say so if counting the nested fixed effects makes the errors notably larger.

        With n rows and p coefficients, a variance has the factor 1 / (n - p). Counting q nested
        effects among the p therefore multiplies a standard error by sqrt(1 + q / (n - p)).
        """
        if not self.count_nested or design.groups is None or design.covariates is None:
            return ()
        ones = np.ones(design.n_rows)
        n_nested = count_nested(design.adjusted_for, ones, design.groups)
        if not n_nested:
            return ()
        residual_df = design.n_rows - self._regressors(design, design.groups).rank
        if residual_df < 1:
            return ()
        ratio = np.sqrt(1 + n_nested / residual_df)
        if ratio <= _NOTABLY_LARGER:
            return ()
        return (
            f"The standard errors count {n_nested:,} fixed effects that are nested in the "
            f"clusters, which makes them about {ratio - 1:.0%} larger than fixest's or a paired "
            "test's. Regression(count_nested=False) leaves those out. That matters for se and for "
            "GeneralizedHolm, and hardly for resampled p-values.",
        )

    def _on_missing(self, design: Design) -> tuple[str, ...]:
        if design.covariates is None or not design.covariates.missing.any():
            return ()
        missing = design.covariates.missing
        counts = zip(design.covariates.frame.columns, missing.sum(axis=0), strict=True)
        entries = [f"{plain(name)!r}: {count:,}" for name, count in counts if count]
        shown = ", ".join(entries[:8])
        if len(entries) > 8:
            shown += ", and more"
        return (
            f"{missing.any(axis=1).sum():,} rows have a missing covariate, and leave the outcomes "
            f"that use it ({shown}).",
        )

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        if self.moderated:
            return super()._entries_per_draw(design, width, rule)
        keeps_units = rule.action.keeps_units
        regressors = self._regressors(design, design.groups if keeps_units else None)
        if design.buckets is not None:
            design = design.in_buckets
        n_terms = len(regressors.basis)
        n_rows = design.n_rows
        if regressors.levels is not None and not regressors.settled:
            # The factor is fitted anew from every row.
            return n_rows * (4 + 2 * n_terms + 3 * width)
        if keeps_units:
            n_rows = min(n_rows, 2 * n_terms * design.n_units)
        entries = 4 * n_terms * (n_rows + width)
        if design.groups is not None and rule.action not in (Action.SIGNS, Action.MULTIPLIERS):
            entries += 2 * design.n_units * width
        return entries

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        if design.covariates is not None and design.covariates.missing.any():
            np.copyto(block, np.nan, where=~design.usable_rows())
        model = Model(self._treatments, bool(self.count_nested))
        return by_pattern(block, design, partial(RegressionTile, model, rule=rule))
