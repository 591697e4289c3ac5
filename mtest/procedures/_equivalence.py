"""Equivalence, put as an ordinary one-sided question that every algorithm can answer.

A hypothesis says that the true value is at most `low` or at least `high`. With T(v) as the signed
statistic against the value v, the two one-sided tests have the statistics

    T_low = T(low),    T_high = -T(high),    and the hypothesis' score is the smaller one.

The draws T* imitate T(truth). So if the truth is on the low margin, T_low varies as T* does, and on
the high margin T_high varies as -T*. A truth cannot be on both, so each hypothesis needs only one
tail. It takes that of its weaker test, the one with the larger resampled p-value:

    draws = T* - (T_low - score)    or    -T* - (T_high - score).

The shift is 0 unless the draws are so skewed that the larger statistic is the weaker evidence. It
makes the hypothesis' own p-value the larger of the two tests' in that case too.

In large samples every true hypothesis takes the tail of its own margin, so the joint draws have the
right signs for any mix of margins and any correlation. In a small one, an estimate that takes the
wrong tail has crossed the middle of its range. It has then either passed the critical value, which
is the event that alpha already pays for, or its margins are too narrow for it to be rejected there.

Statistics are (s,), draws are (B, s), and what belongs to the two margins is (2, s).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtest._common.messages import listing, warn
from mtest._common.typing import Array
from mtest._engine.cache import Cache
from mtest._engine.resamples import as_resamples
from mtest._input.margins import Margins
from mtest._input.sides import Sides, signs_of
from mtest._primitives.family import Family, ObservedStatistics
from mtest._results.tables import statistics_against
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import MarginTests
from mtest.control._matrix import Matrix
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method
from mtest.procedures._rescaling import Rescaled
from mtest.procedures._wild_draws import Evened

#: Below this, a statistic has too few digits to be divided by.
_TINY = 1e-6
#: A statistic from which some procedure may well reject.
_NOTABLE = 1.5
_TAIL = [("sign", float), ("shift", float)]


class Posed(NamedTuple):
    """A fit as the algorithms are to see it. Without margins, that is the fit itself."""

    state: FittedState
    sides: Sides
    #: (2, s), on the scale of the stored estimates. NaN for a hypothesis with the ordinary test.
    limits: Array | None = None
    #: (2, s): T_low and T_high.
    tests: Array | None = None
    #: The warning about the data that only these margins call for.
    caution: str | None = None

    def evidence_for(self, fit: FittedState, method: Method, n_jobs: int | None) -> Rescaled:
        """Return the evidence under a method's flags, from the draws of the `fit` it came from."""
        if self.tests is None:
            return fit.evidence_for(method, self.sides, n_jobs)
        # A steady statistic stands in for a correlation against its null value alone.
        evens = fit.family.observed.record.steady is None
        evened = fit.evened_for(method, n_jobs) if evens else None
        drawn = self.state
        if evened is not None or drawn.resamples is None:
            key = "drawn", evened is None
            drawn = self.state.memo.once(key, lambda: self.with_draws(fit, evened, n_jobs))
        method = replace(method, balance=method.always_balances)
        return drawn.evidence_for(method, self.sides, n_jobs)._replace(evened=evened)

    def with_draws(
        self, fit: FittedState, evened: Evened | None, n_jobs: int | None
    ) -> FittedState:
        """Add the draws of each hypothesis' weaker test, on the common scale if there is one."""
        if not fit.cache.properties.centred:
            raise ValueError(
                "equivalence needs resamples that imitate estimate minus truth, wherever the truth "
                f"is. Those from {fit.cache.properties.description} imitate only the null value. "
                "Use a bootstrap, which is the default, or Subsampling(center=True)."
            )
        family, tests, matrix = self.state.family, np.asarray(self.tests), fit.matrix(n_jobs)
        ordinary = family.observed.statistics
        if evened is not None:
            ordinary, matrix, scales = evened
            tests = tests * np.where(tests > 0, scales, scales[::-1])
        scores = np.where(np.isnan(tests[0]), ordinary, tests.min(axis=0))
        values = matrix.transform_columns(_in_tail, matrix.values.dtype, _tails(tests, matrix))
        family = replace(family, observed=replace(family.observed, statistics=scores))
        return FittedState(family, as_resamples(Cache(family, values.values, fit.cache.properties)))


def posed(fit: FittedState, sides: Sides, margins: Margins | None, n_jobs: int | None) -> Posed:
    if margins is None:
        return Posed(fit, sides)
    return fit.memo.once((margins, sides), lambda: _against(margins, fit, sides, n_jobs))


def _against(margins: Margins, fit: FittedState, sides: Sides, n_jobs: int | None) -> Posed:
    family = fit.family
    limits = _limits(margins, family)
    has_margins = ~np.isnan(limits[0])
    if (faulty := has_margins & (signs_of(sides) != 0)).any():
        raise ValueError(
            "equivalence tests both margins, so it cannot honour a one-sided alternative for "
            f"{listing(family.names[faulty])}. Make that 'two-sided'. To test one margin alone, "
            "leave the other open, as in equivalence=(-numpy.inf, 3)."
        )
    tests = np.array(
        [statistics_against(family, limits[0]), -statistics_against(family, limits[1])]
    )
    # Columns that are the same say nothing of how far they could differ.
    tests = np.where(family.tied | np.isnan(tests), 0.0, tests)
    tests = np.where(has_margins & family.tested, tests, np.nan)
    tests, observed = _guarded(tests, family)
    family = replace(family, observed=observed)
    each = np.where(has_margins, "greater", sides).tolist()
    result = Posed(
        FittedState(family), "greater" if has_margins.all() else tuple(each), limits, tests
    )
    if caution := _on_unseen_amounts(family, tests):
        warn(caution)
        result = result._replace(caution=caution)
    if observed.pivots is None:  # so that even Holm's p-values come from the draws
        return result._replace(state=result.with_draws(fit, None, n_jobs))
    return result


