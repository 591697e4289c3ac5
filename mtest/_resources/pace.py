"""Telling the user, early on, that some work will take minutes."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

Report = Callable[[int], None]

#: In seconds: how often the pace is judged.
_EVERY = 3.0
#: In seconds: how much remaining work counts as long.
_LONG = 120.0
#: In seconds: how long the pace may stay unknown before the user is told.
_UNKNOWN = 15.0
_ADVICE = (
    "Ctrl-C stops it. The time grows with n_resamples and with the numbers of rows, outcomes, "
    "classes and subgroups."
)


class Pace:
    """The progress since the first report. What came before it includes the preparation."""

    def __init__(self, total: int) -> None:
        self._remaining = total
        self._done_since_first_report = 0
        self._started_at = monotonic()
        self._first_report_at: float | None = None
        self._last_report_at = self._started_at
        self._lock = threading.Lock()

    def report(self, amount: int) -> None:
        with self._lock:
            self._remaining -= amount
            self._last_report_at = monotonic()
            if self._first_report_at is None:
                self._first_report_at = self._last_report_at
            else:
                self._done_since_first_report += amount

    def notice(self) -> str | None:
        """Return what the user should be told by now, if anything."""
        with self._lock:
            first, last = self._first_report_at, self._last_report_at
            if first is not None and last - first >= _EVERY / 2:
                # What remains is taken to go at the pace between those two reports.
                seconds = self._remaining * (last - first) / max(1, self._done_since_first_report)
                if seconds >= _LONG:
                    return f"This mtest fit will take about {seconds / 60:,.0f} more minutes."
            elif self._remaining > 0 and monotonic() - self._started_at >= _UNKNOWN:
                return "This mtest fit is large, and may take minutes."
            return None


@contextmanager
def announcing_long_work(total: int) -> Iterator[Report]:
    """Yield a function that reports finished work, and say once if the rest will take minutes.

    It is logged and not warned of: under an "error" filter, a busy machine would fail a fit.
    """
    pace = Pace(total)
    finished = threading.Event()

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
