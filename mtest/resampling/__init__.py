"""How the rows are redrawn."""

from mtest.resampling._block import BlockBootstrap
from mtest.resampling._bootstrap import Bootstrap
from mtest.resampling._parametric import Gaussian, ParametricBootstrap
from mtest.resampling._randomization import Permutation, SignFlip
from mtest.resampling._subsampling import Subsampling
from mtest.resampling._wild import WildBootstrap

__all__ = [
    "BlockBootstrap",
    "Bootstrap",
    "Gaussian",
    "ParametricBootstrap",
    "Permutation",
    "SignFlip",
    "Subsampling",
    "WildBootstrap",
]
