"""Derivatives by finite differences.

A derivative is the sum over k of w[k] f(k h) / h, with the weights w of a fourth-order difference.
The step h is a thousandth of the parameter, or 1e-5 if that is more: small enough that the error
of order h^4 is negligible, and large enough that rounding, of order eps / h, is too.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from markovcredit.errors import InputError

# Differences of the fourth order: central, and one-sided for a parameter at an end of its range.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
_STEP, _SCALE = 1e-3, 0.01


def slope(function: Callable[[float], Any], size: float) -> Any:
    """The derivative at 0 of a function of the bump to a parameter of about that `size`."""
    step = _STEP * max(abs(size), _SCALE)
    for weights in (_CENTRAL, _FORWARD):
        with suppress(InputError):
            return sum(w * function(k * step) for k, w in weights.items()) / step
    return -sum(w * function(-k * step) for k, w in _FORWARD.items()) / step
