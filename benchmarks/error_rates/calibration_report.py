"""Turn calibration.csv and search.csv into the manual's tables and figure."""

import argparse
from textwrap import fill

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import DOCS, markdown, publish
from benchmarks.error_rates import search
from benchmarks.error_rates.calibration import RESULTS
from benchmarks.error_rates.combinations import OPTIONS
from benchmarks.error_rates.studies import THIN

METHODS = {
    "bootstrap": "bootstrap (default)",
    "permutation": "permutation",
    "ranks": "ranks",
    "sign_flip": "sign flips",
    "wild": "wild",
    "gaussian": "Gaussian",
    "subsampling": "subsampling",
    "holm": "Holm",
}
BLUE, ORANGE = "#0b6fa4", "#e08214"


def overview(cells):
    default, serial = cells.method == "bootstrap", cells.data == "autocorrelated"
    other_thin, one_sample = cells.block == "thin by other methods", cells.design == "one sample"
    common = default & (cells.block == "common")
    groups = {
        "Default, 100 rows or 40 clusters": common & cells["size"].isin([40, 100]),
        "Default, 30 rows or 12 clusters": common & cells["size"].isin([12, 30]),
        "Default, thin columns": default & ((cells.block == "thin") | other_thin),
        "Default, skewed and very unequal classes": default & (cells.block == "skewed"),
        "Default, undeclared autocorrelation": default & serial,
        "Blocks and runs, autocorrelation": ~default & serial,
        "Contrasts, subgroups and fixed effects": cells.block == "contrasts",
        "`Ranks`": cells.method.str.startswith("ranks"),
        "`LogRank`": cells.design == "survival",
        "`Ratio`": cells.design == "ratio",
        "`Sharpe`": cells.design == "sharpe",
        "Other methods, thin columns": ~default & other_thin & ~one_sample,
        "Holm, thin columns in one sample": ~default & other_thin & one_sample,
        "Other methods, the rest": ~default & cells.block.isin(["common", "skewed"]),
    }
    rows = [
        (
            name,
            members.sum(),
            f"{cells.fwer[members].median():.1f}",
            *cells.loc[members, ["fwer", "k_fwer", "fdp", "silent"]].max(),
        )
        for name, members in groups.items()
    ]
    header = ["", "Cells", "Median FWER", "Worst FWER", "Worst 3-FWER", "Worst FDP", "Worst silent"]
    return markdown(header, rows)


def listed(cells):
    cells = cells.sort_values("silent", ascending=False)
    rows = [
        (
            own.design + f", {own.extra}" * bool(own.extra),
            own.method,
            own.data + ", 95:5" * (own.split == "95:5"),
            own.size,
            own.s if own.bad == own.s else f"{own.bad} of {own.s}",
            own.fwer,
            own.silent,
        )
        for own in cells.itertuples()
    ]
    return markdown(["Design", "Method", "Data", "Size", "Columns", "FWER", "Silent"], rows)


def false_alarms(cells):
    plain = ~cells.extra.str.contains("clusters") | (cells["size"] >= 40)
    exchangeable = cells.method.isin(["permutation", "ranks", "auto"]) & (
        cells.block != "contrasts"
    )
    thin = (cells.block == "thin") & cells.data.isin(THIN)
    lopsided = cells.extra.str.contains("clusters") | (cells.design == "correlation")
    lopsided &= cells.split == "95:5"
    groups = {
        "Default, normal data": (cells.method == "bootstrap") & (cells.data == "normal") & plain,
        "Default, thin columns": thin & ~lopsided,
        "The same, with 5% of 100 clusters in a class, or a lognormal y": thin & lopsided,
        "Permutation and ranks, exchangeable thin columns": exchangeable & cells.data.isin(THIN),
    }
    rows = [
        (name, own.sum(), f"{cells.warned[own].mean():.1f}", cells.warned[own].max())
        for name, own in groups.items()
    ]
    return markdown(["Fits that warn, in percent", "Cells", "Mean", "Worst"], rows)


def scenarios(cells, block):
    rows = cells.loc[cells.block == block, ["design", "runs", "fwer", "warned", "silent"]]
    return markdown(
        ["Study", "Runs", "Error rate", "Warned", "Silent"], rows.itertuples(index=False)
    )


def beside_holm(cells):
    shown = [
        "design",
        "power",
        "shortfall",
        "advised_power",
        "advised_fwer",
        "holm_power",
        "holm_fwer",
    ]
    header = ["Study", "Default", "Warned", "As advised", "Its FWER", "Holm", "Its FWER"]
    return markdown(header, cells.loc[cells.block == "power", shown].itertuples(index=False))


