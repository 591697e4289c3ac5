"""Two columns that often agree, so that their difference is not symmetric about a margin."""

import numpy as np

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import OFTEN_TIED
from mtest._safeguards.subjects import Flips


def _amend(flips: Flips) -> bool:
    design = flips.design
    if not (flips.traits.is_mean and design.subtracts_columns and np.any(design.nulls)):
        return False
    differences = flips.table.sample()
    n_agreeing = (differences == 0).sum(axis=0)
    n_seen = (~np.isnan(differences)).sum(axis=0)
    flips.symmetric = not (n_agreeing > OFTEN_TIED * n_seen).any()
    return not flips.symmetric


SAFEGUARD = Safeguard(
    "ties beside a margin",
    "Some columns agree in many rows, so their differences are not symmetric about the margin, "
    "and flipping signs is not exact. It holds in large samples, and the other safeguards apply "
    "to it.",
    {Flips: _amend},
)
