"""Designs that are probably not read as the user means them."""

import unicodedata
from collections import defaultdict

import numpy as np
from scipy import stats

from mtest._common.messages import listing
from mtest._diagnostics.case import Case, Finding
from mtest._diagnostics.sample import significant, with_pooled

_FEW_CODES, _MOST_CODES = 20, 50
#: A bias of this many standard errors takes a rate of 5% to about 8%.
_MATERIAL_BIAS = 0.5


def coded_classes(case: Case) -> Finding | None:
    """Find a y that was taken as a measurement unasked, and looks like the codes of classes."""
    design, target = case.design, case.design.target
    if not case.automatic or target is None or design.classes is not None or not target.numeric:
        return None
    labels = target.labels
    counted = labels[0] in (0, 1) and labels[-1] - labels[0] == len(labels) - 1
    most = min(_MOST_CODES, design.n_rows // 2) if counted else min(_FEW_CODES, design.n_rows // 4)
    if len(labels) > most or (labels % 1).any():
        return None
    compare, measure = "statistic='anova'", "correlation"
    if design.covariates is not None:
        compare, measure = f"statistic=Regression(control={labels[0]:g})", "regression"
    return Finding(
        f"y holds {len(labels)} whole numbers ({listing(labels, 4)}) and was taken as a "
        "measurement, so the test is of one slope through them.",
        f"If they are codes of arms or classes, use {compare}. If a slope is meant, say so with "
        f"statistic={measure!r}.",
    )


def lookalike_labels(case: Case) -> Finding | None:
    """Find labels that differ only in case, spaces or Unicode form."""
    found = []
    for argument, labels in case.design.labels.items():
        spellings = defaultdict(list)
        for label in labels:
            spellings[_essence(label)].append(label)
        if alike := [" and ".join(map(ascii, own)) for own in spellings.values() if len(own) > 1]:
            found.append(f"in {argument}, {'; '.join(alike[:3])}{' and more' * (len(alike) > 3)}")
    if not found:
        return None
    return Finding(
        "Labels that differ only in case, spaces or Unicode form are taken as different: "
        f"{'; '.join(found)}.",
        "If they mean the same, give them one spelling; if not, clearly different ones.",
    )


def _essence(label: object) -> str:
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return "".join(own for own in text if not own.isspace() and unicodedata.category(own) != "Cf")


def confounded_strata(case: Case) -> Finding | None:
    """Find strata that differ in y, and so leak their own differences into the estimates."""
    design, sample = case.design, case.sample
    if design.strata is None or sample.y is None or case.statistic._tests_distributions:
        return None
    if not (_shares_differ(case) or (not case.exact and _biased_by_chance(case))):
        return None
    statistic = "Regression(control=...)" if len(design.indicators) > 2 else "'regression'"
    return Finding(
        "The strata differ in y (in their treated shares), and the estimates do not adjust for "
        "them: a difference between strata can pass for an effect, or reverse one.",
        f"Pass the strata as categorical covariates too, with statistic={statistic}.",
    )


def moved_dropouts(case: Case) -> Finding | None:
    """Find a user's function under a permutation, with missing rows that differ and depend on y."""
    if not (case.row_plan and case.row_plan.moves_dropouts):
        return None
    return Finding(
        "Which values are missing depends on y, and differs between the columns. A permutation of "
        "a function then compares the classes with classes of other sizes, and can reject far too "
        "often.",
        "Use resampler='bootstrap', or a built-in statistic, which shuffles each column among the "
        "rows that it has.",
    )


def _shares_differ(case: Case) -> bool:
    design = case.design
    assert design.strata is not None
    strata, count = design.strata[design.first_rows], design.strata.max() + 1
    own = case.sample.unit_means(case.sample.treatments)
    means = np.array([np.bincount(strata, column) for column in own.T]) / np.bincount(strata)
    between = (means - own.mean(axis=0)[:, None]) ** 2 @ np.bincount(strata)
    pvalues = stats.chi2.sf(between / own.var(axis=0), count - 1)
    return significant(np.append(pvalues, 1.0), np.append(between > 1e-9, False))


def _biased_by_chance(case: Case) -> bool:
    """Draws within strata lack the noise that a chance imbalance between them adds."""
    design, sample = case.design, case.sample
    within = np.nan_to_num(sample.residuals_within(design.strata))
    between = np.nan_to_num(sample.residuals_within(None)) - within
    scores = design.unit_totals(sample.contrast[:, None] * np.nan_to_num(sample.residuals))
    bias = abs(sample.contrast @ between) / np.linalg.norm(scores, axis=0)
    assert design.strata is not None
    count, spare = design.strata.max(), design.n_units - design.strata.max() - 1
    totals = [(design.unit_totals(own) ** 2).sum(axis=0) for own in (between, within)]
    pvalues = stats.f.sf(totals[0] / count / (totals[1] / spare), count, spare)
    return significant(np.append(pvalues, 1.0), with_pooled(bias) > _MATERIAL_BIAS)
