"""The labels that put rows into clusters and strata, and the slips that are common in them.

Raw data and fitted models both come through here, so they get the same errors and warnings.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mtest._common.messages import plain
from mtest._common.typing import Array, TableLike
from mtest._input.columns import is_record, read_column

#: What to do about clusters that cross each other.
TWO_WAYS = (
    "Only one way of clustering can be resampled. Take the one with more clusters, such as the "
    "firms, and adjust for the other, such as the years, as a categorical covariate or with fixed "
    "effects. That removes what all the rows of a year share, but not a slope that varies by year."
)


def read_labels(value: TableLike, name: str, if_missing: str) -> pd.Series:
    """Return the one complete column of labels in `groups` or `strata`."""
    if name == "groups" and value.ndim == 2 and value.shape[1] > 1:
        advice = _for_several_columns(pd.DataFrame(value))
        raise ValueError(f"groups must be one column; got shape {value.shape}. {advice}")
    return read_column(value, name, if_missing, exact=True)


def _for_several_columns(table: pd.DataFrame) -> str:
    """Tell nested clusters from crossed ones, as far as the labels can."""
    codes = pd.DataFrame(
        np.column_stack([pd.factorize(column.astype(str))[0] for _, column in table.items()])
    )
    counts = codes.nunique().to_numpy()
    coarsest = counts.argmin()
    with_coarsest = [len(codes[[coarsest, other]].drop_duplicates()) for other in codes]
    if np.array_equal(with_coarsest, counts):
        return (
            "These clusters are nested, so pass only the largest ones, which are in the column "
            f"{plain(table.columns[coarsest])!r}."
        )
    if not codes.duplicated().any():
        return (
            "Do not join the columns into one label: every row would be a cluster of its own. If "
            "one column only numbers the rows within the other, pass that other. If they are "
            f"two-way clusters, as firms and years are, read on. {TWO_WAYS}"
        )
    return (
        "If one column is numbered anew within the other, as villages within regions, pass "
        "list(zip(region, village)) for the villages, or the regions alone. If they are two-way "
        "clusters, as firms and years are, joining them makes the standard errors too small. "
        f"{TWO_WAYS}"
    )


def doubts_about(given: Mapping[str, TableLike], groups: Array | None) -> tuple[str, ...]:
    """Return the warnings about some arguments' labels, and about the clusters' codes."""
    return tuple(filter(None, [_lookalikes(given), _one_row_each(groups)]))


def _one_row_each(groups: Array | None) -> str | None:
    if groups is None or groups.max() + 1 < len(groups):
        return None
    return (
        "Every cluster has only one row, so the rows are taken as independent. If they are, leave "
        "the clusters out. If the labels join two columns, as (firm, year) does, the standard "
        "errors can be far too small: cluster by the firms alone."
    )


def _lookalikes(given: Mapping[str, TableLike]) -> str | None:
    """Find labels that differ only in case, spaces or Unicode form, or as 1 and "1" do."""
    found = []
    for argument, labels in _text_labels(given).items():
        spellings = defaultdict(list)
        for label in labels:
            spellings[_essence(label)].append(label)
        alike = [" and ".join(map(ascii, twins)) for twins in spellings.values() if len(twins) > 1]
        if alike:
            and_more = " and more" if len(alike) > 3 else ""
            found.append(f"in {argument}, {'; '.join(alike[:3])}{and_more}")
    if not found:
        return None
    return (
        "Labels that differ only in case, spaces or Unicode form are taken as different: "
        f"{'; '.join(found)}. If they mean the same, give them one spelling. If not, give them "
        "clearly different names."
    )


def _text_labels(given: Mapping[str, TableLike]) -> dict[str, list[object]]:
    """Return the distinct values of each column of text, under the name that messages give it."""
    columns = {}
    for name, value in given.items():
        if name == "weights" or is_record(value):
            continue
        for label, column in pd.DataFrame(value).items():
            title = f"{name} column {plain(label)!r}" if name == "covariates" else name
            columns[title] = column
    return {
        title: column.dropna().unique().tolist()
        for title, column in columns.items()
        if column.dtype.kind in "OU"
    }


def _essence(label: object) -> str:
    """Return a label without case, spaces or invisible characters, which are of category Cf."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return "".join(
        char for char in text if not char.isspace() and unicodedata.category(char) != "Cf"
    )
