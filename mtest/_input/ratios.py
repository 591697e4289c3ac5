"""Outcomes that are one column of X over another."""

from collections.abc import Mapping

import numpy as np

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import hypothesis_names


class RatioTable(Table):
    """Its values are the numerators stacked on the denominators."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1:]

    def columns(self, which: slice | Array) -> Array:
        return np.array(self.values[..., which], order="C")

    def summarized(self, which: Array) -> Array:
        return np.array(self.values[0][:, which], order="C")

    def sample(self, most: int = 500) -> Array:
        top, bottom = self.values[:2].take(self._evenly_spaced(most), axis=2)
        return top - bottom * np.nansum(top, axis=0) / np.nansum(bottom, axis=0)


def ratio_table(table: Table, ratios: Mapping) -> Table:
    """Return a table with an outcome for each ratio. A row that lacks one part lacks both."""
    pairs = list(ratios.values()) if isinstance(ratios, Mapping) else []
    if not pairs or not all(isinstance(own, tuple | list) and len(own) == 2 for own in pairs):
        raise ValueError(
            "ratios must map each outcome's name to (numerator, denominator), where the "
            f"denominator may be None; got {ratios!r}."
        )
    positions = {} if table.named else {own: own for own in range(table.shape[1])}
    positions |= {name: own for own, name in enumerate(table.names)}
    for outcome, (top, bottom) in ratios.items():
        parts = [top] if bottom is None else [top, bottom]
        if unknown := [own for own in parts if own not in positions]:
            raise ValueError(
                f"The ratio {outcome!r} names {listing(unknown)}, but the columns of X are "
                f"{listing(table.names)}."
            )
    used = [(top, top if bottom is None else bottom) for top, bottom in pairs]
    sources = np.array([[positions[name] for name in own] for own in used]).T
    values = np.empty((2, table.shape[0], len(pairs)))
    values[0], values[1] = map(table.columns, sources)
    values[1][:, [bottom is None for _, bottom in pairs]] = 1.0
    if (missing := np.isnan(values[0]) | np.isnan(values[1])).any():
        values[:, missing] = np.nan
    names = hypothesis_names(list(ratios), len(pairs))
    return RatioTable(values, names, True, table.index, sources)


def refuse_empty_denominators(table: Table, design: Design) -> None:
    bottom = table.values[1]
    seen = ~np.isnan(bottom)
    if design.weights is not None:
        bottom = bottom * design.weights.reshape(design.n_rows, -1)
    totals = design.indicators @ (bottom if seen.all() else np.where(seen, bottom, 0.0))
    for own, outcome in np.argwhere(totals <= 0):
        if not seen[design.indicators[own], outcome].any():
            continue
        where = "" if design.target is None else f" in class {plain(design.target.labels[own])!r}"
        raise ValueError(
            f"The denominator of {plain(table.names[outcome])!r} must have a total above 0, but it "
            f"is {totals[own, outcome]:g}{where}."
        )
