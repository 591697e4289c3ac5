"""Which rows of several fits are the same rows. Each fit has dropped its own incomplete ones."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from itertools import takewhile
from numbers import Number

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimates.rows import Rows
from mtest._models.fit import ModelFit

_ONE_FRAME = (
    "Fit every model on one DataFrame with a unique index, or on rows of it that keep their index "
    "(do not call reset_index on them), and pass that DataFrame as data=. For separate studies, "
    "first join their tables with pandas.concat(tables, ignore_index=True). If one table has a row "
    "for each patient and another a row for each visit, index the first by the column that names "
    "the patients in the second, as with set_index('id')."
)
_KINDS = (Number, "numbers"), (str, "text"), (datetime, "times")
#: Neighbours that are alike, or a cycle of up to this many rows, make a column's order a pattern.
_LONGEST_CYCLE = 12


def match_rows(
    fits: Mapping[object, ModelFit], tables: Mapping[object, pd.DataFrame | None]
) -> tuple[Rows, dict[object, Array]]:
    """Return all rows, and where each fit's rows are among them. `tables` holds any data given."""
    confirmed = [_is_from(name, fit, tables[name]) for name, fit in fits.items()]
    indexes = [fit.index for fit in fits.values()]
    labelled = [fit.labelled for fit in fits.values()]
    n_given = _common_size(fits)
    if all(labelled) and not all(confirmed):
        n_given = _numbered_size(fits)
    if all(labels.equals(indexes[0]) for labels in indexes):
        index, places = indexes[0], dict.fromkeys(fits, np.arange(len(indexes[0])))
    elif repeated := [name for name, fit in fits.items() if fit.index.has_duplicates]:
        raise ValueError(
            f"The rows of the models cannot be matched, since the index of {listing(repeated)} has "
            f"repeated labels. {_ONE_FRAME}"
        )
    else:
        _refuse_unlike_labels(fits)
        index = _union(indexes)
        places = {name: index.get_indexer(fit.index) for name, fit in fits.items()}
    renumbered = any(len(labels) < len(index) and _counts_from_zero(labels) for labels in indexes)
    lost = any(not fit.labelled and not fit.n_given for fit in fits.values())
    doubtful = len(set(labelled)) > 1 or renumbered or lost
    if not (all(confirmed) and len(set(map(id, tables.values()))) == 1):
        _verify(fits, places, len(index), doubtful=doubtful, may_be_apart=not lost)
    ordered = all((np.diff(rows) > 0).all() for rows in places.values())
    return Rows(index, any(labelled), ordered, n_given), places


def _is_from(name: object, fit: ModelFit, data: pd.DataFrame | None) -> bool:
    """Return whether `data` is shown to hold a fit's rows under its labels. Refuse it if not so."""
    if data is None or not fit.labelled or data.index.has_duplicates:
        return False
    rows = data.index.get_indexer(fit.index)
    if (rows < 0).any():
        problem = f"it lacks the rows {listing(fit.index[rows < 0])}"
    else:
        of_fit = _numbers(fit.variables)
        of_data = _numbers(data.loc[:, data.columns.isin(list(of_fit))].iloc[rows])
        verdicts = {
            variable: _same_variable(of_fit[variable], of_data[variable]) for variable in of_data
        }
        if not (differing := [variable for variable, same in verdicts.items() if same is False]):
            return any(
                same and not _is_sorted(of_fit[variable]) for variable, same in verdicts.items()
            )
        problem = f"under the same row labels, it has other values of {listing(differing)}"
    raise ValueError(f"data is not the table that {name!r} was fitted on: {problem}. {_ONE_FRAME}")


def _numbers(table: pd.DataFrame) -> dict[object, Array]:
    numeric = table.select_dtypes(["number", "bool"])
    return {name: column.to_numpy(dtype=float, na_value=np.nan) for name, column in numeric.items()}


def _numbered_size(fits: Mapping[object, ModelFit]) -> int:
    """Return the rows of the largest table, if all fits had tables that are numbered from 0."""
    numbered = all(_could_be_positions(fit.index, fit.n_given) for fit in fits.values())
    return max(fit.n_given for fit in fits.values()) if numbered else 0


def _common_size(fits: Mapping[object, ModelFit]) -> int:
    """Return the rows of the data behind the fits that know their rows by position only."""
    sizes = {name: fit.n_given for name, fit in fits.items() if fit.n_given and not fit.labelled}
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The rows of {listing(sizes)} cannot be matched: these fits keep no row labels, and "
            f"were given different numbers of rows, {listing(sizes.values())}. {_ONE_FRAME}"
        )
    size = next(iter(sizes.values()), 0)
    others = (fit.index for fit in fits.values() if fit.labelled)
    if sizes and not all(_could_be_positions(index, size) for index in others):
        raise ValueError(
            f"The rows of {listing(sizes)} cannot be matched with those of the other models, since "
            f"these fits keep no row labels. {_ONE_FRAME}"
        )
    return size


def _refuse_unlike_labels(fits: Mapping[object, ModelFit]) -> None:
    """Refuse labels that could never be equal, since all would pass for different people."""
    (first, earlier), *others = ((name, fit.index) for name, fit in fits.items())
    for name, index in others:
        kind, earlier_kind = _kind_of(index), _kind_of(earlier)
        if kind != earlier_kind and set(index).isdisjoint(earlier):  # one index may mix kinds
            problem = f"the labels of one are {earlier_kind}, and those of the other {kind}"
        elif index.names != earlier.names and set(index.names) == set(earlier.names):
            problem = "the levels of their indexes are in different orders"
        else:
            continue
        raise ValueError(
            f"The rows of {first!r} and {name!r} cannot be matched: {problem}. {_ONE_FRAME}"
        )


