"""Equivalence with the true effects on their margins, beside Holm's correction of two t tests.

    python -m benchmarks.error_rates.equivalence [trials]

Each design has some true effects on a margin, which must not be rejected, and the others at 0,
midway between the margins. The margin is given in standard errors of the difference. A narrow one
is the hard case, since an estimate can then be nearer to the wrong margin.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtest import GeneralizedHolm, StepDown
from mtest.statistics import MeanDifference


class Design(NamedTuple):
    #: Each true effect, as a multiple of the margin.
    truth: tuple[int, ...]
    correlation: float = 0.0
    width: float = 4.0
    arms: tuple[int, int] = (50, 50)
    #: The first outcome is "normal", "lognormal", a "rare" event, or lognormal with a "lift".
    first: str = "normal"


DESIGNS = {
    "opposite margins": Design((1, -1), 0.9),
    "opposite margins, narrow": Design((1, -1), 0.9, width=2.2),
    "one margin, negative correlation": Design((1, 1), -0.9),
    "six on mixed margins": Design((1, -1, 1, -1, 1, 1), 0.5),
    "six on mixed margins, narrow": Design((1, -1, 1, -1, 1, 1), -0.15, width=2.8),
    "two on margins, four inside": Design((1, -1, 0, 0, 0, 0), 0.8, width=3.5),
    "one lognormal among four": Design((1, -1, 1, 0), 0.5, first="lognormal"),
    "lognormal, 70 v 30, high margin": Design((1,), arms=(70, 30), first="lognormal"),
    "lognormal, 70 v 30, low margin": Design((-1,), arms=(70, 30), first="lognormal"),
    "rare event": Design((1,), width=3.0, arms=(150, 150), first="rare"),
    "lift of a lognormal, 140 v 60": Design((1,), arms=(140, 60), first="lift"),
}
_RARE = 0.02


def _trial(design, rng):
    """Return the outcomes, the arms and the margin."""
    truth, treated = np.array(design.truth), np.repeat([0, 1], design.arms)
    margin = design.width * np.sqrt(np.sum(1 / np.array(design.arms)))
    correlations = design.correlation + (1 - design.correlation) * np.eye(len(truth))
    X = rng.multivariate_normal(np.zeros(len(truth)), correlations, len(treated))
    shifts = np.outer(treated, truth) * margin
    if design.first == "rare":
        scale = np.sqrt(_RARE * (1 - _RARE))
        return 1.0 * (rng.random(X.shape) < _RARE + shifts * scale), treated, margin * scale
    if design.first == "lift":
        return np.exp(X) * (1 + shifts), treated, margin
    if design.first == "lognormal":
        X[:, 0] = np.exp(X[:, 0]) / np.sqrt(np.e * (np.e - 1))
    return X + shifts, treated, margin


def rates(design, n_trials):
    rng, on_margin, counts = np.random.default_rng(0), np.array(design.truth) != 0, []
    statistic = MeanDifference(relative=design.first == "lift")
    for seed in range(n_trials):
        X, treated, margin = _trial(design, rng)
        shared = {"statistic": statistic, "equivalence": margin}
        row = {}
        for name, test in {
            "step_down": StepDown(**shared, n_resamples=199, random_state=seed),
            "holm": GeneralizedHolm(**shared),
        }.items():
            order = rng.permutation(len(X))
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                rejected = np.zeros(len(on_margin), dtype=bool)
                if np.ptp(X):
                    rejected = test.fit(X[order], treated[order]).decision_.rejected
            row[f"{name}_error"] = rejected[on_margin].any()
            row[f"{name}_unwarned"] = rejected[on_margin].any() and not warned
            row[f"{name}_power"] = np.nan if on_margin.all() else rejected[~on_margin].mean()
        counts.append(row)
    return pd.DataFrame(counts).mean()


if __name__ == "__main__":
    n_trials, table = int(sys.argv[1]) if len(sys.argv) > 1 else 500, {}
    for name, design in DESIGNS.items():
        table[name] = rates(design, n_trials).round(3)
        print(name, table[name].dropna().to_dict(), flush=True)
    frame = pd.DataFrame(table).T.assign(trials=n_trials)
    frame.to_csv(Path(__file__).with_suffix(".csv"), index_label="design")
