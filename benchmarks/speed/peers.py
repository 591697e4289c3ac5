"""Other tools, each timed on the same work as mtest. A missing one returns None."""

import shutil
import subprocess
import tempfile
from functools import cache, partial, wraps
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import seconds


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
    return min(
        seconds(partial(permuted_ols, np.ones((len(X), 1)), X, n_jobs=n_jobs, **options))
        for n_jobs in (1, 2, 2)
    )


@needs("nilearn")
def nilearn_with_confounds(X, y, covariates=None):
    from nilearn.mass_univariate import permuted_ols

    options = {"confounding_vars": covariates, "n_perm": 1999, "random_state": 0}
    return min(
        seconds(partial(permuted_ols, y[:, None].astype(float), X, n_jobs=n_jobs, **options))
        for n_jobs in (1, 2, 2)
    )


@needs("mne")
def mne_permutation_t_test(X):
    from mne.stats import permutation_t_test

    return min(
        seconds(partial(permutation_t_test, X, 2000, tail=1, n_jobs=n_jobs, verbose=False))
        for n_jobs in (1, 1, 2, 2)
    )


@needs("pyfixest")
@needs("wildboottest")
def pyfixest_rwolf(X, y, covariates, groups):
    import pyfixest

    data = pd.DataFrame(np.asarray(X, float)).add_prefix("outcome")
    data = data.assign(y=np.asarray(y, float), z=np.asarray(covariates), cluster=np.asarray(groups))
    controls = "| z" if isinstance(covariates.dtype, pd.CategoricalDtype) else "+ z"
    formula = f"{' + '.join(data.columns[: X.shape[1]])} ~ y {controls}"

    def run():
        models = pyfixest.feols(formula, data, vcov={"CRV1": "cluster"})
        pyfixest.rwolf(models, "y", reps=1999, seed=0)

    return min(seconds(run) for _ in range(2))  # the first call compiles


@cache
def pbmc():
    import scanpy

    return scanpy.datasets.pbmc68k_reduced().raw.to_adata()


def scanpy_wilcoxon(cells, labels):
    """Return the unadjusted p-values of each class against the rest."""
    import scanpy

    cells = scanpy.AnnData(cells.X, pd.DataFrame({"type": pd.Categorical(labels)}).rename(str))
    scanpy.tl.rank_genes_groups(cells, "type", method="wilcoxon")
    return np.array(cells.uns["rank_genes_groups"]["pvals"].tolist())


@needs("scanpy")
def scanpy_rank_genes_groups(X, y):
    import scanpy

    scanpy.settings.n_jobs = 2
    cells = scanpy.AnnData(X.log1p())
    return min(seconds(lambda: scanpy_wilcoxon(cells, y.astype(str))) for _ in range(2))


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
