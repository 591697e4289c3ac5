"""The `exponentiate` argument."""

from collections.abc import Hashable

import numpy as np

from mtest._common.messages import listing, plain
from mtest._common.typing import Array


def chosen_ratios(exponentiate: object, names: Array, models: list[object]) -> Array:
    """Return which estimates are meant, by their own names or by those of their `models`."""
    if isinstance(exponentiate, bool | np.bool_):
        return np.full(len(names), bool(exponentiate))
    known = {*names, *models}
    several = np.iterable(exponentiate) and not isinstance(exponentiate, str | dict)
    if several and not (isinstance(exponentiate, tuple) and _is_among(exponentiate, known)):
        chosen = [plain(name) for name in exponentiate]  # type: ignore[attr-defined]
    else:
        chosen = [plain(exponentiate)]
    if unknown := [name for name in chosen if not _is_among(name, known)]:
        raise ValueError(
            "exponentiate must be True, False, or some of the names "
            f"{listing(dict.fromkeys(models), 30)}; got {listing(unknown)}."
        )
    meant, pairs = set(chosen), zip(names, models, strict=True)
    return np.array([name in meant or model in meant for name, model in pairs])


def _is_among(name: object, known: set[object]) -> bool:
    return isinstance(name, Hashable) and not isinstance(name, bool) and name in known
