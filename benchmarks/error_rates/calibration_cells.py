"""The cells of the calibration study, in blocks."""

from itertools import product

from benchmarks.error_rates.scenarios import FLAGS, POWER, TWO_FEATURES
from benchmarks.error_rates.studies import THIN, Cell

#: The number of columns, and how many of them have the cell's data; None for all.
FAMILIES = [(1, None), (5, None), (10, 1), (50, None)]
METHODS = {
    "one sample": ["bootstrap", "subsampling", "sign_flip", "wild", "gaussian", "holm"],
    "two classes": ["bootstrap", "subsampling", "permutation", "wild", "gaussian", "holm"],
    "three classes": ["bootstrap", "subsampling", "permutation", "wild", "gaussian", "holm"],
    "correlation": ["bootstrap", "subsampling", "permutation", "holm"],
    "regression": [
        "bootstrap",
        "subsampling",
        "permutation",
        "sign_flip",
        "wild",
        "gaussian",
        "holm",
    ],
}
WITH_Y = list(METHODS)[1:]
COMMON = ["normal", "skewed", "heavy-tailed", "binary", "heteroskedastic"]


def common():
    for design, methods in METHODS.items():
        for method in methods:
            kinds = COMMON[:1] if method in ("subsampling", "gaussian") else COMMON
            yield from (
                Cell(design, method, data, size) for data, size in product(kinds, (30, 100))
            )
            yield from (Cell(design, method, "normal", size, extra="clusters") for size in (12, 40))
            yield Cell(design, method, "normal", 100, n_false=10)
        yield from (Cell(design, "bootstrap", data, 100, n_false=10) for data in COMMON[1:])
    yield from (
        Cell("one sample", "function", data, size) for data, size in product(COMMON[:2], (30, 100))
    )
    yield from (Cell("one sample", "parametric", data, 100) for data in COMMON[:2])


def series():
    for design, size in product(METHODS, (100, 300)):
        methods = ["bootstrap"] + ["block"] * (design != "three classes")
        yield from (Cell(design, method, "autocorrelated", size) for method in methods)
    for method in ("moving block", "stationary block", "contiguous subsampling"):
        yield Cell("one sample", method, "autocorrelated", 300)
    yield from (
        Cell("one sample", "bootstrap", "autocorrelated", 100, *own) for own in FAMILIES[:3]
    )


def thin():
    sizes = [
        (500, "95:5", ""),
        (500, "95:5", "weights"),
        (100, "95:5", "clusters"),
        (150, "30:70", ""),
    ]
    for design, data, family, (size, *rest) in product(WITH_Y, THIN, FAMILIES, sizes):
        yield Cell(design, "bootstrap", data, size, *family, *rest)
    for design, s in product(WITH_Y, (1, 500)):
        yield Cell(design, "bootstrap", "binary", 15, s, split="even")


def thin_by_other_methods():
    for data, family in product(THIN, FAMILIES[::3]):
        for design, method in product(
            ("two classes", "regression"), ("wild", "holm", "permutation")
        ):
            yield Cell(design, method, data, 500, *family, "95:5")
        yield Cell("regression", "sign_flip", data, 500, *family, "95:5")
    for data, family, method in product(THIN, FAMILIES, ("bootstrap", "holm")):
        yield Cell("one sample", method, data, 150, *family)


def skewed():
    methods = ["bootstrap", "permutation", "wild", "holm", "prepivot"]
    for method, family in product(methods, FAMILIES):
        yield Cell("two classes", method, "skewed, unequal spreads", 38, *family)
        yield Cell("two classes", method, "skewed", 500, *family, "95:5")
    yield from (
        Cell("two classes", "permutation", "skewed, unequal spreads", 30, *own, "even")
        for own in FAMILIES
    )
    yield from (Cell("two classes", "prepivot", "normal", size, 10) for size in (38, 100))
    for method, family in product(("bootstrap", "sign_flip", "holm"), FAMILIES[:3]):
        yield Cell("one sample", method, "skewed", 30, *family)


def contrasts():
    extras = ["", "subgroups", "fixed effects", "fixed effects, clusters, subgroups"]
    for design in ("control", "pairwise"):
        yield from (
            Cell(design, "bootstrap", "normal", 400, s, extra=own)
            for own, s in product(extras, (1, 5))
        )
        yield from (Cell(design, "bootstrap", data, 400, 5) for data in ("skewed", "rare"))
        for method, data in product(("permutation", "ranks"), ("normal", "rare")):
            yield Cell(design, method, data, 200, 10, extra="same spreads")


def other_statistics():
    for data, family in product(("skewed", *THIN), FAMILIES[::3]):
        for design in ("two classes", "three classes"):
            yield Cell(design, "ranks", data, 300, *family, "95:5")
        yield Cell("two classes", "ranks", data, 40, *family, extra="clusters")
        yield Cell("two classes", "ranks by holm", data, 300, *family, "95:5")
        yield Cell("one sample", "ranks", data, 60, *family, extra="symmetric")
        yield from (
            Cell("survival", "auto", data, 80, *family, extra=own) for own in ("", "strata")
        )
    for data, family in product(("skewed", "rare", "zero-inflated"), FAMILIES[:3]):
        yield Cell("ratio", "bootstrap", data, 500, *family, "95:5")
        yield Cell("ratio", "bootstrap", data, 100, *family, extra="clusters")
    yield from (Cell("ratio", "bootstrap", "skewed", 400, s, extra="lifts") for s in (1, 5))
    for s, extra in product((1, 20), ("", "benchmark")):
        yield from (Cell("sharpe", "bootstrap", data, 240, s, extra=extra) for data in COMMON[:3])
        yield Cell("sharpe", "block", "autocorrelated", 480, s, extra=extra)
    yield from (Cell("sharpe", "bootstrap", "rare", 240, s) for s in (1, 20))
    yield from (Cell("two classes", "ranks", data, 100, n_false=10) for data in COMMON[:3])


def named(scenarios):
    return (Cell(name, "scenario", "", 0, 0, split="") for name in scenarios)


def two_features():
    return named(TWO_FEATURES)


def power():
    return named(POWER)


def flags():
    return named(FLAGS)


BLOCKS = [
    two_features,
    power,
    flags,
    contrasts,
    other_statistics,
    skewed,
    thin_by_other_methods,
    series,
    thin,
    common,
]
