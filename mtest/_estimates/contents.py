"""What an `Estimates` holds: the estimates that were made, and the combinations that are tested."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._estimates.clusters import OwnErrors
from mtest._estimates.influences import Influences
from mtest._estimates.rows import Rows
from mtest._primitives.family import Estimand, Family, ObservedStatistics


@dataclass(frozen=True)
class Hypotheses:
    """s linear combinations of m estimates, each tested against its null value."""

    names: Array
    levels: tuple[str, ...]
    description: str
    #: (m, s).
    weights: sparse.csc_array
    #: (s,): whether it is the logarithm of a ratio.
    ratios: Array
    #: For comparisons, as in `Family` and `ObservedStatistics`.
    items: tuple[object, ...] = ()
    pairs: Array | None = None
    compared: Array | None = None
    #: (s,): the null values, as logarithms for the ratios. None if all are zero.
    nulls: Array | None = None

    @classmethod
    def each_alone(cls, names: Array, description: str, ratios: Array) -> Self:
        in_parts = all(isinstance(name, tuple) and len(name) == 2 for name in names)
        weights = sparse.csc_array(sparse.identity(len(names)))
        return cls(names, ("model", "term") if in_parts else (), description, weights, ratios)

    def involve(self, estimates: Array) -> Array:
        """Return the hypotheses that involve any of some estimates, given as a mask."""
        return np.asarray(estimates @ abs(self.weights) > 0)

    def family(self, observed: ObservedStatistics) -> Family:
        ratios = self.ratios if self.ratios.any() else None
        observed = replace(observed, ratios=ratios, pairs=self.pairs, compared=self.compared)
        estimand = Estimand(self.description, pairing="difference" if self.items else None)
        return Family(self.names, observed, estimand, levels=self.levels, items=self.items)


@dataclass(frozen=True)
class NormalErrors:
    """Errors of which only the covariance is known."""

    deviations: Array
    #: (m, m): the symmetric root of their correlations. None if they are independent.
    root: Array | None = None


@dataclass(frozen=True)
class RowErrors:
    """Errors that are sums over rows. The models' estimates follow one another."""

    rows: Rows
    models: tuple[Influences, ...]
    #: Whether the estimates are linear in the outcomes, so that the influences show their skewness.
    linear: bool = False
    own: OwnErrors = field(default_factory=OwnErrors)
    sorted_by_outcome: bool = False

    @property
    def from_models(self) -> bool:
        return any(model.leverage is not None for model in self.models)


@dataclass(frozen=True)
class Contents:
    """The estimates, their errors, and what is to be tested."""

    #: (m,) each.
    names: Array
    values: Array
    errors: NormalErrors | RowErrors
    hypotheses: Hypotheses
    #: Why an estimate, by its position, must be left out; and the warnings about the others.
    faults: dict[int, str] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()

    @property
    def tested_values(self) -> Array:
        return np.asarray(self.values @ self.hypotheses.weights)

    @property
    def effects(self) -> Array:
        """How far each tested value lies above its null value."""
        nulls = self.hypotheses.nulls
        return self.tested_values - (0.0 if nulls is None else nulls)

    def to_state(self) -> dict[str, Any]:
        errors, weights = dict(vars(self.errors)), self.hypotheses.weights
        if isinstance(self.errors, RowErrors):
            errors |= {"rows": self.errors.rows.to_state(), "own": vars(self.errors.own)}
            errors["models"] = [model.to_state() for model in self.errors.models]
        stored = (weights.data, weights.indices, weights.indptr), weights.shape
        hypotheses = vars(self.hypotheses) | {"weights": stored}
        return vars(self) | {"errors": errors, "hypotheses": hypotheses}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        stored, errors = state["hypotheses"], state["errors"]
        state, weights = dict(state), sparse.csc_array(*stored["weights"])
        state["hypotheses"] = Hypotheses(**stored | {"weights": weights})
        if "rows" not in errors:
            state["errors"] = NormalErrors(**errors)
            return cls(**state)
        errors = errors | {
            "rows": Rows.from_state(errors["rows"]),
            "own": OwnErrors(**errors["own"]),
        }
        errors["models"] = tuple(map(Influences.from_state, errors["models"]))
        state["errors"] = RowErrors(**errors)
        return cls(**state)
