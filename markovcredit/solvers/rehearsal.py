"""Going through a question without solving anything, to see what would be solved."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Rehearsal:
    """The reductions made, and the states, method and bytes of each solve."""

    reductions: list[str] = field(default_factory=list)
    solves: list[tuple[int, str, float]] = field(default_factory=list)


class RehearsalOver(Exception):
    """The rest of the question would only pass a large answer along, or needs a real solve."""


_CURRENT: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)
current = _CURRENT.get


def note(reduction: str) -> None:
    """Tell the rehearsal, if there is one, of a reduction."""
    if (rehearsal := current()) is not None:
        rehearsal.reductions.append(reduction)


@contextmanager
def rehearsing() -> Iterator[Rehearsal]:
    """Within this, the solvers leave every law as it starts."""
    token = _CURRENT.set(rehearsal := Rehearsal())
    try:
        with suppress(RehearsalOver):
            yield rehearsal
    finally:
        _CURRENT.reset(token)
