"""Digests that tell statistics and resamplers apart, where their reprs are cut short."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from types import CodeType, FunctionType, MethodType

import joblib
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator

from mtest._common.messages import warn

_DEEPEST = 16


def recipe_of(name: str, component: BaseEstimator) -> dict[str, str]:
    """Return a component in words, and as a digest. Neither depends on how users print objects."""
    with config_context(print_changed_only=True):
        words = repr(component)
    defaults = inspect.signature(type(component)).parameters
    settings = {key: _plain(value) for key, value in component.get_params(deep=False).items()}
    # Only what differs from its default, so that a later release may add parameters.
    changed = {
        key: value for key, value in settings.items() if value != _plain(defaults[key].default)
    }
    return {name: words, f"{name} digest": joblib.hash(repr((type(component).__name__, changed)))}


def refuse_other_recipe(recipe: dict[str, str], name: str, chosen: object, known: Mapping) -> None:
    """Refuse a statistic or a resampler other than the one that some draws were made with."""
    meant = known[chosen]() if isinstance(chosen, str) and chosen in known else chosen
    wanted = recipe_of(name, meant) if isinstance(meant, BaseEstimator) else {name: ""}
    # Files of version 1 have only the words, as they were printed then.
    key = f"{name} digest" if f"{name} digest" in recipe else name
    if recipe.get(key) not in (wanted.get(key, ""), repr(meant)):
        raise ValueError(
            f"{name}={chosen!r} cannot be honoured: these Resamples are already drawn, "
            f"with {recipe.get(name, 'another tool')}."
        )
    if key == name and "..." in wanted[name]:
        warn(
            f"These Resamples are from an earlier release, which kept only a part of {name}'s "
            "settings. They are used as drawn, whether or not the rest is the same."
        )


def _plain(value: object, depth: int = 0) -> object:
    """Return nested lists of plain values that are equal if the settings are."""
    try:
        return _taken_apart(value, depth)
    except Exception:  # a function may hold anything, and no digest is worth a failed fit
        with suppress(Exception):
            return repr(value)
        return type(value).__name__


def _taken_apart(value: object, depth: int) -> object:
    below = partial(_plain, depth=depth + 1)
    if isinstance(value, Real | np.bool_):
        return float(value)
    if isinstance(value, str | bytes | None):
        return value if value is None else str(value)
    if depth > _DEEPEST or isinstance(value, type) or inspect.ismodule(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, pd.DataFrame | pd.Series):
        return below([*value.axes, value.to_numpy()])
    if sparse.issparse(value):
        return joblib.hash(value)
    if isinstance(value, np.ndarray | pd.Index | list | tuple | range):
        with suppress(ValueError, TypeError):
            if (array := np.asarray(value)).dtype.kind in "biuf":
                return (
                    joblib.hash(np.ascontiguousarray(array, float)) if array.ndim else float(array)
                )
        return [below(item) for item in value]
    if isinstance(value, Mapping):
        return [(below(key), below(item)) for key, item in value.items()]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, map(below, value)))
    return below(_parts(value))


def _parts(value: object) -> object:
    if isinstance(value, partial):
        return {"function": value.func, "arguments": dict(enumerate(value.args)) | value.keywords}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "of": value.__self__}
    if isinstance(value, FunctionType):
        held = {}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                held[name] = cell.cell_contents
        defaults = [value.__defaults__, value.__kwdefaults__]
        return {"code": value.__code__, "defaults": defaults, "holds": held}
    if isinstance(value, CodeType):
        constants = dict(enumerate(value.co_consts))
        return {"steps": value.co_code, "names": value.co_names, "constants": constants}
    return {type(value).__name__: getattr(value, "__dict__", None) or repr(value)}
