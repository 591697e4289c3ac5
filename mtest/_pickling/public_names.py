"""Pickles that call our classes by their public names, so that private files are free to move.

Pickle would name a class by its `__module__`, which is a private path. Rewriting that attribute
would hide the source from `inspect` and from notebooks. So an object of a public class is written
as a call such as `mtest._unpickle("StepDown")`, followed by its state.

A class that is pickled itself, and not an object of it, is still named by its path. If its file
moves, add the old path to `_PLACES` in `unversioned.py`; tests/released/test_released.py fails
until then.
"""

import copyreg
import inspect
import sys
from typing import Any

_CLASSES: dict[str, Any] = {}


def pickle_by_public_name(*modules: str) -> None:
    """Register the classes that these modules export from private files.

    Pickle looks up an object's exact type, so users' subclasses are pickled in the usual way.
    """
    for module_name in modules:
        module = sys.modules[module_name]
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member) and "._" in member.__module__:
                _CLASSES[name] = member
                copyreg.pickle(member, _reduce)


def _reduce(instance: Any) -> tuple[Any, ...]:
    arguments = instance.args if isinstance(instance, Warning) else ()
    return _unpickle, (type(instance).__name__, *arguments), instance.__getstate__()


def _unpickle(name: str, *arguments: object) -> object:
    """Make an empty object of a public class. Stored pickles call this, so never rename it."""
    if name not in _CLASSES:
        raise ValueError(
            f"This pickle holds a {name}, which is from a newer release of mtest. Upgrade mtest."
        )
    public_class = _CLASSES[name]
    return public_class.__new__(public_class, *arguments)


_unpickle.__module__ = "mtest"  # which imports it, and is the one path that can never change
