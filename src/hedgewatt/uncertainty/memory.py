"""Refusing what would not fit in memory, before the system ends the process for trying."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from hedgewatt.errors import InputError

_BYTES_PER_NUMBER = 8
_SMALL = 2**26
"""Up to this many bytes are taken without asking the system."""

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


@contextmanager
def room_for(numbers: int, what: str, advice: Callable[[], str]) -> Iterator[None]:
    """Guard work that holds this many numbers at once, and refuse it if they do not fit.

    `what` names the work in the message, and `advice()` says what would fit.
    """
    needed = _BYTES_PER_NUMBER * numbers
    takes = f"{what} takes about {_gigabytes(needed)} of memory"
    if needed > _SMALL and needed > (free := free_bytes()):
        raise InputError(f"{takes}, and {_gigabytes(free)} are free. {advice()}")
    try:
        yield
    except MemoryError:
        raise InputError(f"{takes}, which the system refused. Close other programs, or make it smaller.") from None


def room_for_squares(size: int, copies: int, what: str, instead: str) -> AbstractContextManager[None]:
    """Guard work that holds `copies` dense matrices of `size` rows and columns at once, as `room_for` does."""

    def advice() -> str:
        return f"Up to about {_rounded_down(math.isqrt(most_that_fit(copies))):,} entries would fit. {instead}"

    return room_for(copies * size**2, f"{what} is a matrix over {size:,} entries. Working with it", advice)


def most_that_fit(numbers_each: int) -> int:
    """About how many items fit in the free memory, if each takes this many numbers."""
    return _rounded_down(free_bytes() // (_BYTES_PER_NUMBER * numbers_each))


def free_bytes() -> int:
    """The free memory: the least that the machine, a container or batch job, and the process's own limits leave.

    Windows reports none of them, but there an allocation that is too large fails at once.
    """
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    used = _sizes(_PROC / "self" / "status")
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = [_sizes(_PROC / "meminfo").get("MemAvailable", installed)]
    free += [limit - used.get("VmRSS", 0) for limit in _cgroup_limits()]
    for kind, field in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free.append(limit - used.get(field, 0))
    return max(min(free), 0)


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of the process's Linux control group and of those above it, in cgroup v1 or v2."""
    for line in _lines(_PROC / "self" / "cgroup"):
        _, controller, group = line.split(":", 2)
        if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            own = Path(group.lstrip("/"))
            for folder in [own, *own.parents]:
                yield from (int(text) for text in _lines(_CGROUPS / controller / folder / name) if text.isdigit())


def _sizes(file: Path) -> dict[str, int]:
    """Read sizes in bytes from the lines of a file, such as `MemAvailable: 2048 kB`."""
    rows = [line.split() for line in _lines(file) if line.endswith(" kB")]
    return {row[0].removesuffix(":"): 1024 * int(row[1]) for row in rows}


def _lines(file: Path) -> list[str]:
    with suppress(OSError):
        return file.read_text(encoding="utf-8", errors="replace").splitlines()
    return []


def _gigabytes(count: int) -> str:
    return f"{count / 1e9:,.0f} GB" if count >= 1e10 else f"{count / 1e9:.2g} GB"


def _rounded_down(count: int) -> int:
    """Round down to two significant figures, since free memory changes from moment to moment."""
    return int(count - count % 10 ** max(len(str(count)) - 2, 0))
