"""The base of all objects with scikit-learn's parameters: statistics, resamplers, procedures."""

import inspect
from functools import cache
from typing import Any

from sklearn.base import BaseEstimator

from mtest._pickling.versions import restored, versioned


class Settings(BaseEstimator):
    """An object whose constructor only stores its arguments, each under its own name."""

    def __init_subclass__(cls, **options: Any) -> None:
        """Copy the defaults of our own constructors to their classes.

        An object that lacks a parameter then reads the default. Two kinds of object do: a pickle
        from before the parameter was added, and one of a user's subclass whose constructor does
        not call ours.
        """
        super().__init_subclass__(**options)
        if cls.__module__.startswith("mtest.") and "__init__" in vars(cls):
            for name, parameter in inspect.signature(cls).parameters.items():
                if parameter.default is not parameter.empty:
                    setattr(cls, name, parameter.default)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restored(state, "Settings"))


def arguments_for(base: type, given: dict[str, Any]) -> dict[str, Any]:
    """Pick from a constructor's `locals()` the arguments that its base class stores."""
    return {name: given[name] for name in _parameter_names(base) if name in given}


@cache
def _parameter_names(base: type) -> tuple[str, ...]:
    return tuple(inspect.signature(base).parameters)
