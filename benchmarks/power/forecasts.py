"""Count the models that beat a benchmark, with and without drop_inferior and by arch's StepM."""

import argparse

import numpy as np
from arch.bootstrap import StepM
from scipy.signal import lfilter

from benchmarks.common import markdown, publish, simulate
from mtest import StepDown

RUNS, N_RESAMPLES, N_DAYS, N_GOOD, N_EQUAL = 100, 499, 500, 10, 5
#: The number of poor models, and the resampler that suits the autocorrelation of the losses.
CASES = [(25, 0.0, "bootstrap"), (100, 0.0, "bootstrap"), (100, 0.3, "block")]


def gains_over_benchmark(n_poor, autocorrelation, rng):
    """Return daily gains of good, equal and poor models, with spreads from 0.5 to 2."""
    t = np.concatenate([np.linspace(2, 4, N_GOOD), np.zeros(N_EQUAL), -rng.uniform(3, 10, n_poor)])
    noise = rng.normal(size=(N_DAYS, len(t) + 1))
    noise = 0.5 * noise[:, :1] + np.sqrt(0.75) * noise[:, 1:]
    noise = lfilter([1 - autocorrelation], [1, -autocorrelation], noise, axis=0)
    return (noise + t / np.sqrt(N_DAYS)) * rng.uniform(0.5, 2, len(t))


def one_run(case, rng):
    n_poor, autocorrelation, resampler = case
    gains = gains_over_benchmark(n_poor, autocorrelation, rng)
    test = StepDown(resampler=resampler, alternative="greater", n_resamples=N_RESAMPLES)
    plain = test.set_params(random_state=rng).fit(gains).decision_.rejected
    dropped = test.set_params(drop_inferior=True).decision_.rejected
    block_size = None if autocorrelation else 1
    arch = StepM(np.zeros(N_DAYS), -gains, block_size=block_size, reps=N_RESAMPLES, seed=rng)
    arch.compute()
    found = np.array([plain, dropped, np.isin(np.arange(len(plain)), arch.superior_models)])
    return found[:, :N_GOOD].sum(axis=1), found[:, N_GOOD:].any(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs")
    write, rows = parser.parse_args().write, []
    for (n_poor, autocorrelation, _), runs in zip(
        CASES, simulate(one_run, CASES, RUNS), strict=True
    ):
        cells = (f"{count:.1f} ({rate:.1%})" for count, rate in runs.mean(axis=0).T)
        rows.append((n_poor, autocorrelation, *cells))
    header = ["Poor models", "Autocorrelation", "Default", "`drop_inferior`", "arch's `StepM`"]
    words = (
        f"Each entry is the mean number found of {N_GOOD} good models, with the FWER in brackets. "
        f"{N_EQUAL} more equal\nthe benchmark. Each row is {RUNS} runs of {N_DAYS} days, with "
        f"{N_RESAMPLES} resamples; with autocorrelation, of blocks."
    )
    publish("power.md", "forecasts", f"{markdown(header, rows)}\n\n{words}", write)


if __name__ == "__main__":
    main()
