"""How a fit may use the machine, and how it reports progress."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mtest._common.messages import import_extra
from mtest._resources.pace import Report, announcing_long_work


@dataclass(frozen=True)
class Workers:
    """How to do the work. None of this changes the result."""

    n_jobs: int | None = None
    #: In bytes, for all threads together.
    working_memory: int = 2**30
    verbose: bool = False
    #: Whether this is one block of a larger job, which reports the progress itself.
    silent: bool = False

    @contextmanager
    def progress(self, total: int) -> Iterator[Report]:
        """Yield a function that reports an amount of finished work."""
        if self.silent:
            yield lambda amount: None
            return
        if not self.verbose:
            with announcing_long_work(total) as announce:
                yield announce
            return
        tqdm, lock = import_extra("tqdm.auto", "progress").tqdm, threading.Lock()
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        with tqdm(total=total, desc="Resampling", bar_format=layout) as bar:

            def report(amount: int) -> None:
                with lock:
                    bar.update(amount)

            yield report
