"""A progress bar for long jobs, shown only to someone who is watching."""

import sys
import time
import warnings
from typing import TYPE_CHECKING, Never, Self

if TYPE_CHECKING:
    from tqdm import tqdm

# In seconds. A shorter job is over before a bar could help.
_DELAY = 2.0
# tqdm counts whole steps, so a job is cut into this many.
_TICKS = 1000
_FORMAT = "{desc} [{bar}] {percentage:3.0f}%, {remaining} left"


class Progress:
    """Appears in a terminal or notebook once a job has run for two seconds, and is wiped after."""

    _bar: tqdm[Never] | None = None

    def __init__(self, label: str) -> None:
        self._label = label
        self._due = time.monotonic() + _DELAY

    def __enter__(self) -> Self:
        return self

    def update(self, share: float) -> None:
        """Say that `share` of the job is done."""
        if self._bar is not None:
            self._bar.update(_ticks(share) - self._bar.n)
        elif time.monotonic() >= self._due:
            self._bar = _open_bar(self._label, _ticks(share))

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.n = _TICKS  # a notebook keeps an unfinished bar, in red
            self._bar.close()


def _ticks(share: float) -> int:
    return int(_TICKS * min(share, 1.0))


def _open_bar(label: str, done: int) -> tqdm[Never] | None:
    """A bar with so many ticks `done`; None if the output goes to a file or a pipe."""
    notebook = type(sys.stdout).__module__.startswith("ipykernel")
    if not (notebook or (sys.stderr is not None and sys.stderr.isatty())):
        return None
    # Without ipywidgets, tqdm warns and then draws the bar as text.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    stream = sys.stdout if notebook else sys.stderr
    return tqdm(
        desc=label,
        total=_TICKS,
        initial=done,
        leave=False,
        file=stream,
        ascii=" #",
        bar_format=_FORMAT,
    )
