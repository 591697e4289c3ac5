"""A thin area: one that rests on few rows, as with a rare class or an area near 1.

It is thin if a class has few effective units, if a column has little spread in a class, if few
units carry the variance, or if it is a contrast whose sample may well lack some kind of case. Its
statistic is then a normal score, and its draws are standard normal.

DeLong's variance v then tends to be smallest just when the estimate A is furthest off, and under
perfect separation it is zero. No resample shows the cases that the sample lacks. So a true value
theta is judged by the smaller of two normal scores.

The first allows for the noise in v. An estimate between `low` and `high` has the room
R(theta) = (theta - low) (high - theta) to vary in, so t = (A - theta) / sqrt(v max(1, R(theta) /
R(A))). With df degrees of freedom, t is about as rare as z = sqrt((df - 1/2) log(1 + t^2 / df)).

The second allows for unseen cases, with the variance

    min(v + `growth` |A - theta|, `topped_up` + `pooled` (1 - (2 theta - 1)^4)).

- For one column, `pooled` is Mann and Whitney's variance, and `topped_up` is 0. Near 0 and 1 the
  right side is the variance of a marker that tells most cases apart perfectly, and says nothing
  about the others. But m cases lack a share d of their kind only with a chance of exp(-m d), which
  is z^2 = 2 m d. So `growth` is 1 / (2 m), for the smaller class.
- For a contrast, `topped_up` is v plus what a case or two that the sample may lack would add.
  `pooled` is 0, and `growth` is infinite.

Each score is (A - theta) / sqrt(some variance), so the smaller one has the larger variance. For the
first, that is (A - theta)^2 / z^2. All arrays have an entry for each hypothesis.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import NOISE
from mtest._primitives.draws import Draws
from mtest._primitives.family import ObservedStatistics
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import equal_events, too_few
from mtest._safeguards.measures.stand_ins import StandIns
from mtest._safeguards.subjects import AreaEstimates

# These are summed squares of a class's placements, to which one case that an otherwise perfect
# column says nothing about adds a third.
#: A column that has less in some class is thin.
THIN_SPREAD = 2.0
#: A contrast's variance is raised as if each column had this much. See `lacking_mistakes`.
LEAST_SPREAD = 0.5
#: The bootstrap of a class of fewer units than this has wild tails.
FEW_UNITS = 30
#: So many halvings narrow an interval's end to the last digit.
_HALVINGS = 60
#: The least t^2, which keeps t^2 / z^2 from being 0 / 0.
_TINY = 1e-30


class ThinAreas(NamedTuple):
    """What gives the evidence against any true value. Its rows are stored as `areas`."""

    low: Array
    high: Array
    variance: Array
    df: Array
    topped_up: Array
    pooled: Array
    growth: Array

    @classmethod
    def of_columns(cls, variance: Array, df: Array, sizes: Array, ties: Array | float) -> Self:
        """Judge single columns' areas. `sizes` has a row for each class."""
        (m, n), zeros = sizes, np.zeros(len(df))
        pooled = (1 - ties) * (m + n + 1) / (12 * m * n)
        return cls(zeros, zeros + 1, variance, df, zeros, pooled, growth=0.5 / np.minimum(m, n))

    @classmethod
    def of_contrasts(cls, span: Array, variance: Array, df: Array, unseen: Array) -> Self:
        """Judge contrasts, which lie between -`span` and `span`."""
        zeros = np.zeros(len(df))
        return cls(-span, span, variance, df, variance + unseen, zeros, growth=zeros + np.inf)

    def errors(self, estimates: Array, truth: Array) -> Array:
        """Return what turns the distance from a true value into its normal score."""
        squared_distance = (estimates - truth) ** 2
        room = self._room(estimates)
        with np.errstate(all="ignore"):
            variance = self.variance * np.maximum(1, self._room(truth) / room)
            t_squared = (squared_distance / variance).clip(_TINY)
            z_squared = (self.df - 0.5) * np.log1p(t_squared / self.df)
            with_noise = variance * t_squared / z_squared
            with_unseen = np.fmin(
                self.variance + self.growth * abs(estimates - truth),
                self.topped_up + self.pooled * (1 - (2 * truth - 1) ** 4),
            )
        has_t = (self.variance > 0) & (room > 0)
        return np.sqrt(np.where(has_t, np.fmax(with_noise, with_unseen), with_unseen))

    def scores(self, estimates: Array, truth: Array) -> Array:
        """Return the signed normal scores, which fall as the truth rises."""
        with np.errstate(all="ignore"):
            return (estimates - truth) / self.errors(estimates, truth)

    def stored(self, thin: Array) -> Array:
        """Return the rows to keep. An area that is not thin needs only its range."""
        low, high, *others = self
        return np.vstack([low, high, np.where(thin, others, np.nan)])

    def _room(self, value: Array) -> Array:
        return (value - self.low) * (self.high - value)

    def ends(self, estimates: Array, critical: Array | float) -> Array:
        """Return the true values, below and above, at which the score is the critical value."""
        # Both are found by bisection at once: row 0 is the lower end, and row 1 the upper one.
        wanted = np.array([[1.0], [-1.0]]) * critical
        low = np.tile(self.low, (2, 1))
        high = np.tile(self.high, (2, 1))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            end_is_higher = self.scores(estimates, middle) > wanted
            low = np.where(end_is_higher, middle, low)
            high = np.where(end_is_higher, high, middle)
        return np.array([low[0], high[1]])


