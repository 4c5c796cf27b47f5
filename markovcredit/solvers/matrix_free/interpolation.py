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
# The centres that are tried. They too are multiples of 2^-_BITS.
_CENTRES = np.arange(13) / 32
# To choose among them, rounding is estimated at this many values of y.
_TRIAL_POINTS = 9
# Errors are measured on a grid with so many points for each node.
_GRID_POINTS_A_NODE = 16
# On so fine a grid, the largest error found is within this factor of the largest there is.
_GRID_MARGIN = 1.05
# Each round at least halves the error in a node, so these leave it well under 2^-_BITS.
_KEPLER_ROUNDS = _BITS + 4
# Taylor's series is cut where the Poisson weights left are this many times under the tolerance.
_TAYLOR_MARGIN = 5
# It is always that short within twice the jumps and this many more terms.
_TAYLOR_TAIL = 200
_UNIT_ROUNDOFF = 2.0**-53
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
        low = np.arange(self.terms)
        high = self.terms + np.arange(len(remainders))

        # The high powers of Taylor's series fold back on to the low ones, by their remainders.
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

    counts = np.arange(1, 2 * jumps + _TAYLOR_TAIL)
    is_enough = special.gammainc(counts, jumps) <= tolerance / _TAYLOR_MARGIN
    taylor = Interpolant(int(counts[is_enough][0]))
    if not 0 < jumps <= MAX_INTERPOLATED:
        return taylor

    for terms in range(math.ceil(jumps), taylor.terms):
        # No polynomial of so few terms does much better than Chebyshev's.
        chebyshev_error = 2 * (jumps / 4) ** terms / math.factorial(terms)
        if chebyshev_error > tolerance:
            continue
        nodes = _nodes(jumps, terms)
        error = error_bound(nodes, jumps)
        if error > tolerance:
            continue

        found = Interpolant(terms, _best_centre(nodes, jumps), nodes)
        rounding = found.amplification(jumps) * roundings * _UNIT_ROUNDOFF
        if error + rounding <= tolerance:
            return found
        if rounding > tolerance:
            break
    return taylor


def error_bound(nodes: tuple[float, ...], jumps: float) -> float:
    """The most that the interpolant's relative error can be, in exact arithmetic."""
    n = len(nodes)
    y = _grid(n)
    roots = np.array(nodes)
    # The bound in the module's docstring, as a factor for each node, so that nothing overflows.
    factors = (
        np.abs(y[:, None] - roots) * jumps / np.arange(1, n + 1) / (1 - jumps * roots / (n + 1))
    )
    errors = factors.prod(axis=1) / (1 - jumps * y / (n + 1)) * np.exp(-jumps * y)
    return _GRID_MARGIN * float(errors.max())


def _factorials(count: int) -> Array:
    return np.array([float(math.factorial(i)) for i in range(count)])


def _grid(terms: int) -> Array:
    """Values of y that crowd towards 0 and 1, as the nodes do."""
    return (1 - np.cos(np.linspace(0, np.pi, _GRID_POINTS_A_NODE * terms + 1))) / 2


def _nodes(jumps: float, terms: int) -> tuple[float, ...]:
    """The roots y = (1 + cos a) / 2 of cos(terms a - (jumps / 2) sin a): Kepler's equation."""
    chebyshev_angles = (np.arange(terms) + 0.5) * np.pi / terms
    angles = chebyshev_angles
    for _ in range(_KEPLER_ROUNDS):
        angles = chebyshev_angles + jumps / (2 * terms) * np.sin(angles)
    return tuple(np.rint((1 + np.cos(angles)) * 2 ** (_BITS - 1)) / 2**_BITS)


def _best_centre(nodes: tuple[float, ...], jumps: float) -> float:
    """From an estimate of `amplification`: Taylor's terms, and the first remainder's."""
    centres = _CENTRES[:, None]
    x = jumps * (np.linspace(0, 1, _TRIAL_POINTS) - centres)
    roots = jumps * (np.array(nodes) - centres)

    # By centre and point: the sizes of all the terms, added up.
    factors = (np.abs(x)[..., None] + np.abs(roots)[:, None]) / np.arange(1, len(nodes) + 1)
    sizes = np.exp(np.abs(x)) + factors.prod(axis=2) * np.exp(roots.mean(axis=1, keepdims=True))
    worst_by_centre = (sizes * np.exp(-x)).max(axis=1)
    return float(_CENTRES[worst_by_centre.argmin()])


@lru_cache(maxsize=16)
def _remainders(nodes: tuple[float, ...], centre: float) -> Array:
    """For each power of x = y - centre from the n-th on, a row: its coefficients modulo w."""
    # The coefficients of w, lowest first, in integers: x is counted in units of 2^-_BITS.
    w = [1]
    for node in nodes:
        root = int((node - centre) * 2**_BITS)
        w = [high - root * low for high, low in zip([0, *w], [*w, 0])]

    # With jumps <= n, later terms of the series are below rounding.
    n = len(nodes)
    n_powers = 20 + int(10 * math.sqrt(n))

    # From x^(n - 1), each power is x times the one before, less the multiple of w that overflows.
    remainder = [0] * (n - 1) + [1]
    rows = []
    for power in range(n, n + n_powers):
        overflow = remainder[-1]
        remainder = [low - overflow * c for low, c in zip([0, *remainder[:-1]], w)]
        rows.append([c / (1 << _BITS * (power - i)) for i, c in enumerate(remainder)])
    return np.array(rows)
