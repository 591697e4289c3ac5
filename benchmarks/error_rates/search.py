"""Search random combinations of features for silent false rejections, and write search.csv."""

import argparse
import warnings
from itertools import count, islice
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, progress, staged_rates
from benchmarks.error_rates.combinations import draw_combination, draw_study, procedure
from mtest import MTestWarning

RESULTS = Path(__file__).with_suffix(".csv")
SEED, N_COMBINATIONS = 2007, 300
#: The runs so far, and the silent rate above which a combination gets the next number of them.
STAGES = {100: 0.07, 300: 0.068, 1200: 1}
_TRIALS = 5


def one_run(own, rng):
    """Return whether the error rate's event happened, and whether there was a warning."""
    X, arguments = draw_study(own, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        try:
            decision = procedure(own, rng).fit(X, **arguments).decision_
        except ValueError:  # such as when a small class has lost all its rows
            return {"error": False, "warned": False, "silent": False, "refused": True}
    each = len(decision.names) // (X.shape[1] - (own.statistic == "ratio"))
    n_false = decision.rejected[: own.s * each].sum()
    error = n_false >= decision.k and n_false > decision.gamma * decision.n_rejected
    # That a column without any event is left out says nothing of the error rate.
    warned = any("Left out" not in str(warning.message) for warning in caught)
    return {"error": error, "warned": warned, "silent": error and not warned, "refused": False}


def accepted_combinations():
    """Yield the combinations that mtest does not refuse, each with its number."""
    for number in count():
        own = draw_combination(rng := np.random.default_rng([SEED, number]))
        if not all(one_run(own, rng)["refused"] for _ in range(_TRIALS)):
            yield number, own


def measure(number, own):
    rates = staged_rates(lambda run: one_run(own, np.random.default_rng([number, run])), STAGES)
    return {"number": number} | own._asdict() | rates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, nargs="+", help="run these again, and keep the rest")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    accepted = islice(accepted_combinations(), N_COMBINATIONS)
    chosen, table = list(progress(accepted, "Choosing", N_COMBINATIONS)), pd.DataFrame()
    if options.only:
        chosen = [own for own in chosen if own[0] in options.only]
        table = pd.read_csv(RESULTS, keep_default_na=False)
    for row in in_parallel(measure, chosen, "Combinations", options.jobs):
        table = pd.concat([table, pd.DataFrame([row])]).drop_duplicates("number", keep="last")
        table.sort_values("number").to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
