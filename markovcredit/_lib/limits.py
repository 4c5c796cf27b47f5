"""Refusing jobs that are too large, before they start."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from markovcredit.errors import TooLargeError

MAX_SECONDS = 3600.0

_ASSUMED_MEMORY = 16 * 2**30
_USABLE_SHARE = 0.75
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """The bytes that one job may use: most of what the machine, container or process allows."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_MEMORY]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return _USABLE_SHARE * min(limit for limit in limits if limit > 0)


def count_text(count: int) -> str:
    """A count for a message, however large."""
    return f"{count:,}" if count < 10**21 else f"about 10^{math.log10(count):.0f}"


def require_memory(size: float, task: str, hint: str) -> None:
    """Refuse a job that needs `size` bytes where those are not to be had."""
    if size > memory_limit():
        gibibytes = count_text(int(size) // 2**30 + 1)
        raise TooLargeError(
            f"{task} needs {gibibytes} GiB, and {memory_limit() / 2**30:.1f} GiB can be used; "
            + hint
        )


def require_time(seconds: float, task: str, hint: str) -> None:
    """Refuse a job that is expected to run for more than `MAX_SECONDS`."""
    if not seconds <= MAX_SECONDS:
        raise TooLargeError(f"{task} would take about {seconds / 3600:.3g} hours; {hint}")
