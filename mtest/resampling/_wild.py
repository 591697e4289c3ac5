"""The wild bootstrap.

Each unit's residuals are multiplied by one number, made from a uniform one. A batch of them has
shape (resamples, units). With phi for the golden ratio, (1 + sqrt(5)) / 2, they are:

    rademacher   -1 or 1, with equal chances
    mammen       1 - phi with the chance phi / sqrt(5), and otherwise phi
    webb         plus or minus sqrt(1/2), 1 or sqrt(3/2), each with the chance 1/6
    normal       standard normal
"""

from collections.abc import Callable

import numpy as np

from mtest._common.checks import check_option
from mtest._common.stream import normals, uniforms
from mtest._common.typing import Array
from mtest._primitives.draws import Action, Draws, Guard
from mtest.resampling._base import Resampler
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest, RowPlan, independence

_GOLDEN = (1 + np.sqrt(5)) / 2
_WEBB = np.concatenate([-np.sqrt([1.5, 1, 0.5]), np.sqrt([0.5, 1, 1.5])])


def _random_signs(uniform: Array) -> Array:
    """Return -1 below a half and otherwise 1, as integers, which tells `Draws` they are signs."""
    return 1 - 2 * (uniform < 0.5).astype(np.int8)


_MULTIPLIERS: dict[str, Callable[[Array], Array]] = {
    "rademacher": _random_signs,
    "mammen": lambda uniform: np.where(uniform < _GOLDEN / np.sqrt(5), 1 - _GOLDEN, _GOLDEN),
    "webb": lambda uniform: _WEBB[(6 * uniform).astype(int)],
    "normal": normals,
}


class WildBootstrap(Resampler):
    """Multiply the residuals of each row, or of each cluster, by a random number.

    y and the covariates stay as they are. The residuals are those of the full fitted model, so the
    resamples also give confidence intervals. For the version that takes the residuals under the
    null hypothesis, use `SignFlip`.

    Parameters
    ----------
    distribution : {"rademacher", "mammen", "webb", "normal"}, default="rademacher"
        The distribution of the random numbers, which always has mean 0 and variance 1. "rademacher"
        is +1 or -1. "mammen" has two values and a third moment of 1, which keeps the residuals'
        skewness. "webb" has six values, and is meant for few clusters. "normal" is the standard
        normal distribution.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> from mtest.resampling import WildBootstrap
    >>> test = StepDown(resampler=WildBootstrap("webb"), random_state=0)
    >>> test.fit(*load_breast_cancer(return_X_y=True)).decision_.n_rejected
    25
    """

    _action = Action.MULTIPLIERS
    _approach = Approach.WILD

    def __init__(self, distribution: str = "rademacher") -> None:
        self.distribution = distribution

    def _plan(self, request: DrawRequest) -> RowPlan:
        design = request.design
        seed = request.seed
        self._refuse(design, "each unit gets its own multiplier", "strata")
        convert = _MULTIPLIERS[check_option(self.distribution, "distribution", _MULTIPLIERS)]

        def draw(resamples: slice) -> Draws:
            return Draws(multipliers=convert(uniforms(seed, resamples, design.n_units)))

        words = f"wild bootstrap of {design.unit_name} ({self.distribution.title()} multipliers)"
        properties = DrawProperties(words, independence(design))
        return request.plan(draw, properties, guard=Guard.SKEWED)
