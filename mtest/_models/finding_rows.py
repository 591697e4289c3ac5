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
    both = np.column_stack(list(codes.values()))
    ours, theirs = both[: len(kept)], both[len(kept) :]
    positions = kept.index.to_numpy()
    if positions.max() < len(data) and np.array_equal(ours, theirs[positions]):
        return positions

    patterns = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    wanted, offered = patterns[: len(kept)], patterns[len(kept) :]
    matches = np.bincount(offered, minlength=len(both))[wanted]
    if (matches == 0).any():
        changed = [
            name for j, name in enumerate(codes) if not np.isin(ours[:, j], theirs[:, j]).all()
        ]
        hint = f" They differ in {listing(changed)}." if changed else ""
        raise Unreadable(f"has rows that data lacks.{hint} {_ADVICE}")
    if (matches > 1).any() or len(np.unique(wanted)) < len(wanted):
        raise Unreadable(
            "was fitted on a part of data, or in another order, and some rows have the same "
            "values, so they cannot be told apart. Give data a column that numbers its rows, and "
            "fit the model again."
        )
    position_of = np.empty(len(both), dtype=np.intp)
    position_of[offered] = np.arange(len(data))
    return position_of[wanted]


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
