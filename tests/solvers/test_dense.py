"""Dense exponentials and their derivatives, against SciPy's."""

import numpy as np
import pytest
from scipy import linalg, stats

from markovcredit.solvers import dense
from markovcredit.solvers.gauss import GaussRule

FREE = dense.possible_transitions(4, [3])
GENERATOR = dense.generator_with(np.random.default_rng(0).uniform(0, 0.5, 9), FREE)


@pytest.mark.parametrize("speed", [0, 1, 40])
def test_exponentials_are_at_equal_steps(speed):
    matrices, weights = dense.exponentials(speed * GENERATOR)
    nodes = np.linspace(0, 1, len(weights))
    expected = [linalg.expm(u * speed * GENERATOR) for u in nodes]
    np.testing.assert_allclose(matrices, expected, atol=1e-13)
    assert weights @ nodes**3 == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("at_nodes", "tolerance"),
    [
        (dense.exponentials(GENERATOR), 1e-5),
        (dense.gauss_exponentials(GENERATOR, GaussRule.of_order(16)), 1e-14),
    ],
    ids=["Simpson", "Gauss"],
)
def test_the_jacobian_is_the_derivative_in_each_rate(at_nodes, tolerance):
    before = linalg.expm(GENERATOR / 2)
    directions = [dense.generator_with(unit, FREE) for unit in np.eye(9)]
    expected = [before @ linalg.expm_frechet(GENERATOR, x)[1] for x in directions]
    found = dense.jacobian(at_nodes, FREE, before)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("mean", [0, 1e-6, 0.3, 4, 500])
@pytest.mark.parametrize("tolerance", [1e-12, 1e-18])
def test_the_series_ends_where_its_weights_fall_below_the_tolerance(mean, tolerance):
    terms = dense.series_terms(mean, 1, tolerance)
    assert stats.poisson.pmf(terms, mean) <= tolerance < stats.poisson.pmf(max(terms - 2, 0), mean)
    assert dense.series_terms(mean, 5, tolerance) == terms + 4
