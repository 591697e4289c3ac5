"""The resamples on which a user's function failed, and the error that reports them."""

import pickle
import re
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from textwrap import shorten
from typing import Any, NoReturn

from joblib.externals.loky.backend.reduction import dumps

#: Counting stops once this many have failed, if they are most of those tried.
_ENOUGH = 20
_MOST_REASONS = 3
_LONGEST_REASON = 300
_NUMBER = re.compile(r"\b\d[\d.e+-]*")
_OPENING = "The FunctionStatistic failed in"
_ADVICE = (
    "Skipping those resamples would bias the test. Make the function work on any resample, or test "
    "fitted models with Estimates.from_models(fits, terms), or other estimates with "
    "Estimates(values, influence=...), which refit nothing."
)


@dataclass
class Failures:
    """A tally that workers fill, and send back to be added up."""

    n_tried: int = 0
    #: By reason, with its numbers masked, since they often differ in every call.
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    #: The first that was raised. A NaN is a failure without one.
    error: Exception | None = None

    @property
    def hopeless(self) -> bool:
        return self.counts.total() >= max(_ENOUGH, self.n_tried / 2)

    def add(self, reason: str) -> None:
        self.counts[key := _NUMBER.sub("#", reason)] += 1
        self.examples.setdefault(key, reason)

    def add_error(self, error: Exception) -> None:
        self.error = error if self.error is None else self.error
        self.add(_in_words(error))

    def extend(self, later: "Failures") -> None:
        self.n_tried += later.n_tried
        self.counts += later.counts
        self.examples = later.examples | self.examples
        self.error = later.error if self.error is None else self.error

    def report(self, n_resamples: int) -> NoReturn:
        """Raise an error of the type that the function raised, so that the same code catches it."""
        among = f"{n_resamples:,} resamples"
        if self.n_tried < n_resamples:
            among = f"the {self.n_tried:,} resamples that were tried, out of {n_resamples:,}"
        commonest = self.counts.most_common(_MOST_REASONS)
        reasons = [f"  in {count:,}: {self.examples[key]}" for key, count in commonest]
        if rest := self.counts.total() - sum(count for _, count in commonest):
            reasons.append(f"  in {rest:,}: other reasons")
        message = "\n".join([f"{_OPENING} {self.counts.total():,} of {among}:", *reasons, _ADVICE])
        if self.error is None:
            raise ValueError(message)
        if (reworded := _reworded(self.error, message)) is not None:
            raise reworded from self.error
        self.error.add_note(message)
        raise self.error

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"error": None if self.error is None else _portable(self.error)}


def _in_words(error: Exception) -> str:
    words = f"{type(error).__name__}: {error}".removesuffix(": ")
    return shorten(words, _LONGEST_REASON, placeholder=" ...")


class _Unquoted(str):
    """Text that prints as it is, even in a KeyError, which shows the repr of its message."""

    def __repr__(self) -> str:
        return str(self)


def _reworded(error: Exception, message: str) -> Exception | None:
    """Return a copy with another message, if its type allows that."""
    with suppress(Exception):
        # Not through the constructor, whose arguments can be anything.
        copy = type(error).__new__(type(error))
        vars(copy).update(
            {name: value for name, value in vars(error).items() if name != "__notes__"}
        )
        copy.args = (_Unquoted(message),)
        # An OSError's number, which a program may ask for, would not be copied.
        if str(copy) == message and getattr(error, "errno", None) is None:
            return copy
    return None


def _portable(error: Exception) -> Exception:
    """Return what can travel to another process, with its traceback, which cannot, as a note."""
    try:
        copy = pickle.loads(dumps(error))
    except Exception:
        copy = RuntimeError(_in_words(error))
    copy.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return copy
