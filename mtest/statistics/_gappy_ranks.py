"""Ranks for the statistics that treat them as data, in which a missing value stays missing."""

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.scores.ranking import midranks


def midranks_with_gaps(block: Array) -> Array:
    """Return the midranks of each column, as (rows, columns), with NaN where the block has it."""
    ranks = np.ascontiguousarray(midranks(block))
    np.copyto(ranks, np.nan, where=np.isnan(block))
    return ranks
