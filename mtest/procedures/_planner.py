"""Power and sample size, with the fit as the pilot."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from itertools import product
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import check_count, check_flag, check_option, check_proportion
from mtest._common.messages import warn
from mtest._common.typing import Array
from mtest._input.sides import signs_of
from mtest._input.vectors import NullValues
from mtest._planning import cautions
from mtest._planning.allocation import allocated, reallocated
from mtest._planning.curve import GOALS, LARGEST_N, PowerCurve
from mtest._planning.detectable import as_series, equally_clear, smallest_effects
from mtest._planning.effects import Effects, read_effects
from mtest._planning.pilot import Pilot
from mtest._planning.plan import Effort, Simulated, power_curve
from mtest._planning.studies import Dependence, Studies
from mtest.control._rates import ErrorRate
from mtest.procedures._method import Method
from mtest.procedures._pilot import dependence_of, draws_of, pilot_of
from mtest.procedures._tabulator import Tabulator, axis_of

_HIGHEST_POWER = 0.99


class _Question(NamedTuple):
    pilot: Pilot
    effects: Effects
    signs: Array
    rates: list[ErrorRate]


class Planner(Tabulator):
    """Runs its procedure's rule on simulated studies."""

    #: Whether the p-values come from a t distribution, and not from draws.
    _is_parametric: ClassVar[bool] = False

    @abstractmethod
    def _reject_in(self, simulated: Simulated, rate: ErrorRate, method: Method) -> Array:
        """Return whether each study rejects each of the hypotheses that have an effect."""

    @abstractmethod
    def _effort(self, size: int, rate: ErrorRate) -> Effort:
        """Say how much to simulate for a family of this size."""

    @abstractmethod
    def _cautions_at(self, pilot: Pilot, n: int) -> list[str | None]:
        """Say where the plan for n units is no guide to this procedure."""

    def power(
        self,
        effects: NullValues,
        n: ArrayLike,
        *,
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        pilot_n: int | None = None,
        allocation: Mapping[Any, float] | None = None,
        each: bool = False,
    ) -> pd.DataFrame:
        """Give the chance that a new study of size n finds the effects that you expect.

        This fit serves as the pilot study. New studies are simulated with its standard errors and
        correlations, and are analysed with the procedure's own settings. The effects that the pilot
        estimated play no part. See docs/planning.md.

        Parameters
        ----------
        effects : float, array-like of shape (n_hypotheses,) or mapping of names
            The true values that you assume, in the units of ``summary()["estimate"]``. Give one
            number for all hypotheses, one for each, or a mapping or Series by name. There an
            outcome's name stands for all its hypotheses, and those that you do not name have no
            effect.
        n : int or sequence of int
            The size of the whole study, in rows, or in clusters if the pilot has any. Its arms and
            subgroups have the same shares as in the pilot, unless you give ``allocation``.
        k, gamma, alpha : number or sequence, optional
            The error rates to plan for, as in `decide_grid`.
        pilot_n : int, optional
            The size of the pilot. Give it if the fit cannot know it, as with `Estimates` that were
            made from standard errors alone.
        allocation : mapping, optional
            The relative size of each arm in the new study, such as ``{"placebo": 1, "drug": 2}``.
        each : bool, default=False
            Give the power for each effect, in place of that for all of them together.

        Returns
        -------
        DataFrame
            A row for each ``k``, ``gamma``, ``alpha`` and ``n``. The column ``any`` is the chance
            of finding at least one of the effects, ``all`` is the chance of finding every one, and
            ``average`` is the average share that is found. With ``each=True``, every
            ``hypothesis`` that has an ``effect`` gets such rows. Its ``power`` is the chance that
            the procedure finds it, and ``unadjusted_power`` the chance if it were tested alone.

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import StepDown
        >>> X, y = np.random.default_rng(0).normal(size=(80, 5)), np.arange(80) % 2
        >>> pilot = StepDown(random_state=0).fit(X, y)
        >>> pilot.power({"x0": 0.5, "x1": 0.4}, n=[100, 300])[["n", "any", "all"]].round(1)
             n  any  all
        0  100  0.7  0.2
        1  300  1.0  0.8
        """
        question = self._ask(partial(read_effects, effects), k, gamma, alpha, pilot_n, allocation)
        fewest = question.pilot.fewest_units
        sizes = [check_count(size, "n", fewest, LARGEST_N) for size in axis_of(n, "n")]
        rows = [
            _settings(rate) | {"n": size} | powers
            for rate, curve in self._curves(question, each=check_flag(each, "each"))
            for size in sizes
            for powers in _powers(curve.at(size), question)
        ]
        self._warn(question, min(sizes))
        table = pd.DataFrame(rows)
        table.attrs["unit"] = question.pilot.unit_name
        return table

    def sample_size(
        self,
        effects: NullValues,
        *,
        power: float = 0.8,
        goal: str = "any",
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        pilot_n: int | None = None,
        allocation: Mapping[Any, float] | None = None,
    ) -> int | pd.DataFrame:
        """Give the smallest size at which a new study has enough power.

        This fit serves as the pilot study, as in `power`. The size is that of the whole study, in
        rows, or in clusters if the pilot has any. See docs/planning.md.

        Parameters
        ----------
        effects : float, array-like of shape (n_hypotheses,) or mapping of names
            The true values that you assume, as in `power`.
        power : float, default=0.8
            The power to reach, up to 0.99.
        goal : {"any", "all", "average"}, default="any"
            What power means: the chance of finding at least one of the effects, the chance of
            finding every one, or the average share that is found.
        k, gamma, alpha, pilot_n, allocation : optional
            As in `power`.

        Returns
        -------
        int or DataFrame
            The size. If k, gamma or alpha is a sequence, you get a table with a row for each
            combination. It holds the size ``n``, and the three kinds of power at that size.

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import StepDown
        >>> X, y = np.random.default_rng(0).normal(size=(80, 5)), np.arange(80) % 2
        >>> pilot = StepDown(random_state=0).fit(X, y)
        >>> round(pilot.sample_size({"x0": 0.5, "x1": 0.4}, goal="all"), -2)
        300
        >>> pilot.sample_size({"x0": 0.25}, k=[1, 2])["n"].round(-2).tolist()
        [500, 300]
        """
        power = _checked_target(power, goal)
        question = self._ask(partial(read_effects, effects), k, gamma, alpha, pilot_n, allocation)
        if goal == "all" and (words := self._about_the_sides(question)):
            raise ValueError(f"{words} So goal='all' is out of reach: take them out of effects.")
        rows = []
        for rate, curve in self._curves(question):
            if (n := curve.smallest_n(goal, power)) is None:
                raise ValueError(
                    f"No n up to {LARGEST_N:,} reaches power={power:g} for goal={goal!r}: the most "
                    f"is {curve.at(LARGEST_N)[GOALS.index(goal)]:.2f}. Check that the effects are "
                    "in the units of the estimates, and leave out those that are next to nothing."
                )
            n = max(n, question.pilot.fewest_units)
            rows.append(_settings(rate) | {"n": n} | dict(zip(GOALS, curve.at(n), strict=True)))
        table = pd.DataFrame(rows)
        self._warn(question, smallest := int(table["n"].min()))
        return table if any(map(np.iterable, (k, gamma, alpha))) else smallest

    def detectable_effect(
        self,
        n: int,
        *,
        power: float = 0.8,
        goal: str = "any",
        effects: NullValues | None = None,
        k: int | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        pilot_n: int | None = None,
        allocation: Mapping[Any, float] | None = None,
    ) -> pd.Series:
        """Give the smallest effects that a new study of size n finds with enough power.

        This is the inverse of `sample_size`: given these effects and the same settings, that
        returns about n. See docs/planning.md.

        Parameters
        ----------
        n : int
            The size of the whole study, as in `power`.
        power, goal : optional
            As in `sample_size`. With several effects, the default asks only that one of them is
            found. For a chance of 80% for a typical one, set ``goal="average"``.
        effects : float, array-like of shape (n_hypotheses,) or mapping of names, optional
            Which hypotheses have effects, in which directions and in what proportions, written as
            in `power`. Their distances from the null values are all scaled by one factor. So
            ``{"pain": -1}`` asks for the smallest fall in pain. By default every hypothesis has an
            effect of the same number of standard errors: a rise, or a fall under "less".
        k, gamma, alpha : number, optional
            The error rate, as in `decide`.
        pilot_n, allocation : optional
            As in `power`.

        Returns
        -------
        Series
            The true value of each hypothesis that has an effect, in the units of its estimate.

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import StepDown
        >>> X, y = np.random.default_rng(0).normal(size=(80, 5)), np.arange(80) % 2
        >>> pilot = StepDown(random_state=0).fit(X, y)
        >>> pilot.detectable_effect(500, effects={"x0": -1}).round(2).to_dict()
        {'x0': -0.25}
        """
        power = _checked_target(power, goal)
        if any(map(np.iterable, (k, gamma, alpha))):
            raise ValueError("detectable_effect takes one number each for k, gamma and alpha.")
        pattern = equally_clear if effects is None else partial(read_effects, effects)
        question = self._ask(pattern, k, gamma, alpha, pilot_n, allocation)
        pilot, signs, (rate,) = question.pilot, question.signs, question.rates
        n = check_count(n, "n", pilot.fewest_units, LARGEST_N)
        studies = Studies(self._dependence(pilot), *self._effort(len(signs), rate))
        reject = partial(self._reject_in, rate=rate, method=self._method())

        def is_enough(tried: Effects) -> bool:
            curve = power_curve(pilot, tried, signs, studies, reject)
            return bool(curve.at(n)[GOALS.index(goal)] >= power)

        if (found := smallest_effects(question.effects, pilot, signs, n, is_enough)) is None:
            raise ValueError(
                f"No possible effects of this kind reach power={power:g} for goal={goal!r} at "
                f"n={n:,}. Raise n, or name other hypotheses or directions in effects."
            )
        self._warn(question._replace(effects=found), n)
        return as_series(found, pilot)

    def _ask(
        self,
        read: Callable[[Pilot, Array], Effects],
        k: object,
        gamma: object,
        alpha: object,
        pilot_n: int | None,
        allocation: object,
    ) -> _Question:
        self._refuse_margins(
            "A plan",
            "Plan for the nearer margin alone, with null= and a one-sided alternative. If one "
            "outcome's true effect is midway between its margins, ask for a power of 0.9 to get "
            "0.8.",
        )
        pilot = allocated(pilot_of(self._fitted(), pilot_n, self._is_parametric), allocation)
        grid = product(axis_of(k, "k"), axis_of(gamma, "gamma"), axis_of(alpha, "alpha"))
        rates, tested = [self._rate(*point) for point in grid], pilot.family.tested
        signs = np.broadcast_to(signs_of(self._sides()), len(tested))[tested].astype(np.int8)
        return _Question(pilot, read(pilot, signs), signs, rates)

    def _dependence(self, pilot: Pilot) -> Dependence:
        return reallocated(dependence_of(self._state), pilot)

    def _curves(
        self, question: _Question, each: bool = False
    ) -> Iterator[tuple[ErrorRate, PowerCurve]]:
        pilot, effects, signs, rates = question
        efforts = [self._effort(len(signs), rate) for rate in rates]
        studies = cache(partial(Studies, self._dependence(pilot)))
        for rate, effort in zip(rates, efforts, strict=True):
            reject = partial(self._reject_in, rate=rate, method=self._method())
            alone = rate.alpha if each else None
            yield rate, power_curve(pilot, effects, signs, studies(*effort), reject, alone)

    def _about_the_sides(self, question: _Question) -> str | None:
        if self._method().drop_inferior:  # which is meant for effects on the wrong side
            return None
        return cautions.about_the_sides(question.pilot, question.effects)

    def _warn(self, question: _Question, n: int) -> None:
        found = cautions.about_the_pilot(question.pilot, question.effects, draws_of(self._state))
        found += filter(None, [cautions.about_few_events(question.pilot, question.effects, n)])
        if words := self._about_the_sides(question):
            found.append(f"{words} The plan counts only the other effects.")
        for caution in filter(None, [*found, *self._cautions_at(question.pilot, n)]):
            warn(caution)


def _checked_target(power: float, goal: str) -> float:
    check_option(goal, "goal", GOALS)
    # A power of 1 means certainty, and not 1%.
    certain = isinstance(power, Real) and power == 1
    power = power if certain else check_proportion(power, "power", allow_zero=False)
    if power > _HIGHEST_POWER:
        raise ValueError(
            f"power must be at most {_HIGHEST_POWER}, since a simulated plan cannot resolve "
            f"rarer failures; got {power}."
        )
    return power


def _powers(chances: Array, question: _Question) -> list[dict[str, Any]]:
    """Return the row of the goals or, if the chances go on after those, a row for each effect."""
    if len(chances) == len(GOALS):
        return [dict(zip(GOALS, chances, strict=True))]
    pilot, effects = question.pilot, question.effects
    names, values = (
        pilot.names[effects.wanted],
        pilot.observed.shown(effects.values)[effects.wanted],
    )
    rows = zip(names, values, *chances[len(GOALS) :].reshape(2, -1), strict=True)
    columns = "hypothesis", "effect", "power", "unadjusted_power"
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _settings(rate: ErrorRate) -> dict[str, float]:
    return {"k": rate.k, "gamma": rate.gamma, "alpha": rate.alpha}
