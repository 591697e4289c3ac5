"""Areas under the ROC curve, or their contrasts, as hypotheses.

With A for an area or a contrast of areas, v for its variance (see `placements`), and a star for
their values in a resample, the studentized statistic and its draws are

    t = (A - null value) / sqrt(v)        shape (hypotheses,)
    t* = (A* - A) / sqrt(v*)              shape (resamples, hypotheses).

`support` tells the safeguards how much data stand behind each area.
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
from mtest._safeguards.order import guarded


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
    """DeLong's t of each area or contrast."""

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
        # An area with no variance is still tested, also at its null value.
        pivots = np.where(tested, np.where(effects == 0, 0.0, effects / errors), np.nan)

        root_n = design.n_rows**0.5
        plain = ObservedStatistics(
            np.where(tested, pivots if rule.studentize else effects * root_n, np.nan),
            estimates=self._estimates,
            divisors=errors if rule.studentize else np.full(n_hypotheses, 1 / root_n),
            pivots=pivots,
            df=support.degrees_of_freedom(),
            effects=effects[None],
            errors=np.where(tested, errors, np.nan),
            support=np.full(n_hypotheses, float(support.n_units)),
            effective_units=np.full(n_hypotheses, support.effective_units),
            n_rows=np.full(n_hypotheses, len(ranks)),
        )
        amended = guarded(support.behind(plain, rule, null))
        self.observed, self._stand_ins = amended.observed, amended.stand_ins
        self._guided = rule.guided(self.observed.thin)
        self._guide_scores = amended.scores if len(self._guided) else None

        silent = ~tested | (variance == 0)
        if self._stand_ins:
            silent[self._stand_ins.replaced] = True
        multiplier = np.full(n_hypotheses, root_n * rule.fraction**0.5)
        self._quotient = Quotient(rule, effects, variance, multiplier, silent)

    def fill(self, draws: Draws, out: Array) -> None:
        if self._quotient.silent.all():
            out[:] = 0.0
        else:
            areas = self._placements(draws)
            changes = self._contrasts(areas.values) - self._estimates
            self._quotient.write(Effect(changes, self._contrasts.variances(areas.parts)), out)
        if self._stand_ins:
            self._stand_ins.write(draws, out)

    def guide(self, multipliers: Array, out: Array) -> None:
        if self._guide_scores is not None:
            out[:, self._guided] = multipliers @ self._guide_scores
