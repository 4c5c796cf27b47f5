"""Integrals of w(u) f(u) over the part of [-1, 1] where a polynomial m(u) is positive.

All are given by their values at Gauss-Legendre nodes, a row for each. The integrand has a kink or a
jump at each root of m, which would cost a quadrature most of its digits. So the roots are found,
and the rule is applied up to each.
"""

import numpy as np
from numpy.polynomial import polynomial

from markovcredit._lib.typing import Array
from markovcredit.solvers.gauss import GaussRule

# Exact for the product of two of the degree of DOP853's interpolant.
RULE = GaussRule.of_order(8)
_DEGREE = len(RULE.nodes) - 1
_TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(RULE.nodes, _DEGREE))
# Two roots between neighbours are missed; the area between them is of the third order.
_GRID = np.linspace(-1, 1, 17)
_TO_GRID = polynomial.polyvander(_GRID, _DEGREE) @ _TO_COEFFICIENTS
# The error in an integral of m is of the second order in that of the root.
_BISECTIONS = 24


def integrate_where_positive(m: Array, weight: Array, functions: Array) -> Array:
    """For each of `functions`, the sum over the rows of its weighted integral where `m` > 0.

    `m` and `weight` have the shape (rows, nodes), and `functions` (functions, rows, nodes).
    """
    # A row that ends positive counts in full. Each change of sign then corrects that.
    is_positive = m @ _TO_GRID.T > 0
    in_full = np.tensordot(functions, weight * np.outer(is_positive[:, -1], RULE.weights), 2)
    rows, intervals = np.nonzero(is_positive[:, 1:] != is_positive[:, :-1])
    if not len(rows):
        return in_full

    # The integral from -1 to a root is added where m falls, and taken off where it rises.
    is_falling = is_positive[rows, intervals]
    roots = _roots(m[rows], _GRID[intervals], is_falling)
    half_widths = (roots[:, None] + 1) / 2
    points = half_widths * (RULE.nodes + 1) - 1
    signed_widths = np.where(is_falling[:, None], half_widths, -half_widths)
    weights = signed_widths * RULE.weights * _at(weight[rows], points)
    corrections = [np.sum(weights * _at(function[rows], points)) for function in functions]
    return np.asarray(in_full + corrections)


def _roots(values: Array, lefts: Array, is_falling: Array) -> Array:
    """By bisection, the root of each row's polynomial in the grid's interval from its left end."""
    coefficients = _TO_COEFFICIENTS @ values.T
    width = _GRID[1] - _GRID[0]
    for _ in range(_BISECTIONS):
        width /= 2
        middles = lefts + width
        is_positive = polynomial.polyval(middles, coefficients, tensor=False) > 0
        lefts = np.where(is_positive == is_falling, middles, lefts)
    return lefts + width / 2


def _at(values: Array, points: Array) -> Array:
    """Each row's polynomial at that row's points."""
    coefficients = _TO_COEFFICIENTS @ values.T
    return np.asarray(polynomial.polyval(points, coefficients[..., None], tensor=False))
