"""Fits that hold several models: a multiple estimation, or the equations of a multinomial logit."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mtest._models.fit import ModelFit, Reading


@dataclass(frozen=True)
class Members:
    """The models of a family. In an argument, the name of a fit stands for all that it holds."""

    fits: dict[object, ModelFit]
    #: The names of the models in each fit that was passed.
    held: dict[object, list[object]]

    @classmethod
    def of(cls, readings: Mapping[object, Reading], *, alone: bool) -> Self:
        """Name the models. Those of a fit that was passed `alone` need no prefix."""
        fits: dict[object, ModelFit] = {}
        held = {}
        for name, read in readings.items():
            own: dict[object, ModelFit]
            if isinstance(read, ModelFit):
                own = {name: read}
            else:
                own = {part if alone else f"{name}: {part}": fit for part, fit in read.items()}
            if taken := [member for member in own if member in fits]:
                raise ValueError(f"Two models have the name {taken[0]!r}. Rename one of the fits.")
            fits |= own
            held[name] = list(own)
        return cls(fits, held)

    def by_member(self, value: Any) -> Any:
        """Give each model the entry of its fit, if `value` is a mapping and lacks its own."""
        if not isinstance(value, Mapping):
            return value
        inherited = {member: value[name] for name in value for member in self._named(name)}
        return inherited | {name: value[name] for name in value if name in self.fits}

    def among(self, names: Any) -> object:
        """Replace the fits' names by their models', in one name or a collection of them."""
        if isinstance(names, Hashable) and not isinstance(names, bool) and names in self.held:
            return self.held[names]
        several = np.iterable(names) and not isinstance(names, str | dict)
        if several and list(self.held) != list(self.fits):
            chosen = list(names)
            members = [member for name in chosen for member in self._named(name)]
            return names if members == chosen and isinstance(names, tuple) else members
        return names

    def _named(self, name: object) -> list[object]:
        return self.held.get(name, [name]) if isinstance(name, Hashable) else [name]
