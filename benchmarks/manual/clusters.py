"""Bound the active share of simulated fMRI clusters, with mtest and with nilearn."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from nibabel import Nifti1Image
from nilearn import __version__ as nilearn_version
from nilearn.glm import cluster_level_inference
from scipy import ndimage, stats

from benchmarks.common import DOCS, markdown, publish, simulate
from mtest import StepDown

RUNS, N_SUBJECTS, N_RESAMPLES, ALPHA, THRESHOLD = 200, 30, 999, 0.05, 3.1
SHAPE = (32, 32, 14)
#: Each active ball's centre and radius in voxels, and its effect in standard deviations.
REGIONS = {
    "large": ((10, 10, 7), 6, 0.8),
    "weak": ((22, 22, 7), 5, 0.5),
    "small": ((7, 25, 7), 3, 0.8),
    "tiny": ((25, 7, 7), 1, 1.0),
}
#: The noise's full width at half maximum in voxels, and whether the regions are active.
CASES = [(4, True), (0, True), (4, False)]
MEASURES = ["Truly active", "mtest", "nilearn"]


def ball(centre, radius):
    return radius >= np.linalg.norm(np.indices(SHAPE).T - centre, axis=-1).T


BALLS = [ball(centre, radius) for centre, radius, _ in REGIONS.values()]
EFFECT = sum(own * effect for own, (*_, effect) in zip(BALLS, REGIONS.values(), strict=True))


def draw_maps(width, effect, rng):
    """Return each subject's map. Only the noise is smoothed, so that the truth has sharp edges."""
    sigma = width / np.sqrt(8 * np.log(2))
    noise = rng.normal(size=(N_SUBJECTS, *SHAPE))
    noise = ndimage.gaussian_filter(noise, (0, sigma, sigma, sigma), mode="wrap")
    return effect + noise / noise.std()


def count_in_clusters(maps, active, rng):
    """Return the clusters' labels, and for each its size and its count by each of `MEASURES`."""
    test = StepDown(resampler="sign_flip", alternative="greater", alpha=ALPHA)
    test.set_params(n_resamples=N_RESAMPLES, random_state=rng).fit(maps.reshape(N_SUBJECTS, -1))
    z = stats.norm.isf(stats.ttest_1samp(maps, 0, alternative="greater").pvalue)
    labels, n_clusters = ndimage.label(z > THRESHOLD)  # as nilearn forms them
    image, mask = Nifti1Image(z, np.eye(4)), Nifti1Image(np.ones(SHAPE, np.int8), np.eye(4))
    shares = cluster_level_inference(image, mask, threshold=THRESHOLD, alpha=ALPHA).get_fdata()
    counts = np.zeros((n_clusters, 1 + len(MEASURES)))
    for number in range(n_clusters):
        cluster = labels == number + 1
        size = cluster.sum()
        ours = size - test.max_false_positives(cluster.ravel())
        counts[number] = size, active[cluster].sum(), ours, round(shares[cluster].sum())
    return labels, counts


def one_run(case, rng):
    """Return a row for each region, and one that says whether any cluster was overstated.

    The columns are the cluster's size, and its active share by each of `MEASURES`.
    """
    width, is_active = case
    effect = EFFECT * is_active
    labels, counts = count_in_clusters(draw_maps(width, effect, rng), effect > 0, rng)
    rows = np.full((len(BALLS) + 1, counts.shape[1]), np.nan)
    for row, region in zip(rows, BALLS, strict=False):
        if (found := labels[region & (labels > 0)]).size:
            size, *active = counts[np.bincount(found).argmax() - 1]
            row[:] = size, *(active / size)
    rows[-1] = (counts > counts[:, [1]]).any(axis=0)
    return rows


def tables(results):
    shares, errors = [], []
    for (width, is_active), runs in zip(CASES, results, strict=True):
        rates = (f"{rate:.1%}" for rate in runs[:, -1, 2:].mean(axis=0))
        errors.append((width, "four" if is_active else "none", *rates))
        if is_active:
            for name, (size, *own) in zip(REGIONS, np.nanmean(runs[:, :-1], axis=0), strict=True):
                shares.append((width, name, f"{size:.0f}", *(f"{share:.0%}" for share in own)))
    return (
        markdown(["Smoothness", "Region", "Voxels in its cluster", *MEASURES], shares),
        markdown(["Smoothness", "Active regions", *MEASURES[1:]], errors),
    )


def draw_figure(runs):
    """Show one slice of one study, and the shares in all runs of the first case."""
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.8), width_ratios=[1, 1.4], layout="constrained"
    )
    t = stats.ttest_1samp(draw_maps(CASES[0][0], EFFECT, np.random.default_rng(0)), 0).statistic
    middle = SHAPE[2] // 2
    image = left.imshow(t[..., middle], cmap="RdBu_r", vmin=-7, vmax=7)
    figure.colorbar(image, label="t statistic", shrink=0.8)
    for name, ((row, column, _), radius, _) in REGIONS.items():
        left.add_patch(plt.Circle((column, row), radius + 0.3, fill=False))
        left.text(column, row - radius - 1, name, ha="center")
    left.set(xticks=[], yticks=[], title="A slice of one study")
    for place, (name, colour) in enumerate(zip(MEASURES, ["0.7", "C0", "C1"], strict=True)):
        shares = 100 * runs[:, :-1, place + 1]
        x = np.arange(len(REGIONS)) + 0.27 * (place - 1)
        right.bar(x, np.nanmean(shares, axis=0), 0.25, color=colour, label=name)
        right.vlines(x, *np.nanpercentile(shares, [10, 90], axis=0), color="black", linewidth=1)
    right.set_xticks(range(len(REGIONS)), REGIONS)
    right.set(ylabel="Share of the cluster's voxels (%)", ylim=(0, 115))
    right.set(yticks=range(0, 101, 20), title="Truly active, and guaranteed to be")
    right.legend(ncols=3, loc="upper center", frameon=False)
    right.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "recipes" / "images.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs")
    parser.add_argument("--jobs", type=int, default=-1, help="the number of processes")
    arguments = parser.parse_args()
    results = simulate(one_run, CASES, RUNS, arguments.jobs)
    shares, errors = tables(results)
    words = (
        f"Each row is {RUNS} simulated studies, with {N_RESAMPLES:,} sign flips and nilearn "
        f"{nilearn_version}."
    )
    publish("recipes/images.md", "shares", f"{shares}\n\n{words}", arguments.write)
    publish("recipes/images.md", "overstated", errors, arguments.write)
    if arguments.write:
        draw_figure(results[0])


if __name__ == "__main__":
    main()
