"""A progress bar for long jobs, shown only to someone who is watching."""

import sys
import time
import warnings
from typing import Any, Self

_DELAY, _TICKS = 2.0, 1000
_FORMAT = "{desc} [{bar}] {percentage:3.0f}%, {remaining} left"


class Progress:
    """Appears in a terminal or notebook once a job has run for two seconds, and is wiped after."""

    _bar: Any = None

    def __init__(self, label: str) -> None:
        self._label, self._due = label, time.monotonic() + _DELAY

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


def _open_bar(label: str, done: int) -> Any:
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
