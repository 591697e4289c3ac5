"""Time mtest beside the machine's limit and beside its peers, in one run."""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
from sklearn.base import clone

from benchmarks.common import hardware, markdown, one_sample, progress, publish, seconds
from benchmarks.speed import designs, peers
from mtest import MTestWarning, StepDown
from mtest.statistics import MeanDifference, Regression

HEADER = ["Work", "mtest", "Against", "Its time", "Ratio"]


def fit(X, **options):
    return StepDown(**{"alternative": "greater", "random_state": 0} | options).fit(X)


def best(function, repeats=7):
    return min(seconds(function) for _ in range(repeats))


def near_limit(work, ours, limit, theirs):
    return work, f"{ours:.3f} s", limit, f"{theirs:.3f} s", f"{ours / theirs:.2f}x"


def beside_peer(work, ours, peer, theirs):
    if theirs is None:
        return work, f"{ours:.3f} s" if ours else "", peer, "not run", ""
    return work, f"{ours:.3f} s", peer, f"{theirs:.2f} s", f"{theirs / ours:,.1f}x faster"


def unit():
    rng = np.random.default_rng(0)
    left, right, ready = rng.random((1999, 200)), rng.random((200, 20_000)), np.ones((1999, 20_000))
    took = best(lambda: np.matmul(left, right, out=ready))
    time.sleep(0.5)  # BLAS's threads spin for a while after a product
    return took


def study_fit(study, **options):
    return lambda: StepDown(random_state=0, **options).fit(**study)


def real_designs():
    nilearn = "nilearn `permuted_ols`", peers.nilearn_with_confounds
    rwolf = "pyfixest `rwolf`", peers.pyfixest_rwolf
    scanpy = "scanpy's Wilcoxon, no resampling", peers.scanpy_rank_genes_groups
    counts, ten, omit = designs.sparse_counts(), designs.wide(10), {"nan_policy": "omit"}
    shuffled = {"resampler": "permutation"}
    rows = [
        ("n=200, s=10,000: two classes", designs.wide(2), {}, nilearn),
        ("the same, ten classes", ten, {}, None),
        ("the same, nine against a control", ten, {"statistic": MeanDifference(control=0)}, None),
        ("the same, correlation", designs.wide("continuous"), {}, nilearn),
        ("that correlation by permutation", designs.wide("continuous"), shuffled, nilearn),
        ("the same, regression with 5 covariates", designs.wide(2, n_covariates=5), {}, nilearn),
        ("that regression at s=500, 5% missing", designs.wide(2, 500, 5, 0.05), omit, None),
        (
            "n=200, s=2,000: correlation, by blocks",
            designs.wide("continuous", 2000),
            {"resampler": "block"},
            None,
        ),
        ("STAR: 8 scores, school effects and clusters", designs.star(), omit, rwolf),
        (
            "the same, two arms by sex",
            designs.star(arms=True),
            omit | {"statistic": Regression(control="regular")},
            None,
        ),
        ("10 outcomes of 2,000 units x 10 periods, both effects", designs.panel(), {}, None),
        ("sparse 20,000 x 5,000, 5% filled, two classes", counts, {}, None),
        ("the same with `Ranks`", counts, {"statistic": "ranks"}, scanpy),
    ]
    one = unit()
    taken = [
        best(study_fit(study, **options), 3) for _, study, options, _ in progress(rows, "Designs")
    ]
    one, lines = min(one, unit()), []
    for (work, study, _, peer), ours in zip(progress(rows, "Their peers"), taken, strict=True):
        theirs = peer and peer[1](*study.values())
        beside = (peer[0], f"{theirs:.2f}", f"{theirs / ours:.1f}") if theirs else ("", "", "")
        lines.append((work, f"{ours:.2f}", f"{ours / one:.1f}", *beside))
    header = ["Fit", "Seconds", "Units", "Nearest peer", "Its seconds", "Its time / ours"]
    return f"Measured on {hardware()}. One unit took {one:.3f} s.\n\n{markdown(header, lines)}"


def sparse_growth():
    lines = []
    for n_rows in progress([20_000, 200_000], "Sparse tables"):
        study = designs.sparse_counts(n_rows)
        stored = study["X"].data.nbytes + study["X"].indices.nbytes
        for statistic in ("mean_difference", "ranks"):
            tracemalloc.start()
            took = seconds(study_fit(study, statistic=statistic))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            sizes = (f"{own / 1e9:.2f}" for own in (peak, stored, 8 * n_rows * 5000))
            lines.append((f"{n_rows:,}", statistic, f"{took:.1f}", *sizes))
    return markdown(["Rows", "Statistic", "Fit (s)", "Peak (GB)", "X (GB)", "X if dense"], lines)


def limits():
    X = one_sample(200, 50_000)
    weights, sums = np.random.default_rng(0).random((1999, 200)), np.hstack([X, X**2])
    questions = {
        "k": lambda test: test.decide(k=10),
        "gamma": lambda test: test.decide(gamma=0.1),
        "grid": lambda test: test.decide_grid(k=range(1, 11), gamma=np.arange(1, 11) / 100),
    }
    taken = {name: [] for name in ("product", "fit", "max", *questions)}
    for _ in progress(range(5), "Limits"):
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
            "fit, n=200, s=50,000", t["fit"], "one (B x n) @ (n x 2s) product", t["product"]
        ),
        near_limit("first `decide(k=10)`", t["k"], one_pass, t["max"]),
        near_limit("first `decide(gamma=0.1)`", t["gamma"], one_pass, t["max"]),
        near_limit("`decide_grid`, 100 points", t["grid"], "the fit", t["fit"]),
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
        beside_peer(work, ours, "arch `StepM`", peers.arch_stepm(X)),
        beside_peer(
            work, ours, "nilearn `permuted_ols` (single-step)", peers.nilearn_permuted_ols(X)
        ),
        beside_peer(work, ours, "MNE `permutation_t_test` (single-step)", mne),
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
    for work, resampler, count, peer, call in (
        (
            "Golub, 10,000 permutations",
            "permutation",
            10_000,
            "mt.maxT",
            "mt.maxT(golub, golub.cl, B=10000)",
        ),
        (
            "Golub, bootstrap, B=1000",
            "bootstrap",
            1000,
            "MTP",
            "MTP(golub, Y=golub.cl, B=1000, method='sd.maxT')",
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
    for statistic, design in progress(designs.items(), "Statistics"):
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


def beside_others():
    parts = progress([limits, python_peers, r_peers], "Limits, Python's peers, R's peers")
    return markdown(HEADER, [row for part in parts for row in part()])


def others():
    times, counts = [], []
    for seed in progress(range(10), "Generic algorithm"):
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


TABLES = {
    "designs": real_designs,
    "sparse": sparse_growth,
    "peers": beside_others,
    "pairs": every_pair,
    "others": others,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="which tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MTestWarning)
    for name in arguments.only:
        publish("speed.md", name, TABLES[name](), arguments.write)


if __name__ == "__main__":
    main()
