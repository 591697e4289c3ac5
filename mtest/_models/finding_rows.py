"""Find a fit's rows in the user's table by their values, when the fit has lost their labels."""

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._models.refusals import Unreadable

_ADVICE = "Pass the table that it was fitted on, unchanged, as data= to Estimates.from_models."


def find_rows(kept: pd.DataFrame, data: pd.DataFrame) -> Array:
    """Return where each row of `kept` stands in `data`, judged by all the columns that they share.

    The index of `kept` holds positions in the table that was fitted. If that was a part of `data`,
    or in another order, each row must be the only one with its values.
    """
    codes = _shared_codes(kept, data)
    if not codes:
        raise Unreadable(f"shares no column with data by which to find its rows. {_ADVICE}")
    stacked = np.column_stack(list(codes.values()))
    kept_codes, data_codes = stacked[: len(kept)], stacked[len(kept) :]
    positions = kept.index.to_numpy()
    if positions.max() < len(data) and np.array_equal(kept_codes, data_codes[positions]):
        return positions

    # Rows with the same values in all those columns get the same number.
    patterns = np.unique(stacked, axis=0, return_inverse=True)[1].ravel()
    kept_patterns, data_patterns = patterns[: len(kept)], patterns[len(kept) :]
    n_matches = np.bincount(data_patterns, minlength=len(stacked))[kept_patterns]
    if (n_matches == 0).any():
        changed = [
            name
            for j, name in enumerate(codes)
            if not np.isin(kept_codes[:, j], data_codes[:, j]).all()
        ]
        hint = f" They differ in {listing(changed)}." if changed else ""
        raise Unreadable(f"has rows that data lacks.{hint} {_ADVICE}")
    if (n_matches > 1).any() or len(np.unique(kept_patterns)) < len(kept_patterns):
        raise Unreadable(
            "was fitted on a part of data, or in another order, and some rows have the same "
            "values, so they cannot be told apart. Give data a column that numbers its rows, and "
            "fit the model again."
        )
    position_of = np.empty(len(stacked), dtype=np.intp)
    position_of[data_patterns] = np.arange(len(data))
    return position_of[kept_patterns]


def _shared_codes(kept: pd.DataFrame, data: pd.DataFrame) -> dict[object, Array]:
    """Code each shared column that varies, over the rows of `kept` and then those of `data`."""
    names = kept.columns.drop_duplicates(keep=False).intersection(
        data.columns.drop_duplicates(keep=False)
    )
    codes = {}
    for name in names:
        try:
            column = pd.factorize(pd.concat([kept[name], data[name]], ignore_index=True))[0]
        except TypeError:  # Cells such as lists cannot be compared this way, nor be regressors.
            continue
        if np.ptp(column):
            codes[name] = column
    return codes
