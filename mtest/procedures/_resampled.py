"""What the procedures that use resamples share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike
from sklearn.utils import check_random_state

from mtest._common.checks import check_count, check_flag
from mtest._common.messages import warn
from mtest._common.settings import arguments_for
from mtest._common.typing import Array, Seed
from mtest._diagnostics.resolution import too_few_resamples
from mtest._engine.cache import working_memory
from mtest._engine.fill import fill_cache
from mtest._engine.fingerprint import recipe_of, refuse_other_recipe
from mtest._engine.memory import MemoryLike, key_if_any, remembered
from mtest._engine.resamples import Resamples, as_resamples, cache_of
from mtest._engine.workers import Workers
from mtest._estimates.contents import Contents, NormalErrors
from mtest._estimates.normal import NormalFamily
from mtest._input.design import Design
from mtest._input.foreign import is_dask
from mtest._input.limits import refuse_many_hypotheses
from mtest._input.margins import Equivalence, Margins
from mtest._input.selection import read_selection
from mtest._input.sides import Alternative, Sides, signs_of
from mtest._input.table import Table
from mtest._planning.cautions import about_subsampling, about_the_size
from mtest._planning.pilot import Pilot
from mtest._planning.plan import Effort, Simulated
from mtest._primitives.record import RESAMPLED
from mtest._primitives.traits import automatic_resampler
from mtest._results.decision import Decision
from mtest._results.holm_and_bh import floor_of
from mtest._results.ranking_table import Grounds
from mtest._results.tables import interval_table, why_no_intervals, with_margins
from mtest.control._pairwise import ResamplingJudge
from mtest.control._posthoc import JointBound
from mtest.control._prepivot import column_quantiles
from mtest.control._rates import ErrorRate
from mtest.control._simulated_studies import ManyStudies
from mtest.control._solution import Question, Solution
from mtest.control._stepdown import SINGLE_STEP, StepDownSolution
from mtest.procedures._base import Procedure
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method
from mtest.procedures._remarks import Solved
from mtest.procedures._rescaling import Rescaled
from mtest.procedures._simulated import scored
from mtest.resampling._base import Resampler
from mtest.resampling._choice import RESAMPLERS, choose_resampler
from mtest.resampling._plan import Approach, DrawRequest
from mtest.statistics._base import Statistic

_SCALES: dict[Sides, str] = {
    "two-sided": "|statistic|",
    "greater": "statistic",
    "less": "-statistic",
}
_TWO_SIDED = (
    "drop_inferior=True is for one-sided tests: in a two-sided test no hypothesis is on the wrong "
    "side. Set alternative='greater' or 'less', or drop_inferior=False."
)
_UNSEEDED = (
    "memory= does nothing without a seed: every fit then has other resamples, so none are stored "
    "or reused. Set random_state to an integer, such as 0."
)
_NOT_INVERTIBLE = (
    "There are no confidence intervals with drop_inferior=True. An interval must hold for every "
    "value that the truth could have, and then no hypothesis is on the wrong side. Use "
    "set_params(drop_inferior=False), which needs no new fit."
)


class ResamplingProcedure(Procedure):
    """A procedure that judges the statistics against one shared set of resamples."""

    def __init__(
        self,
        *,
        k: int = 1,
        gamma: float = 0.0,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        equivalence: Equivalence = None,
        statistic: str | Statistic = "auto",
        nan_policy: str = "raise",
        resampler: str | Resampler = "auto",
        n_resamples: int = 1999,
        studentize: bool = True,
        balance: bool | str = "auto",
        drop_inferior: bool = False,
        plus_one: bool = True,
        dtype: DTypeLike = "float64",
        random_state: Seed = None,
        n_jobs: int | None = None,
        memory: MemoryLike = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(**arguments_for(Procedure, locals()))
        self.resampler = resampler
        self.n_resamples = n_resamples
        self.studentize = studentize
        self.balance = balance
        self.drop_inferior = drop_inferior
        self.plus_one = plus_one
        self.dtype = dtype
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose

    @abstractmethod
    def _solve(self, question: Question, method: Method) -> Solution:
        """Run the procedure's own algorithm."""

    def _with_shared_flags(self, method: Method) -> Method:
        return replace(
            method,
            plus_one=self.plus_one,
            balance=self.balance,
            drop_inferior=self.drop_inferior,
            margins=Margins.read(self.equivalence),
        )

    def _count_in(
        self, many: ManyStudies, simulated: Simulated, rate: ErrorRate, method: Method
    ) -> Array:
        """Run the procedure's own algorithm on simulated studies, and count their rejections."""
        return many.step_down(rate, method.algorithm or SINGLE_STEP, method.n_max)

    def _reject_in(self, simulated: Simulated, rate: ErrorRate, method: Method) -> Array:
        many = scored(simulated, method, self._state.cache.properties.randomized)
        counts = self._count_in(many, simulated, rate, method)
        counts = np.maximum(counts, rate.k - 1) if method.reject_first else counts
        return many.ranks < counts[:, None]

    def _effort(self, size: int, rate: ErrorRate) -> Effort:
        return Effort.for_resamples(size, rate.alpha)

    def _cautions_at(self, pilot: Pilot, n: int) -> list[str | None]:
        draws = self._state.cache.properties
        return [
            about_subsampling(draws),
            about_the_size(pilot, n, draws.bootstrapped),
        ]

    def _rivals_holm(self, rate: ErrorRate) -> bool:
        """Whether the procedure is meant to find as much as Holm's, or Bonferroni's, at a rate."""
        return True

    def _condition(self, rate: ErrorRate, method: Method) -> str | None:
        """Say when the guarantee holds."""
        draws, rescaled = self._state.cache.properties, self._rescaled(method)
        exact = draws.exact and self._is_exact(rate, method) and not method.drop_inferior
        exact = exact and (method.plus_one or draws.holds_observed)
        words = f"{'in finite samples' if exact else 'in large samples'} if {draws.assumption}"
        if exact and rescaled.pooled and draws.randomized:
            words += (
                ". The columns with an effect have a small part in the balance between contrasts "
                "or subgroups, so where there are such columns it holds approximately"
            )
        return words

    def _is_exact(self, rate: ErrorRate, method: Method) -> bool:
        """Whether an exact resampler's guarantee carries over: Theorem 4.1 is asymptotic."""
        return not rate.gamma

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count(self.n_resamples, "n_resamples")
        check_flag(self.studentize, "studentize")
        if self.drop_inferior and self.alternative == "two-sided":
            raise ValueError(_TWO_SIDED)
        if self.dtype not in ("float32", "float64", np.float32, np.float64, float):
            raise ValueError(f"dtype must be 'float64' or 'float32'; got {self.dtype!r}.")
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or not self.n_jobs):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")

    def _seed(self) -> int:
        state = self.random_state
        if isinstance(state, np.random.Generator):
            return int(state.integers(2**63))
        if state is None or isinstance(state, np.random.RandomState):
            return int(check_random_state(state).randint(2**63 - 1, dtype=np.int64))
        if not isinstance(state, Integral) or int(state) < 0:
            raise ValueError(
                "random_state must be None, a non-negative integer, a Generator or a RandomState; "
                f"got {state!r}."
            )
        # Hashed, since users often make their data from default_rng with the very same number.
        return int(np.random.SeedSequence([int(state), 2007]).generate_state(1, np.uint64)[0])

    def _refuse_many_pairs(self, count: int, table: Table, design: Design) -> None:
        # A few units may have fewer arrangements than that, and a cluster holds its own cache.
        n_resamples = min(int(self.n_resamples), 2 ** min(design.n_units, 64))
        n_here = 0 if is_dask(table.values) else n_resamples
        refuse_many_hypotheses(count, n_here, self.dtype, new_pairs=True)

    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> FittedState:
        resampler = choose_resampler(self.resampler, automatic_resampler(statistic._traits, design))
        dtype, automatic, seed = np.dtype(self.dtype).name, self.statistic == "auto", self._seed()
        settings = int(self.n_resamples), seed, bool(self.studentize), dtype, automatic
        request = DrawRequest(table, design, statistic, *settings)
        workers = Workers(self.n_jobs, working_memory(), bool(self.verbose))
        draw = partial(fill_cache, request, resampler, workers)
        if self.memory is None:
            store = self._shared_store(self.random_state)
            if store and (key := key_if_any(request, resampler)):
                draw = partial(store.once, key, draw, lambda cache: cache.null.nbytes)
        elif self.random_state is None:
            warn(_UNSEEDED)
        else:
            draw = partial(remembered, self.memory, request, resampler, draw)
        cache = draw()
        return FittedState(cache.family, as_resamples(cache), seed=seed)

    def _fit_normal(self, contents: Contents, errors: NormalErrors) -> FittedState:
        resampler = choose_resampler(self.resampler, "gaussian")
        if resampler._approach is not Approach.GAUSSIAN:
            raise ValueError(
                f"resampler={self.resampler!r} cannot be honoured: Estimates from cov= or se= have "
                "no rows to resample, and their draws are normal. Leave it out, or use influence=."
            )
        normal, seed = NormalFamily(contents, errors, bool(self.studentize)), self._seed()
        recipe = recipe_of("resampler", resampler)
        cache = normal.draw(int(self.n_resamples), seed, np.dtype(self.dtype).name, recipe)
        return FittedState(cache.family, as_resamples(cache), seed=seed)

    def _keeps_time_order(self) -> bool:
        return choose_resampler(self.resampler, "bootstrap")._approach is Approach.SERIES

    def _fit_resamples(self, resamples: Resamples) -> FittedState:
        estimand = cache_of(resamples).family.estimand
        if not self.studentize and estimand.studentized:
            raise ValueError(
                "studentize=False cannot be honoured: these Resamples are studentized."
            )
        if self.resampler not in ("auto", "bootstrap"):
            refuse_other_recipe(estimand.recipe, "resampler", self.resampler, RESAMPLERS)
        return replace(super()._fit_resamples(resamples), seed=self._seed())

    def _question(self, rate: ErrorRate, method: Method) -> Question:
        evidence = self._rescaled(method).evidence
        return Question(evidence, self._state.counting_rule(bool(method.plus_one)), rate)

    def _rescaled(self, method: Method) -> Rescaled:
        if method.drop_inferior:
            if not signs_of(self._sides()).any():
                raise ValueError(_TWO_SIDED)
            if self._state.family.estimand.df_between is not None:
                raise ValueError(
                    "drop_inferior=True needs a statistic with a sign, which an F statistic lacks. "
                    "Compare the classes with control= or contrasts=, or set drop_inferior=False."
                )
        return self._posed(method).evidence_for(self._state, method, self.n_jobs)

    def _prepare(self, rate: ErrorRate, method: Method) -> tuple[Question, list[str]]:
        """Return what an algorithm works on, and warn if it does not suit the resamples."""
        question = self._question(rate, method)
        return question, self._cautions(question, method)

    def _cautions(self, question: Question, method: Method) -> list[str]:
        n_prepivoted = question.evidence.size if method.prepivot else 0
        found = [too_few_resamples(question.rule, question.rate, n_prepivoted)]
        if method.prepivot:
            found.append(self._state.family.later_cautions.get("prepivot"))
        for caution in (cautions := list(filter(None, found))):
            warn(caution)
        return cautions

    def _decide(self, rate: ErrorRate, method: Method, *, first: bool = False) -> Decision:
        state, (question, cautions) = self._state, self._prepare(rate, method)
        solution, draws = self._solve(question, method), state.cache.properties
        if not cautions and (remark := self._remark(question, method, solution)):
            cautions.append(remark)
        rescaled, count = self._rescaled(method), question.rule.n_resamples
        how = f"{count:,} resamples, from {draws.description}"
        if draws.complete:
            how = f"all {how}"
        scale = _SCALES.get(self._posed(method).sides, "statistic, by its side")
        if method.prepivot:
            scale = "1 - p-value"
        elif rescaled.balanced:
            scale = f"balanced {scale}"
        condition = self._condition(rate, method)
        report = self._report(method, how, condition, scale, [*cautions, *rescaled.notes])
        report = replace(report, n_resamples=count).with_safeguards(
            self._posed(method).state.family.observed, RESAMPLED
        )
        if rescaled.evened is not None:
            report = replace(report, safeguards=report.safeguards | rescaled.evened.marks)
        return Decision(solution, report, state.family.names)

    def _remark(self, question: Question, method: Method, solution: Solution) -> str | None:
        def solve_with(other: Method) -> Solution:
            return self._solve(self._question(question.rate, other), other)

        rivals = self._rivals_holm(question.rate) and not method.prepivot
        fit = *self._posed(method)[:2], self.n_jobs, self._state.cache.properties
        return Solved(*fit, question, method, solution, solve_with if rivals else None).remark()

    def _grounds(self, rate: ErrorRate, method: Method) -> Grounds:
        state, draws = self._state, self._state.cache.properties
        steps = "step-down" if method.steps_down else "single-step"
        method = replace(method, title=steps, drop_inferior=False)
        rescaled = state.evidence_for(method, "two-sided", self.n_jobs)
        rule = state.counting_rule(bool(method.plus_one))
        signed = state.evidence("two-sided", self.n_jobs).matrix
        judge = ResamplingJudge(
            rescaled.evidence, self.statistics_, signed, rule, steps_down=method.steps_down
        )
        notes = *self._cautions(Question(rescaled.evidence, rule, rate), method), *rescaled.notes
        words = (
            f"{method.words}, and the model confidence set; {rule.n_resamples:,} resamples, from "
            f"{draws.description}"
        )
        return Grounds(judge, words, draws.assumption, notes)

    def confidence_intervals(
        self, *, k: int | None = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Give confidence intervals that hold for all the estimates at once.

        With probability 1 - alpha, fewer than k of the intervals miss their true values. So at
        ``k=1``, none does. An interval excludes its null value exactly when `SingleStep` rejects.
        `StepDown` can reject more. A one-sided test gives intervals with one open end. Under
        ``equivalence`` they are the usual two-sided ones, and the test can show an effect to be
        within its margins although its interval reaches beyond one.

        Not every fit has intervals: a permutation test, for example, has none. See
        docs/procedures.md. The formulas are equations (11) and (19) of Romano and Wolf (2007).

        Parameters
        ----------
        k : int, optional
            The smallest number of misses that you do not tolerate. By default it is the procedure's
            own.
        alpha : float, optional
            The probability that you allow for so many misses. By default it is the procedure's own.

        Returns
        -------
        DataFrame
            A row for each hypothesis, with its ``estimate`` and the ends ``lower`` and ``upper``.
            They are in the units of the X that was fitted.

        Examples
        --------
        >>> from sklearn.datasets import load_iris
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(load_iris(as_frame=True).data[:50])
        >>> test.confidence_intervals().loc["sepal width (cm)"].round(1).tolist()
        [3.4, 3.3, 3.6]
        """
        rate = self._rate(self.k if k is None else k, 0.0, alpha)
        method = replace(self._method(), margins=None)
        if reason := self._why_no_intervals():
            raise ValueError(reason)
        level = StepDownSolution(self._prepare(rate, method)[0], SINGLE_STEP).critical_value()
        critical = self._rescaled(method).critical_statistics(level)
        if method.prepivot:
            critical = column_quantiles(self._state.evidence(self._sides(), self.n_jobs), level)
        table = interval_table(self._state.family, critical, signs_of(self._sides()))
        return with_margins(table, self._state.family, self._posed().limits)

    def _why_no_intervals(self) -> str | None:
        return why_no_intervals(self._state.cache) or (
            _NOT_INVERTIBLE if self.drop_inferior else None
        )

    def _intervals(self, rate: ErrorRate) -> pd.DataFrame | None:
        if self._why_no_intervals():
            return None
        return self.confidence_intervals(k=rate.k, alpha=rate.alpha)

    def _floor(self) -> float | None:
        return floor_of(self._state.counting_rule(bool(self.plus_one)))

    def _bound(self) -> Callable[[Decision, float], int]:
        return self.max_false_positives

    def max_false_positives(
        self, selection: Decision | ArrayLike, alpha: float | None = None
    ) -> int:
        """Say how many of a set of discoveries could be false, however you chose the set.

        You may pick the set after looking at the results, and try as many sets as you like. With
        probability 1 - alpha, the answers are right for all possible sets at once (Blanchard,
        Neuvial and Roquain 2020). This rests on the same assumption about the data as `decide`
        does. See docs/post-hoc.md.

        Parameters
        ----------
        selection : Decision, boolean mask, or sequence of names
            The hypotheses in the set. A `Decision` stands for its rejections. You can also give
            positions, unless the names themselves are numbers.
        alpha : float, optional
            The probability that any answer is too low. By default it is the procedure's own.

        Returns
        -------
        int
            At most this many of the selected hypotheses have no real effect.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> test = StepDown(random_state=0).fit(X, y)
        >>> test.max_false_positives(["mean radius", "mean area", "texture error"])
        1
        """
        names = self._fitted().family.names
        if isinstance(selection, Decision):
            if selection.names.tolist() != names.tolist():
                raise ValueError("selection is a Decision about other hypotheses than this fit's.")
            selection = selection.rejected
        selected = read_selection(selection, names)
        return self._joint_bound(alpha)(selected)

    def _joint_bound(self, alpha: float | None) -> JointBound:
        rate = self._rate(1, 0.0, alpha)
        evidence, rule, _ = self._prepare(rate, self._method())[0]
        key = evidence, rule.allowed(rate.alpha)
        return self._state.cache.memo.once(key, lambda: JointBound(*key))
