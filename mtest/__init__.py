"""Multiple testing by resampling, after Romano and Wolf (2007).

``fit`` draws one shared set of resamples; ``decide`` controls the k-FWER or the false discovery
proportion from it.
"""

from mtest import plotting, resampling, statistics
from mtest._messages import MTestWarning
from mtest._version import __version__
from mtest.control._decision import Decision
from mtest.control._holm import decide_pvalues
from mtest.pipeline import Pipeline, Studentizer, make_pipeline
from mtest.procedures._augmentation import Augmentation
from mtest.procedures._empirical_bayes import EmpiricalBayes
from mtest.procedures._holm import GeneralizedHolm
from mtest.procedures._single_step import SingleStep
from mtest.procedures._step_down import StepDown
from mtest.resampling._resamples import Resamples

__all__ = [
    "Augmentation",
    "Decision",
    "EmpiricalBayes",
    "GeneralizedHolm",
    "MTestWarning",
    "Pipeline",
    "Resamples",
    "SingleStep",
    "StepDown",
    "Studentizer",
    "__version__",
    "decide_pvalues",
    "make_pipeline",
    "plotting",
    "resampling",
    "statistics",
]
