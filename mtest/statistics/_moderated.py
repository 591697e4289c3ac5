"""What `MeanDifference` and `Regression` share: the keyword `moderated`."""

from dataclasses import replace
from functools import partial

from mtest._arithmetic.hypotheses import family_tile
from mtest._arithmetic.moderated.prior import fit_prior
from mtest._arithmetic.moderated.tile import moderated_tile
from mtest._arithmetic.regression.regressors import class_coding
from mtest._common.checks import check_flag
from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.sparse import Block
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._comparison import Comparison

#: A resample's work grows with the cube of the coefficients.
_MOST_TERMS = 100
_ONLY_PERMUTED = (
    "the moderated t is made for a few rows, which only a permutation resamples reliably; leave "
    "resampler out, or use moderated=False"
)


class Moderable(Comparison):
    """A coefficient of a linear model. If it is `moderated`, the design gets a `prior`."""

    moderated = False

    def _treatments(self, design: Design) -> Array:
        """Return the regressors that stand for y, as (rows, terms). The last one is tested."""
        assert design.contrasts is not None
        return class_coding(design.contrasts.weights[0])[design.classes]

    def _with_moderation(self, plain: Traits) -> Traits:
        """Return the traits, given those without `moderated`."""
        if not check_flag(self.moderated, "moderated"):
            return plain
        return replace(
            plain,
            moderated=True,
            adjusted_form="statistic=Regression(moderated=True), with any control= or contrasts=",
            refuses={action: _ONLY_PERMUTED for action in Action if action is not Action.LABELS},
            needs="and the prior, which is held fixed, hardly depends on their order",
            shares_contrasts=False,
            divides_totals=False,
        )

    def _prepare(self, table: Table, design: Design) -> tuple[Table, Design]:
        table, design = super()._prepare(table, design)
        if not self.moderated:
            return table, design
        if reason := self._why_not_moderated(design):
            raise ValueError(f"moderated=True {reason}, or use moderated=False.")
        return table, replace(design, prior=fit_prior(self._treatments, table, design))

    def _why_not_moderated(self, design: Design) -> str | None:
        if design.target is None:
            return "tests the effect of a y. Pass one, such as each sample's condition"
        if design.groups is not None:
            return (
                "takes the rows as independent, so it cannot honour groups. Average each group's "
                "rows; or if y differs within the groups, as in pairs, pass them as a categorical "
                "covariate to Regression(moderated=True)"
            )
        if design.weights is not None:
            return "gives all rows one variance, so it cannot honour weights. Leave them out"
        if design.relative:
            return (
                "tests differences, so it cannot honour relative=True. Take the logarithm of X, "
                "whose differences are log fold changes"
            )
        if (count := _n_terms(design)) > _MOST_TERMS:
            return (
                f"takes at most {_MOST_TERMS} coefficients, but the classes and covariates have "
                f"{count:,}. Use fewer"
            )
        return None

    def _refusal(self, action: Action, design: Design) -> str | None:
        # The resampler would refuse these too, but it would advise the bootstrap.
        if self.moderated and action is Action.LABELS:
            if design.nulls is not None:
                return "a shuffle cannot honour a null value other than 0; use GeneralizedHolm"
            contrasts = design.contrasts
            if contrasts is not None and (wide := contrasts.of_several_classes).any():
                names = [
                    name
                    for name, is_wide in zip(contrasts.labels or (), wide, strict=True)
                    if is_wide
                ]
                return (
                    f"a shuffle compares two classes, but {listing(names)} involve more; use "
                    "GeneralizedHolm, or for an interaction give Regression(moderated=True) the "
                    "product of the two factors as y, and the factors as covariates"
                )
        return super()._refusal(action, design)

    def _describe(self, words: str, design: Design) -> Estimand:
        estimand = super()._describe(words, design)
        if (prior := design.prior) is None:
            return estimand
        return Estimand(
            f"{estimand.description}, by the moderated t (the prior has the variance "
            f"{prior.spread * prior.spread:.4g} and {prior.df:.4g} degrees of freedom)",
            moderated=True,
        )

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        if design.prior is None:
            return super()._entries_per_draw(design, width, rule)
        # With missing values, each column has its own products of the regressors.
        n_terms = _n_terms(design)
        return 2 * n_terms * design.n_rows + (n_terms * (n_terms + 6) // 2 + 4) * width

    def _hypotheses(self, block: Block, design: Design, rule: NullRule) -> Tile:
        if design.prior is None:
            return super()._hypotheses(block, design, rule)
        make_tile = partial(moderated_tile, self._treatments)
        return family_tile(make_tile, block, design, rule, together=False)


def _n_terms(design: Design) -> int:
    return max(2, len(design.indicators)) + design.n_covariates
