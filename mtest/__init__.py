"""Multiple testing by resampling, after Romano and Wolf (2007).

``fit`` draws one shared set of resamples; ``decide`` controls the k-FWER or the false discovery
proportion from it.
"""

from mtest import plotting, resampling, statistics
from mtest._common.messages import MTestWarning
from mtest._engine.resamples import Resamples
from mtest._estimates.estimates import Estimates
from mtest._pickling.public_names import _unpickle  # noqa: F401 (pickles look for it here)
from mtest._pickling.public_names import pickle_by_public_name as _pickle_by_public_name
from mtest._pickling.unversioned import keep_old_names as _keep_old_names
from mtest._results.decision import Decision
from mtest._version import __version__
from mtest.pipeline import Pipeline, Studentizer, make_pipeline
from mtest.procedures._augmentation import Augmentation
from mtest.procedures._empirical_bayes import EmpiricalBayes
from mtest.procedures._gatekeeping import Gatekeeping
from mtest.procedures._holm import GeneralizedHolm
from mtest.procedures._pvalues import decide_pvalues
from mtest.procedures._select_step_down import SelectStepDown
from mtest.procedures._single_step import SingleStep
from mtest.procedures._step_down import StepDown

__all__ = [
    "Augmentation",
    "Decision",
    "EmpiricalBayes",
    "Estimates",
    "Gatekeeping",
    "GeneralizedHolm",
    "MTestWarning",
    "Pipeline",
    "Resamples",
    "SelectStepDown",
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
_pickle_by_public_name("mtest", "mtest.resampling", "mtest.statistics")
_keep_old_names("mtest", "mtest.resampling", "mtest.statistics")
