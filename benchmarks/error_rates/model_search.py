"""Search random designs for those where fitted models and raw data part, into model_search.csv.

The rule is that the same study gets about the same standard errors either way, and the same doubts
about its design. The script ends with the combinations that break it, or that reject too often.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, staged_rates
from benchmarks.error_rates.model_combinations import (
    as_fitted_models,
    as_raw_data,
    design_of,
    draw_combination,
    draw_study,
)
from mtest import MTestWarning

RESULTS = Path(__file__).with_suffix(".csv")
SEED, N_COMBINATIONS = 2007, 48
#: The runs so far, and the silent rate above which a combination gets the next number of them.
STAGES = {40: 0.07, 150: 0.07, 450: 1}
#: The first runs are also analysed as raw data.
N_BOTH_WAYS = 16
#: Each doubt about a design, by the words that give it away.
DOUBTS = {
    "spelling": "differ only in case",
    "one row each": "Every cluster has only one row",
    "unequal strata": "a larger share of treated rows",
    "dependent rows": "serially dependent",
    "few clusters": "very few clusters:",
}
#: The rule's limits: for the ratio of the errors, and the percent of runs with other doubts.
RATIOS, MOST_UNLIKE, MOST_SILENT = (0.9, 1.15), 25, 7.5


def analysed(route, own, table, design, rng):
    """Return the fitted test, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", MTestWarning)
        test = route(own, table, design, rng)
    return test, " ".join(str(warning.message) for warning in caught)


def both_ways(own, table, rng, fitted, said):
    """Return the t of one hypothesis as a fit and as raw data, and the doubts of only one way."""
    design = design_of(own, table)
    if own.layout == "pairs":  # raw data take matched sets only as groups
        design = {"groups": design["strata"]}
    raw, said_of_raw = analysed(as_raw_data, own, table, design, rng)
    unlike = [
        f"{doubt} ({'fit' if words in said else 'raw'})"
        for doubt, words in DOUBTS.items()
        if (words in said) != (words in said_of_raw)
    ]
    # Arm 2 less arm 1 is the raw data's last contrast of the first outcome.
    of_fit, of_raw = fitted.summary().iloc[0], raw.summary().iloc[len(raw.statistics_) // own.s - 1]
    return of_fit["estimate"] / of_fit["se"], of_raw["estimate"] / of_raw["se"], unlike


def measure(number):
    own, compared = draw_combination(np.random.default_rng([SEED, number])), []

    def one_run(run):
        table = draw_study(own, rng := np.random.default_rng([number, run]))
        try:
            test, said = analysed(as_fitted_models, own, table, design_of(own, table), rng)
        except ValueError as error:
            if "nothing to test" not in str(error):
                raise
            return {"error": False, "warned": False, "silent": False, "refused": True}
        if run < N_BOTH_WAYS:
            compared.append(both_ways(own, table, rng, test, said))
        error = test.decision_.n_rejected > 0
        return {
            "error": error,
            "warned": bool(said),
            "silent": error and not said,
            "refused": False,
        }

    rates = staged_rates(one_run, STAGES)
    t_of_fit, t_of_raw, unlike = zip(*compared, strict=True)
    # The estimates may be on different scales, so their errors are compared through their t.
    sizes = pd.DataFrame({"fit": t_of_fit, "raw": t_of_raw}).dropna().pow(2).sum() ** 0.5
    commonest = Counter(doubt for doubts in unlike for doubt in doubts).most_common(1)
    agreement = {
        "se_ratio": round(sizes["raw"] / sizes["fit"], 3),
        "unlike": round(100 * np.mean(list(map(bool, unlike))), 1),
        "unlike_in": commonest[0][0] if commonest else "",
    }
    return {"number": number} | own._asdict() | rates | agreement


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, nargs="+", help="run these again, and keep the rest")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    numbers = options.only or range(N_COMBINATIONS)
    table = pd.read_csv(RESULTS, keep_default_na=False) if options.only else pd.DataFrame()
    for row in in_parallel(measure, [(own,) for own in numbers], "Combinations", options.jobs):
        table = pd.concat([table, pd.DataFrame([row])]).drop_duplicates("number", keep="last")
        table.sort_values("number").to_csv(RESULTS, index=False)
    agrees = table["se_ratio"].between(*RATIOS) & (table["unlike"] <= MOST_UNLIKE)
    print(table[~agrees | (table["silent"] > MOST_SILENT)].to_string(index=False))


if __name__ == "__main__":
    main()
