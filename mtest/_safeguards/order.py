"""What can change a statistic, its resamples or its interval, and in which order.

A *statistic* is compared with its *draws*, its values in the resamples. Where those cannot be
trusted, *normal draws* from a normal distribution stand in for them. A test is *exact* if it holds
at any sample size, as a plain permutation does. docs/safeguards.md says when each rule acts.

Outside the list, the data decide only these things, which leave no row in the record:

- Before it: the statistic and the length of blocks, if the user gave none. Values that differ only
  by rounding are taken as equal (`_primitives/rounding.py`).
- Beside it: a hypothesis on which the data say nothing, such as a constant column, is left out with
  a warning, and identical columns are tied. A resample with no variance of its own takes the
  sample's, and one with no estimate gives the draw 0 (`_arithmetic/quotient.py`).
- After it: the user's `balance=True`, `drop_inferior` and `prepivot` change how the statistics and
  their draws are compared (`procedures/_rescaling.py`).
"""

from typing import TypeVar

from mtest._safeguards import (
    balance,
    correlated_events,
    dropout,
    few_cases,
    few_events,
    few_large_changes,
    few_model_events,
    fragile_correlation,
    matched_sets,
    missing_tail,
    overfitted_covariates,
    rare_returns,
    skewed_scores,
    small_class,
    small_strata,
    ties_at_margin,
    two_way_covariance,
    unequal_clusters,
    unequal_follow_up,
    uneven_subsets,
    unlike_units,
)
from mtest._safeguards.interface import Choice, Results

SAFEGUARDS = (
    # 1. What is estimated.
    overfitted_covariates.SAFEGUARD,  # Ratio: no adjustment by too many covariates, or exact ones
    two_way_covariance.SAFEGUARD,  # Estimates: one that is impossible or too small is repaired
    few_model_events.SAFEGUARD,  # fitted models: with few events, a larger error and normal draws
    unequal_clusters.SAFEGUARD,  # Ranks: clusters are weighed by their precision
    unequal_follow_up.SAFEGUARD,  # LogRank: the Cox model's own variance, and smoother draws
    # 2. How the rows are redrawn.
    matched_sets.SAFEGUARD,  # fitted models: small strata become clusters
    unlike_units.SAFEGUARD,  # permutation: no longer exact, so step 3 applies
    dropout.SAFEGUARD,  # permutation: only among the rows that have values
    ties_at_margin.SAFEGUARD,  # sign flips: no longer exact, so step 3 applies
    small_strata.SAFEGUARD,  # bootstrap: each resample leaves one row out
    uneven_subsets.SAFEGUARD,  # subsampling: across the strata
    # 3. The statistic and its interval. An exact test keeps its statistic.
    few_events.SAFEGUARD,  # t and F: the error under no effect, and normal draws
    missing_tail.SAFEGUARD,  # t and F: lowered where a small class may lack the extreme values
    small_class.SAFEGUARD,  # F: each class is judged by its own degrees of freedom
    fragile_correlation.SAFEGUARD,  # pairs of columns: lowered where a few rows line up
    rare_returns.SAFEGUARD,  # Sharpe contrasts: a larger error
    few_cases.SAFEGUARD,  # Auc: a normal score that allows for unseen cases, and normal draws
    skewed_scores.SAFEGUARD,  # Ranks and LogRank: lowered to fit a Poisson tail
    # 4. The draws.
    few_large_changes.SAFEGUARD,  # adjusted Ratio: steadier errors if few rows carry the residuals
    correlated_events.SAFEGUARD,  # normal draws are put in step with the resampled ones
    balance.SAFEGUARD,  # when deciding, with balance="auto": wild draws are brought to one scale
)

Subject = TypeVar("Subject", bound=Choice | Results)


def guarded(subject: Subject) -> Subject:
    """Let each safeguard that knows this kind of subject amend it, and record what it does."""
    for safeguard in SAFEGUARDS:
        if amend := safeguard.amends.get(type(subject)):
            subject.submit(safeguard.name, amend)
    return subject
