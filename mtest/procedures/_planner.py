"""Power and sample size, with the fit as the pilot."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import check_count, check_option, check_proportion
from mtest._common.messages import warn
from mtest._common.typing import Array
from mtest._input.sides import signs_of
from mtest._input.vectors import NullValues
from mtest._planning import cautions
from mtest._planning.curve import GOALS, LARGEST_N, PowerCurve
from mtest._planning.effects import Effects, read_effects
from mtest._planning.pilot import Pilot
from mtest._planning.plan import Effort, Simulated, power_curve
from mtest._planning.studies import Studies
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
            subgroups have the same shares as in the pilot.
        k, gamma, alpha : number or sequence, optional
            The error rates to plan for, as in `decide_grid`.
        pilot_n : int, optional
            The size of the pilot. Give it if the fit cannot know it, as with `Estimates` that were
            made from standard errors alone.

        Returns
        -------
        DataFrame
            A row for each ``k``, ``gamma``, ``alpha`` and ``n``. The column ``any`` is the chance
            of finding at least one of the effects, ``all`` is the chance of finding every one, and
            ``average`` is the average share that is found.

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
        question = self._ask(effects, k, gamma, alpha, pilot_n)
        fewest = question.pilot.fewest_units
        sizes = [check_count(size, "n", fewest, LARGEST_N) for size in axis_of(n, "n")]
        rows = [
            _settings(rate) | {"n": size} | dict(zip(GOALS, curve.at(size), strict=True))
            for rate, curve in self._curves(question)
            for size in sizes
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
        k, gamma, alpha, pilot_n : optional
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
        check_option(goal, "goal", GOALS)
        # A power of 1 means certainty, and not 1%.
        certain = isinstance(power, Real) and power == 1
        power = power if certain else check_proportion(power, "power", allow_zero=False)
        if power > _HIGHEST_POWER:
            raise ValueError(
                f"power must be at most {_HIGHEST_POWER}, since a simulated plan cannot resolve "
                f"rarer failures; got {power}."
            )
        question = self._ask(effects, k, gamma, alpha, pilot_n)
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

    def _ask(
        self, effects: NullValues, k: object, gamma: object, alpha: object, pilot_n: int | None
    ) -> _Question:
        self._refuse_margins(
            "A plan",
            "Plan for the nearer margin alone, with null= and a one-sided alternative. If the true "
            "effect is midway between the margins, ask there for a power of 0.9 to get 0.8.",
        )
        pilot = pilot_of(self._fitted(), pilot_n, self._is_parametric)
        grid = product(axis_of(k, "k"), axis_of(gamma, "gamma"), axis_of(alpha, "alpha"))
        rates, tested = [self._rate(*point) for point in grid], pilot.family.tested
        signs = np.broadcast_to(signs_of(self._sides()), len(tested))[tested].astype(np.int8)
        return _Question(pilot, read_effects(effects, pilot, signs), signs, rates)

    def _curves(self, question: _Question) -> Iterator[tuple[ErrorRate, PowerCurve]]:
        pilot, effects, signs, rates = question
        efforts = [self._effort(len(signs), rate) for rate in rates]
        studies = cache(partial(Studies, dependence_of(self._state)))
        for rate, effort in zip(rates, efforts, strict=True):
            reject = partial(self._reject_in, rate=rate, method=self._method())
            yield rate, power_curve(pilot, effects, signs, studies(*effort), reject)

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


def _settings(rate: ErrorRate) -> dict[str, float]:
    return {"k": rate.k, "gamma": rate.gamma, "alpha": rate.alpha}
