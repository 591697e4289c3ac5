"""The hypotheses that are left out of a family of estimates, and the words for that."""

from collections import defaultdict

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimates.contents import Contents

#: An error below this share of those that it is left over from is rounding noise.
_CANCELLED = 1e-7


def omissions(
    contents: Contents, faults: dict[int, str], estimate_errors: Array, errors: Array
) -> tuple[Array, tuple[str, ...]]:
    """Return which hypotheses are tested, and a warning for each reason why some are not.

    `estimate_errors` (m,) are the estimates' standard errors, and `errors` (s,) the hypotheses'.
    """
    hypotheses, by_reason = contents.hypotheses, defaultdict(list)
    for position, reason in faults.items():
        by_reason[reason].append(position)
    tested, cautions = np.ones(len(errors), dtype=bool), []
    for reason, positions in by_reason.items():
        faulty = np.isin(np.arange(len(contents.names)), positions)
        if not (affected := hypotheses.involve(faulty)).any():
            continue
        tested &= ~affected
        named = listing(contents.names[faulty])
        if hypotheses.items:
            named = f"the comparisons with {named}"
        cautions.append(f"Left out of the family and never rejected: {named}. {reason}")
    without_error = tested & ~(errors > _CANCELLED * (estimate_errors @ abs(hypotheses.weights)))
    if without_error.any():
        cautions.append(
            "Left out of the family and never rejected, since their standard errors are zero: "
            f"{listing(hypotheses.names[without_error])}."
        )
    if not (tested := tested & ~without_error).any():
        raise ValueError(f"There is nothing to test. {' '.join(cautions)}")
    return tested, tuple(cautions)
