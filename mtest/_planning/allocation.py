"""A planned study whose arms have other shares than the pilot's.

An arm's *stretch* r is its planned share over its share in the pilot. If the two arms of a
difference hold the parts u and 1 - u of its variance, that variance is multiplied by

    u / r_added + (1 - u) / r_subtracted.

Differences that share an arm are correlated through it, so their correlations change too. Let w be
a hypothesis' signed roots of its planned parts, by arm, and R the correlation between two outcomes
within one contrast. Two hypotheses then have the correlation R w'w.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.contrasts import find_class
from mtest._input.vectors import numbers
from mtest._planning.pilot import Pilot
from mtest._planning.studies import Dependence


def allocated(pilot: Pilot, allocation: object) -> Pilot:
    """Return the pilot with the stretches that the user's `allocation` asks for."""
    if allocation is None:
        return pilot
    shares, arms = pilot.observed.arm_shares, pilot.family.arms
    if shares is None or arms is None or (arms < 0).any():
        raise ValueError(
            "allocation needs a pilot that was fitted on data by this release, in which each "
            "hypothesis compares one class of y with another, and each cluster is in one class. "
            "Fit such a pilot, as with statistic=MeanDifference(control=...), or leave it out."
        )
    planned = _shares(allocation, list(pilot.family.items))
    return replace(pilot, stretches=planned[arms[:, pilot.family.tested]] / shares)


def _shares(allocation: object, arms: list[object]) -> Array:
    given = allocation.to_dict() if isinstance(allocation, pd.Series) else allocation
    places = [find_class(arms, name) for name in given] if isinstance(given, Mapping) else []
    if not isinstance(given, Mapping) or len(places) != len(arms) or None in places:
        raise ValueError(
            f"allocation must be a dict with a relative size for each arm, {listing(arms, 30)}, "
            f"such as {dict.fromkeys(arms[:2], 1) | {arms[1]: 2}}; got {allocation!r}."
        )
    sizes = numbers(list(given.values()), "allocation", ndim=1)
    if (sizes <= 0).any():
        raise ValueError(f"The sizes in allocation must be positive; got {listing(sizes)}.")
    return sizes[np.argsort(np.array(places))] / sizes.sum()


def reallocated(dependence: Dependence, pilot: Pilot) -> Dependence:
    """Return the dependence under the pilot's stretches."""
    family = pilot.family
    if pilot.stretches is None or len(family.items) == 2:
        return dependence
    arms, place = np.asarray(family.arms)[:, family.tested], family.levels.index("contrast")
    # A block is an outcome in a subgroup. One contrast that all of them have shows R.
    blocks = [name[:place] + name[place + 1 :] for name in pilot.names]
    block_of = pd.factorize(np.fromiter(blocks, dtype=object))[0]
    contrast_of = arms[0] * len(family.items) + arms[1]
    shown = np.flatnonzero(contrast_of == np.bincount(contrast_of).argmax())
    if len(shown) <= block_of.max():
        raise ValueError(
            "allocation needs a contrast that the pilot could test in every outcome and subgroup. "
            "Fit the pilot without the outcomes that it left out."
        )
    of_blocks = _in_few_rows(dependence.root[:, shown[np.argsort(block_of[shown])]])
    parts = pilot.variance_parts / pilot.stretches
    weights = np.zeros((len(family.items), len(blocks)), dtype=np.float32)
    weights[arms, np.arange(len(blocks))] = np.sqrt(parts / parts.sum(axis=0)) * [[1], [-1]]
    root = (weights[:, None] * of_blocks[:, block_of]).reshape(-1, len(blocks))
    return replace(dependence, root=_in_few_rows(root))


def _in_few_rows(root: Array) -> Array:
    """Return a root with the same products, and no more rows than columns."""
    return np.asarray(np.linalg.qr(root, mode="r")) if len(root) > root.shape[1] else root
