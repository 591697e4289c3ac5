"""The held-out score that lets a grid search rank bare procedures."""

from dataclasses import dataclass

import numpy as np

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._messages import listing, warn
from mtest._typing import Array
from mtest.statistics._base import Statistic
from mtest.statistics._family import ObservedStatistics

_ESTIMAND_ARGUMENTS = ("covariates", "weights")


@dataclass(frozen=True)
class ScoringBasis:
    """What must be remembered of a fit to estimate the same things on other data."""

    statistic: Statistic
    n_rows: int
    labels: list[object] | None
    arguments: tuple[str, ...]

    @classmethod
    def of(cls, statistic: Statistic, design: Design) -> "ScoringBasis":
        given = tuple(name for name in _ESTIMAND_ARGUMENTS if getattr(design, name) is not None)
        return cls(statistic, design.n_rows, _class_labels(design), given)


def _class_labels(design: Design) -> list[object] | None:
    has_classes = design.target is not None and design.classes is not None
    return design.target.labels.tolist() if has_classes and design.target else None


def held_out_gain(
    basis: ScoringBasis, fitted: ObservedStatistics, rejected: Array, table: Table, design: Design
) -> float:
    """Return the fall in standardized squared error from keeping the rejected estimates."""
    statistic = basis.statistic
    design = statistic._bind(design, table)
    if basis.labels is not None and _class_labels(design) != basis.labels:
        raise ValueError(f"The held-out y must hold the fitted classes, {listing(basis.labels)}.")
    if absent := [name for name in basis.arguments if getattr(design, name) is None]:
        warn(
            f"fit was given {listing(absent)} and score was not, so the held-out estimates are "
            "of something else. In a grid search, turn on scikit-learn's metadata routing."
        )
    held_out = np.asarray(statistic._observe(table, design).observed.effects)
    assert fitted.effects is not None and fitted.errors is not None
    kept, actual = fitted.effects[:, rejected], held_out[:, rejected]
    scale = fitted.errors[rejected] * np.sqrt(basis.n_rows)
    scale = np.where(scale > 0, scale, abs(kept).max(axis=0))
    return float(np.nansum((actual / scale) ** 2 - ((actual - kept) / scale) ** 2))
