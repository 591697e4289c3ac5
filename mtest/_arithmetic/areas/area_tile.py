"""Areas under the ROC curve, or their contrasts, as hypotheses.

With A for an area or a contrast of areas, v for its variance (see `placements`), and a star for
their values in a resample, the studentized statistic and its draws are

    t = (A - null value) / sqrt(v)        shape (hypotheses,)
    t* = (A* - A) / sqrt(v*)              shape (resamples, hypotheses).

`support` finds the areas for which that cannot be trusted. Such a *thin* one has the normal score
of `thin_rule` as its statistic, and standard normal draws.
"""

import numpy as np

from mtest._arithmetic.areas.contrasts import AreaContrasts
from mtest._arithmetic.areas.placements import Areas, Placements
from mtest._arithmetic.areas.support import Support
from mtest._arithmetic.paired.differences import DifferenceTile
from mtest._arithmetic.quotient import Effect, Quotient
from mtest._arithmetic.scores.ranking import midranks
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import NOISE
from mtest._primitives.draws import OBSERVED, Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.rounding import clear_residues
from mtest._primitives.tiles import Tile
from mtest._safeguards.stand_ins import stand_in


def area_tile(block: Array, design: Design, rule: NullRule) -> Tile:
    """Prepare hypotheses that have the same rows and weights."""
    contrasts, columns = AreaContrasts.of(block, design.pairs)
    weight = np.ones(design.n_rows)
    if design.weights is not None:
        weight = design.weights.reshape(design.n_rows, -1)[:, 0]
    columns = np.where(weight[:, None] > 0, columns, np.nan)
    rows = np.flatnonzero(~np.isnan(columns[:, 0]))
    ranks = midranks(clear_residues(columns))[rows]
    placements = Placements(ranks, rows, weight[rows] / weight.max(), design)
    areas = placements(OBSERVED)
    if any(len(class_rows) == 0 for class_rows in placements.rows):
        areas.values[:] = np.nan
    tile = AreaTile(placements, areas, contrasts, design, rule)
    if not contrasts.compares:
        return tile
    added = contrasts.side(1)
    subtracted = contrasts.side(-1)
    sides = [
        added(areas.values),
        subtracted(areas.values),
        subtracted.variances(areas.parts) ** 0.5,
    ]
    # Ranks differ by at least a half, so anything far below that is rounding.
    tied = (abs(added(ranks) - subtracted(ranks)) < 1e-6).all(axis=0)
    return DifferenceTile(tile, tied & ~np.isnan(tile.observed.statistics), np.vstack(sides))


class AreaTile(Tile):
    """Each is DeLong's t, with its own resamples, or if it is thin a normal score."""

    def __init__(
        self,
        placements: Placements,
        areas: Areas,
        contrasts: AreaContrasts,
        design: Design,
        rule: NullRule,
    ) -> None:
        self._placements = placements
        self._contrasts = contrasts
        self._design = design
        self._rule = rule

        self._estimates = contrasts(areas.values)[0]
        n_hypotheses = len(self._estimates)
        variance = contrasts.variances(areas.parts)[0]
        variance[variance < NOISE**2] = 0.0
        errors = np.sqrt(variance)
        null = np.zeros(n_hypotheses) if design.nulls is None else design.nulls
        effects = self._estimates - null
        effects[abs(effects) < NOISE] = 0.0

        support = Support(placements, contrasts, variance, design)
        ranks = np.vstack(placements.ranks)
        # A constant has no area worth testing, but is a fair baseline for a comparison.
        varies = contrasts.compares | contrasts.largest((ranks != ranks[:1]).any(axis=0))
        tested = varies & (support.n_units > 1)
        thin = support.is_thin() & tested
        thin_rule = support.thin_rule()
        pivots = np.where(thin, thin_rule.scores(null + effects, null), effects / errors)
        pivots[~tested] = np.nan
        divisors = np.where(thin, thin_rule.errors(self._estimates, null), errors)

        root_n = design.n_rows**0.5
        self.observed = ObservedStatistics(
            pivots if rule.studentize else np.where(tested, effects * root_n, np.nan),
            estimates=self._estimates,
            divisors=divisors if rule.studentize else np.full(n_hypotheses, 1 / root_n),
            pivots=pivots,
            df=np.where(thin, np.inf, support.degrees_of_freedom()),
            effects=effects[None],
            errors=np.where(tested, errors, np.nan),
            support=np.full(n_hypotheses, float(support.n_units)),
            effective_units=np.full(n_hypotheses, support.effective_units),
            thin=thin,
            thin_pivots=thin,
            n_rows=np.full(n_hypotheses, len(ranks)),
            areas=thin_rule.stored(thin & rule.studentize),
        )

        # A thin area needs its own draws only if they know of a dependence that the errors ignore.
        silent = ~tested | (variance == 0) | (thin & (not rule.hidden_dependence))
        multiplier = np.full(n_hypotheses, root_n * rule.fraction**0.5)
        self._quotient = Quotient(rule, effects, variance, multiplier, silent)
        self._thin = np.flatnonzero(thin)
        self._guided = rule.guided(thin)
        #: The standard deviation of the thin areas' normal draws.
        self._thin_spread = 1.0 if rule.studentize else divisors[thin] * root_n
        #: (rows, thin areas): what gives those draws their dependence.
        self._thin_scores = _of_unit_length(support.scores[:, thin], design)

    def fill(self, draws: Draws, out: Array) -> None:
        if self._quotient.silent.all():
            out[:] = 0.0
        else:
            areas = self._placements(draws)
            changes = self._contrasts(areas.values) - self._estimates
            self._quotient.write(Effect(changes, self._contrasts.variances(areas.parts)), out)
        if len(self._thin):
            assert draws.normals is not None
            normals = draws.normals() @ self._design.unit_totals(self._thin_scores)
            stand_in(normals * self._thin_spread, self._thin, out, self._rule.hidden_dependence)

    def guide(self, multipliers: Array, out: Array) -> None:
        if len(self._guided):
            out[:, self._guided] = multipliers @ self._thin_scores


def _of_unit_length(scores: Array, design: Design) -> Array:
    """Scale the rows' scores so that normal multipliers of the units give standard normal draws.

    The scores are ranks within the classes. Unlike placements, all rows have a say in them, so a
    few cases cannot make unrelated columns look alike. Where they cancel, the rows share equally.
    """
    lengths = np.linalg.norm(design.unit_totals(scores), axis=0)
    scores = np.where(lengths > 1e-6, scores, 1.0)
    return scores / np.linalg.norm(design.unit_totals(scores), axis=0)
