"""Correlations between the two parts of each pair of columns.

A tile gets its s pairs as `parts`, of shape (2, n, s): x stacked on y, over n rows. With both
standardized to a mean of 0 and a mean square of 1,

    r = mean(x y),        row i's influence on r = x_i y_i - r (x_i^2 + y_i^2) / 2.

The variance of r is the influences' variance over n. `DeltaMethod` computes that from moments, in
the sample and in each resample.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._arithmetic.moments.correlation_tile import correlation_with_y
from mtest._arithmetic.moments.delta_method import DeltaMethod, Smooth
from mtest._arithmetic.paired.table import PairTable
from mtest._common.arrays import observed_mean
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._primitives.columns import Columns
from mtest._primitives.deviations import commonest
from mtest._primitives.draws import NullRule
from mtest._primitives.tiles import JoinedTile, Tile
from mtest._safeguards.measures.limits import MOSTLY_TIED
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Correlations


@dataclass(frozen=True)
class CorrelationTable(PairTable):
    """Its items are the columns of X, and then those of `partners`."""

    partners: Table | None = field(default=None, kw_only=True)

    def item_columns(self, which: slice | Array) -> Array:
        if self.partners is None:
            return super().item_columns(which)
        positions, count = np.arange(len(self.pairs.items))[which], self.pairs.n_columns
        columns, of_x = np.empty((self.shape[0], len(positions))), positions < count
        columns[:, of_x] = super().item_columns(positions[of_x])
        columns[:, ~of_x] = self.partners.columns(positions[~of_x] - count)
        return columns

    def summarized(self, which: Array) -> Array:
        """Return each row's influence on each correlation: what a test takes the mean of."""
        with np.errstate(all="ignore"):
            x, y = map(_standardized, self.columns(which))
            return np.asarray(x * y - observed_mean(x * y) / 2 * (x * x + y * y))


def _standardized(values: Array) -> Array:
    centred = values / np.fmax.reduce(abs(values))  # so that no square overflows
    centred -= observed_mean(centred)
    return centred / np.sqrt(observed_mean(centred**2))


class _PairMoments(DeltaMethod):
    """Correlations with a y for each x. `items` says which columns those are, as (2, pairs).

    Of the 14 sums that a correlation and its error need, 8 are powers of x or of y alone. Pairs
    with the same rows share those, which leaves 6 matrix products of the full size.
    """

    def __init__(
        self, smooth: Smooth, y: Columns, items: Array, x: Columns, design: Design, rule: NullRule
    ) -> None:
        super().__init__(smooth._replace(uses_target=False), x, design, rule, {"y": y})
        if x.weight.shape[1] == 1:
            for letter, item_of_pair in zip("xy", items, strict=True):
                _, first_pairs, repeat_of = np.unique(
                    item_of_pair, return_index=True, return_inverse=True
                )
                self._terms.repeats[letter] = first_pairs, repeat_of


def correlation_tile(smooth: Smooth, parts: Array, design: Design, rule: NullRule) -> Tile:
    """Prepare pairs whose rows are redrawn whole."""
    assert design.pairs is not None
    swapped = _second_is_wilder(parts)
    x, y = np.where(swapped, parts[::-1], parts)
    items = np.where(swapped, design.pairs.sources[::-1], design.pairs.sources)
    partners = Columns(y, design)
    partners.values[:, ~partners.varies] = 0.0
    model = ClassModel(partial(_PairMoments, smooth, partners, items), slopes=1)
    tile = ContrastTile(model, x, design, rule)
    tile.observed = guarded(
        Correlations(tile.observed, rule, design, tile.columns, partners)
    ).observed
    return tile


def _second_is_wilder(parts: Array) -> Array:
    """Return whether the second part is the more tied one, or else has the heavier tails.

    The rules for thin and for very skewed columns look at x only. So the wilder part is taken
    as x, and the order of the columns plays no part in any result.
    """
    n_rows = (~np.isnan(parts[0])).sum(axis=0)
    commonest_shares = np.array([commonest(part)[1] for part in parts]) / n_rows
    ties = np.where(commonest_shares >= MOSTLY_TIED, commonest_shares, 0.0)
    kurtosis = [observed_mean(np.square(_standardized(part) ** 2)) for part in parts]
    return np.where(ties[0] == ties[1], kurtosis[1] > kurtosis[0], ties[1] > ties[0])


def permuted_tile(smooth: Smooth, parts: Array, design: Design, rule: NullRule) -> Tile:
    """Prepare pairs for a permutation, whose one order moves every column of y alike."""
    assert design.pairs is not None
    partners = design.pairs.sources[1]
    tiles: list[Tile] = []
    places = [np.flatnonzero(partners == partner) for partner in np.unique(partners)]
    for pairs in places:
        y = parts[1][:, pairs[0]]
        # Only the rows of other subgroups are missing, and no permutation brings those in.
        y = Columns(np.where(np.isnan(y), np.fmin.reduce(y), y)[:, None], Design(len(y)))
        # Multiplying by the flag sets a y that is constant but for rounding to 0.
        target = Target(np.arange(design.n_rows), y.values[:, 0] * y.varies, numeric=True)
        with_one_y = replace(design, pairs=None, target=target)
        tiles.append(correlation_with_y(smooth, parts[0][:, pairs], with_one_y, rule))
    return JoinedTile(tiles, places)
