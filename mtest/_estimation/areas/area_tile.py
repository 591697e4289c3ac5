"""Areas under the ROC curve, or their contrasts, as hypotheses."""

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.areas.contrasts import AreaContrasts
from mtest._estimation.areas.placements import Areas, Placements
from mtest._estimation.areas.support import Support
from mtest._estimation.columns import NOISE
from mtest._estimation.draws import OBSERVED, Draws, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.paired.differences import DifferenceTile
from mtest._estimation.quotient import Effect, Quotient
from mtest._estimation.rounding import clear_residues
from mtest._estimation.scores.ranking import midranks
from mtest._estimation.thin.stand_ins import stand_in
from mtest._estimation.tiles import Tile
from mtest._input.design import Design


def area_tile(block: Array, design: Design, rule: NullRule) -> Tile:
    """Prepare hypotheses that have the same rows and weights."""
    sums, columns = AreaContrasts.of(block, design.pairs)
    weight = np.ones(design.n_rows)
    if design.weights is not None:
        weight = design.weights.reshape(design.n_rows, -1)[:, 0]
    columns = np.where(weight[:, None] > 0, columns, np.nan)
    rows = np.flatnonzero(~np.isnan(columns[:, 0]))
    ranks = midranks(clear_residues(columns))[rows]
    placements = Placements(ranks, rows, weight[rows] / weight.max(), design)
    found = placements(OBSERVED)
    if not all(map(len, placements.rows)):
        found.values[:] = np.nan
    tile = AreaTile(placements, found, sums, design, rule)
    if not sums.compares:
        return tile
    added, subtracted = sums.side(1), sums.side(-1)
    sides = [
        added(found.values),
        subtracted(found.values),
        subtracted.variances(found.parts) ** 0.5,
    ]
    # Ranks differ by at least a half, so anything far below that is rounding.
    tied = (abs(added(ranks) - subtracted(ranks)) < 1e-6).all(axis=0)
    return DifferenceTile(tile, tied & ~np.isnan(tile.observed.statistics), np.vstack(sides))


class AreaTile(Tile):
    """Each is DeLong's t, with its own resamples, or if it is thin a normal score."""

    def __init__(
        self,
        placements: Placements,
        found: Areas,
        sums: AreaContrasts,
        design: Design,
        rule: NullRule,
    ) -> None:
        self._placements, self._sums, self._design, self._rule = placements, sums, design, rule
        self._estimates, variance = sums(found.values)[0], sums.variances(found.parts)[0]
        variance[variance < NOISE**2] = 0.0
        null = np.zeros(len(variance)) if design.nulls is None else design.nulls
        effects, errors, root_n = self._estimates - null, np.sqrt(variance), design.n_rows**0.5
        effects[abs(effects) < NOISE] = 0.0
        support = Support(placements, sums, variance, design)
        ranks, every = np.vstack(placements.ranks), np.ones(len(variance))
        # A constant has no area worth testing, but is a fair baseline for a comparison.
        varies = sums.compares | sums.largest((ranks != ranks[:1]).any(axis=0))
        tested = varies & (support.n_units > 1)
        thin, areas = support.is_thin() & tested, support.thin_rule()
        pivots = np.where(thin, areas.scores(null + effects, null), effects / errors)
        pivots[~tested] = np.nan
        divisors = np.where(thin, areas.errors(self._estimates, null), errors)
        self.observed = ObservedStatistics(
            pivots if rule.studentize else np.where(tested, effects * root_n, np.nan),
            estimates=self._estimates,
            divisors=divisors if rule.studentize else every / root_n,
            pivots=pivots,
            df=np.where(thin, np.inf, support.degrees_of_freedom()),
            effects=effects[None],
            errors=np.where(tested, errors, np.nan),
            support=every * support.n_units,
            effective_units=every * support.effective_units,
            thin=thin,
            thin_pivots=thin,
            n_rows=np.full(len(every), len(ranks)),
            areas=areas.stored(thin & rule.studentize),
        )
        # A thin area needs its own draws only if they know of a dependence that the errors ignore.
        silent = ~tested | (variance == 0) | (thin & (not rule.hidden_dependence))
        multiplier = every * root_n * rule.fraction**0.5
        self._quotient = Quotient(rule, effects, variance, multiplier, silent)
        self._thin, self._guided = np.flatnonzero(thin), rule.guided(thin)
        self._spread = 1.0 if rule.studentize else divisors[thin] * root_n
        self._scores = _of_unit_length(support.scores[:, thin], design)

    def fill(self, draws: Draws, out: Array) -> None:
        if self._quotient.silent.all():
            out[:] = 0.0
        else:
            found = self._placements(draws)
            moves = self._sums(found.values) - self._estimates
            self._quotient.write(Effect(moves, self._sums.variances(found.parts)), out)
        if len(self._thin):
            assert draws.normals is not None
            normals = draws.normals() @ self._design.unit_totals(self._scores)
            stand_in(normals * self._spread, self._thin, out, self._rule.hidden_dependence)

    def guide(self, multipliers: Array, out: Array) -> None:
        if len(self._guided):
            out[:, self._guided] = multipliers @ self._scores


def _of_unit_length(scores: Array, design: Design) -> Array:
    """Scale the rows' scores so that normal multipliers of the units give standard normal draws.

    The scores are ranks within the classes. Unlike placements, all rows have a say in them, so a
    few cases cannot make unrelated columns look alike. Where they cancel, the rows share equally.
    """
    lengths = np.linalg.norm(design.unit_totals(scores), axis=0)
    scores = np.where(lengths > 1e-6, scores, 1.0)
    return scores / np.linalg.norm(design.unit_totals(scores), axis=0)
