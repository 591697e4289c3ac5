import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from mtest import Resamples
from mtest._engine import fill

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"

#: For tests on data so small or odd that the library is right to warn.
ignoring_cautions = pytest.mark.filterwarnings("ignore::mtest.MTestWarning")
#: For tests of a handful of draws, where one large draw can cost a rejection that Holm's makes.
ignoring_shortfall = pytest.mark.filterwarnings("ignore:Holm's procedure would:mtest.MTestWarning")


def random_case(seed, most_hypotheses=11, ties=None):
    """Return small statistics and null draws, from nothing significant to everything."""
    rng = np.random.default_rng(seed)
    s, n_resamples = rng.integers(1, most_hypotheses + 1), rng.choice([19, 40, 99])
    rho = rng.choice([0, 0.3, 0.8])
    z = rng.standard_normal((n_resamples + 1, s + 1))
    z = (np.sqrt(rho) * z[:, :1] + np.sqrt(1 - rho) * z[:, 1:]) * rng.uniform(0.6, 1.5, s)
    z[0] += rng.choice([0, 1.5, 2.5, 4]) * (rng.random(s) < rng.choice([0.5, 1]))
    if seed % 3 == 0 if ties is None else ties:
        z = np.round(2 * z) / 2
    return z[0], z[1:]


def normal_resamples(s, n_false, shift, n_resamples=499, rho=0.0, seed=0):
    z = np.random.default_rng(seed).standard_normal((n_resamples + 1, s + 1))
    z = np.sqrt(rho) * z[:, :1] + np.sqrt(1 - rho) * z[:, 1:]
    return Resamples(z[0] + shift * (np.arange(s) < n_false), z[1:])


def rejected(decision):
    return set(np.flatnonzero(decision.rejected))


def safeguards_of(decision):
    return set(decision.safeguards["safeguard"])


def assert_same_results(one, other, **settings):
    np.testing.assert_allclose(one.statistics_, other.statistics_, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(
        one.decide(**settings).adjusted_pvalues, other.decide(**settings).adjusted_pvalues
    )


def planned_draws(test, *data, **design):
    """Fit, and return the counts, signs or orders that were drawn."""
    with mock.patch.object(fill, "_run", wraps=fill._run) as run:
        test.fit(*data, **design)
    plan = run.call_args.args[1]
    return plan.draw(slice(0, plan.n_resamples))


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
