"""A progress bar for long jobs, shown only to someone who is watching."""

import sys
import time
from types import TracebackType
from typing import Self, TextIO

_DELAY, _INTERVAL, _WIDTH = 2.0, 0.2, 30


def _audience() -> TextIO | None:
    if "ipykernel" in sys.modules and type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None


class Progress:
    """Appears once a job has run for two seconds, and is wiped when it ends."""

    def __init__(self, label: str) -> None:
        self._label, self._began = label, time.monotonic()
        self._next, self._shown = self._began + _DELAY, 0

    def __enter__(self) -> Self:
        return self

    def update(self, share: float) -> None:
        """Say that `share` of the job is done."""
        now = time.monotonic()
        if now >= self._next and share > 0 and (stream := _audience()):
            share = min(share, 1.0)
            left = (now - self._began) * (1 - share) / share
            bar = "#" * int(_WIDTH * share)
            line = f"{self._label} [{bar:<{_WIDTH}}] {share:4.0%}, {left:.0f} s left"
            print("\r" + line.ljust(self._shown), end="", file=stream, flush=True)
            self._next, self._shown = now + _INTERVAL, max(self._shown, len(line))

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._shown:
            print("\r" + " " * self._shown + "\r", end="", file=_audience(), flush=True)
