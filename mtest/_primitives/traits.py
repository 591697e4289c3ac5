"""What the other stages need to know of a statistic, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mtest._input.design import Design
from mtest._primitives.draws import Action


@dataclass(frozen=True)
class Traits:
    """They follow from a statistic's settings alone. The defaults suit most statistics."""

    # What it estimates.
    #: Whether it is the plain mean of each column, or of each difference between columns.
    is_mean: bool = False
    #: Whether it estimates a mean or a ratio of totals in each class.
    averages: bool = False
    #: Whether `Ranks` takes the same design, and so can be advised in its place.
    has_rank_test: bool = False
    #: Whether it tests for no difference at all, within any strata, and not for one in the mean.
    tests_distributions: bool = False
    #: Whether the shape of a column plays no part.
    uses_ranks: bool = False
    #: Whether a column's scale plays no part, so that neither estimate nor null value has a unit.
    ignores_scale: bool = False
    #: Whether a shift of the columns makes it meaningless, as it does a ratio of mean to spread.
    needs_true_zero: bool = False
    #: Whether each column's standard error borrows from all the others'.
    moderated: bool = False

    # What it takes.
    takes_survival: bool = False
    #: Whether y may be a table.
    takes_tables: bool = False
    #: Completes "use ..." with what answers the same question, adjusted for covariates.
    adjusted_form: str | None = None

    # How it can be resampled.
    #: The actions that it never honours, each with the reason.
    refuses: Mapping[Action, str] = field(default_factory=dict)
    #: Why a resample of buckets would be no faster, or would be wrong. None if it is fine.
    no_buckets: str | None = (
        "it needs every row in each resample, so nothing would be saved; leave buckets out"
    )
    #: Whether permutations and sign flips act on a model's residuals, which is not exact.
    moves_residuals: bool = False
    #: What a permutation needs beyond exchangeable rows.
    needs: str = ""
    #: Whether the skewness of the draws is not that of the statistics.
    mirrors_draws: bool = False
    #: Whether the draws of thin hypotheses follow the resamples, with no search for a correlation.
    always_couples: bool = False

    # What the checks of the data can leave to it.
    #: Whether the family comes with its own warnings about the hypotheses that are left out.
    explains_omissions: bool = False
    #: Whether it allows for a missing tail, although the design shows no classes.
    guards_tails: bool = False

    # How it is computed.
    #: Whether it takes one column at a time, in tiles. A user's function takes whole data sets.
    in_tiles: bool = True
    #: About how many arrays of a tile's size it holds at once.
    copies: int = 4
    #: Whether one tile can serve several contrasts.
    shares_contrasts: bool = True
    #: Whether it is a mean or a ratio of totals, with each class's own variance.
    divides_totals: bool = False


def automatic_resampler(traits: Traits, design: Design) -> str:
    """Return the name of the resampler that "auto" stands for."""
    if not (traits.tests_distributions or traits.moderated):
        return "bootstrap"
    return "sign_flip" if design.target is None else "permutation"
