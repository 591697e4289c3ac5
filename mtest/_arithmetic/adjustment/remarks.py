"""What a reader is told of an adjustment: what was not adjusted, and what may have biased it."""

from collections.abc import Iterable
from dataclasses import replace

from scipy.special import ndtri

from mtest._arithmetic.adjustment.shifts import Findings
from mtest._common.messages import listing, plain
from mtest._input.design import Design
from mtest._input.ratio_covariates import Predictors
from mtest._input.table import Table
from mtest._safeguards import overfitted_covariates
from mtest._safeguards.measures.unevenness import sizes_depend_on_y
from mtest._safeguards.overfitted_covariates import UNITS_A_COEFFICIENT

#: The chance that a randomized experiment is taken for an imbalanced one.
_LEVEL = 0.002


def description_of(findings: Findings, predictors: Predictors, table: Table, design: Design) -> str:
    """Say what the outcomes really were adjusted for."""
    words = f"adjusted for {predictors.description}"
    if not findings.imbalance:  # which every fit that was used has
        return f"not {words}"
    skipped = _named(findings.skipped, table, design)
    return f"{words} (except {skipped})" if skipped else words


def notes_on(predictors: Predictors) -> tuple[str, ...]:
    notes = []
    missing = predictors.covariates.missing
    if missing.any():
        counts = zip(predictors.covariates.frame.columns, missing.sum(axis=0), strict=True)
        each = [f"{plain(name)!r}: {count:,}" for name, count in counts if count]
        notes.append(
            f"{missing.any(axis=1).sum():,} rows have a missing covariate "
            f"({', '.join(each[:8])}{', and more' * (len(each) > 8)}). They are kept, and adjusted "
            "as a group of their own."
        )
    return tuple(notes)


def cautions_on(
    findings: Findings, predictors: Predictors, table: Table, design: Design
) -> tuple[str, ...]:
    cautions = []
    if idle := [predictor for predictor in predictors.every if predictor not in findings.varying]:
        idle_names = [predictor.name(predictors.covariates) for predictor in idle]
        cautions.append(
            f"The covariates {listing(idle_names)} adjust "
            "nothing: they are constant, missing or without a denominator, in all rows or within "
            "each subgroup. Drop them."
        )
    if names := _overfitted(findings, table, design, too_many=True):
        cautions.append(
            f"Not adjusted for covariates: {names}. That takes {UNITS_A_COEFFICIENT} "
            f"{design.unit_name} for each coefficient, and more if they differ much in size. Use "
            "fewer covariates, or give each outcome only its own_covariates."
        )
    if names := _overfitted(findings, table, design, too_many=False):
        cautions.append(
            f"Not adjusted for covariates: {names}. The covariates give their values exactly, as a "
            "copy of the outcome would. Pass only what was measured before the experiment."
        )
    if names := _imbalanced(findings, table, design):
        cautions.append(
            f"The covariates of {names} differ between the classes by more than chance explains. "
            "If the treatment affects them, or who has a value, the adjusted estimates are biased: "
            "pass only what was measured before the experiment. If y was not assigned at random, "
            "use statistic='regression'."
        )
    if findings.imbalance and _rows_follow_y(table, design):
        cautions.append(
            "The clusters have more rows in some classes. If the treatment changes how many rows a "
            "cluster has, it can move the covariates' means, and the adjusted estimates are "
            "biased. Pass one row for each cluster, with its totals, and its count of rows as a "
            "denominator."
        )
    return tuple(cautions)


def _overfitted(findings: Findings, table: Table, design: Design, *, too_many: bool) -> str:
    reason = [overfitted_covariates.SAFEGUARD.name], too_many
    return _named((key for key, why in findings.skipped.items() if why == reason), table, design)


def _imbalanced(findings: Findings, table: Table, design: Design) -> str:
    # With two classes, both scores are the same test.
    count = sum(len(scores) if len(scores) > 2 else 1 for scores in findings.imbalance.values())
    limit = -ndtri(_LEVEL / 2 / max(1, count))
    keys = (key for key, scores in findings.imbalance.items() if abs(scores).max() > limit)
    return _named(keys, table, design)


def _rows_follow_y(table: Table, design: Design) -> bool:
    assert design.classes is not None
    if design.groups is None or design.by_unit(design.classes) is None:
        return False
    return sizes_depend_on_y(table, replace(design, weights=None, covariates=None))


def _named(keys: Iterable[tuple[int, int]], table: Table, design: Design) -> str:
    """List some outcomes, each with its subgroup if there are any."""
    by = design.subgroups
    names = [
        table.names[outcome] if by is None else (table.names[outcome], plain(by.labels[subgroup]))
        for outcome, subgroup in sorted(keys)
    ]
    return listing(names) if names else ""
