"""Polynomials within a relative error of exp(jumps y) for all y from 0 to 1.

The interpolant at nodes y_1 ... y_n is the Taylor series modulo w(y) = (y - y_1) ... (y - y_n), so
one table of remainders serves every smaller `jumps` too. By the Hermite-Genocchi formula its error
is at most::

    jumps^n |w(y)| / n!  x  the product of 1 / (1 - jumps z / (n + 1)) over z = y, y_1 ... y_n

and for n >= jumps, relative to the exponential, that grows with `jumps`. The nodes make w(y)
follow exp(jumps y) times a cosine, so that the relative error is level. That takes two or three
terms fewer than Chebyshev's nodes, which level the absolute error.

The polynomial is written in powers of y - centre. Where that is negative its terms cancel, and
about y = 0 its high coefficients alternate; the centre is put where rounding grows least.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from markovcredit._lib.typing import Array

# Nodes are multiples of 2^-_BITS, so that remainders are exact in integers.
_BITS = 20
_CENTRES = np.arange(13) / 32
# On so fine a grid, the largest error found is within this factor of the largest there is.
_GRID_POINTS_A_NODE, _GRID_MARGIN = 16, 1.05
# Beyond this, rounding grows too much about any centre.
MAX_INTERPOLATED = 24.0


@dataclass(frozen=True)
class Interpolant:
    """A polynomial of `terms` terms in y - `centre`: Taylor's, if it has no `nodes`."""

    terms: int
    centre: float = 0.0
    nodes: tuple[float, ...] = ()

    def corrections(self, jumps: Array, *, absolute: bool = False) -> Array:
        """For each of `jumps`, a row: each coefficient as a multiple of that of Taylor's series."""
        if not self.nodes:
            return np.ones((len(jumps), self.terms))
        remainders = _remainders(self.nodes, self.centre)
        low, high = np.arange(self.terms), self.terms + np.arange(len(remainders))
        scale = _factorials(self.terms) / float(math.factorial(self.terms))
        ratios = np.cumprod(jumps[:, None] / (high + 1), axis=1)
        series = np.column_stack([np.ones(len(jumps)), ratios[:, :-1]])
        rest = series @ (np.abs(remainders) if absolute else remainders)
        return np.asarray(1 + rest * scale * jumps[:, None] ** (self.terms - low))

    def amplification(self, jumps: float) -> float:
        """The most that the sum of the terms' sizes can be, as a multiple of the exponential."""
        if not self.nodes:
            return 1.0
        x = jumps * (_grid(self.terms) - self.centre)
        sizes = self.corrections(np.array([jumps]), absolute=True)[0]
        sizes /= _factorials(self.terms)
        return _GRID_MARGIN * float((np.polyval(sizes[::-1], np.abs(x)) * np.exp(-x)).max())

    def longer(self, jumps: float, extra: int) -> Interpolant:
        """A closer one about the same centre, with `extra` more terms."""
        terms = self.terms + extra
        return Interpolant(terms, self.centre, _nodes(jumps, terms) if self.nodes else ())


def fewest_terms(jumps: float, tolerance: float, roundings: float) -> Interpolant:
    """The shortest polynomial within `tolerance`, after so many `roundings` of each term.

    Taylor's series, in which nothing cancels, is the answer where no interpolant passes.
    """
    from scipy import special  # slow to import, and small chains never come here

    counts = np.arange(1, 2 * jumps + 200)
    taylor = Interpolant(int(counts[special.gammainc(counts, jumps) <= tolerance / 5][0]))
    for terms in range(math.ceil(jumps), taylor.terms) if 0 < jumps <= MAX_INTERPOLATED else ():
        # No polynomial of so few terms does much better than this.
        if 2 * (jumps / 4) ** terms / math.factorial(terms) > tolerance:
            continue
        if (error := error_bound(nodes := _nodes(jumps, terms), jumps)) <= tolerance:
            found = Interpolant(terms, _best_centre(nodes, jumps), nodes)
            rounding = found.amplification(jumps) * roundings * 2.0**-53
            if error + rounding <= tolerance:
                return found
            if rounding > tolerance:
                break
    return taylor


def error_bound(nodes: tuple[float, ...], jumps: float) -> float:
    """The most that the interpolant's relative error can be, in exact arithmetic."""
    n, y, at = len(nodes), _grid(len(nodes)), np.array(nodes)
    scaled = np.abs(y[:, None] - at) * jumps / np.arange(1, n + 1) / (1 - jumps * at / (n + 1))
    errors = scaled.prod(axis=1) / (1 - jumps * y / (n + 1)) * np.exp(-jumps * y)
    return _GRID_MARGIN * float(errors.max())


def _factorials(count: int) -> Array:
    return np.array([float(math.factorial(i)) for i in range(count)])


def _grid(terms: int) -> Array:
    return (1 - np.cos(np.linspace(0, np.pi, _GRID_POINTS_A_NODE * terms + 1))) / 2


def _nodes(jumps: float, terms: int) -> tuple[float, ...]:
    """The roots y = (1 + cos a) / 2 of cos(terms a - (jumps / 2) sin a): Kepler's equation."""
    angles = mean = (np.arange(terms) + 0.5) * np.pi / terms
    for _ in range(_BITS + 4):
        angles = mean + jumps / (2 * terms) * np.sin(angles)
    return tuple(np.rint((1 + np.cos(angles)) * 2 ** (_BITS - 1)) / 2**_BITS)


def _best_centre(nodes: tuple[float, ...], jumps: float) -> float:
    """From an estimate of `amplification`: Taylor's terms, and the first remainder's."""
    centres = _CENTRES[:, None]
    x, at = jumps * (np.linspace(0, 1, 9) - centres), jumps * (np.array(nodes) - centres)
    first = (np.abs(x)[..., None] + np.abs(at)[:, None]) / np.arange(1, len(nodes) + 1)
    sizes = np.exp(np.abs(x)) + first.prod(axis=2) * np.exp(at.mean(axis=1, keepdims=True))
    return float(_CENTRES[(sizes * np.exp(-x)).max(axis=1).argmin()])


@lru_cache(maxsize=16)
def _remainders(nodes: tuple[float, ...], centre: float) -> Array:
    """For each power of x = y - centre from the n-th on, a row: its coefficients modulo w."""
    n, w = len(nodes), [1]
    for node in nodes:
        root = int((node - centre) * 2**_BITS)
        w = [high - root * low for high, low in zip([0, *w], [*w, 0])]
    rows, remainder = [], [0] * (n - 1) + [1]
    # With jumps <= n, later terms of the series are below rounding.
    for power in range(n, n + 20 + int(10 * math.sqrt(n))):
        remainder = [low - remainder[-1] * c for low, c in zip([0, *remainder[:-1]], w)]
        rows.append([c / (1 << _BITS * (power - i)) for i, c in enumerate(remainder)])
    return np.array(rows)
