"""From the `resampler` parameter to a filled cache."""

from dataclasses import replace
from typing import Any

from mtest._checks import check_option
from mtest.resampling._base import Resampler
from mtest.resampling._block import BlockBootstrap
from mtest.resampling._bootstrap import Bootstrap
from mtest.resampling._cautions import about_columns, few_clusters, few_observations, flat_classes
from mtest.resampling._parametric import Gaussian
from mtest.resampling._plan import Study
from mtest.resampling._randomization import Permutation, SignFlip
from mtest.resampling._resamples import Resamples
from mtest.resampling._subsampling import Subsampling
from mtest.resampling._wild import WildBootstrap
from mtest.resampling._workers import Workers

RESAMPLERS: dict[str, Any] = {
    "bootstrap": Bootstrap,
    "subsampling": Subsampling,
    "permutation": Permutation,
    "sign_flip": SignFlip,
    "wild": WildBootstrap,
    "block": BlockBootstrap,
    "gaussian": Gaussian,
}


def choose_resampler(resampler: Any) -> Resampler:
    """Return the resampler that a name or an object stands for."""
    if isinstance(resampler, Resampler):
        return resampler
    if callable(resampler):
        raise TypeError(
            f"resampler must be a name or an object from mtest.resampling; got {resampler!r}. "
            "Call a class to make an object, and wrap a function in ParametricBootstrap."
        )
    return RESAMPLERS[check_option(resampler, "resampler", RESAMPLERS)]()


def resample(study: Study, resampler: Resampler, workers: Workers) -> Resamples:
    """Draw the cache. Warnings are stored in it and not given, so that a saved one keeps them."""
    statistic, design = study.statistic, study.design
    if reason := statistic._refusal(resampler._action):
        raise ValueError(f"{statistic!r} does not work with {resampler!r}: {reason}.")
    outcome = resampler._run(study, workers)
    cautions = about_columns(statistic, design, outcome.observed, outcome.names)
    cautions += few_clusters(design, exact=outcome.scheme.exact) or few_observations(
        design, outcome
    )
    cautions += flat_classes(outcome.observed, outcome.names, exact=outcome.scheme.exact)
    cautions += outcome.cautions
    recipe = {"statistic": repr(statistic), "resampler": repr(resampler)}
    subject = replace(statistic._subject(design), studentized=study.studentize, recipe=recipe)
    return Resamples._of(replace(outcome, cautions=cautions), subject)
