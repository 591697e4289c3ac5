"""The saved form of `Resamples`, as docs/file-format.md specifies it."""

import errno
import json
import os
import shutil
import uuid
import zipfile
import zlib
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mtest._common.typing import Array
from mtest._engine.cache import Cache
from mtest._engine.saved_names import decode_name, encode_item, encode_name
from mtest._input.vectors import hypothesis_names
from mtest._pickling import in_words
from mtest._resources.parallel import slices
from mtest._resources.storage import allocate, refuse_lost

_FORMAT = "mtest.Resamples"
_VERSION = 4
_HEADER = "header.json"
_PIECE = 2**22
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError


def write(path: str | os.PathLike[str], cache: Cache) -> None:
    """Write beside the target and then rename, so that no reader sees half a file."""
    refuse_lost(cache.null)
    family = cache.family
    vectors = family.observed.arrays()
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "names": [encode_name(name) for name in family.names],
        "vectors": list(vectors),
        "subject": asdict(family.estimand),
        "scheme": cache.properties.to_state(),
        "cautions": family.cautions,
        "later_cautions": family.later_cautions,
        "notes": family.notes,
        "levels": family.levels,
        "n_units": family.n_units,
        "clustered": family.clustered,
        "is_subfamily": family.is_subfamily,
        "items": [encode_item(item) for item in family.items],
    }
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    draft = target.with_name(f".mtest-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            _take_permissions(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for name, array in (vectors | {"null_statistics": cache.null}).items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _write_array(member, array)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _take_permissions(target: Path, draft: Path) -> None:
    """Give the still empty draft the owner and mode of the file that it will replace."""
    if not target.exists():
        return
    with suppress(AttributeError, PermissionError):
        os.chown(draft, -1, target.stat().st_gid)
        os.chown(draft, target.stat().st_uid, -1)
    shutil.copymode(target, draft)


def _pieces(shape: tuple[int, ...]) -> list[slice]:
    return slices(shape[0], _PIECE // int(np.prod(shape[1:])))


def _write_array(member: IO[bytes], array: Array) -> None:
    layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    npy.write_array_header_1_0(member, layout)
    for rows in _pieces(array.shape):
        member.write(np.asarray(array[rows]).tobytes())


class _ForeignError(Exception):
    """The file is whole, but not one that this release can read."""


def read(path: str | os.PathLike[str]) -> Cache:
    """Read a whole file, or say what is wrong with it."""
    with open(path, "rb") as file:
        try:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise _ForeignError("is not an mtest Resamples file")
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive)
        except _ForeignError as error:
            raise ValueError(f"{str(path)!r} {error}.") from None
        except (*_DAMAGE, ArithmeticError, KeyError, RuntimeError, TypeError, ValueError) as error:
            # A damaged archive can ask for an impossible seek. Other failures are the system's.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise ValueError(f"{str(path)!r} is truncated or damaged: {error}") from error


def _read_archive(archive: zipfile.ZipFile) -> Cache:
    header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise _ForeignError("is not an mtest Resamples file")
    if header["version"] > _VERSION:
        raise _ForeignError(
            f"has format version {header['version']}, from a newer release of mtest; this one "
            f"reads up to version {_VERSION}. Upgrade mtest"
        )
    names = hypothesis_names([decode_name(name) for name in header["names"]], len(header["names"]))
    vectors = {name: _read_array(archive, name, len(names)) for name in header["vectors"]}
    null = _read_array(archive, "null_statistics", len(names))
    if null.ndim != 2 or np.isnan(null.max()):
        raise ValueError("null_statistics holds NaN, or is no matrix")
    words = {name: tuple(header.get(name, ())) for name in ("cautions", "notes", "levels")}
    family = {"names": names, "observed": vectors, "estimand": header["subject"]} | words
    family["items"] = tuple(decode_name(item) for item in header.get("items", ()))
    family["later_cautions"] = header.get("later_cautions", {})
    family |= {"n_units": header.get("n_units"), "clustered": header.get("clustered", False)}
    family["is_subfamily"] = header.get("is_subfamily", False)
    state = {"family": family, "null": null, "properties": header["scheme"]}
    return Cache.from_state(in_words.resamples(state) if header["version"] < 4 else state)


def _read_array(archive: zipfile.ZipFile, name: str, width: int) -> Array:
    """Read piece by piece, so that a cache larger than memory can go to a scratch file."""
    with archive.open(f"{name}.npy") as member:
        npy.read_magic(member)
        shape, fortran_order, dtype = npy.read_array_header_1_0(member)
        n_bytes = archive.getinfo(f"{name}.npy").file_size - member.tell()
        fits = len(shape) in (1, 2) and shape[-1] == width and dtype.kind in "bfi"
        if not fits or fortran_order or np.prod(shape) * dtype.itemsize != n_bytes:
            raise ValueError(f"{name} has shape {shape} and dtype {dtype}, for {width} names")
        array = allocate((int(np.prod(shape[:-1])), width), dtype.newbyteorder("="))
        for rows in _pieces(array.shape):
            raw = member.read(array[rows].nbytes)
            array[rows] = np.frombuffer(raw, dtype).reshape(-1, width)
    return array.reshape(shape)
