"""The fitted state of a procedure."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from mtest._common.typing import Array
from mtest._engine.cache import Cache, Memo, working_memory
from mtest._engine.resamples import Resamples, as_resamples, cache_of
from mtest._input.design import Design
from mtest._input.sides import Sides, signs_of
from mtest._primitives.family import Family
from mtest.control._evidence import Evidence, as_matrix
from mtest.control._matrix import PIECE, Matrix
from mtest.control._prepivot import prepivot
from mtest.control._rates import CountingRule
from mtest.procedures._method import Method
from mtest.procedures._rescaling import Rescaled, rescaled
from mtest.procedures._wild_draws import Evened, can_be_wild, evened
from mtest.statistics._base import Statistic


@dataclass(frozen=True)
class ScoringBasis:
    """What must be remembered of a fit to estimate the same things on other data."""

    statistic: Statistic
    n_rows: int
    labels: list[object] | None
    arguments: tuple[str, ...]

    @classmethod
    def of(cls, statistic: Statistic, design: Design) -> Self:
        classes = None if design.classes is None else design.target
        labels = classes.labels.tolist() if classes else None
        return cls(statistic, design.n_rows, labels, estimand_arguments(design))


def estimand_arguments(design: Design) -> tuple[str, ...]:
    given = {"covariates": design.covariates, "weights": design.weights, "by": design.subgroups}
    return tuple(name for name, value in given.items() if value is not None)


@dataclass(frozen=True)
class FittedState:
    """All that one call of `fit` learned. It is replaced whole, so it is never half updated."""

    family: Family
    resamples: Resamples | None = None
    scoring: ScoringBasis | None = None
    seed: int = 0
    #: If the outcomes are made of X's columns, the positions of those.
    sources: Array | None = None
    #: If nothing was drawn, what draws for a plan. It refers to the data, and is never pickled.
    draw_later: Callable[[], Cache] | None = None
    memo: Memo = field(default_factory=Memo)

    @property
    def cache(self) -> Cache:
        assert self.resamples is not None
        return cache_of(self.resamples)

    def counting_rule(self, plus_one: bool = True) -> CountingRule:
        """Return the rule for the cache; one that holds the observed arrangement adds nothing."""
        count, draws = self.cache.null.shape[0], self.cache.properties
        return CountingRule(count, plus_one and not draws.holds_observed, draws.complete)

    def evidence(self, sides: Sides, n_jobs: int | None = None, ranked: bool = False) -> Evidence:
        """Return the ordered statistics with their tails; if `ranked`, prepivoted."""
        cache = self.cache

        def build() -> Evidence:
            if ranked:
                return prepivot(self.evidence(sides, n_jobs), cache.properties.holds_observed)
            matrix = self.matrix(n_jobs)
            unit = 1.0 if self.family.estimand.studentized else matrix.typical_size()
            turns = sides if isinstance(sides, str) else signs_of(sides)
            return Evidence.of(self.family.observed.statistics, matrix, turns, unit)

        return cache.memo.once((sides, ranked, n_jobs, _piece()), build)

    def evidence_for(self, method: Method, sides: Sides, n_jobs: int | None) -> Rescaled:
        """Return the evidence under a method's flags."""
        cache, matrix = self.cache, self.matrix(n_jobs)
        if (found := self.evened_for(method, n_jobs)) is not None:
            key = "evened", sides, n_jobs, _piece()
            plain = cache.memo.once(key, partial(_on_common_scale, found, sides))
        else:
            plain = Rescaled(self.evidence(sides, n_jobs, bool(method.prepivot)))
        if not any(flags := (method.always_balances, bool(method.drop_inferior))):
            return plain
        build = partial(rescaled, cache, matrix, plain, signs_of(sides), *flags)
        return cache.memo.once((plain.evidence, *flags), build)

    def matrix(self, n_jobs: int | None) -> Matrix:
        return as_matrix(self.cache.null, n_jobs, _piece())

    def evened_for(self, method: Method, n_jobs: int | None) -> Evened | None:
        """Return the signed draws on a common scale, if `balance="auto"` steps in."""
        if method.balance != "auto" or method.prepivot or not can_be_wild(self.cache):
            return None
        work = partial(evened, self.family, self.matrix(n_jobs), self.evidence("two-sided", n_jobs))
        return self.cache.memo.once(("evened", n_jobs, _piece()), work)

    def plain_pvalues(self, sides: Sides) -> tuple[Array, str]:
        """Return the p-values that Holm's procedure adjusts, and where they come from."""

        def work() -> tuple[Array, str]:
            if (pvalues := self.family.parametric_pvalues(signs_of(sides))) is not None:
                return pvalues, "parametric p-values"
            evidence = self.evidence(sides)
            counted = evidence.by_column(self.counting_rule().pvalues(evidence.marginal_counts))
            return counted, f"p-values from {evidence.n_resamples:,} resamples"

        return self.memo.once(sides, work)

    def renamed(self, names: Array) -> Self:
        family = self.family.renamed(names)
        resamples = self.resamples and as_resamples(replace(self.cache, family=family))
        return replace(self, family=family, resamples=resamples, memo=Memo())

    def to_state(self) -> dict[str, Any]:
        plain = {"family": self.family.to_state(), "scoring": self.scoring and vars(self.scoring)}
        unsaved = "memo", "draw_later"
        return {name: value for name, value in vars(self).items() if name not in unsaved} | plain

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = state | {"family": Family.from_state(state["family"])}
        state["scoring"] = state["scoring"] and ScoringBasis(**state["scoring"])
        state.pop("dominance", None)  # a warning of version 1, which is now worked out afresh
        return cls(**state)


def _on_common_scale(found: Evened, sides: Sides) -> Rescaled:
    turns = sides if isinstance(sides, str) else signs_of(sides)
    return Rescaled(Evidence.of(found.statistics, found.matrix, turns, 1.0), evened=found)


def _piece() -> int:
    return max(1, min(PIECE, working_memory() // 256))
