"""The warning category, and help with wording messages."""

import inspect
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

import numpy as np


class MTestWarning(UserWarning):
    """The category of every warning that mtest gives.

    Use it to silence those warnings, or to turn them into errors. For what each of them means, see
    docs/warnings.md.

    Examples
    --------
    >>> import warnings
    >>> from mtest import MTestWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MTestWarning)  # or "ignore"
    """


def warn(message: str) -> None:
    """Warn, pointing at the user's line and not at ours."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("mtest", "sklearn"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, MTestWarning, stacklevel=level)


def plain(value: object) -> object:
    """Unwrap a NumPy scalar, whose repr would clutter a message."""
    # A time in nanoseconds would become a bare integer.
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    names = list(names)
    shown = ", ".join(repr(plain(name)) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with mtest's {extra!r} extra: pip install {package}"
        ) from error
