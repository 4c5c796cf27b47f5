"""Giving up in seconds where no formula is practical."""

import time

from markovcredit.errors import TooLargeError

ASK_FOR_NUMBERS = "give every symbol a value, as model.subs does, and ask the numeric questions"
ALTERNATIVES = (
    f"{ASK_FOR_NUMBERS}; with constant rates, symbolic.resolvent gives the Laplace transform, and "
    "symbolic.series a Taylor series in t"
)
# With too many states, the resolvent and the series of the whole matrix are out of reach too.
ALTERNATIVES_FOR_MANY_STATES = (
    f"{ASK_FOR_NUMBERS}; with constant rates, symbolic.series(model, name=...) gives one name's "
    "survival as a Taylor series in t"
)

# Only trying tells whether a formula is practical, so this is how long a user may wait in vain.
_SECONDS = 8.0


def no_closed_form(cause: str, cure: str = ALTERNATIVES) -> TooLargeError:
    """The error for a formula that would be too large."""
    return TooLargeError(f"no closed form is practical: {cause}", cure=cure)


class Deadline:
    """The time left for one question. Every long loop checks it between small steps."""

    def __init__(self) -> None:
        self._deadline = time.thread_time() + _SECONDS

    def check(self) -> None:
        """Give up if the time is spent."""
        if time.thread_time() > self._deadline:
            raise no_closed_form(f"it was still growing after {_SECONDS:g} seconds")
