"""The settings that act when deciding, beside the error rate and the alternative."""

from dataclasses import dataclass

from mtest._checks import check_flag


@dataclass(frozen=True)
class Method:
    """Each procedure fills in the settings that it has. None of them needs a new fit."""

    title: str
    reject_first: bool = False
    prepivot: bool = False
    plus_one: bool = True
    algorithm: str | None = None
    n_max: int = 1

    def __post_init__(self) -> None:
        check_flag(self.reject_first, "reject_first")
        check_flag(self.prepivot, "prepivot")
        check_flag(self.plus_one, "plus_one")
