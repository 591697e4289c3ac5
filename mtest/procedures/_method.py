"""The settings that act when deciding, beside the error rate and the alternative."""

from dataclasses import dataclass

import numpy as np

from mtest._common.checks import check_flag
from mtest._input.margins import Margins
from mtest.procedures._protocol import Protocol


@dataclass(frozen=True)
class Method:
    """Each procedure fills in the settings that it has. None of them needs a new fit."""

    title: str
    reject_first: bool = False
    prepivot: bool = False
    plus_one: bool = True
    algorithm: str | None = None
    n_max: int = 1
    balance: bool | str = False
    drop_inferior: bool = False
    steps_down: bool = True
    protocol: Protocol | None = None
    margins: Margins | None = None

    def __post_init__(self) -> None:
        check_flag(self.reject_first, "reject_first")
        check_flag(self.prepivot, "prepivot")
        check_flag(self.plus_one, "plus_one")
        if self.balance != "auto" and not isinstance(self.balance, bool | np.bool_):
            raise ValueError(f"balance must be 'auto', True or False; got {self.balance!r}.")
        check_flag(self.drop_inferior, "drop_inferior")
        if self.drop_inferior and self.margins:
            raise ValueError("drop_inferior=True cannot be used with equivalence. Set it to False.")
        for name, is_on in (
            ("balance", self.always_balances),
            ("drop_inferior", self.drop_inferior),
        ):
            if is_on and self.prepivot:
                raise ValueError(
                    f"{name}=True cannot be used with prepivot=True, which replaces each statistic "
                    "by its rank among its own resamples. Set prepivot=False."
                )

    @property
    def always_balances(self) -> bool:
        return self.balance != "auto" and bool(self.balance)

    @property
    def words(self) -> str:
        """The title, with the flags that are on."""
        flags = {
            "prepivoted": self.prepivot,
            "balanced": self.always_balances,
            "dropping inferior hypotheses": self.drop_inferior,
        }
        return ", ".join([self.title, *(words for words, on in flags.items() if on)])
