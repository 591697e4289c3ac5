"""Settings for the tests and the doctests."""

import signal

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

# A process that was started in the background ignores Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)
plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=8)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    """Return a seeded generator."""
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _repeatable_global_state():
    """Make a fit without `random_state` draw the same in every run, so that a failure recurs."""
    np.random.seed(0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
