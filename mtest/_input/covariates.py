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
    def matrix(self) -> pd.DataFrame:
        """The covariates as numbers: each categorical one as indicators, less its first level."""
        return pd.concat([_encode(column) for _, column in self.frame.items()], axis=1)


def _encode(column: pd.Series) -> pd.DataFrame:
    if is_real_dtype(column.dtype):
        return column.astype(float).to_frame()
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
    indicators: Array = codes[:, None] == np.arange(1, len(levels))
    names = [f"{column.name}={level}" for level in levels[1:]]
    return pd.DataFrame(indicators.astype(float), columns=names)
