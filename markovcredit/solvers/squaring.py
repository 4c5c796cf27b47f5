"""Uniformization with squaring, for stiff chains that fit in a dense matrix.

With a short step h and t = m h + r, exp(Qt) = exp(Qr) exp(Qh)^m. Both exponentials come from the
series, and the power from repeated squares, so nothing is subtracted. Rescaling the rows of each
square to sum to one stops the rounding error from doubling each time.

Reference: Xue and Ye (2013), Computing exponentials of essentially non-negative matrices entrywise
to high relative accuracy, Mathematics of Computation 82.
"""

import math

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.operators import MatrixOperator
from markovcredit.solvers.protocols import Edges
from markovcredit.solvers.uniformization import exponential

# The product of two entries that are kept is never subnormal, which would be slow.
_FLUSHED = 1e-150
MAX_JUMPS = 1e40
"""Over more steps than this, what was flushed could add up to a probability that matters."""

# The rough times of the parts of a solve, in seconds. To begin with, and for each matrix entry:
_SETUP_SECONDS = 5e-4
_SERIES_SECONDS = 4e-7
# For each squaring, and for each multiplication within one:
_SQUARING_SECONDS = 3e-5
_MULTIPLICATION_SECONDS = 4e-11


def squaring_seconds(size: int, rows: int, jumps: float) -> float:
    """Roughly how long `by_squaring` takes to give `rows` vectors."""
    squarings = math.log2(2 + jumps)
    each = _SQUARING_SECONDS + _MULTIPLICATION_SECONDS * size**2 * (size + rows)
    return _SETUP_SECONDS + _SERIES_SECONDS * size**2 + squarings * each


def by_squaring(edges: Edges, vector: Array, gaps: Array) -> Array:
    """The vectors after each of `gaps`."""
    operator = MatrixOperator(edges, edges.size)
    step = 2.0 ** -math.ceil(math.log2(operator.rate))
    whole, remainder = np.divmod(gaps, step)
    result = exponential(operator, vector, remainder)
    power = exponential(operator, np.eye(edges.size), np.array([step]))[0]

    # Each binary digit of m, from the lowest, says whether the current square is a factor.
    while True:
        power[power < _FLUSHED] = 0.0
        power /= power.sum(axis=1, keepdims=True)
        whole, odd = np.divmod(whole, 2)
        result[odd == 1] = result[odd == 1] @ power
        if not whole.any():
            return result
        power = power @ power
