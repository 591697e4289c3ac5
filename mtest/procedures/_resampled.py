"""What the procedures that use resamples share."""

from abc import abstractmethod
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from mtest._checks import check_count
from mtest._input.design import Design
from mtest._input.selection import read_selection
from mtest._input.table import Table
from mtest._messages import warn
from mtest.control._decision import Decision
from mtest.control._evidence import Evidence
from mtest.control._posthoc import JointBound
from mtest.control._prepivot import column_quantiles, resolution_shortfall
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Solution
from mtest.control._stepdown import SINGLE_STEP, StepDownSolution
from mtest.procedures._base import Procedure
from mtest.procedures._dominance import dominance
from mtest.procedures._evidence import counting_rule, evidence_of, working_memory
from mtest.procedures._fit import Fit
from mtest.procedures._memory import remembered
from mtest.resampling._choice import choose_resampler, resample
from mtest.resampling._plan import Study
from mtest.resampling._resamples import Resamples
from mtest.resampling._workers import Workers
from mtest.statistics._base import Statistic


class ResamplingProcedure(Procedure):
    """A procedure that judges the statistics against one shared set of resamples."""

    _title: ClassVar[str]
    _uses_maxima: ClassVar[bool] = True

    resampler: Any
    n_resamples: int
    studentize: bool
    plus_one: bool
    dtype: Any
    random_state: Any
    n_jobs: int | None
    memory: Any
    verbose: bool

    @abstractmethod
    def _solve(
        self, evidence: Evidence, rule: CountingRule, rate: ErrorRate, algorithm: str | None
    ) -> Solution:
        """Run the procedure's own algorithm."""

    def _condition(self, rate: ErrorRate, algorithm: str | None) -> str | None:
        """Say when the guarantee holds."""
        scheme = self.resamples_._outcome.scheme
        exact = scheme.exact and self._is_exact(rate, algorithm)
        exact = exact and (self.plus_one or scheme.holds_observed)
        return f"{'in finite samples' if exact else 'in large samples'} if {scheme.assumption}"

    def _is_exact(self, rate: ErrorRate, algorithm: str | None) -> bool:
        """Whether an exact resampler's guarantee carries over: Theorem 4.1 is asymptotic."""
        return not rate.gamma

    def _check_parameters(self, n_hypotheses: int | None = None) -> None:
        super()._check_parameters(n_hypotheses)
        check_count(self.n_resamples, "n_resamples")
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

    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> Fit:
        resampler, dtype = choose_resampler(self.resampler), np.dtype(self.dtype).name
        count, seed = int(self.n_resamples), self._seed()
        study = Study(table, design, statistic, count, seed, bool(self.studentize), dtype)
        workers = Workers(self.n_jobs, working_memory(), bool(self.verbose))

        def draw() -> Resamples:
            return resample(study, resampler, workers)

        # A seed from the global state will not come again, so storing its draws is only waste.
        if self.memory is None or self.random_state is None:
            return Fit.of(draw(), seed=seed)
        return Fit.of(remembered(self.memory, study, resampler, draw), seed=seed)

    def _fit_resamples(self, resamples: Resamples) -> Fit:
        if not self.studentize and resamples._subject.studentized:
            raise ValueError(
                "studentize=False cannot be honoured: these Resamples are studentized."
            )
        return replace(super()._fit_resamples(resamples), seed=self._seed())

    def _review(self) -> None:
        decision = self.decision_
        if decision.k == 1 and not self._prepivoted and self._uses_maxima:
            allowed = self._rule().allowed(decision.alpha)
            if note := dominance(self._evidence(), decision.names, decision.n_rejected, allowed):
                warn(note)
                self._fit = replace(self._fit, dominance={self.alternative: note}, latest={})

    @property
    def _prepivoted(self) -> bool:
        return bool(getattr(self, "prepivot", False))

    def _rule(self) -> CountingRule:
        return counting_rule(self.resamples_, bool(self.plus_one))

    def _evidence(self, *, raw: bool = False) -> Evidence:
        prepivoted = self._prepivoted and not raw
        return evidence_of(self.resamples_, self.alternative, self.n_jobs, prepivoted=prepivoted)

    def _cautions(self, rate: ErrorRate) -> tuple[str, ...]:
        """Warn if the resamples are too few for this error rate."""
        caution = self._rule().shortfall(rate.alpha)
        if not caution and self._prepivoted:
            caution = resolution_shortfall(self._evidence(), rate)
        if not caution:
            return ()
        warn(caution)
        return (caution,)

    def _decide(self, rate: ErrorRate, algorithm: str | None) -> Decision:
        fit, rule, scheme = self._fit, self._rule(), self.resamples_._outcome.scheme
        algorithm = getattr(self, "algorithm", None) if algorithm is None else algorithm
        solution = self._solve(self._evidence(), rule, rate, algorithm)
        count = f"{'all ' if scheme.complete else ''}{rule.n_resamples:,} resamples"
        scale = {"two-sided": "|statistic|", "less": "-statistic"}.get(
            self.alternative, "statistic"
        )
        notes = fit.notes + self._cautions(rate)
        if rate.k == 1 and not self._prepivoted and self.alternative in fit.dominance:
            notes += (fit.dominance[self.alternative],)
        account = self._account(
            self._title + ", prepivoted" * self._prepivoted,
            f"{count}, from {scheme.description}",
            condition=self._condition(rate, algorithm),
            scale="1 - p-value" if self._prepivoted else scale,
            algorithm=algorithm,
            n_resamples=rule.n_resamples,
            notes=notes,
        )
        return Decision(solution, account, fit.names)

    def confidence_intervals(
        self, *, k: int | None = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Give joint intervals of which, with probability 1 - alpha, fewer than k miss.

        This is the region of equations (11) and (19). An interval excludes its null value exactly
        when `SingleStep` rejects. It is one-sided if the alternative is.

        Parameters
        ----------
        k, alpha : int and float, optional
            The estimator's own by default.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` for each hypothesis, in the units of the X that
            was fitted.

        Examples
        --------
        >>> from sklearn.datasets import load_iris
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(load_iris(as_frame=True).data)
        >>> test.confidence_intervals().loc["sepal width (cm)"].round(1).tolist()
        [3.1, 3.0, 3.1]
        """
        rate = self._rate(self.k if k is None else k, 0.0, alpha)
        fit, scheme = self._fit, self.resamples_._outcome.scheme
        estimates, divisors = fit.observed.estimates, fit.observed.divisors
        if estimates is None or divisors is None:
            raise ValueError(
                "Confidence intervals need estimates. An F statistic has none, and precomputed "
                "draws need Resamples.from_estimates."
            )
        if not scheme.centred:
            raise ValueError(
                f"Confidence intervals need draws that imitate estimate minus truth, which those "
                f"from {scheme.description} do not. Use a bootstrap, or Subsampling(center=True)."
            )
        self._cautions(rate)
        solution = StepDownSolution(self._evidence(), self._rule(), rate, SINGLE_STEP)
        critical: Any = solution.critical_value()
        if self._prepivoted:
            critical = column_quantiles(self._evidence(raw=True), critical)
        with np.errstate(invalid="ignore"):
            margin = np.where(np.isinf(critical), np.inf, critical * divisors)
        limit = fit.subject.limit or np.inf
        lower = -limit if self.alternative == "less" else estimates - margin
        upper = limit if self.alternative == "greater" else estimates + margin
        left_out = np.where(np.isnan(fit.observed.statistics), np.nan, 0.0)
        table = {
            "estimate": estimates,
            "lower": np.clip(lower + left_out, -limit, limit),
            "upper": np.clip(upper + left_out, -limit, limit),
        }
        return pd.DataFrame(table, index=pd.Index(fit.names.tolist()))

    def max_false_positives(self, selection: Any, alpha: float | None = None) -> int:
        """Bound the false discoveries in any set of hypotheses, even one chosen from the results.

        With probability 1 - alpha the bound holds for all sets at once, on the same condition as
        the resampler's other guarantees (Blanchard, Neuvial and Roquain 2020).

        Parameters
        ----------
        selection : Decision, boolean mask, or sequence of names
            Positions are accepted too, unless the names themselves are numbers.
        alpha : float, optional
            The estimator's own by default.

        Returns
        -------
        int

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
        >>> test = StepDown(random_state=0).fit(X, y)
        >>> test.max_false_positives(["mean radius", "mean area", "texture error"])
        1
        """
        rate, names = self._rate(1, 0.0, alpha), self._fit.names
        if isinstance(selection, Decision):
            if selection.names.tolist() != names.tolist():
                raise ValueError("selection is a Decision about other hypotheses than this fit's.")
            selection = selection.rejected
        selected = read_selection(selection, names)
        self._cautions(rate)
        evidence, allowed = self._evidence(), self._rule().allowed(rate.alpha)
        shared = self.resamples_._shared
        if (evidence, allowed) not in shared:
            shared[evidence, allowed] = JointBound(evidence, allowed)
        return shared[evidence, allowed](selected)
