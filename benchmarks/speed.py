"""Time mtest beside the machine's limit and beside its peers, in one run."""

import argparse
import time
import warnings

import numpy as np
import peers
from common import hardware, markdown, one_sample, publish, seconds
from sklearn.base import clone

from mtest import MTestWarning, StepDown

HEADER = ["Work", "mtest", "Against", "Its time", "Ratio", "Target"]


def fit(X, **options):
    return StepDown(**{"alternative": "greater", "random_state": 0} | options).fit(X)


def best(function, repeats=7):
    return min(seconds(function) for _ in range(repeats))


def near_limit(work, ours, limit, theirs, target):
    verdict = "met" if ours / theirs <= target else "**missed**"
    return (
        work,
        f"{ours:.3f} s",
        limit,
        f"{theirs:.3f} s",
        f"{ours / theirs:.2f}x",
        f"<= {target}x: {verdict}",
    )


def beside_peer(work, ours, peer, theirs, target=None):
    if theirs is None:
        return work, f"{ours:.3f} s" if ours else "", peer, "not run", "", ""
    goal = target and f">= {target:,}x: {'met' if theirs / ours >= target else '**missed**'}"
    return (
        work,
        f"{ours:.3f} s",
        peer,
        f"{theirs:.2f} s",
        f"{theirs / ours:,.1f}x faster",
        goal or "",
    )


def limits():
    X = one_sample(200, 50_000)
    weights, sums = np.random.default_rng(0).random((1999, 200)), np.hstack([X, X**2])
    questions = {
        "k": lambda test: test.decide(k=10),
        "gamma": lambda test: test.decide(gamma=0.1),
        "grid": lambda test: test.decide_grid(k=range(1, 11), gamma=np.arange(1, 11) / 100),
    }
    taken = {name: [] for name in ("product", "fit", "max", *questions)}
    for _ in range(5):
        taken["product"].append(best(lambda: weights @ sums, 2))
        time.sleep(0.5)  # BLAS's threads spin for a while after a product
        for name, question in questions.items():
            start = time.perf_counter()
            test = fit(X)
            taken["fit"].append(time.perf_counter() - start)
            taken[name].append(seconds(lambda: question(test)))  # noqa: B023
            taken["max"].append(seconds(lambda: test.null_statistics_.max(axis=1)))  # noqa: B023
            test = None
    t = {name: min(values) for name, values in taken.items()}
    one_pass = "one `max(axis=1)` of the cache"
    return [
        near_limit(
            "fit, n=200, s=50,000", t["fit"], "one (B x n) @ (n x 2s) product", t["product"], 1.5
        ),
        near_limit("first `decide(k=10)`", t["k"], one_pass, t["max"], 5),
        near_limit("first `decide(gamma=0.1)`", t["gamma"], one_pass, t["max"], 20),
        near_limit("`decide_grid`, 100 points", t["grid"], "the fit", t["fit"], 1),
    ]


def clustered_study(s):
    rng = np.random.default_rng(0)
    groups = np.arange(1000) // 25
    X = rng.normal(size=(1000, s)) + rng.normal(size=(40, s))[groups]
    return {"X": X, "y": groups % 2, "covariates": rng.normal(size=1000), "groups": groups}


def python_peers():
    X, work = one_sample(100, 10_000), "fit and decide, n=100, s=10,000"
    ours = best(lambda: fit(X).decide(), 15)
    flips, mne = (
        best(lambda: fit(X, resampler="sign_flip").decide(), 15),
        peers.mne_permutation_t_test(X),
    )
    study = clustered_study(50)
    regression = best(
        lambda: StepDown(resampler="sign_flip", random_state=0).fit(**study).decision_.to_frame()
    )
    return [
        beside_peer(work, ours, "arch `StepM`", peers.arch_stepm(X), 75),
        beside_peer(
            work, ours, "nilearn `permuted_ols` (single-step)", peers.nilearn_permuted_ols(X), 10
        ),
        beside_peer(work, ours, "MNE `permutation_t_test` (single-step)", mne, 5),
        beside_peer("the same, with MNE's sign flips", flips, "MNE `permutation_t_test`", mne),
        beside_peer(
            "50 regressions, n=1,000 in 40 clusters",
            regression,
            "pyfixest `rwolf`",
            peers.pyfixest_rwolf(*study.values()),
        ),
    ]


def r_peers():
    data, rows = peers.golub(), []
    for work, resampler, count, peer, call, target in (
        (
            "Golub, 10,000 permutations",
            "permutation",
            10_000,
            "mt.maxT",
            "mt.maxT(golub, golub.cl, B=10000)",
            15,
        ),
        (
            "Golub, bootstrap, B=1000",
            "bootstrap",
            1000,
            "MTP",
            "MTP(golub, Y=golub.cl, B=1000, method='sd.maxT')",
            1000,
        ),
    ):
        test = StepDown(resampler=resampler, n_resamples=count, random_state=0)
        ours = data and best(lambda test=test: clone(test).fit(*data).decision_.adjusted_pvalues)
        rows.append(
            beside_peer(
                f"{work}, adjusted p-values",
                ours,
                f"multtest `{peer}`",
                data and peers.multtest(call),
                target,
            )
        )
    return rows


def every_pair():
    X, rows = one_sample(200, 2000), np.arange(200)
    designs = {
        "mean": {},
        "mean_difference": {"y": rows % 2},
        "anova": {"y": rows % 3},
        "correlation": {"y": np.sin(rows)},
        "regression": {"y": rows % 2, "covariates": np.sin(rows)},
    }
    resamplers = [
        "bootstrap",
        "subsampling",
        "permutation",
        "sign_flip",
        "wild",
        "block",
        "gaussian",
    ]
    lines = []
    for statistic, design in designs.items():
        lines.append([statistic])
        for resampler in resamplers:
            test = StepDown(statistic=statistic, resampler=resampler, random_state=0)
            try:
                lines[-1].append(
                    f"{best(lambda test=test, design=design: test.fit(X, **design), 2):.2f}"
                )
            except ValueError as error:
                if "does not work with" not in str(error):
                    raise
                lines[-1].append("-")
    return markdown(["", *resamplers], lines)


def others():
    times, counts = [], []
    for seed in range(10):
        test = fit(one_sample(100, 400, 0.5, 0.25, seed=seed), n_resamples=500)
        times.append(
            seconds(lambda test=test: test.decide(k=10, algorithm="generic").critical_value)
        )
        counts.append(test.decide(k=10, algorithm="generic").n_rejected)
    wide = fit(one_sample(100, 100_000)).decision_
    return (
        "- The exact generic algorithm with its critical value, at n=100, s=400, 200 means of "
        f"0.25, B=500 and k=10, on ten data sets with {min(counts)} to {max(counts)} rejections: "
        f"{np.median(times):.2f} s at the median, {max(times):.2f} s at most.\n"
        f"- The HTML view of a decision at s=100,000: {seconds(wide._repr_html_):.2f} s."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    write = parser.parse_args().write
    warnings.simplefilter("ignore", MTestWarning)
    table = markdown(HEADER, limits() + python_peers() + r_peers())
    publish("speed.md", "peers", f"Measured on {hardware()}.\n\n{table}", write)
    publish("speed.md", "pairs", every_pair(), write)
    publish("speed.md", "others", others(), write)


if __name__ == "__main__":
    main()
