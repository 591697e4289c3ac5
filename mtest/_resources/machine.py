"""How much memory this process may use, and which folders are really memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_STATUS = Path("/proc/self/status")
_MOUNTS = Path("/proc/self/mounts")


def memory_limit() -> float:
    """Return the lowest limit on this process's memory, in bytes; infinity if none is known."""
    limits = [_address_limit()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with suppress(ValueError, OSError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return min(limits)


def memory_left() -> float:
    """Return that limit less what the process holds already, where the system tells."""
    return min(memory_limit() - _in_use("RssAnon"), addresses_left())


def addresses_left() -> float:
    """Return how many more bytes `ulimit -v` allows. A mapped file counts against that too."""
    return _address_limit() - _in_use("VmSize")


def _address_limit() -> float:
    with suppress(ImportError):
        import resource  # Windows lacks it

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if soft_limit != resource.RLIM_INFINITY:
            return soft_limit
    return float("inf")


def _in_use(kind: str) -> int:
    sizes = (line.split()[1] for line in _lines(_STATUS) if line.startswith(f"{kind}:"))
    return 1024 * int(next(sizes, 0))


def _limit_files() -> Iterator[Path]:
    """Yield the limits of the process's own groups and of all above them, in cgroups v2 and v1."""
    for line in ["0::/", "0:memory:/", *_lines(_OWN_CGROUPS)]:
        _, controllers, group = line.split(":", 2)
        group_folder = PurePosixPath(group.lstrip("/"))
        for folder in (group_folder, *group_folder.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / controllers / folder / "memory.limit_in_bytes"


def is_in_memory(folder: str) -> bool:
    """Whether a folder's files are held in memory, as on tmpfs."""
    file_systems = {}
    for line in _lines(_MOUNTS):
        _, mount_point, file_system = line.split()[:3]
        file_systems[Path(mount_point.replace(r"\040", " "))] = file_system  # an escaped space
    path = Path(folder).resolve()
    for enclosing in (path, *path.parents):  # the innermost mount counts
        if enclosing in file_systems:
            return file_systems[enclosing] in ("tmpfs", "ramfs")
    return False


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []
