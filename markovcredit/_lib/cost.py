"""What a job will cost, and the one judgement of whether it can be afforded."""

from collections.abc import Iterable
from typing import NamedTuple

from markovcredit._lib.limits import MAX_SECONDS, require_memory, require_time


class Cost(NamedTuple):
    """One step of a job, and what to do instead if it is too much."""

    task: str
    hint: str
    seconds: float = 0.0
    memory: float = 0.0
    states: int = 0
    method: str = ""
    """How it solves a chain of so many `states`, if it does."""


def require_affordable(costs: Iterable[Cost]) -> None:
    """Raise unless each step fits in memory, and all of them together in the time allowed.

    It stops at the first step too many, so a hopeless job is not even sized in full.
    """
    total, slowest = 0.0, Cost("", "")
    for count, cost in enumerate(costs, 1):
        require_memory(cost.memory, cost.task, cost.hint)
        total += cost.seconds
        slowest = cost if cost.seconds > slowest.seconds else slowest
        if total > MAX_SECONDS:
            steps = f"the job's first {count:,} steps, of which the slowest is {slowest.task},"
            require_time(total, slowest.task if cost.seconds > MAX_SECONDS else steps, slowest.hint)