def area_ends(observed: ObservedStatistics, ends: Array, critical: Array | float) -> Array:
    """Replace the intervals of the thin areas."""
    areas = ThinAreas(*np.asarray(observed.areas))
    thin_ends = areas.ends(np.asarray(observed.estimates), critical)
    # Tied columns have no divisor, and no interval.
    return np.where(np.isnan(areas.variance + np.asarray(observed.divisors)), ends, thin_ends)


def _amend(areas: AreaEstimates) -> Array:
    observed, rule, null = areas.observed, areas.rule, areas.null
    unseen = _unseen(areas)
    thin = (_rest_on_few(areas) | (unseen > 0)) & ~np.isnan(observed.statistics)
    judge = _judge(areas, unseen)
    estimates = null + np.asarray(observed.effects)[0]
    scores = judge.scores(estimates, null)
    errors = judge.errors(np.asarray(observed.estimates), null)
    replaced = thin & rule.studentize
    areas.observed = replace(
        observed,
        statistics=np.where(replaced, scores, observed.statistics),
        divisors=np.where(replaced, errors, np.asarray(observed.divisors)),
        pivots=np.where(thin, scores, np.asarray(observed.pivots)),
        df=np.where(thin, np.inf, np.asarray(observed.df)),
        areas=judge.stored(replaced),
    )
    areas.note(thin=thin, thin_pivots=thin)
    if areas.compares and thin.any():
        warier = _judge(areas, _unseen(areas, mistakes_cancel=False))
        areas.note(unseen_amounts=thin & (abs(warier.scores(estimates, null)) <= 2))
    if thin.any():
        design = areas.design
        areas.scores = _of_unit_length(areas.scores[:, thin], design)
        by_unit = design.unit_totals(areas.scores)
        spread = 1.0 if rule.studentize else errors[thin] * design.n_rows**0.5

        def make(draws: Draws) -> Array:
            assert draws.normals is not None
            return draws.normals() @ by_unit * spread

        # Its own draws matter only if they know of a dependence that the errors ignore.
        areas.stand_ins = StandIns(np.flatnonzero(thin), make, rule.hidden_dependence)
    return thin


def _rest_on_few(areas: AreaEstimates) -> Array:
    """Find the estimates that few units carry, or whose columns get few cases wrong."""
    squares = areas.influences**2
    n_carriers = np.nan_to_num(equal_events(squares.sum(axis=0), (squares**2).sum(axis=0)))
    spread = np.nan_to_num((areas.sizes * areas.least_variances).min(axis=0))
    in_smaller_class = np.asarray(areas.observed.effective_units)
    return too_few(n_carriers) | too_few(spread, THIN_SPREAD) | too_few(in_smaller_class, FEW_UNITS)


def _unseen(areas: AreaEstimates, *, mistakes_cancel: bool = True) -> Array:
    """Return the variance of the cases that a contrast's sample may lack.

    Those are cases that a column gets wrong, and with tied values, on which columns disagree. Each
    kind calls for some least spread. A class that lacks the spread d, for a contrast whose positive
    weights add up to 1, adds d / size^2 to the variance.
    """
    sizes, span = areas.sizes, areas.span
    if not areas.compares:
        return np.zeros(len(span))
    # Without ties, columns can still disagree by a place or two in the order of the rows.
    least_discord = np.maximum(areas.ties, 1 / sizes.sum(axis=0))
    if_unrelated = areas.unrelated_variances if mistakes_cancel else areas.class_variances
    lacking_wrong = lacking_mistakes(
        sizes * areas.least_variances, areas.class_variances, if_unrelated
    )
    lacking_discord = least_discord - sizes * areas.class_variances / span**2
    lacking = np.maximum(lacking_wrong, lacking_discord).clip(0)
    return (lacking * (span / sizes) ** 2).sum(axis=0)


def lacking_mistakes(least_spread: Array, variance: Array, if_unrelated: Array) -> Array:
    """Return the spread that unseen mistakes would add to a contrast's placements in one class.

    Columns that get the same cases wrong are taken to do so in the unseen ones too. So only that
    share of a mistake counts which does not cancel in the sample: the contrast's variance, over
    what it would be for unrelated columns. Beside a perfect column nothing cancels.
    """
    with np.errstate(all="ignore"):
        share = np.where(if_unrelated > NOISE**2, np.minimum(1, variance / if_unrelated), 1.0)
    return share * (LEAST_SPREAD - least_spread).clip(0)


def _judge(areas: AreaEstimates, unseen: Array) -> ThinAreas:
    high, variance, df = areas.span, areas.variance, np.asarray(areas.observed.df)
    if areas.compares:
        return ThinAreas.of_contrasts(high, variance, df, unseen)
    return ThinAreas.of_columns(variance, df, areas.sizes, areas.ties)


def _of_unit_length(scores: Array, design: Design) -> Array:
    """Scale the rows' scores so that normal multipliers of the units give standard normal draws.

    The scores are ranks within the classes. Unlike placements, all rows have a say in them, so a
    few cases cannot make unrelated columns look alike. Where they cancel, the rows share equally.
    """
    lengths = np.linalg.norm(design.unit_totals(scores), axis=0)
    scores = np.where(lengths > 1e-6, scores, 1.0)
    return scores / np.linalg.norm(design.unit_totals(scores), axis=0)


SAFEGUARD = Safeguard(
    "area on few rows",
    "The area rests on few rows, as with a rare class or an area near 1, where DeLong's test "
    "rejects too often. Its se is DeLong's, but its statistic and interval are more cautious. "
    "Columns that get the same cases wrong are taken to do so in unseen cases too.",
    {AreaEstimates: _amend},
)
