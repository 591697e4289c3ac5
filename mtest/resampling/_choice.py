"""From the `resampler` parameter to a resampler."""

from mtest._common.checks import check_component
from mtest.resampling._base import Resampler
from mtest.resampling._block import BlockBootstrap
from mtest.resampling._bootstrap import Bootstrap
from mtest.resampling._parametric import Gaussian
from mtest.resampling._randomization import Permutation, SignFlip
from mtest.resampling._subsampling import Subsampling
from mtest.resampling._wild import WildBootstrap

RESAMPLERS: dict[str, type[Resampler]] = {
    "bootstrap": Bootstrap,
    "subsampling": Subsampling,
    "permutation": Permutation,
    "sign_flip": SignFlip,
    "wild": WildBootstrap,
    "block": BlockBootstrap,
    "gaussian": Gaussian,
}


def choose_resampler(resampler: str | Resampler, automatic: str) -> Resampler:
    """Return the resampler that a name or an object stands for."""
    known = {"auto": RESAMPLERS[automatic]} | RESAMPLERS
    return check_component(resampler, "resampler", Resampler, known, "ParametricBootstrap")
