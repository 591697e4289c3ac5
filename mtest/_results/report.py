"""What a Decision says beside its rejections."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mtest._common.typing import Array
from mtest._input.sides import Alternative, Sides
from mtest._primitives.family import ObservedStatistics


@dataclass(frozen=True)
class DecisionReport:
    """What was tested, how, and on what condition the guarantee rests."""

    procedure: str
    tested: str
    #: Completes "This holds ..."; None if the procedure has no guarantee.
    condition: str | None
    #: What the critical values are compared with.
    scale: str
    alternative: Alternative | None = None
    #: The side of each hypothesis, if the alternative is a mapping.
    sides: Sides | None = None
    #: (2, s): the margins of equivalence, as they are shown. NaN for an ordinary hypothesis.
    margins: Array | None = None
    levels: tuple[str, ...] = ()
    algorithm: str | None = None
    reject_first: bool = False
    n_resamples: int | None = None
    statistics: Array | None = None
    estimates: Array | None = None
    signed: bool = True
    #: Whether alpha bounds the false discovery rate.
    fdr: bool = False
    #: Which hypotheses followed the rule for thin columns.
    thin: Array | None = None
    #: By a safeguard's name, the hypotheses that it acted on.
    safeguards: dict[str, Array] = field(default_factory=dict)
    #: (2, s): what was tested before the safeguards and after them; NaN where they left it.
    amended: Array | None = None
    #: Which hypotheses are differences between columns that are the same.
    tied: Array | None = None
    notes: tuple[str, ...] = ()
    #: If the hypotheses are about pairs of items: what is estimated, the items, and their places.
    pairing: str | None = None
    items: tuple[object, ...] = ()
    pairs: Array | None = None

    def with_safeguards(self, observed: ObservedStatistics, test: int) -> Self:
        """Add what the record says of one kind of test: `RESAMPLED` or `PARAMETRIC`."""
        record, amended = observed.record, None
        if record.unguarded is not None:
            tested = (observed.statistics, observed.pivots)[test]
            amended = np.array([record.unguarded[test], tested])
        marks = {name: mark[test] for name, mark in record.marks.items() if mark[test].any()}
        thin = (record.thin, record.thin_pivots)[test]
        return replace(self, thin=thin, safeguards=marks, amended=amended)
