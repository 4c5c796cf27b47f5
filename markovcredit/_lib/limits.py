"""Raising for jobs that are too large, before they start."""

import math
from contextlib import suppress
from functools import cache

from markovcredit._lib import cgroups
from markovcredit.errors import TooLargeError

MAX_SECONDS = 3600.0
"""A job that is expected to take longer than this raises at once."""

# The rest is left for Python, the user's data and the error in a job's estimate.
_USABLE_SHARE = 0.75
# A longer count is given as a power of ten, since its digits could not be read.
_MAX_DIGITS = 21
_GIBIBYTE = 2**30


@cache
def memory_limit() -> float:
    """The bytes that one job may use: most of what the machine, container or process allows."""
    import psutil

    limits = [psutil.virtual_memory().total, *cgroups.memory_limits()]
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return _USABLE_SHARE * min(limit for limit in limits if limit > 0)


def count_text(count: int) -> str:
    """A count for a message, however large."""
    return f"{count:,}" if count < 10**_MAX_DIGITS else f"about 10^{math.log10(count):.0f}"


def require_memory(size: float, task: str, cure: str) -> None:
    """Raise for a job that needs `size` bytes where those are not to be had."""
    if size > memory_limit():
        gibibytes = count_text(int(size) // _GIBIBYTE + 1)
        raise TooLargeError(
            f"{task} needs {gibibytes} GiB, and {memory_limit() / _GIBIBYTE:.1f} GiB can be used",
            cure=cure,
        )


def require_time(seconds: float, task: str, cure: str) -> None:
    """Raise for a job that is expected to run for more than `MAX_SECONDS`."""
    if not seconds <= MAX_SECONDS:
        raise TooLargeError(f"{task} would take about {seconds / 3600:.3g} hours", cure=cure)
