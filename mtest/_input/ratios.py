"""Outcomes that are one column of X over another."""

from collections.abc import Mapping

import numpy as np

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table, hold_counts
from mtest._input.vectors import hypothesis_names


class RatioTable(Table):
    """Its values are the numerators stacked on the denominators, each (rows, outcomes)."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1:]

    def columns(self, which: slice | Array) -> Array:
        return np.array(self.values[..., which], order="C")

    def summarized(self, which: Array) -> Array:
        return np.array(self.values[0][:, which], order="C")

    def sample(self, most: int = 500) -> Array:
        """Return top - R bottom, as (rows, columns), where R = sum(top) / sum(bottom).

        To first order, the error of the ratio R is proportional to the mean of such a column.
        """
        top, bottom = self.values[:2].take(self._evenly_spaced(most), axis=2)
        return top - bottom * np.nansum(top, axis=0) / np.nansum(bottom, axis=0)

    def are_events(self) -> Array:
        return np.zeros(self.shape[1], dtype=bool)

    def exposures(self) -> Array:
        """Return the mean denominator of each outcome whose numerator is a count, or else NaN."""
        top, bottom = self.values[:2]
        exposures = np.full(self.shape[1], np.nan)
        for outcome in np.flatnonzero(hold_counts(top)):
            exposures[outcome] = np.nanmean(bottom[:, outcome])
        return exposures


def ratio_table(table: Table, ratios: Mapping) -> Table:
    """Return a table with an outcome for each ratio. A row that lacks one part lacks both."""
    pairs = list(ratios.values()) if isinstance(ratios, Mapping) else []
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ValueError(
            "ratios must map each outcome's name to (numerator, denominator), where the "
            f"denominator may be None; got {ratios!r}."
        )
    # A column is called by its name or, if X came without names, by its position too.
    positions = {} if table.named else {position: position for position in range(table.shape[1])}
    positions |= {name: position for position, name in enumerate(table.names)}
    for outcome, (top, bottom) in ratios.items():
        parts = [top] if bottom is None else [top, bottom]
        if unknown := [part for part in parts if part not in positions]:
            raise ValueError(
                f"The ratio {outcome!r} names {listing(unknown)}, but the columns of X are "
                f"{listing(table.names)}."
            )
    # A ratio without a denominator reads its numerator in that place, and then gets ones.
    used = [(top, top if bottom is None else bottom) for top, bottom in pairs]
    sources = np.array([[positions[top], positions[bottom]] for top, bottom in used]).T
    values = np.empty((2, table.shape[0], len(pairs)))
    values[0] = table.columns(sources[0])
    values[1] = table.columns(sources[1])
    lacks_denominator = [bottom is None for _, bottom in pairs]
    values[1][:, lacks_denominator] = 1.0
    missing = np.isnan(values[0]) | np.isnan(values[1])
    if missing.any():
        values[:, missing] = np.nan
    names = hypothesis_names(list(ratios), len(pairs))
    return RatioTable(values, names, named=True, index=table.index, sources=sources)


def settle_empty_denominators(table: Table, design: Design) -> None:
    """Refuse a denominator whose total is not above 0, unless the ratio is 0 / 0 in one class.

    That is how recall is in a class with no positives. Such rows add nothing to any total, so they
    are marked as missing, in `ratio_table`'s own copy, and the other classes are still compared.
    """
    bottom = table.values[1]
    seen = ~np.isnan(bottom)
    if design.weights is not None:
        bottom = bottom * design.weights.reshape(design.n_rows, -1)
    if not seen.all():
        bottom = np.where(seen, bottom, 0.0)
    totals = design.indicators @ bottom  # (classes, outcomes)
    for class_code, outcome in np.argwhere(totals <= 0):
        members = design.indicators[class_code]
        if not seen[members, outcome].any():
            continue
        others_remain = (totals[:, outcome] > 0).any()
        if others_remain and not np.nan_to_num(table.values[:2, members, outcome]).any():
            table.values[:, members, outcome] = np.nan
            continue
        where = ""
        if design.target is not None:
            where = f" in class {plain(design.target.labels[class_code])!r}"
        raise ValueError(
            f"The denominator of {plain(table.names[outcome])!r} must have a total above 0, but it "
            f"is {totals[class_code, outcome]:g}{where}."
        )
