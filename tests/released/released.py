"""Seeded fits whose results, and pickles, were recorded with the release at commit 7531b58.

`record` wrote them under that release. It must never be run under a later one.
"""

import gzip
import inspect
import pickle
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import mtest
from mtest import resampling, statistics

RESULTS = Path(__file__).parents[1] / "data" / "results_7531b58.npz"
PICKLES = Path(__file__).parents[1] / "data" / "pickles_7531b58.pkl.gz"
N = 72


def column_means(X, *y, **design):
    return np.nanmean(X, axis=0) if not y else np.nanmean(X * y[0][:, None], axis=0)


def column_errors(X, *y, **design):
    return np.nanstd(X, axis=0) / np.sqrt(len(X))


def jitter(X, *rest):
    return X + rest[-1].normal(size=X.shape)


def study():
    rng = np.random.RandomState(0)
    groups = rng.permutation(np.append(np.arange(24).repeat(2), rng.randint(0, 24, N - 48)))
    X = rng.normal(size=(N, 4)) + rng.exponential(size=(24, 4))[groups] - 1
    X += np.outer(groups % 3 == 0, [2, 1, 0, 0])
    return {
        "X": X,
        "holes": np.where((rng.rand(N, 4) < 0.1) & [False, True, True, False], np.nan, X),
        "groups": groups,
        "strata": groups // 12,
        "weights": rng.uniform(0.5, 2, N),
        "covariates": pd.DataFrame({"age": rng.normal(40, 9, N), "site": list("abc") * 24}),
        "levels": pd.DataFrame({"cluster": pd.Categorical(groups)}),
        "two": (groups % 3 == 0).astype(int),
        "within": rng.randint(0, 2, N),
        "three": groups % 3,
        "dose": rng.normal(size=24)[groups],
    }


#: Each statistic with the names, in `study`, of its y and covariates.
STATISTICS = {
    "mean": (statistics.Mean(0.1), None, None),
    "welch": (statistics.MeanDifference(), "two", None),
    "welch within clusters": (statistics.MeanDifference(), "within", None),
    "pooled": (statistics.MeanDifference(equal_var=True), "two", None),
    "anova": (statistics.Anova(), "three", None),
    "pearson": (statistics.Correlation(), "dose", None),
    "spearman": (statistics.Correlation("spearman"), "dose", None),
    "slope": (statistics.Regression(), "dose", None),
    "regression": (statistics.Regression(), "two", "covariates"),
    "fixed effects": (statistics.Regression(), "within", "levels"),
    "function": (statistics.FunctionStatistic(column_means), None, None),
    "function with se": (statistics.FunctionStatistic(column_means, se=column_errors), "two", None),
}
RESAMPLERS = {
    "bootstrap": "bootstrap",
    "subsampling": "subsampling",
    "centred subsampling": resampling.Subsampling(20, center=True),
    "runs": resampling.Subsampling(30, contiguous=True),
    "permutation": "permutation",
    "sign flips": "sign_flip",
    "wild": "wild",
    "mammen": resampling.WildBootstrap("mammen"),
    "blocks": "block",
    "stationary": resampling.BlockBootstrap("stationary", 4),
    "gaussian": "gaussian",
    "known covariance": resampling.Gaussian(np.eye(4)),
    "sampler": resampling.ParametricBootstrap(jitter),
}
EXTRAS = ["plain", "unstudentized", "strata", "groups", "weights missing", "groups weights missing"]


def seeded_fit(statistic, resampler, extras):
    data, (statistic, y, covariates) = study(), STATISTICS[statistic]
    design = {name: data[name] for name in ("strata", "groups", "weights") if name in extras}
    test = mtest.StepDown(
        statistic=statistic,
        resampler=RESAMPLERS[resampler],
        n_resamples=39,
        studentize=extras != "unstudentized",
        nan_policy="omit",
        random_state=1,
    )
    X = data["holes" if "missing" in extras else "X"]
    return test.fit(X, data.get(y), covariates=data.get(covariates), **design)


def fingerprint(test):
    """Return the statistics, the cache in brief, and what is decided from it."""
    null = test.null_statistics_
    decisions = [test.decision_, test.decide(k=2), test.decide(gamma=0.3)]
    decisions.append(mtest.GeneralizedHolm().fit(test.resamples_).decision_)
    adjusted = [decision.adjusted_pvalues for decision in decisions]
    return np.array([test.statistics_, null[0], np.cos(null).mean(axis=0), *adjusted])