def _kind_of(index: pd.Index) -> str:
    """Say in words what the labels are, from the first of them."""
    label = index[0]
    kinds = [
        next((words for kind, words in _KINDS if isinstance(part, kind)), type(part).__name__)
        + (" with a time zone" if getattr(part, "tzinfo", None) else "")
        for part in (label if isinstance(label, tuple) else [label])
    ]
    return f"tuples of ({', '.join(kinds)})" if isinstance(label, tuple) else kinds[0]


def _union(indexes: list[pd.Index]) -> pd.Index:
    """Join the labels, in the order of the data where that can be told."""
    longest = max(indexes, key=len)
    union = longest.append(indexes).unique()
    if len(union) > len(longest) and all(index.is_monotonic_increasing for index in indexes):
        with suppress(TypeError):
            return union.sort_values()
    return union


def _could_be_positions(index: pd.Index, size: int) -> bool:
    return bool(index.inferred_type == "integer" and index.min() >= 0 and index.max() < size)


def _counts_from_zero(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _verify(
    fits: Mapping[object, ModelFit],
    places: dict[object, Array],
    n_rows: int,
    *,
    doubtful: bool,
    may_be_apart: bool,
) -> None:
    """Refuse fits whose variables show that they mean different rows by the same label.

    A name may stand for different variables, as in a loop, so one that agrees is usually enough.
    It is not if its values follow a pattern, which survives sorting, and another's have only moved.
    If the labels are `doubtful`, none may differ, and one that is not sorted must agree.
    A fit that shares no row with the others is taken at its word only if they `may_be_apart`.
    """
    known: dict[object, Array] = {}
    seen = np.zeros(n_rows, dtype=bool)
    for name, fit in fits.items():
        rows, agreeing, differing, moved = places[name], [], [], False
        for variable, values in _numbers(fit.variables).items():
            earlier = known.setdefault(variable, np.full(n_rows, np.nan))
            # A sum is NaN wherever either value is missing.
            shared = ~np.isnan(earlier[rows] + values)
            same = _same_variable(earlier[rows][shared], values[shared])
            if same is False:
                differing.append(variable)
                is_outcome = fit.outcome is not None and np.array_equal(values, fit.outcome)
                moved = moved or _has_moved(earlier[rows][shared], values[shared], is_outcome)
            elif same:
                agreeing.append(values[shared])
            if not shared.any() or np.array_equal(earlier[rows][shared], values[shared]):
                earlier[rows] = values
        reordered = moved and all(map(_follows_a_pattern, agreeing))
        if differing and (doubtful or not agreeing or reordered):
            raise ValueError(
                f"The rows of {name!r} cannot be matched with those of the earlier models: under "
                f"the same row labels, they have different values of {listing(differing)}. "
                f"{_ONE_FRAME} If those are different variables, give them different names."
            )
        # Nothing but their contents says that two arrays list the same rows.
        proven = not all(map(_is_sorted, agreeing)) if doubtful else fit.labelled or bool(agreeing)
        needs_proof = seen[rows].any() if may_be_apart else seen.any()
        if needs_proof and not proven and not _repeats_a_column(name, fits, places, doubtful):
            raise ValueError(
                f"The rows of {name!r} cannot be matched with those of the earlier models. Some "
                "fit has lost its row labels, or numbers its rows anew from 0, and no variable "
                f"that they share shows that the numbers mean the same rows. {_ONE_FRAME}"
            )
        seen[rows] = True


def _repeats_a_column(
    name: object, fits: Mapping[object, ModelFit], places: dict[object, Array], doubtful: bool
) -> bool:
    """Look for a regressor or an outcome that an earlier fit has too, whatever it is called."""
    for earlier in takewhile(lambda other: other != name, fits):
        _, here, there = np.intersect1d(places[name], places[earlier], return_indices=True)
        known = {column.tobytes() for column in _columns(fits[earlier])[there].T}
        for column in _columns(fits[name])[here].T if len(here) else ():
            telling = not _is_sorted(column) if doubtful else np.ptp(column) > 0
            if telling and column.tobytes() in known:
                return True
    return False


def _columns(fit: ModelFit) -> Array:
    regressors = fit.regressors if fit.given is None else fit.given
    return regressors if fit.outcome is None else np.column_stack([regressors, fit.outcome])


def _same_variable(one: Array, other: Array) -> bool | None:
    """Compare two columns, of which one may be rescaled. None if they cannot tell rows apart."""
    if not len(one) or not (np.ptp(one) or np.ptp(other)):
        return None
    if not (np.ptp(one) and np.ptp(other)):
        return False
    return bool(np.array_equal(one, other) or np.corrcoef(one, other)[0, 1] > 1 - 1e-9)


def _has_moved(one: Array, other: Array, is_outcome: bool) -> bool:
    """Whether the rows in which two columns differ hold much the same values, in another order."""
    differ = one != other
    counts = [pd.Series(column[differ]).value_counts() for column in (one, other)]
    in_both = np.minimum(*counts[0].align(counts[1], join="inner")).sum() / differ.sum()
    n_values = len(counts[0])
    if is_outcome and n_values <= 10:
        # Different outcomes on one short scale have about the same values too.
        return bool(in_both == 1 and n_values > 2)
    return bool(in_both > 0.5)


def _follows_a_pattern(values: Array) -> bool:
    """Whether a column comes in runs or cycles, so that other orders of the rows may keep it."""
    centred = values - values.mean()
    lags = range(1, min(_LONGEST_CYCLE, len(values) // 4) + 1)
    products = (centred[lag:] @ centred[:-lag] for lag in lags)
    return _is_sorted(values) or max(products, default=0) > 0.5 * (centred @ centred)


def _is_sorted(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())