def behind_holm(cells):
    """List the other cells with effects that stay below 90% of a Holm whose error rate holds."""
    cells = cells[(cells.n_false > 0) & (cells.method != "holm")]
    valid, close = cells[cells.holm_fwer <= 7], cells[cells.power >= 0.9 * cells.holm_power]
    behind = valid[valid.advised_power < 0.9 * valid.holm_power]
    shown = ["design", "method", "data", "power", "shortfall", "advised_power", "holm_power"]
    header = ["Design", "Method", "Data", "Power", "Warned", "As advised", "Holm"]
    words = (
        f"The study has {len(cells)} other cells with effects. In {len(close)} of them the method "
        f"is within a tenth of Holm's power, or above it, and there {close.shortfall.mean():.1f}% "
        f"of the fits get the warning ({close.shortfall.max()}% in the worst cell). Holm's own "
        f"error rate is at most 7% in {len(valid)} cells. These are the ones among them that stay "
        "further behind, even as advised."
    )
    return f"{fill(words, 100)}\n\n{markdown(header, behind[shown].itertuples(index=False))}"


def combinations(found):
    """Sum up the random search, and list its combinations with a silent rate above 7%."""
    met = found[(found["columns"] == "normal") & (found["size"] > 100) & (found.smallest > 0.1)]
    unlike = met.clusters.str.startswith("small") | (met.weights == "by class")
    met = met[~(unlike & (met.method == "permutation"))]
    words = fill(
        f"Over {len(found)} combinations, the error happened without a warning in a median of "
        f"{found.silent.median():.1f}% of the runs. {len(met)} of them have normal columns, "
        "240 rows or 60 clusters, a quarter or more in each class, and no permutation of unlike "
        f"units. There {met.warned.mean():.1f}% of the fits warned.",
        100,
    )
    failed = found[found.silent > 7].sort_values("silent", ascending=False)
    if failed.empty:
        return f"{words}\nNo combination had a silent rate above 7%."
    rows = [
        (in_words(own), own["runs"], own["error"], own["silent"]) for _, own in failed.iterrows()
    ]
    table = markdown(["Combination", "Runs", "Error rate", "Silent"], rows)
    return f"{words}\nThese had a silent rate above 7%.\n\n{table}"


def in_words(combination):
    chosen = {name: combination[name] for name in OPTIONS if combination[name]}
    return "; ".join(name if own is True else f"{name}: {own}" for name, own in chosen.items())


def figure(cells):
    cells = cells[cells.method.isin(METHODS)]
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(cells))
    cells = cells.assign(row=cells.method.map(list(METHODS).index) + jitter)
    left, right = plt.subplots(
        1, 2, figsize=(8, 3.6), sharey=True, width_ratios=[2, 1], layout="constrained"
    )[1]
    warns = cells.silent < cells.fwer / 2
    for own, colour, label in ((cells[~warns], BLUE, "silent"), (cells[warns], ORANGE, "warned")):
        left.plot(
            own.fwer, own.row, "o", ms=3, alpha=0.6, color=colour, label=f"errors mostly {label}"
        )
    left.axvline(5, color="black", lw=0.8, ls="--")
    left.set_xscale("function", functions=(np.sqrt, np.square))
    left.set(xlim=(0, 100), xticks=[0, 1, 5, 10, 25, 50, 100], xlabel="FWER (%), a dot a cell")
    left.set(yticks=range(len(METHODS)), yticklabels=METHODS.values(), ylim=(7.6, -0.6))
    for data, marker in (("normal", "o"), ("skewed", "^"), ("heavy-tailed", "x")):
        own = cells[(cells.n_false > 0) & (cells.data == data)]
        right.plot(own.power, own.row, marker, ms=4, color="dimgray", mfc="none", label=data)
    right.set(xlim=(0, 100), xlabel="power (%), a mark a design")
    right.figure.legend(loc="outside upper right", ncols=5, fontsize="small", frameon=False)
    right.figure.savefig(DOCS / "choosing.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs and the figure")
    write = parser.parse_args().write
    every = pd.read_csv(RESULTS).fillna({"data": "", "split": "", "extra": ""})
    cells = every[every.method != "scenario"]
    parts = {
        "overview": overview(cells),
        "silent": listed(cells[cells.silent > 7]),
        "two features": scenarios(every, "two features"),
        "search": combinations(pd.read_csv(search.RESULTS, keep_default_na=False)),
        "power": beside_holm(every),
        "behind": behind_holm(cells),
        "flags": scenarios(every, "flags"),
        "alarms": false_alarms(cells),
    }
    for name, text in parts.items():
        publish("error-rates.md", name, text, write)
    if write:
        figure(cells)


if __name__ == "__main__":
    main()
