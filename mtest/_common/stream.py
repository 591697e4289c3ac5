"""One random stream, in which every resample has its own place."""

import numpy as np
from scipy.special import ndtri

from mtest._common.typing import Array

#: What is added to the seed for the other streams that a fit needs.
GUESS_STREAM, STAND_IN_STREAM, FIRST_FREE_STREAM = 1, 2, 3
#: The bootstrap needs none of the free streams, so the first of them deals its buckets.
DEALING_STREAM = FIRST_FREE_STREAM


def uniforms(seed: int, resamples: slice, width: int) -> Array:
    """Return `width` uniform numbers in [0, 1) for each resample, as (resamples, width).

    Resample b always reads the same stretch of one stream, from place b * width on. So the draws do
    not depend on tiles, threads or machines, and no two resamples share a number.
    """
    stream = np.random.PCG64(seed).advance(resamples.start * width)
    return np.random.Generator(stream).random((resamples.stop - resamples.start, width))


def normals(uniform: Array) -> Array:
    """Return the standard normal quantile of each uniform number, in the same shape.

    The numbers are multiples of 2^-53. An exact 0 would give -inf, so it is raised by half a step.
    """
    return ndtri(np.maximum(uniform, 2.0**-54))
