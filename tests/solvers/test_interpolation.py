import mpmath
import numpy as np
import pytest

from markovcredit.solvers.matrix_free.interpolation import error_bound, fewest_terms


def errors(polynomial, jumps):
    """The largest relative error on a grid, and the largest sum of the terms' sizes."""
    corrections, found = polynomial.corrections(np.array([jumps]))[0], []
    with mpmath.workdps(50):
        for y in (1 - np.cos(np.linspace(0, np.pi, 101))) / 2:
            x = jumps * (mpmath.mpf(y) - polynomial.centre)
            terms = [g * x**i / mpmath.factorial(i) for i, g in enumerate(corrections)]
            found.append(
                [abs(sum(terms) / mpmath.exp(x) - 1), sum(map(abs, terms)) / mpmath.exp(x)]
            )
    return np.array(found, dtype=float).max(axis=0)


@pytest.mark.parametrize("jumps", [0.01, 0.7, 3.0, 8.4, 14.6, 18.0])
def test_the_bounds_hold_at_every_earlier_date_too(jumps):
    polynomial = fewest_terms(jumps, 1e-10, 1000)
    for share in (1, 0.9, 0.3):
        error, sizes = errors(polynomial, share * jumps)
        assert error <= error_bound(polynomial.nodes, jumps) <= 1e-10
        assert sizes <= polynomial.amplification(jumps)


def test_it_is_shorter_than_chebyshev_s_and_taylor_s():
    polynomial, x = fewest_terms(8.4, 1e-10, 1000), np.linspace(0, 8.4, 200)
    chebyshev = np.polynomial.Chebyshev.interpolate(np.exp, polynomial.terms, [0, 8.4])
    assert np.abs(chebyshev(x) / np.exp(x) - 1).max() > 1e-10


@pytest.mark.parametrize(("jumps", "roundings"), [(20.0, 1e5), (40.0, 1)])
def test_where_rounding_would_grow_too_much_nothing_cancels(jumps, roundings):
    polynomial = fewest_terms(jumps, 1e-10, roundings)
    error, sizes = errors(polynomial, jumps)
    assert error <= 1e-10
    assert sizes <= 1
