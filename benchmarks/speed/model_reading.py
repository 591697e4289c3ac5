"""Time the reading of 20 fits of 100,000 rows beside fitting them, for model_reading.csv.

Each model is fitted once, from a formula, and that fit is read under 20 names, in CPU seconds.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest as pf
import statsmodels.api as sm
from linearmodels.panel import PanelOLS, RandomEffects
from statsmodels.miscmodels.ordinal_model import OrderedModel

from benchmarks.common import hardware, progress, say
from mtest import Estimates

N_ROWS, N_VISITS, N_FITS = 100_000, 20, 20
TERMS = "treat + x + z"
MODELS = {
    "GEE": lambda d: sm.GEE.from_formula(
        f"y ~ {TERMS}", "id", d, cov_struct=sm.cov_struct.Exchangeable()
    ).fit(),
    "MixedLM": lambda d: sm.MixedLM.from_formula(f"y ~ {TERMS}", d, groups="id").fit(),
    "OrderedModel": lambda d: OrderedModel.from_formula(f"grade ~ {TERMS}", d).fit(
        method="bfgs", disp=False
    ),
    "MNLogit": lambda d: sm.MNLogit.from_formula(f"grade ~ {TERMS}", d).fit(disp=False),
    "QuantReg": lambda d: sm.QuantReg.from_formula(f"y ~ {TERMS}", d).fit(),
    "PanelOLS": lambda d: PanelOLS.from_formula(
        f"y ~ {TERMS} + EntityEffects", d.set_index(["id", "visit"])
    ).fit(),
    "RandomEffects": lambda d: RandomEffects.from_formula(
        f"y ~ 1 + {TERMS}", d.set_index(["id", "visit"])
    ).fit(),
    "feglm": lambda d: pf.feglm(f"yes ~ {TERMS} | visit", d, "logit"),
}


def table(n, rng):
    patient, visit = np.divmod(np.arange(n), N_VISITS)
    x, z, noise = rng.normal(size=(3, n))
    y = 0.3 * x + rng.normal(size=n // N_VISITS)[patient] + noise
    columns = {"id": patient, "visit": visit, "treat": rng.integers(2, size=n), "x": x, "z": z}
    return pd.DataFrame(columns).assign(y=y, yes=1 * (y > 0), grade=np.digitize(y, [-1, 1]))


def main():
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(0), []
    data = table(N_ROWS, rng)
    for name, model in progress(MODELS.items(), "Models"):
        model(table(400, rng))  # so that imports and compiling do not count
        start = time.process_time()
        fit = model(data)
        fitted = time.process_time()
        Estimates.from_models(dict.fromkeys(range(N_FITS), fit), "treat")
        reading = time.process_time() - fitted
        rows.append({"model": name, "fitting": N_FITS * (fitted - start), "reading": reading})
        pd.DataFrame(rows).round(1).to_csv(Path(__file__).with_suffix(".csv"), index=False)
    say(f"Measured on {hardware()}.")


if __name__ == "__main__":
    main()
