"""Sizes that could never finish are refused before anything large is made."""

import logging
import threading
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, peak_memory

from mtest import GeneralizedHolm, StepDown, Studentizer
from mtest._engine import fill, tiling
from mtest._input import limits, ratio_covariates
from mtest._resources import machine, pace, storage
from mtest.resampling import Gaussian
from mtest.statistics import FunctionStatistic, Mean, MeanDifference, Ranks, Ratio, Regression


def cycle(count):
    return lambda n: np.arange(n) % count


def measured(n):
    return np.random.default_rng(1).normal(size=n)


def factors(*counts):
    def make(n):
        codes = np.random.default_rng(1).integers(counts, size=(n, len(counts)))
        return pd.DataFrame(codes, columns=["firm", "worker"]).astype("category")

    return make


TOO_LARGE = [
    (MeanDifference(contrasts="pairwise"), 4000, {"y": cycle(1000)}, "'pairwise'.*1,000.*control="),
    ("regression", 40_000, {"y": measured, "by": cycle(2000)}, "2,000 subgroups in by.*Merge"),
    ("auto", 100_000, {"by": lambda n: measured(n).round(2)}, "subgroups in by.*qcut"),
    ("auto", 100_000, {"by": lambda n: np.arange(n) % 300 / 100}, "not whole numbers.*qcut"),
    ("anova", 100_000, {"y": measured}, "measurement: use statistic='correlation'"),
    ("anova", 100_000, {"y": cycle(20_000)}, "20,000 classes in y.*Merge"),
    (Ranks(contrasts="rest"), 100_000, {"y": np.arange}, "only one row"),
    (MeanDifference(control=0), 100_000, {"y": cycle(10_000)}, "10,000 classes in y"),
    (Regression(contrasts="pairwise"), 2000, {"y": cycle(100)}, "4,950 contrasts.*control="),
    ("auto", 20_000, {"y": cycle(2), "covariates": factors(3000, 2000)}, "'firm', 'worker'"),
    ("auto", 100_000, {"y": cycle(2), "covariates": factors(3000, 900)}, "terms in the regression"),
    (FunctionStatistic(np.mean), 100_000, {"by": cycle(10_000)}, "10,000 subgroups"),
]


@pytest.mark.parametrize(("statistic", "n", "makers", "message"), TOO_LARGE)
def test_refused_at_once(statistic, n, makers, message):
    X, design = measured(n)[:, None], {name: make(n) for name, make in makers.items()}

    def fit():
        with pytest.raises(ValueError, match=message):
            StepDown(statistic=statistic).fit(X, **design)

    assert peak_memory(fit) < 50e6


def test_the_studentizer_has_the_same_limit():
    with pytest.raises(ValueError, match="20,000 classes"):
        Studentizer().fit(measured(100_000)[:, None], cycle(20_000)(100_000).astype(str))


@ignoring_cautions
def test_many_subgroups_of_few_rows_and_one_large_factor_are_accepted():
    X = measured(6000)[:, None]
    assert len(GeneralizedHolm().fit(X, by=cycle(600)(6000)).summary()) == 600
    test = GeneralizedHolm().fit(X, cycle(2)(6000), covariates=factors(2500, 20)(6000))
    assert np.isfinite(test.statistics_).all()


@ignoring_cautions
def test_ranks_of_many_classes_take_few_resamples_at_once():
    test, y = StepDown(statistic="ranks", n_resamples=99, n_jobs=1), cycle(200)(10_000)
    assert peak_memory(lambda: test.fit(measured(10_000)[:, None], y)) < 200 * 10_000 * 8 * 25


def test_what_the_process_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_left", lambda: 3e8)
    with pytest.raises(MemoryError, match=r"100 subgroups in by.*0\.4 GB.*0\.3 GB"):
        StepDown().fit(measured(100_000)[:, None], by=cycle(100)(100_000))
    with pytest.raises(MemoryError, match="2,475,000 hypotheses"):
        test = GeneralizedHolm(statistic=MeanDifference(contrasts="pairwise"))
        test.fit(np.zeros((200, 500)), cycle(100)(200))


@pytest.mark.parametrize("statistic", [Mean(contrasts="pairwise"), "correlation"])
@pytest.mark.parametrize("procedure", [StepDown, GeneralizedHolm])
def test_too_many_pairs_are_refused_before_they_are_named(procedure, statistic, monkeypatch):
    monkeypatch.setattr(limits, "memory_left", lambda: 3e9)
    X = measured((50, 4000))

    def fit():
        with pytest.raises(MemoryError, match="7,998,000 hypotheses"):
            procedure(statistic=statistic).fit(X)

    assert peak_memory(fit) < 5 * X.nbytes


