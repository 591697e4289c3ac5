"""Other tools, each timed on the same work as mtest. A missing one returns None."""

import shutil
import subprocess
import tempfile
from functools import wraps
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from common import seconds


def needs(package):
    def decorate(function):
        return wraps(function)(lambda *given: function(*given) if find_spec(package) else None)

    return decorate


@needs("arch")
def arch_stepm(X):
    from arch.bootstrap import StepM

    return seconds(StepM(np.zeros(len(X)), -X, block_size=1, reps=1999, seed=0).compute)


@needs("nilearn")
def nilearn_permuted_ols(X):
    from nilearn.mass_univariate import permuted_ols

    options = {"model_intercept": False, "n_perm": 1999, "two_sided_test": False}
    return min(seconds(lambda: permuted_ols(np.ones((len(X), 1)), X, **options)) for _ in range(3))


@needs("mne")
def mne_permutation_t_test(X):
    from mne.stats import permutation_t_test

    return min(
        seconds(lambda: permutation_t_test(X, 2000, tail=1, verbose=False)) for _ in range(3)
    )


@needs("pyfixest")
@needs("wildboottest")
def pyfixest_rwolf(X, y, covariates, groups):
    import pyfixest

    data = pd.DataFrame(X).add_prefix("outcome").assign(y=y, z=covariates, cluster=groups)
    formula = f"{' + '.join(data.columns[: X.shape[1]])} ~ y + z"

    def run():
        models = pyfixest.feols(formula, data, vcov={"CRV1": "cluster"})
        pyfixest.rwolf(models, "y", reps=1999, seed=0)

    return min(seconds(run) for _ in range(2))  # the first call compiles


def _in_r(code):
    if not shutil.which("Rscript"):
        return None
    script = f"suppressMessages(library(multtest)); data(golub); {code}"
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return None if done.returncode else done.stdout


def golub():
    """Return the Golub data that multtest ships."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "golub.csv")
        if (
            _in_r(f"write.csv(cbind(golub.cl, t(golub)), '{path.as_posix()}', row.names=FALSE)")
            is None
        ):
            return None
        table = pd.read_csv(path).to_numpy()
    return table[:, 1:], table[:, 0]


def multtest(call):
    output = _in_r(f"took <- system.time({call})[['elapsed']]; cat('\\n', took)")
    return output and float(output.split()[-1])
