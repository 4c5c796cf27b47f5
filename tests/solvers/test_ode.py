import math

import numpy as np
import pytest
from scipy.integrate import quad

import markovcredit as mc
from tests.support import reference


def test_a_common_clock_is_a_change_of_time(jlt):
    chain = mc.Chain({move: lambda t, q=q: q * (1 + math.sin(t)) for move, q in jlt.rates.items()})
    clock = 3 - 1 + math.cos(1) - math.cos(3)
    expected = reference.precise_transition(jlt.generator, clock, 30)
    np.testing.assert_allclose(mc.transition_matrix(chain, 3, start=1), expected, rtol=1e-10)


def test_contagion_that_fades_matches_quadrature():
    model = mc.Model(
        [mc.Firm("A", 0.02), mc.Firm("B", 0.3), mc.Contagion("B", "A", add=lambda t: math.exp(-t))]
    )
    after = quad(lambda u: 0.3 * math.exp(-0.3 * u - math.exp(-u) + math.exp(-4)), 0, 4)[0]
    expected = math.exp(-0.08) * (math.exp(-1.2) + after)
    assert mc.survival(model, "A", [4, 1])[4] == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: 0.0 if t < 2 else 0.5, 1.5),
        (lambda t: max(0.0, t - 4), 0.5),
        (lambda t: 10.0 if 3 < t < 3.03 else 0.01, 0.05 + 0.03 * 9.99),
        (lambda t: 0.1 * math.sqrt(t), 0.1 * 5**1.5 / 1.5),
        (lambda t: 1e-15 * t, 12.5e-15),
        (mc.Steps([1, 2], [0.1, lambda t: t, 0.2]), 0.1 + 1.5 + 0.6),
    ],
)
def test_awkward_functions(rate, integral):
    found = mc.default_probability(mc.Model([mc.Firm("A", rate)]), "A", 5)
    assert found == pytest.approx(-math.expm1(-integral), rel=1e-9, abs=0)


def test_a_stiff_model_with_a_function_of_time():
    model = mc.Model(
        [mc.Firm("A", lambda t: 0.1 * t), mc.Firm("B", 0), mc.Contagion("A", "B", add=1e6)]
    )
    hazard = 0.1 * 2 / 1e6
    assert mc.survival(model, "B", 2) == pytest.approx(math.exp(-0.2) * (1 + hazard), rel=1e-9)


@pytest.mark.slow
def test_functions_of_time_on_the_kernel(matrix_free, monkeypatch):
    monkeypatch.setattr("markovcredit.solvers.ode.MATRIX_FREE_STATES", 0)
    model = mc.Model([mc.Firm(f"f{i}", lambda t: t) for i in range(6)])
    assert mc.distribution(model, 0.5).values[0] == pytest.approx(math.exp(-0.75), rel=1e-11)


@pytest.mark.slow
def test_a_pole_at_the_start_is_integrated_and_one_later_raises():
    weibull = mc.Model([mc.Firm("A", lambda t: 0.05 * t**-0.5)])
    assert mc.survival(weibull, "A", 1) == pytest.approx(math.exp(-0.1), rel=1e-10)
    with pytest.raises(mc.MethodError, match="near t = 1.01") as caught:
        mc.survival(mc.Model([mc.Firm("A", lambda t: 0.01 / abs(t - 1.01))]), "A", 2)
    assert caught.value.cure == "describe it with Steps"
    spike = mc.Model([mc.Firm("A", mc.Steps([1, 1.02], [0, 5, 0]))])
    assert mc.survival(spike, "A", 2) == pytest.approx(math.exp(-0.1))
