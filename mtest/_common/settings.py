"""Objects with scikit-learn's parameters, each of which is declared once."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import get_annotations
from typing import Any, TypeVar, dataclass_transform

from sklearn.base import BaseEstimator

from mtest._pickling.versions import restored, versioned

Class = TypeVar("Class", bound=type)


class Settings(BaseEstimator):
    """Its defaults are class attributes, so a pickle gets those of parameters added later."""

    def __getstate__(self) -> dict[str, Any]:
        return versioned(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restored(state, "Settings"))


@dataclass_transform(eq_default=False)
def parameters(*, kw_only: bool = False) -> Callable[[Class], Class]:
    """Give a class the constructor that it would have as a dataclass.

    It must not be one: Dask would take all fits with equal parameters for the same object.
    """

    def decorate(kind: Any) -> Any:
        inherited, declared = getattr(kind, "_twin", object), get_annotations(kind)
        defaults = {name: own for name, own in vars(kind).items() if name in declared}
        twin = type(kind.__name__, (inherited,), defaults | {"__annotations__": declared})
        kind._twin = dataclass(kw_only=kw_only)(twin)
        kind.__init__ = kind._twin.__init__
        return kind

    return decorate
