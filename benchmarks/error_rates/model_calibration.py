"""Measure the error rates and the power of `Estimates`, beside the normal limit's."""

import argparse
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import in_parallel, markdown, publish, staged_rates
from benchmarks.error_rates.model_studies import Trial, fit_trial
from mtest import Estimates, GeneralizedHolm, MTestWarning, StepDown, decide_pvalues
from mtest._models.reading import read_fit

RESULTS = Path(__file__).with_suffix(".csv")
STAGES = {400: 0.06, 1600: 1}
TRIALS = [
    *(Trial("logit", 60, 0.5, 5), Trial("logit", 200, 0.2, 1), Trial("logit", 400, 0.3, 5, 20)),
    *(Trial("rare logit", 200, 0.2, 5), Trial("rare logit", 500, 0.2, 1)),
    *(Trial("rare logit", 1000, 0.1, 5), Trial("rare logit", 1000, 0.3, 1, 20)),
    *(Trial("Poisson", 60, 0.5, 10), Trial("Poisson", 100, 0.2, 10), Trial("Poisson", 100, 0.2, 1)),
    *(Trial("Poisson", 1000, 0.1, 1), Trial("Poisson", 400, 0.3, 5, 20)),
    *(Trial("Cox", 60, 0.5, 3), Trial("Cox", 100, 0.2, 1), Trial("Cox", 200, 0.3, 1, 10)),
    *(Trial("IV", 60, 0.5, 3), Trial("IV", 200, 0.2, 1), Trial("IV", 1000, 0.3, 1, 50)),
    *(Trial("OLS, revenue", 1000, 0.05, 1), Trial("OLS, rare", 500, 0.2, 5)),
    *(Trial("OLS", 300, 0.02, 1), Trial("OLS", 200, 0.05, 5), Trial("OLS", 300, 0.1, 3, 6)),
    Trial("logit on a skewed amount", 300, 0.5, 1),
    *(Trial("logit", 60, 0.5, 2, 1, 1.5), Trial("OLS", 200, 0.05, 2, 1, 1.0)),
    *(Trial("logit", 200, 0.5, 4, 1, 0.9), Trial("rare logit", 1000, 0.3, 4, 1, 0.8)),
    *(Trial("Poisson", 200, 0.5, 4, 1, 0.55), Trial("Poisson", 400, 0.5, 4, 10, 0.6)),
    *(Trial("Cox", 100, 0.5, 2, 1, 0.75), Trial("IV", 200, 0.5, 2, 1, 0.8)),
]


def sandwich(fits, groups):
    """Return the coefficients and their plain robust covariance, as R's mmm takes them."""
    values, influences = [], []
    for name, fit in fits.items():
        read = read_fit(name, fit, None)
        term = read.terms.index("treat")
        values.append(read.coefficients[term])
        influences.append(np.nan_to_num(read.scores @ np.linalg.pinv(read.information)[term]))
    totals = pd.DataFrame(np.transpose(influences))
    totals = totals if groups is None else totals.groupby(groups).sum()
    return np.nan_to_num(values), totals.to_numpy().T @ totals.to_numpy()


def rejections(procedure, estimates, groups=None):
    """Return a fit, or None if it has nothing to test, and whether it warned of its error rate."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        try:
            procedure.fit(estimates, groups=groups)
        except ValueError as error:
            if "nothing to test" not in str(error):
                raise
            return None, False
    harmless = "Left out", "procedure would reject", "were raised by"
    return procedure, any(not re.search("|".join(harmless), str(own.message)) for own in caught)


def one_run(trial, rng):
    fits, groups, false = fit_trial(trial, rng)
    if not fits:
        return {}
    values, cov = sandwich(fits, groups)
    normal = rejections(StepDown(n_resamples=199, random_state=rng), Estimates(values, cov=cov))[0]
    with np.errstate(all="ignore"):
        usual = 2 * stats.norm.sf(np.nan_to_num(abs(values) / np.sqrt(cov.diagonal())))
    estimates = Estimates.from_models(fits, "treat")
    test, warned = rejections(StepDown(n_resamples=199, random_state=rng), estimates, groups)
    holm, holm_warned = rejections(GeneralizedHolm(), estimates, groups)
    found = {"usual": decide_pvalues(usual).rejected}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MTestWarning)
        nothing = np.zeros(len(fits), dtype=bool)
        for name, own in {"normal": normal, "holm": holm, "ours": test}.items():
            found[name] = own.decide().rejected if own else nothing
        n_tested = np.isfinite(test.statistics_).sum() if test else 0
        twice = n_tested > 1 and test.decide(k=2).rejected[~false].sum() > 1
        for side in ("greater", "less"):
            found[side] = test.set_params(alternative=side).decide().rejected if test else nothing
    measures = {name: own[~false].any() for name, own in found.items()}
    measures |= {"k2": twice, "left_out": 1 - n_tested / len(fits), "warned": warned}
    measures["silent"] = measures["ours"] and not warned
    measures["holm_silent"] = measures["holm"] and not holm_warned
    if false.any():
        measures |= {f"{name}_power": own[false].mean() for name, own in found.items()}
    return measures


def measure(trial):
    key = zlib.crc32(repr(tuple(trial)).encode())
    rates = staged_rates(lambda run: one_run(trial, np.random.default_rng([key, run])), STAGES)
    return trial._asdict() | rates


def report(table, write):
    def design(row):
        rows = f"{row.n_rows:,}"
        if row.cluster > 1:
            rows += f" in {row.n_rows // row.cluster} clusters"
        return [row.model, rows, f"{row.treated:.0%}", row.n_outcomes]

    first = ["Model", "Rows", "Treated", "Outcomes"]
    header = [*first, "Normal limit", "mtest", "Rise", "Fall", "k=2", "Left out", "Warned"]
    rows = [
        [
            *design(own),
            own.normal,
            own.ours,
            own.greater,
            own.less,
            own.k2,
            own.left_out,
            own.warned,
        ]
        for own in table[table["effect"] == 0].itertuples()
    ]
    publish("model-error-rates.md", "rates", markdown(header, rows), write)
    header = [*first, "`StepDown`", "`GeneralizedHolm`", "Usual tests"]
    rows = [
        design(own)
        + [
            f"{getattr(own, f'{name}_power')} ({getattr(own, name)})"
            for name in ("ours", "holm", "usual")
        ]
        for own in table[table["effect"] != 0].itertuples()
    ]
    publish("model-error-rates.md", "power", markdown(header, rows), write)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the trials to run again")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true")
    only, jobs, write = vars(parser.parse_args()).values()
    chosen = [own for own in TRIALS if re.search(only, " ".join(map(str, own)))]
    stored = pd.read_csv(RESULTS).to_dict("records") if only and RESULTS.exists() else []
    rows = {Trial(*(row[name] for name in Trial._fields)): row for row in stored}
    finished = in_parallel(measure, [(own,) for own in chosen], "Trials", jobs)
    for trial, row in zip(chosen, finished, strict=True):
        rows[trial] = row
        pd.DataFrame([rows[own] for own in TRIALS if own in rows]).to_csv(RESULTS, index=False)
    report(pd.read_csv(RESULTS), write)


if __name__ == "__main__":
    main()
