"""Functions of time as piecewise Chebyshev series, which compiled code can evaluate and bound.

On a piece mapped to [-1, 1], f(x) = sum of c_k T_k(x). Since |T_k| <= 1, f is at most
c_0 + |c_1| + |c_2| + ..., which is the bound that thinning needs. Interpolation at Chebyshev points
is well conditioned, and the last coefficients estimate its error (Trefethen, 2013, "Approximation
Theory and Approximation Practice").
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError, MethodError

TERMS = 14

# Both ends are nodes, so no jump can hide between the last node and the edge of a piece.
_NODES = chebyshev.chebpts2(TERMS)
_VALUES_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1))
# The mean of each T_k over [-1, 1].
_MEANS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(TERMS)])

# The error is read from several last coefficients, since symmetry can make every other one zero.
_ERROR_TERMS = 3
# A series has converged if its error is this share of its size, which is near rounding.
_RELATIVE_TOLERANCE = 1e-13
# A rate that is nearly zero has converged at this error.
_ABSOLUTE_TOLERANCE = 1e-18
# A series whose error is a larger share of its size is taken to span a jump or a pole.
_SMOOTH_ERROR = 1e-10
# An error in a piece's integral that is too small to be worth halving it for.
_NEGLIGIBLE_INTEGRAL = 1e-14
# An error in a piece's integral that raises, once the piece cannot be halved.
_UNRESOLVED_INTEGRAL = 1e-6

# As a share of the time: the nodes of a shorter piece would be lost in rounding.
_SHORTEST_PIECE = 1e-14
# The first pieces are a month long, so that a brief change in a rate meets some node.
_LONGEST_PIECE = 1 / 12
# Over a very long horizon they are longer, to limit the calls of the function.
_MOST_FIRST_PIECES = 1000
# A function that needs more pieces is noise at every scale, and would never be done.
_MOST_PIECES = 100_000

# A bound is loose if it is this many times the mean rate, ...
_LOOSE_BOUND = 4.0
# ... and beyond that wastes this many candidate events on a path.
_WASTED_CANDIDATES = 0.05


@dataclass(frozen=True)
class ChebyshevSeries:
    """A function that agrees with the one given to about 1e-13, in size or in its integral."""

    begins: Array
    """(pieces,)"""
    ends: Array
    """(pieces,)"""
    coefficients: Array
    """(pieces, TERMS)"""

    def bound(self, begin: float, end: float) -> float:
        """A number that the function does not pass between two times."""
        series = self.coefficients[(self.ends > begin) & (self.begins < end)]
        return float((series[:, 0] + np.abs(series[:, 1:]).sum(axis=1)).max())

    def tighter_cut(self, begin: float, end: float) -> float | None:
        """A time at which to cut an interval whose bound is loose; None if it is tight enough."""
        inside = (self.ends > begin) & (self.begins < end)
        begins = self.begins[inside]
        if len(begins) < 2:
            return None

        lengths = self.ends[inside].clip(max=end) - begins.clip(min=begin)
        integral = np.abs(self.coefficients[inside] @ _MEANS) @ lengths
        candidates = self.bound(begin, end) * (end - begin)
        if candidates <= _LOOSE_BOUND * integral + _WASTED_CANDIDATES:
            return None

        edges = begins[1:]
        return float(edges[np.abs(edges - (begin + end) / 2).argmin()])


def thinning_intervals(
    curves: Sequence[ChebyshevSeries], cuts: Sequence[float]
) -> Iterator[tuple[float, float]]:
    """The intervals between `cuts`, cut again until a constant bounds each curve closely."""
    waiting = list(pairwise(cuts))[::-1]
    while waiting:
        left, right = waiting.pop()
        for curve in curves:
            cut = curve.tighter_cut(left, right)
            if cut is not None:
                waiting += [(cut, right), (left, cut)]
                break
        else:
            yield left, right


def fit(
    functions: Sequence[Callable[[float], float]], begin: float, end: float
) -> list[ChebyshevSeries]:
    """Halve pieces until each function's series has converged, or is too short to matter.

    All the functions are read at one time before the next, since some are worked out together.
    """
    first_pieces = int(min(np.ceil((end - begin) / _LONGEST_PIECE), _MOST_FIRST_PIECES))
    cuts = np.linspace(begin, end, 1 + first_pieces)
    every_function = list(range(len(functions)))
    waiting = [(left, right, every_function) for left, right in pairwise(cuts)][::-1]
    pieces: list[list[tuple[float, float, Array]]] = [[] for _ in functions]
    # At `end` itself, a rate may already be on its next step.
    last_time = np.nextafter(end, begin)

    while waiting:
        left, right, unfitted = waiting.pop()
        times = np.clip(left + (right - left) * (_NODES + 1) / 2, left, last_time).tolist()
        values = np.array([[_value(functions[i], t, times[1]) for i in unfitted] for t in times])

        unconverged = []
        for i, column in zip(unfitted, values.T):
            series = _converged_series(column, left, right)
            if series is None:
                unconverged.append(i)
            else:
                pieces[i].append((left, right, series))
            if len(pieces[i]) > _MOST_PIECES:
                raise MethodError(
                    f"a rate is too rough near t = {left:g} to simulate", cure="use Steps"
                )

        if unconverged:
            middle = (left + right) / 2
            waiting += [(middle, right, unconverged), (left, middle, unconverged)]
    return [ChebyshevSeries(*map(np.array, zip(*each))) for each in pieces]


def _value(function: Callable[[float], float], t: float, second_node: float) -> float:
    try:
        return function(t)
    except InputError:
        if t != 0:
            raise
    # A Weibull hazard, for one, has no value at 0.
    return function(second_node)


def _converged_series(values: Array, left: float, right: float) -> Array | None:
    """The series through the values at a piece's nodes; None if the piece must be halved."""
    series = _VALUES_TO_COEFFICIENTS @ values
    error = np.abs(series[-_ERROR_TERMS:]).max()
    size = np.abs(series).max()
    if error <= _RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE:
        return series

    length = right - left
    if error * length > _NEGLIGIBLE_INTEGRAL:
        if length > max(_SHORTEST_PIECE * right, FIRST_INSTANT):
            return None
        if error * length > _UNRESOLVED_INTEGRAL:
            raise MethodError(
                f"a rate grows too fast near t = {left:g} to simulate", cure="cap it, or use Steps"
            )
    if error <= _SMOOTH_ERROR * size:
        return series

    # Across a jump or a pole the series swings, perhaps below zero; its mean does not.
    constant = np.zeros(TERMS)
    constant[0] = _MEANS @ series
    return constant
