"""Families in which some models have a row for each patient, and others a row for each visit.

The patients' table is recognised by the name of its index, which the visits' table has as a column
or as a level of its own index. Each patient's row takes the place of their first visit, and the
patient becomes a cluster, so that all their rows are drawn together.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimates.clusters import OwnErrors
from mtest._estimates.matching import match_rows
from mtest._estimates.rows import Rows
from mtest._models.fit import ModelFit

_Fits = Mapping[object, ModelFit]
_Tables = Mapping[object, pd.DataFrame | None]


def match_levels(fits: _Fits, tables: _Tables) -> tuple[Rows, dict[object, Array], OwnErrors]:
    """Return all rows, where each fit's rows are among them, and the dependence between them."""
    sources = {name: fits[name].source if own is None else own for name, own in tables.items()}
    key = _linking_column(fits, sources)
    if key is None:
        rows, places = match_rows(fits, tables)
        return rows, places, _own_errors(fits, places, len(rows))

    of_patients = {name: fit for name, fit in fits.items() if _key_of(fit) == key}
    of_visits = {name: fit for name, fit in fits.items() if name not in of_patients}
    rows, places = match_rows(of_visits, {name: tables[name] for name in of_visits})
    # One table for all the models is that of the visits.
    for_visits = {id(tables[name]) for name in of_visits}
    own_tables = {name: tables[name] for name in of_patients if id(tables[name]) not in for_visits}
    patients, among_patients = match_rows(of_patients, dict.fromkeys(of_patients) | own_tables)

    owners = np.empty(len(rows), dtype=object)
    for name, fit in of_visits.items():
        found = _owners(fit, sources[name], key)
        if found is None or found.hasnans or not found.isin(patients.index).any():
            raise _unlinked(name, list(of_patients), key)
        owners[places[name]] = found
    unseen = patients.index[~patients.index.isin(owners)]
    owners = np.concatenate([owners, unseen.to_numpy(dtype=object)])
    first_rows = np.flatnonzero(~pd.Index(owners).duplicated())
    place_of_patient = first_rows[pd.Index(owners[first_rows]).get_indexer(patients.index)]
    places |= {name: place_of_patient[own] for name, own in among_patients.items()}
    if len(unseen):
        labels = _labels_of(unseen, [sources[name] for name in of_visits], key)
        rows = replace(rows, index=rows.index.append(labels), ordered=False)

    return rows, places, _tied_by(owners, f"the models that share {key}", fits, places)


def _own_errors(fits: _Fits, places: Mapping[object, Array], n_rows: int) -> OwnErrors:
    """Find the clusters. Models' own groups may settle them although each model lacks some rows."""
    own = OwnErrors.of(fits, places, n_rows)
    grouped = [name for name, fit in fits.items() if fit.grouped]
    if own.groups is not None or not grouped:
        return own
    labels = pd.concat([pd.Series(fits[name].clusters[0], places[name]) for name in grouped])
    by_row = labels.groupby(level=0)
    # Without a shared row, equal labels may be those of different studies.
    overlap = all(by_row.size()[places[name]].max() > 1 for name in grouped)
    if overlap and by_row.ngroups == n_rows and by_row.nunique().max() == 1:
        return _tied_by(by_row.first().to_numpy(), "the models with groups", fits, places)
    return own


def _tied_by(labels: Array, name: str, fits: _Fits, places: Mapping[object, Array]) -> OwnErrors:
    """Count labels of all the rows as the clusters of one more model, which has that name."""
    link = replace(next(iter(fits.values())), clusters=(labels,), serial=False, times=None)
    return OwnErrors.of({name: link, **fits}, {name: np.arange(len(labels)), **places}, len(labels))


def _key_of(fit: ModelFit) -> object:
    """Return the name of a fit's index, if it has one and may have a row for each patient."""
    return fit.index.name if fit.labelled and fit.index.is_unique else None


def _linking_column(fits: _Fits, sources: _Tables) -> object:
    """Return the name of one fit's index that has several rows to a label in another, or None."""
    for key, patients in {_key_of(fit): name for name, fit in fits.items()}.items():
        others = [name for name, fit in fits.items() if key is not None and _key_of(fit) != key]
        owners = {name: _owners(fits[name], sources[name], key) for name in others}
        if any(found is not None and found.has_duplicates for found in owners.values()):
            return key
        for name, found in owners.items():
            # Matched as they stand, the patients' labels would be taken for those of visits.
            shares = (fits[patients].index.isin(labels).mean() for labels in fits[name].clusters)
            if found is None and max(shares, default=0) > 0.5:
                raise _unlinked(name, [patients], key)
    return None


def _owners(fit: ModelFit, table: pd.DataFrame | None, key: object) -> pd.Index | None:
    """Return the patient of each of a fit's rows, or None if that is not known."""
    if key in fit.index.names:
        return fit.index.get_level_values(key)
    if table is None or not fit.labelled or list(table.columns).count(key) != 1:
        return None
    if table.index.equals(fit.index):
        return pd.Index(table[key])
    return pd.Index(table[key].reindex(fit.index)) if table.index.is_unique else None


def _labels_of(unseen: pd.Index, tables: list[pd.DataFrame | None], key: object) -> pd.Index:
    """Label the patients without a visit in any model: by a row that was dropped, if they have one.

    `groups` and `strata` are looked up by these labels.
    """
    labels = {patient: f"{key} {patient}" for patient in unseen}
    for table in tables:
        if table is not None and key in table.columns:
            dropped = table.loc[table[key].isin(unseen), key].drop_duplicates()
            labels.update(zip(dropped, dropped.index, strict=True))
    return pd.Index(list(labels.values()))


def _unlinked(name: object, of_patients: list[object], key: object) -> ValueError:
    return ValueError(
        f"The rows of {listing(of_patients)} are labelled by {key!r}, and mtest cannot tell which "
        f"of them each row of {name!r} belongs to. Give the table of {name!r} a complete column "
        f"{key!r} with the same labels, of the same type, and pass it to Estimates.from_models as "
        f"data={{{name!r}: table}}."
    )
