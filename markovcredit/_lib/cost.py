"""What a job will cost, and the one judgement of whether it can be afforded."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from markovcredit._lib.limits import MAX_SECONDS, require_memory, require_time
from markovcredit.errors import TooLargeError

_allowed_seconds = ContextVar("allowed_seconds", default=math.inf)


class Cost(NamedTuple):
    """One step of a job, and what to do instead if it is too much."""

    task: str
    cure: str
    seconds: float = 0.0
    memory: float = 0.0
    states: int = 0
    method: str = ""
    """How it solves a chain of so many `states`, if it does."""


def require_affordable(costs: Iterable[Cost]) -> None:
    """Raise unless each step fits in memory, and all of them together in the time allowed.

    It stops at the first step too many, so a hopeless job is not even sized in full.
    """
    total = 0.0
    slowest = Cost("", "")
    for count, cost in enumerate(costs, 1):
        require_memory(cost.memory, cost.task, cost.cure)
        total += cost.seconds
        if cost.seconds > slowest.seconds:
            slowest = cost

        if cost.seconds > MAX_SECONDS:
            require_time(total, cost.task, cost.cure)
        if total > MAX_SECONDS:
            steps = f"the job's first {count:,} steps, of which the slowest is {slowest.task},"
            require_time(total, steps, slowest.cure)
        if total > _allowed_seconds.get():
            raise TooLargeError(f"{slowest.task} is too slow for a quick plan")


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Allow less time than usual, so that a plan which is not quick is given up early."""
    with _allowed_seconds.set(min(seconds, _allowed_seconds.get())):
        yield
