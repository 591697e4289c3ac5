"""One-sided rejections that rest on nothing but a short tail of the resamples."""

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimation.family import Family
from mtest.control._solution import Solution


def rests_on_short_tail(family: Family, solution: Solution, signs: Array) -> str | None:
    """Name the rejections on very skewed data that not even an unadjusted t test would make."""
    caution, count = family.later_cautions.get("one-sided"), solution.n_rejected
    if not (caution and count and signs.any()):
        return None
    if (t_pvalues := family.parametric_pvalues(signs)) is None:
        return None
    rejected, alpha = solution.ranking.order[:count], solution.rate.alpha
    one_sided = np.broadcast_to(signs, t_pvalues.shape) != 0
    weak = (t_pvalues[rejected] > alpha) & one_sided[rejected]
    # A larger k or gamma rejects weak evidence on purpose, and the Decision says so.
    if not weak.any() or not (weak := weak & (solution.pvalues()[:count] <= alpha)).any():
        return None
    return (
        f"The rejection of {listing(family.names[rejected[weak]])} is doubtful, since an ordinary "
        f"t test would not make it. {caution}"
    )
