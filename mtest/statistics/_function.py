"""Any function of the data as the statistic."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtest._arithmetic.dataset import Dataset
from mtest._arithmetic.hypotheses import name_hypotheses
from mtest._arithmetic.standardize import Standardizer
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.foreign import is_dask
from mtest._input.table import Table
from mtest._input.vectors import (
    NullValues,
    hypothesis_names,
    is_shifted,
    one_each,
    real_values,
    refuse_reordered,
)
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.rounding import varies
from mtest._primitives.traits import Traits
from mtest.statistics._base import Statistic
from mtest.statistics._classes import with_classes


class FunctionStatistic(Statistic):
    """Whatever a function of your own estimates, such as medians.

    Your function is called on the data, and then once on each resample. The procedure's ``n_jobs``
    spreads those calls over joblib workers. If the function raises an error or returns NaN in some
    resamples, the fit fails, and says in how many and why. See docs/own-statistic.md.

    Parameters
    ----------
    func : callable
        It is called as ``func(X)``, or as ``func(X, y)`` if `fit` is given y, and returns one
        estimate for each hypothesis. Their number need not be that of the columns. X is a pandas
        DataFrame if you gave one. If `fit` is given ``covariates`` or ``weights``, they are passed
        as keywords. So is ``groups``, if the function has a parameter of that name.
    se : callable or True, optional
        A function that is called like ``func``, and returns the standard errors. Or True, if
        ``func`` itself returns the pair ``(estimates, errors)``, which saves fitting a model twice.
        Without ``se``, each estimate is divided by its spread over the resamples, and the test
        rejects too often in small samples.

        With clusters or a block bootstrap, the function that gives the errors must take ``groups``
        and allow for them. It receives the clusters, or consecutive batches of the time series.
    names : sequence, optional
        The names of the hypotheses. By default they are the index of a Series that ``func``
        returns, or else the names of the columns, if there are as many columns as estimates.
    null : float, array-like or mapping, default=0.0
        The value under the null hypothesis: one for all estimates, or one for each.
    rate : callable, optional
        ``rate(n)`` says how fast the estimate's error shrinks with the sample size: like 1 /
        rate(n). The default is the square root, which is right for most estimators. It matters only
        for `Subsampling` without ``se``, and for ``studentize=False``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_iris
    >>> from mtest import StepDown
    >>> from mtest.statistics import FunctionStatistic
    >>> def sepal_correlations(X):
    ...     return np.corrcoef(X.T)[0, 1:]
    >>> statistic = FunctionStatistic(sepal_correlations, names=["sw", "pl", "pw"])
    >>> test = StepDown(statistic=statistic, random_state=0).fit(load_iris().data[:50])
    >>> test.decision_.rejected_names
    ['sw', 'pw']
    """

    def __init__(
        self,
        func: Callable[..., Any],
        *,
        se: Callable[..., Any] | bool | None = None,
        names: Sequence | None = None,
        null: NullValues = 0.0,
        rate: Callable[[float], float] | None = None,
    ) -> None:
        self.func = func
        self.se = se
        self.names = names
        self.null = null
        self.rate = rate

    @property
    def _traits(self) -> Traits:
        return Traits(
            refuses={Action.MULTIPLIERS: "a function has no residuals to multiply"},
            needs="and each estimate depends on its own column alone. One that draws on other "
            "columns, as a cluster's mass does, is covered only if no column has an effect",
            in_tiles=False,
        )

    @property
    def _source_of_errors(self) -> str:
        """The parameter whose function returns the standard errors, if there are any."""
        return "se" if callable(self.se) else "func"

    def _refusal(self, action: Action, design: Design) -> str | None:
        if action is Action.SIGNS and is_shifted(self.null):
            return "signs are flipped about zero, so subtract the null value from X instead"
        source = self._source_of_errors
        if action is Action.SERIES and self.se and not _takes(getattr(self, source), "groups"):
            other = "leave it out" if source == "se" else "return no errors and leave se out"
            return f"{source} must allow for the dependence: give it a groups argument, or {other}"
        return super()._refusal(action, design)

    def _bind(self, design: Design, table: Table) -> Design:
        if not callable(self.func):
            raise TypeError(f"func must be callable; got {self.func!r}.")
        if self.rate is not None and not callable(self.rate):
            raise TypeError(f"rate must be callable; got {self.rate!r}.")
        if not (callable(self.se) or isinstance(self.se, bool | np.bool_ | None)):
            raise TypeError(
                f"se must be callable, or True if func returns the errors too; got {self.se!r}."
            )
        if is_dask(table.values):
            raise ValueError(
                "FunctionStatistic needs all columns at once, so X cannot be a Dask array. Pass "
                "a NumPy array under joblib.parallel_config(backend='dask')."
            )
        self._needs_rows(design, 2)
        # Each of the user's functions, with an argument of fit that it must take if that is given.
        needed = [("func", "covariates"), ("func", "weights")]
        if self.se:
            source = self._source_of_errors
            needed += [(source, "covariates"), (source, "weights"), (source, "groups")]
        for name, argument in needed:
            if getattr(design, argument) is not None and not _takes(getattr(self, name), argument):
                raise ValueError(f"fit was given {argument}, but {name} does not take them.")
        if design.target is not None and design.target.holds_classes:
            return with_classes(design, design.target)
        return design

    def _estimand(self, design: Design) -> Estimand:
        return Estimand(f"the estimates of {getattr(self.func, '__name__', 'a function')}")

    def _observe(self, table: Table, design: Design) -> Family:
        data = Dataset.observed(table, design)
        standardizer = self._standardizer(table, data, design, NullRule())
        if self.se:
            observed = standardizer.finish(np.empty(0))
        else:
            # With no standard errors and no draws, there is nothing to divide by.
            effects = standardizer.effects
            observed = ObservedStatistics(effects, effects=effects[None])
        return self._family(standardizer.outcomes, observed, design)

    def _standardizer(
        self, table: Table, data: Dataset, design: Design, rule: NullRule
    ) -> Standardizer:
        results = [self._evaluate(part) for part in data.parts()]
        first_returned, _ = results[0]
        by_subgroup = [values for _, values in results]
        outcomes = self._hypothesis_names(first_returned, table)
        if any(values.shape[1] != len(outcomes) for values in by_subgroup):
            raise ValueError("func must return as many numbers for each subgroup of by.")
        stacked = _by_outcome(by_subgroup)
        estimates = stacked[0]
        errors = stacked[1] if len(stacked) > 1 else None
        if outcomes is table.names:
            # On a constant column a function can return rounding noise over rounding noise.
            estimates[~_varies_by_subgroup(table, design).ravel()] = np.nan
        null = one_each(self.null, "null", outcomes).repeat(design.per_outcome)
        rates = self._rate_at(design.n_rows), self._rate_at(design.n_rows * rule.fraction)
        names, _ = name_hypotheses(outcomes, design)
        return Standardizer(names, estimates, errors, null, rule, rates, outcomes)

    def _on_dataset(self, dataset: Dataset, design: Design, count: int) -> Array:
        """Return the `count` estimates, stacked on their standard errors if there are any."""
        n_outcomes = count // design.per_outcome
        return _by_outcome([self._evaluate(part, n_outcomes)[1] for part in dataset.parts()])

    def _rate_at(self, n_rows: float) -> float:
        rate = float((self.rate or np.sqrt)(n_rows))
        if not 0 < rate < np.inf:
            raise ValueError(f"rate must be positive and finite; rate({n_rows:g}) gave {rate}.")
        return rate

    def _call(self, function: Callable[..., Any], data: Dataset) -> Any:
        keywords = {name: value.copy() for name, value in data.keywords.items()}
        if "groups" in keywords and not _takes(function, "groups"):
            del keywords["groups"]
        return function(*data.arguments(), **keywords)

    def _evaluate(self, data: Dataset, count: int | None = None) -> tuple[Any, Array]:
        """Return the estimates as `func` gave them, and stacked on their standard errors.

        The stack is (2, count), or (1, count) if there are no errors.
        """
        returned = self._call(self.func, data)
        results = [("func", returned)]
        if callable(self.se):
            results.append(("se", self._call(self.se, data)))
        elif self.se:
            returned, errors = _as_pair(returned)
            results = [("func", returned), ("func, in its errors,", errors)]
        rows = []
        for name, result in results:
            row = np.atleast_1d(real_values(result, f"What {name} returns"))
            if count is None:
                count = row.size
            if row.shape != (count,) or not count:
                is_pair = not self.se and isinstance(result, tuple) and len(result) == 2
                hint = " If it returns (estimates, errors), set se=True." if is_pair else ""
                raise ValueError(
                    f"{name} must always return one number for each hypothesis; expected shape "
                    f"({count},), got {row.shape}.{hint}"
                )
            rows.append(row)
        return returned, np.array(rows, dtype=float)

    def _hypothesis_names(self, returned: Any, table: Table) -> Array:
        count = np.size(returned)
        if self.names is not None:
            return hypothesis_names(self.names, count)
        if isinstance(returned, pd.Series):
            return hypothesis_names(returned.index, count)
        if count == len(table.names):
            return table.names
        return hypothesis_names([f"h{position}" for position in range(count)], count)


def _as_pair(returned: Any) -> tuple[Any, Any]:
    # An array or a list of two is far more likely to hold two estimates.
    if not isinstance(returned, tuple) or len(returned) != 2:
        size = f" of {len(returned)}" if isinstance(returned, tuple) else ""
        raise ValueError(
            "With se=True, func must return the tuple (estimates, errors); got "
            f"{type(returned).__name__}{size}."
        )
    estimates, errors = returned
    if isinstance(estimates, pd.Series) and isinstance(errors, pd.Series):
        refuse_reordered(errors.index, estimates.index, "func's Series of errors", "its estimates")
    return estimates, errors


def _varies_by_subgroup(table: Table, design: Design) -> Array:
    """Return whether each column varies in each subgroup, as (columns, subgroups)."""
    subgroups = [slice(None)] if design.subgroups is None else design.subgroups.indicators

    def of_block(block: Array) -> Array:
        return np.transpose([varies(block[rows]) for rows in subgroups])

    return table.reduce_columns(of_block)


def _by_outcome(subgroups: list[Array]) -> Array:
    """Join the subgroups' (1 or 2, outcomes) stacks, so that each outcome's lie side by side."""
    return np.stack(subgroups, axis=-1).reshape(len(subgroups[0]), -1)


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # a built-in with no signature
        return False
    kinds = {parameter.kind for parameter in parameters.values()}
    return keyword in parameters or inspect.Parameter.VAR_KEYWORD in kinds
