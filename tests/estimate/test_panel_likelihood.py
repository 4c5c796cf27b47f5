"""The panel likelihood and its gradient, against SciPy's exponential and its derivative."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from markovcredit.estimate.likelihood.panel import Observations, PanelLikelihood


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 7), st.sampled_from([0.01, 1, 300]), st.booleans())
def test_value_and_gradient_with_slow_and_fast_rates(seed, size, fastest, exact):
    rng = np.random.default_rng(seed)
    allowed = ~np.eye(size, dtype=bool)
    allowed[-1] = False
    q = rng.uniform(0.01, 0.5, (size, size)) * allowed
    q[0, 1] = fastest if size > 2 else min(fastest, 2)
    q -= np.diag(q.sum(axis=1))
    origin, destination = rng.integers(size - 1, size=12), rng.integers(size, size=12)
    dated = exact * (destination == size - 1) * 1
    seen = Observations(rng.uniform(0.01, 4, 12), origin, destination, dated, rng.random(12))
    value, slopes = 0, np.zeros_like(q)
    for gap, i, j, timed, number in zip(*seen):
        matrix, start, end = linalg.expm(q * gap), np.eye(size)[i], np.eye(size)[j]
        column = q @ end if timed else end
        likelihood = matrix[i] @ column
        slope = gap * linalg.expm_frechet(q.T * gap, np.outer(start, column))[1]
        value += number * np.log(likelihood)
        slopes += number / likelihood * (slope + timed * np.outer(matrix[i], end))
    found, gradient = PanelLikelihood(seen, allowed)(q[allowed])
    assert found == pytest.approx(value, rel=1e-10)
    expected = (slopes - slopes.diagonal()[:, None])[allowed]
    np.testing.assert_allclose(gradient, expected, rtol=1e-7, atol=1e-9)


def test_a_rare_transition_keeps_its_digits():
    """Twelve steps down at one rate have a Poisson probability."""
    seen = Observations(*(np.array([x]) for x in (1.0, 0, 12, 0, 1)))
    found, _ = PanelLikelihood(seen, np.eye(14, k=1, dtype=bool))(np.full(13, 0.01))
    assert found == pytest.approx(12 * np.log(0.01) - 0.01 - np.log(479001600), rel=1e-13)
