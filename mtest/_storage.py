"""Where a B x s matrix lives: in memory, or in a scratch file when it is large."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from mtest._parallel import slices
from mtest._typing import Array

_MOST_IN_MEMORY = 4 * 2**30


@cache
def memory_allowance() -> int:
    """Return the size of the largest matrix to keep in memory: a quarter of it, up to 4 GiB."""
    limits = [_MOST_IN_MEMORY]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4)
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) // 4)
    return min(limits)


def allocate(shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Make an uninitialised matrix that will be filled row by row."""
    if _size(shape, dtype) <= memory_allowance():
        return np.empty(shape, dtype)
    with _scratch_file(shape, dtype) as file:
        return np.asarray(np.memmap(file, np.dtype(dtype), "r+", shape=shape))


def build_by_columns(
    shape: tuple[int, int],
    dtype: DTypeLike,
    fill: Callable[[slice, Array], Any],
    buffer_size: int,
    multiple: int = 1,
) -> Array:
    """Make a matrix through calls of ``fill(columns, out)``, on a `multiple` of columns each.

    A scratch file is written through a buffer of `buffer_size` bytes. Filling a mapped file column
    by column would dirty every page again and again, and the disk would never catch up.
    """
    if _size(shape, dtype) <= memory_allowance():
        fill(slice(0, shape[1]), matrix := np.empty(shape, dtype))
        return matrix
    with _scratch_file(shape, dtype) as file:
        blocks = slices(
            shape[1], multiple * max(1, buffer_size // _size((shape[0], multiple), dtype))
        )
        buffer = np.empty((shape[0], blocks[0].stop), dtype)
        for columns in blocks:
            fill(columns, block := buffer[:, : columns.stop - columns.start])
            for row, values in enumerate(block):
                file.seek((row * shape[1] + columns.start) * buffer.itemsize)
                file.write(values.data)
        file.flush()
        return np.asarray(np.memmap(file, np.dtype(dtype), "r", shape=shape))


def _size(shape: tuple[int, int], dtype: DTypeLike) -> int:
    return shape[0] * shape[1] * np.dtype(dtype).itemsize


@contextmanager
def _scratch_file(shape: tuple[int, int], dtype: DTypeLike) -> Iterator[IO[bytes]]:
    """Reserve room for a matrix, or refuse at once if there is none."""
    size, free = _size(shape, dtype), shutil.disk_usage(tempfile.gettempdir()).free
    if size > free:
        raise MemoryError(
            f"{shape[0]:,} resamples of {shape[1]:,} hypotheses need {size / 1e9:,.1f} GB: too "
            f"much to keep in memory, and the scratch folder has {free / 1e9:,.1f} GB of disk "
            "free. Lower n_resamples, halve the size with dtype='float32', point TMPDIR at a "
            "larger disk, or pass X as a Dask array on a cluster."
        )
    # The file has no name, so the system removes it with its last mapping, even after a crash.
    with tempfile.TemporaryFile(prefix="mtest-") as file:
        if hasattr(os, "posix_fallocate"):
            # Otherwise a disk that fills up later would kill the process with a bus error.
            os.posix_fallocate(file.fileno(), 0, size)
        yield file
