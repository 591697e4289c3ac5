"""Checks of single arguments, and read-only results."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np

from mtest._common.messages import listing, plain
from mtest._common.typing import Array

Kind = TypeVar("Kind")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def check_count(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number in range."""
    whole = _is_number(value) and float(value).is_integer()
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}; got {plain(value)!r}.")
    return int(value)


def check_proportion(value: Any, name: str, *, allow_zero: bool) -> float:
    """Return `value` as a float, if it lies in (0, 1) or [0, 1)."""
    in_range = _is_number(value) and (0 < value < 1 or (allow_zero and value == 0))
    if not in_range:
        span = "[0, 1)" if allow_zero else "(0, 1)"
        looks_like_percent = _is_number(value) and 1 <= value < 100
        hint = f" For {value:g}%, write {value / 100:g}." if looks_like_percent else ""
        raise ValueError(f"{name} must be a number in {span}; got {plain(value)!r}.{hint}")
    # Through its decimal spelling, so that float32's 0.05 means 0.05.
    return float(str(value)) if isinstance(value, np.floating) else float(value)


def check_option(value: object, name: str, options: Collection[str]) -> str:
    """Return `value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options, len(options))}; got {value!r}.")
    return value


def check_component(
    value: object, name: str, kind: type, known: Mapping[str, Callable[[], Kind]], wrapper: str
) -> Kind:
    """Return `value` if it is of this kind, or else a new object of the class that it names."""
    if isinstance(value, kind):
        return cast(Kind, value)
    if callable(value):
        raise TypeError(
            f"{name} must be a name or an object; got {value!r}. Call a class to make an object, "
            f"and wrap a function in {wrapper}."
        )
    return known[check_option(value, name, known)]()


def check_flag(value: object, name: str) -> bool:
    """Return `value`, if it is a bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def read_only(array: Array) -> Array:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view
