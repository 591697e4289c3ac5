"""Telling the user, early on, that some work will take minutes."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

Report = Callable[[int], None]

#: In seconds: how often the pace is judged, what counts as long, and how long it may stay unknown.
_EVERY, _LONG, _UNKNOWN = 3.0, 120.0, 15.0
_ADVICE = (
    "Ctrl-C stops it. The time grows with n_resamples and with the numbers of rows, outcomes, "
    "classes and subgroups."
)


class Pace:
    """The progress since the first report. What came before it includes the preparation."""

    def __init__(self, total: int) -> None:
        self._left, self._done = total, 0
        self._start = self._latest = monotonic()
        self._first: float | None = None
        self._lock = threading.Lock()

    def report(self, amount: int) -> None:
        with self._lock:
            self._left, self._latest = self._left - amount, monotonic()
            if self._first is None:
                self._first = self._latest
            else:
                self._done += amount

    def notice(self) -> str | None:
        """Return what the user should be told by now, if anything."""
        with self._lock:
            if self._first is not None and self._latest - self._first >= _EVERY / 2:
                seconds = self._left * (self._latest - self._first) / max(1, self._done)
                if seconds >= _LONG:
                    return f"This mtest fit will take about {seconds / 60:,.0f} more minutes."
            elif self._left > 0 and monotonic() - self._start >= _UNKNOWN:
                return "This mtest fit is large, and may take minutes."
            return None


@contextmanager
def announcing_long_work(total: int) -> Iterator[Report]:
    """Yield a function that reports finished work, and say once if the rest will take minutes.

    It is logged and not warned of: under an "error" filter, a busy machine would fail a fit.
    """
    pace, finished = Pace(total), threading.Event()

    def watch() -> None:
        while not finished.wait(_EVERY):
            if notice := pace.notice():
                logging.getLogger("mtest").warning("%s %s", notice, _ADVICE)
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield pace.report
    finally:
        finished.set()
