"""The feature selector: a balanced step-down on ranks, which keeps no resamples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mtest._common.checks import check_count, read_only
from mtest._common.messages import warn
from mtest._common.typing import Array, Seed, TableLike
from mtest._diagnostics.resolution import too_few_arrangements, too_few_resamples
from mtest._engine.cache import working_memory
from mtest._engine.memory import key_if_any
from mtest._engine.workers import Workers
from mtest._input.any_target import read_any_target
from mtest._input.table import read_table
from mtest._primitives.record import RESAMPLED
from mtest._results.decision import Decision
from mtest.control._rates import ErrorRate
from mtest.control._stepdown import StepDownSolution
from mtest.procedures._display import ShowsDecision
from mtest.procedures._fitted import FittedState
from mtest.procedures._screening import RANK_TESTS, Screening, choose_method, screen
from mtest.procedures._step_down import StepDown
from mtest.procedures._transformer import Transformer
from mtest.resampling._base import Resampler
from mtest.resampling._plan import DrawRequest
from mtest.statistics._base import Statistic
from mtest.statistics._choice import traits_of

#: How many of each resample's largest draws are kept at first, and the factor if that is too few.
_FIRST_DEPTH, _DEEPER = 256, 4


class SelectStepDown(Transformer, ShowsDecision):
    """Select the features that are related to y, with a guarantee against useless ones.

    Use it where you would use scikit-learn's ``SelectFwe`` or ``SelectFdr``. It is `StepDown` with
    rank statistics, a permutation test and ``balance=True``. So it assumes nothing about the shape
    of the data, and gains from correlated features. See docs/scikit-learn.md.

    Parameters
    ----------
    k : int, default=1
        The smallest number of false selections that you do not tolerate. The default guards against
        even one. A k above the number of columns is lowered to that number.
    gamma : float, default=0.0
        The largest share of the selections that may be false, from 0 up to but not including 1. If
        you set both ``k`` and ``gamma``, it guards only against breaking both limits at once.
    alpha : float, default=0.05
        The probability that you allow for the error that ``k`` and ``gamma`` describe.
    statistic : str or object from `mtest.statistics`, default="auto"
        The default is a rank test that suits y. Labels are classes, and fractions are a
        measurement. Up to four different whole numbers are classes. More are classes if they look
        like codes, and otherwise a measurement, as counts are. Print ``decision_`` to see how y was
        read, and overrule that with "ranks" for classes or "spearman" for a measurement.

        You can also give any statistic of `StepDown` that has one hypothesis for each column and
        can be permuted, such as "anova", "correlation" or "logrank".
    min_features_to_select : int, default=1
        If fewer columns than this are rejected, `transform` adds the next strongest, so that a
        later step always has something to work on. The guarantee does not cover those.
    n_resamples : int, default=1999
        The number of shuffles. More take longer, and make the result depend less on the seed.
    nan_policy : {"raise", "omit"}, default="raise"
        By default a missing value in X is an error. With "omit", each column is tested on the rows
        in which it has a value.
    random_state : int, Generator or RandomState, optional
        The seed. With an int every run gives the same result, and the candidates of a grid search
        share each fold's resamples.
    n_jobs : int, optional
        The number of threads. By default it is as many as NumPy's linear algebra may use.

    Attributes
    ----------
    decision_ : Decision
        The columns that are rejected, which means shown to be related to y, with their adjusted
        p-values and the guarantee. Among more than 1,024 columns, one that is far from being
        rejected may get an adjusted p-value of 1 in place of its own.
    scores_ : ndarray of shape (n_columns,)
        The strength of the evidence for each column, about on the scale of a z-score. The selected
        columns have the highest scores. It is NaN for a constant column.
    pvalues_ : ndarray of shape (n_columns,)
        The unadjusted p-value of each column.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        The names of the columns of X. It exists only if they all have names that are strings.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import SelectStepDown
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> SelectStepDown(random_state=0).fit(X, y).get_feature_names_out().tolist()
    ['age', 'bmi', 'bp', 's1', 's2', 's3', 's4', 's5', 's6']
    """

    # Groups that reached only the splitter would leave the test wrong with no sign.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        k: int = 1,
        gamma: float = 0.0,
        alpha: float = 0.05,
        *,
        statistic: str | Statistic = "auto",
        min_features_to_select: int = 1,
        n_resamples: int = 1999,
        nan_policy: str = "raise",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.k = k
        self.gamma = gamma
        self.alpha = alpha
        self.statistic = statistic
        self.min_features_to_select = min_features_to_select
        self.n_resamples = n_resamples
        self.nan_policy = nan_policy
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: TableLike, y: ArrayLike, *, groups: ArrayLike | None = None) -> Self:
        """Test each column of X for a relation to y.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_columns)
            The features, as numbers.
        y : array-like of shape (n_rows,) or (n_rows, n_targets)
            Classes, a measurement, or several targets of either kind. For survival, give a
            structured array of an event flag and a time, or a DataFrame of the columns ``event``
            and ``time``.
        groups : array-like of shape (n_rows,), optional
            The cluster of each row, if the rows of a cluster are not independent. Clusters are
            shuffled whole. If y varies within them they are bootstrapped instead, which holds only
            in large samples.

        Returns
        -------
        self
            The fitted selector.

        Examples
        --------
        >>> from sklearn.datasets import load_linnerud
        >>> from mtest import SelectStepDown
        >>> exercises, body = load_linnerud(return_X_y=True, as_frame=True)
        >>> SelectStepDown(random_state=0).fit(exercises, body).decision_.rejected_names
        ['Situps']
        """
        test = self._test()
        if y is None:
            raise ValueError("SelectStepDown requires y to be passed, but the target y is None.")
        table = read_table(X, self.nan_policy)
        classes = RANK_TESTS.get(self.statistic) if isinstance(self.statistic, str) else None
        design = read_any_target(
            table, y, groups, classes=classes, survival=traits_of(self.statistic).takes_survival
        )
        statistic, resampler = choose_method(self.statistic, design)
        request = DrawRequest(table, design, statistic, int(self.n_resamples), test._seed())
        screening, solution = self._solve(test, request, resampler)
        cautions = _cautions(screening, solution)
        for caution in (*screening.family.cautions, *cautions):
            warn(caution)
        decision = _Once(partial(_decision, test, screening, solution, cautions))
        if self._shared_store(self.random_state) is None:
            decision()  # which lets go of the draws. A search holds them anyway, and never asks.

        self._name_features(table.names, table.named)
        shortlist = screening.shortlist
        self._rejected = shortlist.rejected(solution)
        self.scores_ = read_only(np.where(self._rejected, shortlist.strengths, shortlist.scores))
        self.pvalues_ = read_only(shortlist.pvalues)
        self._decision: Callable[[], Decision] = decision
        return self

    def _test(self) -> StepDown:
        """Check the parameters, and return the procedure whose rules and words the fit follows."""
        self._fewest()
        names = "k", "gamma", "alpha", "n_resamples", "nan_policy", "random_state", "n_jobs"
        test = StepDown(balance=True, **{name: getattr(self, name) for name in names})
        test._check_parameters()
        return test

    def _fewest(self) -> int:
        return check_count(self.min_features_to_select, "min_features_to_select", low=0)

    def _solve(
        self, test: StepDown, request: DrawRequest, resampler: Resampler
    ) -> tuple[Screening, StepDownSolution]:
        """Screen the columns, each time more deeply, until the step-down has all that it needs."""
        store = self._shared_store(self.random_state)
        key = store and key_if_any(request, resampler)
        workers, depth = Workers(self.n_jobs, working_memory()), _FIRST_DEPTH
        while True:
            work = partial(screen, request, resampler, workers, depth)
            if store and key:
                work = partial(store.once, (key, depth), work, lambda own: own.shortlist.n_bytes)
            screening = work()
            k = min(self.k, np.count_nonzero(screening.family.tested))
            rate = ErrorRate.checked(k, self.gamma, self.alpha)
            if solution := screening.shortlist.solve(rate, test.algorithm, test.n_max):
                return screening, solution
            del screening  # before the next one is made
            depth *= _DEEPER

    @property
    def decision_(self) -> Decision:
        """The columns that are shown to be related to y, and the guarantee for them."""
        check_is_fitted(self)
        return self._decision()

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        support = self._rejected.copy()
        if np.count_nonzero(support) < self._fewest():
            support[np.argsort(-self.scores_, kind="stable")[: self._fewest()]] = True  # NaN last
        return support

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"_decision": self._decision()} if "_decision" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_decision" in state:
            self._decision = _Once(lambda: state["_decision"])


class _Once:
    """A decision that is worked out when it is first asked for, and then forgets how."""

    def __init__(self, work: Callable[[], Decision]) -> None:
        self._held: Callable[[], Decision] | Decision = work

    def __call__(self) -> Decision:
        if callable(held := self._held):
            held = self._held = held()
        return held


def _cautions(screening: Screening, solution: StepDownSolution) -> list[str]:
    """Say so if no effect, however large, could have been selected."""
    shortlist, rate = screening.shortlist, solution.rate
    caution = too_few_resamples(shortlist.rule, rate, n_prepivoted=0)
    in_doubt = screening.properties.randomized and not (caution or solution.n_rejected)
    if in_doubt and (strong := shortlist.without_stand_ins()):
        caution = too_few_arrangements(strong, screening.family, shortlist.rule, rate.alpha)
    return [caution] if caution else []


def _decision(
    test: StepDown, screening: Screening, solution: StepDownSolution, cautions: list[str]
) -> Decision:
    family, draws, shortlist = screening.family, screening.properties, screening.shortlist
    test._state = FittedState(family)
    method = replace(test._method(), balance=draws.randomized)
    n_resamples = shortlist.rule.n_resamples
    how = f"{'all ' * draws.complete}{n_resamples:,} resamples, from {draws.description}"
    is_exact = draws.exact and test._is_exact(solution.rate, method)
    condition = f"in {'finite' if is_exact else 'large'} samples if {draws.assumption}"
    report = test._report(method, how, condition, "score", [*cautions, test._lowered_k()])
    report = replace(report, n_resamples=n_resamples).with_safeguards(family.observed, RESAMPLED)
    return Decision(shortlist.settled(solution), report, family.names)
