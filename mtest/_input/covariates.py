"""Covariates, as the user gave them and as numbers."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mtest._input.frames import is_real_dtype
from mtest._typing import Array


@dataclass(frozen=True)
class Covariates:
    """They are encoded only on demand, since a user's function can take any columns."""

    frame: pd.DataFrame

    @cached_property
    def encoded(self) -> list[Array]:
        """Each numeric column as floats, and each factor as the integer codes of its levels."""
        return [_encode(column) for _, column in self.frame.items()]

    @property
    def n_coefficients(self) -> int:
        return sum(int(own.max()) if is_factor(own) else 1 for own in self.encoded)


def is_factor(encoded: Array) -> bool:
    return encoded.dtype.kind == "i"


def _encode(column: pd.Series) -> Array:
    if is_real_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, levels = pd.factorize(column)
    like_numbers = all(re.fullmatch(r"[-+\d.,% ]+", str(level)) for level in levels)
    too_many = len(levels) > (10 if like_numbers else max(10, len(column) / 2))
    if not isinstance(column.dtype, pd.CategoricalDtype) and (
        too_many or column.dtype.kind in "mM"
    ):
        raise ValueError(
            f"covariates column {column.name!r} is not numeric and has {len(levels)} distinct "
            f"values, such as {levels[0]!r}. Convert it to numbers, or with .astype('category') if "
            "each value should get its own effect."
        )
    return codes
