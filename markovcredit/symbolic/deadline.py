"""Giving up in seconds where no formula is practical."""

import time

from markovcredit.errors import TooLargeError

ALTERNATIVES = (
    "symbolic.resolvent gives the Laplace transform, symbolic.series a Taylor series in t, and "
    "model.subs a model for the numeric questions"
)

_SECONDS = 8.0


def no_closed_form(cause: str) -> TooLargeError:
    """The error for a formula that would be too large."""
    return TooLargeError(f"no closed form is practical: {cause}; {ALTERNATIVES}")


class Deadline:
    """The time left for one question. Every long loop checks it between small steps."""

    def __init__(self) -> None:
        self._deadline = time.thread_time() + _SECONDS

    def check(self) -> None:
        """Give up if the time is spent."""
        if time.thread_time() > self._deadline:
            raise no_closed_form(f"it was still growing after {_SECONDS:g} seconds")
