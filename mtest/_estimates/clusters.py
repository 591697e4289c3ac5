"""The clusters and the times that fits declare for their own errors, to be used or asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._input.labels import TWO_WAYS
from mtest._models.fit import ModelFit

_ASK = "Pass the clusters to fit as groups=, as a column of the DataFrame that was modelled."


@dataclass(frozen=True)
class OwnErrors:
    """The dependence between rows that some fits allowed for."""

    #: For each way in which a fit is clustered: the model, its rows, and their clusters' codes.
    clusterings: tuple[tuple[object, Array, Array], ...] = ()
    #: The cluster of every row, if the fits settle that.
    groups: Array | None = None
    #: The models whose errors allow for dependence over time.
    serial: tuple[object, ...] = ()
    #: For each fit that orders its rows by a variable: those rows, from the first to the last.
    sequences: tuple[Array, ...] = ()

    @classmethod
    def of(cls, fits: Mapping[object, ModelFit], rows: Mapping[object, Array], n_rows: int) -> Self:
        labelled = [
            (name, rows[name], labels) for name, fit in fits.items() for labels in fit.clusters
        ]
        clusterings = tuple(
            (name, places, pd.factorize(labels)[0]) for name, places, labels in labelled
        )
        candidates = [pd.Series(labels, places) for _, places, labels in labelled]
        if len(candidates) > 1 and (joined := _joined(candidates)) is not None:
            candidates.append(joined)
        complete = (
            pd.factorize(labels.sort_index())[0] for labels in candidates if len(labels) == n_rows
        )
        groups = next((codes for codes in complete if not _split_by(clusterings, codes)), None)
        serial = tuple(name for name, fit in fits.items() if fit.serial)
        sequences = tuple(
            rows[name][np.argsort(fit.times, kind="stable")]
            for name, fit in fits.items()
            if fit.times is not None
        )
        times = (
            pd.Series(fit.times, rows[name]) for name, fit in fits.items() if fit.times is not None
        )
        if sequences and (joined := _joined(list(times))) is not None:
            sequences = (joined.sort_values(kind="stable").index.to_numpy(),)
        return cls(clusterings, groups, serial, sequences)

    def time_order(self, n_rows: int, ordered: bool) -> Array:
        """Return all rows from the first to the last. If `ordered`, all fits list them alike."""
        candidates = [rows for rows in self.sequences if len(rows) == n_rows]
        for order in candidates + [np.arange(n_rows)] * ordered:
            ranks = np.argsort(order)
            if all((np.diff(ranks[rows]) > 0).all() for rows in self.sequences):
                return order
        raise ValueError(
            "Blocks need the rows in time order, but the models have theirs in different orders. "
            "Sort the data by time, call reset_index(drop=True), and fit the models again."
        )

    def settled(self, groups: pd.Series | None, in_blocks: bool) -> TableLike | None:
        """Return the clusters to resample: the `groups` that were given, or else the fits' own."""
        if self.serial and groups is None and (self.clusterings or not in_blocks):
            advice = (
                "For one series in time order, use StepDown(resampler='block'). For a panel, pass "
                "its independent units to fit as groups=."
            )
            if self.clusterings:  # Driscoll and Kraay's, whose clusters are the periods
                advice = "Pass long runs of consecutive periods to fit as groups=."
            raise ValueError(
                f"The errors of {listing(self.serial)} allow for dependence over time. {advice} Or "
                "keep the fit's own errors, with Estimates(values, cov=...)."
            )
        if in_blocks and self.clusterings:
            clustered = dict.fromkeys(name for name, _, _ in self.clusterings)
            raise ValueError(
                f"The errors of {listing(clustered)} are "
                "clustered, and blocks of a series would cut across the clusters. Use "
                "resampler='bootstrap', or fit the models without clusters."
            )
        if groups is not None and (split := _split_by(self.clusterings, groups.factorize()[0])):
            raise ValueError(
                f"The errors of {listing(split)} are clustered, and groups splits those clusters. "
                "Each must lie within one group. Pass such groups, or fit the models without "
                f"clusters. {TWO_WAYS}"
            )
        if groups is not None or not self.clusterings:
            return groups
        if self.groups is not None:
            return self.groups
        models = [name for name, _, _ in self.clusterings]
        if len(set(models)) < len(models):
            two_way = dict.fromkeys(name for name in models if models.count(name) > 1)
            raise ValueError(
                f"The errors of {listing(two_way)} are clustered in two ways. {TWO_WAYS} Or keep "
                "the fit's own errors, with Estimates(values, cov=...), if their covariance is "
                "positive semidefinite."
            )
        raise ValueError(
            f"The errors of {listing(models)} are clustered, but the fits do not settle the "
            f"cluster of every row. {_ASK}"
        )


def _joined(labellings: list[pd.Series]) -> pd.Series | None:
    """Join the labels of several fits, if shared rows show that they are the same labels.

    A package may have numbered the clusters anew in each fit. So every label that two fits use
    must occur in a row that they share.
    """
    joined = labellings[0].astype(object)
    for labels in labellings[1:]:
        shared = joined.index.intersection(labels.index)
        agree = (joined[shared].to_numpy() == labels[shared].to_numpy(dtype=object)).all()
        if not len(shared) or not agree or not set(joined) & set(labels) <= set(labels[shared]):
            return None
        if labels.size > len(shared):
            joined = pd.concat([joined, labels.drop(shared).astype(object)])
    return joined


def _split_by(clusterings: tuple[tuple[object, Array, Array], ...], groups: Array) -> list[object]:
    """Return the models that have a cluster in more than one group."""
    split = []
    for name, rows, codes in clusterings:
        # One number for each combination of a cluster and a group.
        combinations = codes * (groups.max() + 1) + groups[rows]
        if len(np.unique(combinations)) > codes.max() + 1:
            split.append(name)
    return list(dict.fromkeys(split))