def _guarded(tests: Array, family: Family) -> tuple[Array, ObservedStatistics]:
    """Hand both tests to the safeguards, and describe each hypothesis by the weaker one."""
    observed, record = family.observed, family.observed.record
    if record.unguarded is not None:  # those are statistics against the null values
        record = replace(record, unguarded=np.where(np.isnan(tests), record.unguarded, np.nan))
    pivots = tests if observed.pivots is None else tests * pivots_per_statistic(observed)
    both = MarginTests(replace(observed, record=record), tests, pivots, family.estimand.studentized)
    both.observed = both.weaker()
    with np.errstate(all="ignore"):
        guarded(both)
    return both.statistics, both.observed


def _on_unseen_amounts(family: Family, tests: Array) -> str | None:
    """Warn of evidence that rests on the absence of large events, where few were seen at all."""
    if (varied := family.observed.record.varied_amounts) is None:
        return None
    fragile = (varied & np.isfinite(tests)).any(axis=0) & (tests.min(axis=0) > _NOTABLE)
    if not fragile.any():
        return None
    return (
        f"The equivalence of {listing(family.names[fragile])} rests on a few events of varying "
        "size. One large event, which the sample may have missed by chance, could take the effect "
        "beyond a margin. No method is reliable for such a mean without more events. Test the "
        "share of rows that have an event instead."
    )


def _limits(margins: Margins, family: Family) -> Array:
    """Return the margins on the scale of the stored estimates, or say why they cannot be tested."""
    observed, names = family.observed, family.names
    if observed.divisors is None or observed.estimates is None:
        raise ValueError(
            "equivalence needs estimates with standard errors. An F statistic and ranks lack them, "
            "and precomputed draws need Resamples.from_estimates. Compare means, as in "
            "statistic=MeanDifference(contrasts='pairwise'), or use Estimates.from_models."
        )
    nulls = np.where(family.tested, np.nan_to_num(observed.null_values), 0.0)
    ratios = np.zeros(len(names), dtype=bool) if observed.ratios is None else observed.ratios
    low, high = limits = margins.around(nulls, ratios, names, bool(family.levels))
    misplaced = (low >= nulls) | (high <= nulls)
    advice = "If they are meant to lie around another value, give that value as null=."
    if observed.lifts is not None:
        misplaced |= (observed.lifts[2] > 0) & (low < -1) & np.isfinite(low)
        advice = "A lift is a ratio minus 1, so write the ratios 0.8 to 1.25 as (-0.2, 0.25)."
    if (misplaced := misplaced & family.tested).any():
        first = misplaced.argmax()
        ends, null = observed.shown(limits)[:, first], observed.shown(nulls)[first]
        raise ValueError(
            f"The margins of {listing(names[misplaced])} must be possible values on either side of "
            f"the null value, {null:g}; got {ends[0]:g} and {ends[1]:g}. {advice}"
        )
    if not family.estimand.studentized and (faulty := observed.thin & ~np.isnan(low)).any():
        raise ValueError(
            f"The standard error of {listing(names[faulty])} changes with the value that is "
            "tested, as with rare events. equivalence allows for that only with studentize=True."
        )
    return limits


def unknown_errors(family: Family) -> Array:
    """Return the t tests whose errors change with the value, in a way that the fit did not keep."""
    observed = family.observed
    if observed.record.thin_pivots is None:
        return np.zeros(len(family.names), dtype=bool)
    return observed.record.thin_pivots & ~(observed.thin & family.estimand.studentized)


def refuse_unknown_errors(question: Posed) -> None:
    """Refuse parametric tests whose errors are known only at the null value."""
    if question.limits is None:
        return
    family = question.state.family
    if (faulty := unknown_errors(family) & ~np.isnan(question.limits[0])).any():
        raise ValueError(
            f"The standard error of {listing(family.names[faulty])} changes with the value that is "
            "tested, and these Resamples do not say how. For equivalence, fit GeneralizedHolm on "
            "the data."
        )


def pivots_per_statistic(observed: ObservedStatistics) -> Array:
    """Return what turns a statistic into a t: 1, unless it is not studentized or t was lowered."""
    statistics = observed.statistics
    divisors = observed.divisors if observed.lifts is None else observed.lifts[1]
    with np.errstate(all="ignore"):
        seen, implied = observed.pivots / statistics, np.asarray(divisors) / observed.errors
    ratios = np.where(np.isfinite(seen) & (abs(statistics) > _TINY), seen, implied)
    return np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1.0)


def _tails(tests: Array, matrix: Matrix) -> Array:
    """Return the sign and the shift that make the draws of each hypothesis' weaker test."""
    above, below = matrix.reduce_columns(_count_beyond, *tests).T
    takes_high = np.where(above == below, tests[1] < tests[0], below > above)
    tails = np.zeros(len(above), dtype=_TAIL)
    tails["sign"] = np.where(takes_high, -1, 1)
    with np.errstate(invalid="ignore"):
        shifts = np.where(takes_high, tests[1], tests[0]) - tests.min(axis=0)
    tails["shift"] = np.where(np.isfinite(shifts), shifts, 0.0)
    return tails


def _count_beyond(draws: Array, t_low: Array, t_high: Array) -> Array:
    """Count, as (columns, 2), the draws against each test. An open margin has none."""
    counts = [(draws >= t_low).sum(axis=0), (-draws >= t_high).sum(axis=0)]
    return np.where(np.isposinf([t_low, t_high]), 0, counts).T


def _in_tail(draws: Array, tails: Array) -> Array:
    return draws * tails["sign"] - tails["shift"]
