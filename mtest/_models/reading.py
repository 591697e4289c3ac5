"""Recognise which package made a fit, and hand it to that package's reader."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._models.fit import ModelFit, Reading
from mtest._models.from_lifelines import read_lifelines
from mtest._models.from_linearmodels import read_linearmodels
from mtest._models.from_pyfixest import read_pyfixest
from mtest._models.from_statsmodels import read_statsmodels
from mtest._models.refusals import Unreadable, Unsupported, package_of, version_of

_READERS: dict[str, Callable[[Any, pd.DataFrame | None], Reading]] = {
    "statsmodels": read_statsmodels,
    "pyfixest": read_pyfixest,
    "linearmodels": read_linearmodels,
    "lifelines": read_lifelines,
}
_WAY_OUT = "You can also pass each row's influence yourself: Estimates(values, influence=...)."


def refuse_refitted(fits: Mapping[object, object]) -> None:
    """Refuse one lifelines object under several names: each call of its fit overwrites the last."""
    counts = Counter(id(fit) for fit in fits.values() if package_of(fit) == "lifelines")
    if same := [name for name, fit in fits.items() if counts[id(fit)] > 1]:
        raise ValueError(
            f"The models {listing(same)} share a lifelines object, which holds only the last fit "
            "that was made with it. Make a new one for each model, as in {name: "
            "CoxPHFitter().fit(...) for name in outcomes}. To test several terms of one fit, give "
            "it once, with a list as terms."
        )


def read_fit(name: object, fit: object, data: pd.DataFrame | None) -> Reading:
    """Return a fit in the common form, or raise an error that calls it `name`.

    `data` is the table that it was fitted on. It serves the packages that forget the rows' labels
    or their values.
    """
    model, package = f"The model {plain(name)!r}", package_of(fit)
    try:
        if package not in _READERS:
            raise Unsupported(fit, f"fits of the packages {', '.join(_READERS)}")
        # A separated fit overflows, and is to be reported as separated.
        with np.errstate(all="ignore"):
            read = _READERS[package](fit, data)
    except Unsupported as refusal:
        raise TypeError(f"{model} {refusal} {_WAY_OUT}") from None
    except Unreadable as refusal:
        raise ValueError(f"{model} {refusal} {_WAY_OUT}") from None
    except AttributeError as error:
        raise ValueError(
            f"{model} lacks something that mtest reads from a fit of {package} ({error}). "
            f"Your {package} {version_of(package)} may be too old or too new. {_WAY_OUT}"
        ) from error
    if isinstance(read, ModelFit):
        return _unless_diverged(read)
    return {member: _unless_diverged(own) for member, own in read.items()}


def _unless_diverged(read: ModelFit) -> ModelFit:
    numbers = (read.coefficients, read.scores, read.information, read.weights)
    if all(np.isfinite(array).all() for array in numbers):
        return read
    return replace(read, converged=False)
