"""Where a B x s matrix lives: in memory, or in a scratch file when it is large."""

import errno
import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from mtest._common.typing import Array, TableLike
from mtest._resources.machine import addresses_left, is_in_memory, memory_limit
from mtest._resources.parallel import slices

Shape = tuple[int, int]

_MOST_IN_MEMORY = 4 * 2**30
_PIECE = 2**24
_DISK_FOLDER = "/var/tmp"
_ADVICE = (
    "Lower n_resamples, halve the size with dtype='float32', point TMPDIR at a larger disk, or "
    "pass X as a Dask array on a cluster."
)


@cache
def memory_allowance() -> int:
    """Return the size of the largest matrix to keep in memory: a quarter of it, up to 4 GiB."""
    return int(min(_MOST_IN_MEMORY, memory_limit() / 4))


def allocate(shape: Shape, dtype: DTypeLike) -> Array:
    """Make an uninitialised matrix that will be filled row by row."""
    if _size(shape, dtype) <= memory_allowance():
        return np.empty(shape, dtype)
    with _scratch_file(shape, dtype) as file:
        return _mapped(file, shape, dtype)


def build_by_columns(
    shape: Shape, dtype: DTypeLike, fill: Callable[[slice, Array], None], budget: int, step: int = 1
) -> Array:
    """Make a matrix through calls of ``fill(columns, out)``, on a multiple of `step` columns each.

    A scratch file is written through a buffer of `budget` bytes. Filling a mapped file column
    by column would dirty every page again and again, and the disk would never catch up.
    """
    if _size(shape, dtype) <= memory_allowance():
        matrix = np.empty(shape, dtype)
        fill(slice(0, shape[1]), matrix)
        return matrix
    with _scratch_file(shape, dtype) as file:
        steps_per_block = max(1, budget // _size((shape[0], step), dtype))
        blocks = slices(shape[1], step * steps_per_block)
        buffer = np.empty((shape[0], blocks[0].stop), dtype)
        for columns in blocks:
            block = buffer[:, : columns.stop - columns.start]
            fill(columns, block)
            # The file holds the matrix row after row.
            for row, values in enumerate(block):
                file.seek((row * shape[1] + columns.start) * buffer.itemsize)
                file.write(values.data)
        file.flush()
        return _mapped(file, shape, dtype)


def refuse_lost(matrix: TableLike) -> None:
    """Say so if a matrix lived on a Dask cluster whose client has been closed."""
    if isinstance(matrix, np.ndarray) or "distributed" not in sys.modules:
        return
    clients = {future.client for future in sys.modules["distributed"].futures_of(matrix)}
    if any(client is None or client.status == "closed" for client in clients):
        raise RuntimeError(
            "The resamples of this fit lived on a Dask cluster whose client is closed. Fit again, "
            "and before closing it pickle the fit or save its resamples_."
        )


def copied(matrix: TableLike) -> Array:
    """Copy a mapped or distributed matrix to where one of its size belongs, piece by piece."""
    refuse_lost(matrix)
    copy = allocate(matrix.shape, matrix.dtype)
    for rows in slices(len(copy), _PIECE // copy.shape[1]):
        copy[rows] = np.asarray(matrix[rows])
    return copy


def taken_columns(matrix: TableLike, columns: Array) -> TableLike:
    """Copy some columns to where a matrix of their size belongs. Those on a cluster stay there."""
    if not isinstance(matrix, np.ndarray):
        refuse_lost(matrix)
        return matrix[:, columns].persist()
    copy = allocate((len(matrix), len(columns)), matrix.dtype)
    for rows in slices(len(copy), _PIECE // matrix.shape[1]):
        copy[rows] = matrix[rows].take(columns, axis=1)
    return copy


def gathered(matrix: TableLike) -> Array:
    """Return the values: a Dask array only points at a cluster, which a pickle outlives."""
    return matrix if isinstance(matrix, np.ndarray) else copied(matrix)


def _mapped(file: IO[bytes], shape: Shape, dtype: DTypeLike) -> Array:
    # Not a numpy.memmap, which joblib would send to another process by its file's name.
    return np.frombuffer(memoryview(mmap.mmap(file.fileno(), 0)), dtype).reshape(shape)


def _size(shape: Shape, dtype: DTypeLike) -> int:
    return shape[0] * shape[1] * np.dtype(dtype).itemsize


def memory_for(shape: Shape, dtype: DTypeLike) -> int:
    """Return the memory that a matrix would take. Refuse one that has no room on disk either."""
    if (size := _size(shape, dtype)) <= memory_allowance():
        return size
    _refuse_without_room(shape, dtype, _scratch_folder())
    return 0


def _need(shape: Shape, dtype: DTypeLike) -> str:
    gigabytes = _size(shape, dtype) / 1e9
    return f"{shape[0]:,} resamples of {shape[1]:,} hypotheses need {gigabytes:,.1f} GB"


def _refuse_without_room(shape: Shape, dtype: DTypeLike, folder: str) -> None:
    size, need = _size(shape, dtype), _need(shape, dtype)
    free = shutil.disk_usage(folder).free
    if is_in_memory(folder):
        free = int(min(free, memory_limit() / 2))
        room = f"is memory itself (tmpfs), with {free / 1e9:,.1f} GB to spare"
    else:
        room = f"has {free / 1e9:,.1f} GB of disk free"
    if size > free:
        raise MemoryError(
            f"{need}: too much to keep in memory, and the scratch folder {room}. {_ADVICE}"
        )
    if size > (left := addresses_left()):
        raise MemoryError(
            f"{need}, but ulimit -v leaves this process {max(left, 0) / 1e9:,.1f} GB, even for a "
            "file on disk. Raise that limit, test fewer hypotheses, lower n_resamples, or halve "
            "the size with dtype='float32'."
        )


@contextmanager
def _scratch_file(shape: Shape, dtype: DTypeLike) -> Iterator[IO[bytes]]:
    """Reserve room for a matrix, or refuse at once if there is none."""
    size, need, folder = _size(shape, dtype), _need(shape, dtype), _scratch_folder()
    _refuse_without_room(shape, dtype, folder)
    # The file has no name, so the system removes it with its last mapping, even after a crash.
    with tempfile.TemporaryFile(prefix="mtest-", dir=folder) as file:
        try:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):
                # Otherwise a disk that fills up later would kill the process with a bus error.
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # it just cannot reserve
                message = f"{need} in the scratch folder: {error.strerror}. {_ADVICE}"
                raise OSError(error.errno, message, folder) from error
        yield file


def _scratch_folder() -> str:
    """Return the temporary folder; or one on disk, if that is memory and not the user's choice."""
    folder = tempfile.gettempdir()
    is_default = folder == "/tmp" and "TMPDIR" not in os.environ
    if is_default and is_in_memory(folder) and os.access(_DISK_FOLDER, os.W_OK):
        return _DISK_FOLDER
    return folder
