"""The clusters and the times that fits declare for their own errors, to be used or asked for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._models.fit import ModelFit

_ASK = (
    "Pass the clusters to fit as groups=, as a column of the DataFrame that was modelled, or as "
    "two columns for two-way clusters."
)
_SPLIT = (
    "The errors of {} are clustered, and groups splits those clusters. Each must lie within one "
    "group, so a fit with two-way clusters needs both columns. Pass such groups, or fit the models "
    "without clusters."
)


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
    #: The two clusters of every row, if the fits settle that and need both.
    two_ways: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, fits: Mapping[object, ModelFit], rows: Mapping[object, Array], n_rows: int) -> Self:
        labelled = [
            (name, rows[name], labels) for name, fit in fits.items() for labels in fit.clusters
        ]
        clusterings = tuple(
            (name, places, pd.factorize(labels)[0]) for name, places, labels in labelled
        )
        groups, two_ways = _covering(clusterings, _complete(fits, rows, n_rows))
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
        return cls(clusterings, groups, serial, sequences, two_ways)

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

    def settled_in_two_ways(self, given: list[pd.Series] | None) -> Sequence[TableLike] | None:
        """Return the two columns of clusters that were `given`, or else any of the fits' own."""
        if given is None:
            return None if self.serial else self.two_ways
        if split := _split_by(self.clusterings, *(labels.factorize()[0] for labels in given)):
            raise ValueError(_SPLIT.format(listing(split)))
        return given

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
            raise ValueError(_SPLIT.format(listing(split)))
        if groups is not None or not self.clusterings:
            return groups
        if self.groups is not None:
            return self.groups
        models = dict.fromkeys(name for name, _, _ in self.clusterings)
        raise ValueError(
            f"The errors of {listing(models)} are clustered, but the fits do not settle the "
            f"cluster of every row, in at most two ways. {_ASK}"
        )


def _complete(
    fits: Mapping[object, ModelFit], rows: Mapping[object, Array], n_rows: int
) -> Iterator[Array]:
    """Yield the codes of each labelling that has every row: a fit's own, or several joined."""
    by_fit = [[pd.Series(own, rows[name]) for own in fit.clusters] for name, fit in fits.items()]
    singles = list(chain.from_iterable(by_fit))
    by_way = ([ways[way] for ways in by_fit if len(ways) > way] for way in (0, 1))
    joined = (_joined(several) for several in (singles, *by_way) if len(several) > 1)
    for labels in chain(singles, joined):
        if labels is not None and len(labels) == n_rows:
            yield pd.factorize(labels.sort_index())[0]


def _covering(
    clusterings: tuple[tuple[object, Array, Array], ...], candidates: Iterator[Array]
) -> tuple[Array | None, tuple[Array, Array] | None]:
    """Return one of the candidates that splits no fit's clusters, or else two that split none."""
    tried: dict[bytes, Array] = {}
    for codes in candidates:
        if codes.tobytes() not in tried and not _split_by(clusterings, codes):
            return codes, None
        tried[codes.tobytes()] = codes
    pairs = combinations(tried.values(), 2)
    return None, next((pair for pair in pairs if not _split_by(clusterings, *pair)), None)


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


def _split_by(clusterings: tuple[tuple[object, Array, Array], ...], *ways: Array) -> list[object]:
    """Return the models with a clustering that each of these ways of grouping splits."""
    split = (
        name
        for name, rows, codes in clusterings
        if all(_splits(groups[rows], codes) for groups in ways)
    )
    return list(dict.fromkeys(split))


def _splits(groups: Array, clusters: Array) -> bool:
    one_group = np.empty(clusters.max() + 1, dtype=groups.dtype)
    one_group[clusters] = groups
    return bool((one_group[clusters] != groups).any())