def things_to_pickle():
    data, seeded = study(), {"n_resamples": 99, "random_state": 0}
    X, y = pd.DataFrame(data["X"], columns=list("abcd")), data["two"]
    fits = {
        "step-down": mtest.StepDown(k=2, **seeded).fit(X, y),
        "prepivoted": mtest.StepDown(prepivot=True, alternative="less", **seeded).fit(-X, y),
        "single-step": mtest.SingleStep(alternative="greater", **seeded).fit(X, data["three"]),
        "augmentation": mtest.Augmentation(k=2, **seeded).fit(X, data["dose"]),
        "empirical Bayes": mtest.EmpiricalBayes(gamma=0.3, **seeded).fit(X, y),
        "Holm": mtest.GeneralizedHolm().fit(X.assign(d=1), y, covariates=data["covariates"]),
        "pipeline": mtest.make_pipeline(mtest.Studentizer(), mtest.StepDown(**seeded)).fit(X, y),
    }
    decisions = {name: fit.decide() for name, fit in fits.items()}
    decisions["p-values"] = mtest.decide_pvalues([0.001, 0.02, 0.6], method="bonferroni")
    decisions["read"] = fits["step-down"].decide(k=2, algorithm="generic")
    decisions["read"].to_frame(), decisions["read"].steps
    settings = [own[0] for own in STATISTICS.values()] + list(RESAMPLERS.values())
    settings += [resampling.Bootstrap(), resampling.Permutation(), resampling.SignFlip()]
    return {"fits": fits, "decisions": decisions, "settings": settings}


def answers(things):
    """Return, as plain values, all that the pickled things can be asked."""
    data, found = study(), {}
    X = pd.DataFrame(data["X"], columns=list("abcd"))
    decisions = {f"{name}, k=3": fit.decide(k=3) for name, fit in things["fits"].items()}
    for name, decision in (things["decisions"] | decisions).items():
        found[name] = decision.to_frame().to_numpy(float)
        found[f"{name}: steps"] = decision.steps.to_numpy(float)
        found[f"{name}: text"] = repr(decision)
    for name, fit in things["fits"].items():
        found[f"{name}: kept"] = np.asarray(fit.transform(X))[0]
    for name in ("step-down", "prepivoted", "pipeline"):
        found[f"{name}: intervals"] = things["fits"][name].confidence_intervals().to_numpy()
        found[f"{name}: score"] = things["fits"][name].score(X, data["two"])
    found["settings"] = [type(own).__name__ for own in things["settings"]]
    return found


def record():
    warnings.simplefilter("ignore", mtest.MTestWarning)
    results = {}
    for case in product(STATISTICS, RESAMPLERS, EXTRAS):
        try:
            results["/".join(case)] = fingerprint(seeded_fit(*case))
        except ValueError:  # a refused combination
            continue
    np.savez_compressed(RESULTS, cases=list(results), fingerprints=list(results.values()))
    things = pickle.dumps(things_to_pickle())
    PICKLES.write_bytes(gzip.compress(pickle.dumps((things, answers(pickle.loads(things))))))


def signatures():
    """Return how each argument of a public function, class or method is passed, and its default."""
    modules = mtest, mtest.statistics, mtest.resampling, mtest.plotting
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    del public["MTestWarning"]
    callables = {name: own for name, own in public.items() if callable(own)}
    for name, kind in public.items():
        for method, own in inspect.getmembers(kind, inspect.isroutine):
            ours = inspect.isclass(kind) and (getattr(own, "__module__", "") or "")[:5] == "mtest"
            if ours and not method.startswith("_"):
                callables[f"{name}.{method}"] = own
    found = {name: {} for name in callables if name != "Decision"}  # which users never make
    for name, arguments in found.items():
        for place, own in enumerate(inspect.signature(callables[name]).parameters.values()):
            passed = place if own.kind is own.POSITIONAL_OR_KEYWORD else own.kind.description
            arguments[own.name] = [passed, None if own.default is own.empty else repr(own.default)]
    return found