def test_resamples_with_no_room_are_refused_before_any_statistic(monkeypatch):
    monkeypatch.setattr(storage, "memory_allowance", lambda: 1000)
    monkeypatch.setattr(storage, "addresses_left", lambda: 1000)
    monkeypatch.setattr(fill, "_run", None)
    with pytest.raises(MemoryError, match=r"1,999 resamples of 30 hypotheses.*ulimit -v"):
        StepDown().fit(measured((50, 30)))


@ignoring_cautions
@pytest.mark.parametrize("extra", [(), ("weights",), ("groups",), ("weights", "groups")])
def test_an_adjustment_is_refused_at_about_the_memory_that_it_takes(extra, monkeypatch):
    n, needs = 10_000, []
    given = {"weights": 1 + cycle(3)(n), "groups": np.arange(n) % (n - 2)}
    given = {name: given[name] for name in extra}
    given["covariates"] = pd.DataFrame({"shop": pd.Categorical(np.arange(n) // 2 % 190)})
    test = GeneralizedHolm(statistic=Ratio({"spend": (0, None)}))
    monkeypatch.setattr(ratio_covariates, "refuse_beyond_memory", lambda n, *_: needs.append(n))
    peak = peak_memory(lambda: test.fit(measured((n, 1)), cycle(2)(n), **given))
    assert 0.95 * peak < needs[0] < 1.4 * peak


def test_a_large_adjustment_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(limits, "memory_left", lambda: 3e8)
    n, test = 200_000, StepDown(statistic=Ratio({"spend": (0, None)}))
    shop = pd.DataFrame({"shop": pd.Categorical(np.arange(n) // 2 % 190)})
    with pytest.raises(MemoryError, match=r"'shop' has 189.*0\.6 GB.*Merge rare levels"):
        test.fit(measured((n, 1)), cycle(2)(n), covariates=shop)


def test_a_cap_on_the_address_space_is_a_memory_limit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (12345, 12345))
    assert machine.memory_limit() == 12345


@pytest.mark.parametrize(
    ("reports", "now", "expected"),
    [
        ([(1, 1), (4, 1)], 4, "about 5 more minutes"),
        ([(10, 10), (13, 10)], 20, None),  # a slow start is no slow pace
        ([(1, 1)], 3, None),
        ([], 16, "may take minutes"),
    ],
)
def test_what_a_pace_foretells(reports, now, expected, monkeypatch):
    clock = iter([0, *(time for time, _ in reports), now])
    monkeypatch.setattr(pace, "monotonic", lambda: next(clock))
    work = pace.Pace(100)
    for _, amount in reports:
        work.report(amount)
    notice = work.notice()
    assert notice is None if expected is None else expected in notice


def test_a_long_fit_says_so_once_while_it_runs(monkeypatch, caplog):
    class Listener(logging.Handler):
        def emit(self, record):
            said.set()

    def slow(X):
        calls.append(1)
        assert len(calls) == 1 or said.wait(60)
        return X.mean(axis=0)

    said, calls = threading.Event(), []
    caplog.set_level(logging.WARNING, "mtest")
    monkeypatch.setattr(pace, "_EVERY", 0.01)
    monkeypatch.setattr(pace, "_UNKNOWN", 0.0)
    # The planning has a notice of its own, which a busy machine would set off at this pace.
    monkeypatch.setattr("mtest._engine.fill.announcing_long_work", nullcontext)
    monkeypatch.setattr(logging.getLogger("mtest"), "handlers", [Listener()])
    StepDown(statistic=FunctionStatistic(slow), n_resamples=39).fit(measured(200)[:, None])
    assert caplog.text.count("may take minutes. Ctrl-C stops it") == 1


@ignoring_cautions
@pytest.mark.parametrize(("owner", "step"), [(fill, "_couples_thin"), (tiling, "_draw")])
def test_a_resampled_fit_says_so_while_it_plans_or_draws(owner, step, monkeypatch, caplog):
    class Listener(logging.Handler):
        def emit(self, record):
            said.set()

    def slow(*given):
        said.clear()
        monkeypatch.setattr(pace, "_UNKNOWN", 0.0)
        assert said.wait(60)
        return work(*given)

    said, work = threading.Event(), getattr(owner, step)
    caplog.set_level(logging.WARNING, "mtest")  # the manual's example may have silenced it
    monkeypatch.setattr(pace, "_EVERY", 0.01)
    monkeypatch.setattr(logging.getLogger("mtest"), "handlers", [Listener()])
    monkeypatch.setattr(owner, step, slow)
    StepDown(n_resamples=39).fit(measured(200)[:, None])


@ignoring_cautions
def test_normal_draws_report_their_progress(monkeypatch):
    amounts = []
    monkeypatch.setattr(pace.Pace, "report", lambda pace, amount: amounts.append(amount))
    StepDown(resampler=Gaussian(np.eye(2)), n_resamples=39).fit(measured(200).reshape(-1, 2))
    assert sum(amounts) == 39
