"""The settings that act when deciding, beside the error rate and the alternative."""

from dataclasses import dataclass

from mtest._common.checks import check_flag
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
    balance: bool = False
    drop_inferior: bool = False
    steps_down: bool = True
    protocol: Protocol | None = None

    def __post_init__(self) -> None:
        check_flag(self.reject_first, "reject_first")
        check_flag(self.prepivot, "prepivot")
        check_flag(self.plus_one, "plus_one")
        for name in ("balance", "drop_inferior"):
            if check_flag(getattr(self, name), name) and self.prepivot:
                raise ValueError(
                    f"{name}=True cannot be used with prepivot=True, which replaces each statistic "
                    "by its rank among its own resamples. Set prepivot=False."
                )

    @property
    def words(self) -> str:
        """The title, with the flags that are on."""
        flags = {
            "prepivoted": self.prepivot,
            "balanced": self.balance,
            "dropping inferior hypotheses": self.drop_inferior,
        }
        return ", ".join([self.title, *(words for words, on in flags.items() if on)])
