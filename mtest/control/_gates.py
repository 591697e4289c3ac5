"""The order and the shares in which a protocol tests its hypotheses, and Bonferroni's test of them.

A *graph* (Bretz, Maurer, Brannath and Posch 2009) gives hypothesis j the share w[j] of alpha. When
i is rejected, the part g[i, j] of its share passes to j, and what led into i now leads past it:

    w[j]    <- w[j] + w[i] g[i, j]
    g[l, j] <- (g[l, j] + g[l, i] g[i, j]) / (1 - g[l, i] g[i, l]),        g[l, l] = 0.

An *intersection* is a set of hypotheses, which stands for the claim that all of them are true. Its
shares are those that are left when all the others have been taken out in this way, in any order.

With an edge of 1 - 1e-12 that denominator would lose its digits. So g has a last column for the
part that passes to nobody. Each row then sums to 1, and the denominator is the new row's sum.

Two kinds of protocol need no g, and so can be of any size. With *shares alone*, a share passes to
all the others in proportion to theirs. With *stages*, the first stage that is not wholly rejected
has all of alpha.

Arrays run over the s columns of the cache, in the user's order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtest._common.typing import Array

#: Shares that miss their sum by less than this do so by rounding alone.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Gates:
    """Either `stages`, or `shares` with or without `passes`."""

    #: (s,): the stage of each hypothesis, from 0.
    stages: Array | None = None
    #: w, of shape (s,), and g, of shape (s, s).
    shares: Array | None = None
    passes: Array | None = None

    def to_state(self) -> dict[str, Array | None]:
        return {"stages": self.stages, "shares": self.shares, "passes": self.passes}

    @cached_property
    def members(self) -> list[Array]:
        """The columns of each stage. Without stages, all columns make one."""
        stages = np.zeros(len(self.weights), dtype=int) if self.stages is None else self.stages
        return np.split(np.argsort(stages, kind="stable"), np.bincount(stages).cumsum()[:-1])

    @property
    def weights(self) -> Array:
        """The shares, or ones if the hypotheses of a stage are equals."""
        return np.ones_like(self.stages, dtype=float) if self.shares is None else self.shares

    @property
    def total(self) -> float:
        """The part of alpha that is given out."""
        return 1.0 if self.shares is None else float(self.shares.sum())

    @cached_property
    def intersections(self) -> tuple[Array, Array]:
        """A graph's distinct rows of shares, and which hypotheses each row must fall for.

        Both are (rows, s). Several of the 2^s - 1 intersections often have the same shares, and so
        the same test. The second array marks the hypotheses that are in any of them.
        """
        size = len(self.weights)
        shares, inside = self.weights[None], np.ones((1, size), dtype=bool)
        passes = _with_losses(np.asarray(self.passes))[None]
        # Each hypothesis in turn doubles the sets. Only the rows of those to come are kept of g.
        for column in range(size):
            own, later, to_come = passes[:, 0], passes[:, 1:], np.arange(column + 1, size)
            new_shares, new_passes = _without(column, shares, own, later, to_come)
            shares, passes = np.vstack([shares, new_shares]), np.vstack([later, new_passes])
            inside = np.vstack([inside, inside & (np.arange(size) != column)])
        distinct, row_of_set = np.unique(shares[:-1], axis=0, return_inverse=True)
        concerned = np.zeros(distinct.shape, dtype=bool)
        np.logical_or.at(concerned, row_of_set.ravel(), inside[:-1])
        return distinct, concerned

    @cached_property
    def most_shares(self) -> Array:
        """The share that each hypothesis has once all the others are rejected."""
        if self.passes is None:
            return np.full(len(self.weights), self.total)
        return self.intersections[0].max(axis=0)

    def reachable(self) -> Array:
        """Return whether any alpha can ever come to each hypothesis."""
        reached = newly = self.weights > 0
        while self.passes is not None and newly.any():
            newly = self.passes[newly].any(axis=0) & ~reached
            reached = reached | newly
        return reached

    def bonferroni(self, pvalues: Array) -> Array:
        """Return the adjusted p-values, if each is compared with its share of alpha.

        The smallest ratio of p-value to share is rejected first, and its share passes on. An
        adjusted p-value is the largest ratio up to its own. A p-value that is NaN counts as 1.
        """
        pvalues = np.where(np.isnan(pvalues), 1.0, pvalues)
        adjusted, highest = np.ones(len(pvalues)), 0.0
        if self.passes is None:
            for columns in self.members:
                order = columns[np.argsort(pvalues[columns] / self.weights[columns])]
                weights = self.weights[order]
                shares = self.total * weights / weights[::-1].cumsum()[::-1]
                adjusted[order] = np.maximum.accumulate(pvalues[order] / shares).clip(highest)
                highest = adjusted[order[-1]]
            return adjusted.clip(max=1)
        shares, passes, left = self.weights, _with_losses(self.passes), np.arange(len(pvalues))
        while highest < 1 and shares.any():
            ratios = np.full(len(left), np.inf)
            np.divide(pvalues[left], shares[left], out=ratios, where=shares[left] > 0)
            column, stays = left[ratios.argmin()], np.arange(len(left)) != ratios.argmin()
            adjusted[column] = highest = min(1.0, max(highest, ratios.min()))
            left = left[stays]
            shares, passes = _without(column, shares, passes[~stays][0], passes[stays], left)
        return adjusted


def _with_losses(passes: Array) -> Array:
    lost = 1 - passes.sum(axis=1)
    return np.column_stack([passes, np.where(lost > ROUNDING, lost, 0.0)])


def _without(
    column: int, shares: Array, own: Array, passes: Array, sources: Array
) -> tuple[Array, Array]:
    """Take a hypothesis out of one graph, or out of a stack of them.

    `shares` is (..., s), and `own` is that hypothesis's row of g, (..., s + 1). `passes` holds the
    rows of the hypotheses in `sources`, as (..., sources, s + 1).
    """
    shares = shares + shares[..., [column]] * own[..., :-1]
    passes = passes + passes[..., [column]] * own[..., None, :]
    shares[..., column] = passes[..., column] = 0
    passes[..., np.arange(len(sources)), sources] = 0
    # Two hypotheses that passed only to each other leave one that passes to nobody.
    passes[..., -1] += ~passes.any(axis=-1)
    return shares, passes / passes.sum(axis=-1, keepdims=True)
