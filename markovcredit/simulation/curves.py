"""Functions of time as piecewise Chebyshev series, which compiled code can evaluate and bound."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from markovcredit.errors import MethodError
from markovcredit.model.form import Array

TERMS = 14

# Both ends are nodes, so no jump can hide between the last node and the edge of a piece.
_NODES = chebyshev.chebpts2(TERMS)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1))
_TOLERANCE, _SHORTEST, _LONGEST = 1e-13, 1e-12, 1 / 12
_MAX_PIECES = 100_000


@dataclass(frozen=True)
class Curve:
    """A function that agrees with the one given to about 1e-13 of its size."""

    begins: Array
    ends: Array
    coefficients: Array

    def bound(self, begin: float, end: float) -> float:
        """A number that it does not pass between two times."""
        series = self.coefficients[(self.ends > begin) & (self.begins < end)]
        return float((series[:, 0] + np.abs(series[:, 1:]).sum(axis=1)).max())


def fit(function: Callable[[float], float], begin: float, end: float) -> Curve:
    """Halve pieces until each series has converged, or is too short to matter."""
    cuts = np.linspace(begin, end, 1 + int(min(np.ceil((end - begin) / _LONGEST), 1000)))
    waiting, pieces, last = list(pairwise(cuts))[::-1], [], np.nextafter(end, begin)
    while waiting:
        left, right = waiting.pop()
        times = np.clip(left + (right - left) * (_NODES + 1) / 2, left, last)
        series = _FIT @ np.array([function(t) for t in times.tolist()])
        converged = np.abs(series[-3:]).max() <= _TOLERANCE * np.abs(series).max() + 1e-18
        if converged or right - left < _SHORTEST * max(1.0, right):
            pieces.append((left, right, series))
        else:
            waiting += [((left + right) / 2, right), (left, (left + right) / 2)]
        if len(pieces) > _MAX_PIECES:
            raise MethodError(f"a rate is too rough near t = {left:g} to simulate; use Steps")
    return Curve(*map(np.array, zip(*pieces)))
