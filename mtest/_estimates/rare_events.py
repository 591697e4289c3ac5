"""The hypotheses that rest on few events, as `_safeguards/few_model_events.py` needs to see them.

A comparison of one model's terms is a coefficient of that model, written another way: its d is the
weighted sum of theirs.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._estimates.influences import Influences
from mtest._input.design import Design
from mtest._safeguards.subjects import EventTerm


def event_terms(
    models: Sequence[Influences], weights: sparse.csc_array, tested: Array, ways: Sequence[Design]
) -> dict[int, list[EventTerm]]:
    """Return the parts of each such hypothesis. `weights` is (m, s). `ways` has the clusters."""
    found, stop = defaultdict(list), 0
    for model in models:
        start, stop = stop, stop + model.values.shape[1]
        if model.rare is None or (leverage := model.leverage) is None:
            continue
        own, row_weights = weights[start:stop].toarray(), leverage.root_weights**2
        clusterings = [way.groups[model.rows] for way in ways if way.groups is not None]
        for place in np.flatnonzero(tested & own[model.rare.terms].any(axis=0)):
            slope = np.nan_to_num(leverage.directions @ own[:, place] / leverage.root_weights)
            found[int(place)].append(EventTerm(model.rare, slope, row_weights, clusterings))
    return dict(found)
