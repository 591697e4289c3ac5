"""From `Resamples` to what the error control works on."""

from typing import Any

from sklearn import get_config

from mtest._input.table import is_dask
from mtest.control._evidence import ORIENTATIONS, Evidence
from mtest.control._matrix import PIECE, Matrix
from mtest.control._prepivot import prepivot
from mtest.control._rates import CountingRule
from mtest.resampling._resamples import Resamples


def working_memory() -> int:
    """Return scikit-learn's limit on temporaries, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


def counting_rule(resamples: Resamples, plus_one: bool = True) -> CountingRule:
    """Return the rule for this cache; one that holds the observed arrangement adds nothing."""
    null, scheme = resamples._outcome.null, resamples._outcome.scheme
    return CountingRule(null.shape[0], plus_one and not scheme.holds_observed, scheme.complete)


def evidence_of(
    resamples: Resamples, alternative: str, n_jobs: int | None = None, *, prepivoted: bool = False
) -> Evidence:
    """Return the ordered statistics with their tails, which are kept with the cache."""
    piece = max(1, min(PIECE, working_memory() // 256))
    key, outcome = (alternative, prepivoted, n_jobs, piece), resamples._outcome
    if key in resamples._shared:
        return resamples._shared[key]
    if prepivoted:
        raw = evidence_of(resamples, alternative, n_jobs)
        evidence = prepivot(raw, holds_observed=outcome.scheme.holds_observed)
    else:
        orient, matrix = ORIENTATIONS[alternative], _as_matrix(outcome.null, n_jobs, piece)
        unit = 1.0 if resamples._subject.studentized else matrix.typical_size()
        evidence = Evidence(orient(outcome.observed.statistics), matrix, orient, unit)
    return resamples._shared.setdefault(key, evidence)


def _as_matrix(null: Any, n_jobs: int | None, piece: int) -> Matrix:
    if not is_dask(null):
        return Matrix(null, n_jobs, piece)
    from mtest.control._dask_matrix import DaskMatrix  # Dask is optional

    return DaskMatrix(null, piece)
