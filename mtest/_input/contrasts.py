"""The comparisons between classes that `control=` and `contrasts=` ask for."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.limits import refuse_many_pairs
from mtest._input.vectors import numbers


@dataclass(frozen=True)
class Contrasts:
    """A row of weights for each contrast, and a column for each class."""

    weights: Array
    #: None for the one unnamed difference of two classes.
    labels: tuple[object, ...] | None
    #: Completes "the mean of ...".
    description: str
    #: Whether each contrast pools the classes that it subtracts.
    rest: bool = False
    #: Whether a contrast is divided by what it subtracts.
    relative: bool = False

    def __len__(self) -> int:
        return len(self.weights)

    def only(self, weights: Array) -> Self:
        return replace(self, weights=weights[None], rest=False)

    @property
    def of_several_classes(self) -> Array:
        """For each contrast, whether it weighs more than two classes apart."""
        return (np.count_nonzero(self.weights, axis=1) > 2) & (not self.rest)

    @property
    def pairs(self) -> Array:
        """(2, contrasts): the class that each adds and the one it subtracts.

        Both are -1 for a contrast that is not just one class minus another.
        """
        weights = self.weights
        of_two_classes = (np.count_nonzero(weights, axis=1) == 2) & (not self.rest)
        is_plain_pair = of_two_classes & (weights.max(axis=1) == 1)
        added = weights.argmax(axis=1)
        subtracted = weights.argmin(axis=1)
        return np.where(is_plain_pair, [added, subtracted], -1)

    @property
    def leave_classes_out(self) -> bool:
        """Whether they compare some of three or more classes, each in its own right."""
        return self.weights.shape[1] > 2 and not self.rest


def read_contrasts(classes: Array, control: object, contrasts: object) -> Contrasts:
    """Return what the two keywords mean for these classes; with neither, second minus first."""
    if control is not None and contrasts is not None:
        raise ValueError("Give control or contrasts, not both.")
    known = [plain(label) for label in classes]
    if isinstance(contrasts, pd.DataFrame):
        positions = [_position(known, label, "contrasts") for label in contrasts.columns]
        weights = read_weights(contrasts, positions, known, each="class", one="class")
        labels = tuple(contrasts.index.tolist())
        return Contrasts(weights, labels, "the classes, in the contrasts given")
    if control is not None:
        control_class = _position(known, control, "control")
        pairs = [(control_class, other) for other in range(len(known)) if other != control_class]
        description = f"each class minus that of class {known[control_class]!r}"
    elif contrasts is None:
        description = f"class {known[1]!r} minus that of class {known[0]!r}"
        return Contrasts(np.array([[-1.0, 1.0]]), None, description)
    elif isinstance(contrasts, str) and contrasts == "pairwise":
        refuse_many_pairs(len(known))
        pairs = list(combinations(range(len(known)), 2))
        description = "each class minus that of each earlier one"
    elif isinstance(contrasts, str) and contrasts == "rest":
        labels = tuple(f"{label} - rest" for label in known)
        weights = 2 * np.eye(len(known)) - 1  # +1 for the class, and -1 for each that is pooled
        return Contrasts(weights, labels, "each class minus that of all other rows", rest=True)
    else:
        raise ValueError(
            "contrasts must be 'pairwise', 'rest' or a pandas DataFrame with a column for each "
            f"class ({listing(known, 30)}); got {contrasts!r}."
        )
    # Each pair is (the class that is subtracted, the class that is added).
    weights = np.zeros((len(pairs), len(known)))
    np.put_along_axis(weights, np.array(pairs), np.array([[-1.0, 1.0]]), axis=1)
    labels = tuple(f"{known[added]} - {known[subtracted]}" for subtracted, added in pairs)
    return Contrasts(weights, labels, description)


def find_class(known: list[object], label: object) -> int | None:
    """Return the position of the class that a label names, if there is one."""
    if not isinstance(label, Hashable):
        return None
    label = plain(label)
    # By their hashes, since pandas.NA cannot say whether it equals another label.
    places = {name: place for place, name in enumerate(known)}
    if label in places:
        return places[label]
    return {_as_written(name): place for name, place in places.items()}.get(_as_written(label))


def _as_written(label: object) -> object:
    """Return 0.1 for the 0.10000000149 that float32 makes of it, and any other label as it is."""
    if isinstance(label, float) and abs(label) < 1e38 and float(np.float32(label)) == label:
        return float(str(np.float32(label)))
    return label


def _position(known: list[object], label: object, argument: str) -> int:
    position = find_class(known, label)
    if position is None:
        raise ValueError(
            f"{argument} names {plain(label)!r}, which is not a class of y. The classes are "
            f"{listing(known, 30)}."
        )
    return position


def read_weights(
    table: pd.DataFrame, positions: list[int], known: Collection[object], *, each: str, one: str
) -> Array:
    """Return a row of weights for each contrast in a user's table, in the order of `known`.

    `positions` are those of the table's columns there. `each` and `one` name what is weighed.
    """
    if sorted(positions) != list(range(len(known))):
        raise ValueError(
            f"contrasts must have one column for each {each}, {listing(known, 30)}; got "
            f"{listing(table.columns, 30)}. Give a weight of 0 to a {one} that takes no part."
        )
    if table.index.has_duplicates:
        raise ValueError(f"contrasts must have distinct names; got {listing(table.index)}.")
    weights = numbers(table, "contrasts", ndim=2)
    # The comparison is strict, so that a row of zeros fails it too.
    sums_to_zero = abs(weights.sum(axis=1)) < 1e-9 * abs(weights).sum(axis=1)
    if not sums_to_zero.all():
        raise ValueError(
            "The weights of a contrast must sum to 0 and not all be 0, which is not so for "
            f"{listing(table.index[~sums_to_zero])}."
        )
    return weights[:, np.argsort(positions)]
