import math

import mpmath
import numpy as np
import pytest
from hypothesis import given

import markovcredit as mc
from tests.support import reference


@pytest.mark.parametrize("gap", [0.06, 1e-12, 0])
def test_liang_11_and_12(gap):
    a1, a2, b1, b2, T, U = 0.02, 0.03 + gap, 0.03, 0.02 + gap, 2, 5
    model = mc.Model.from_matrix([[a1, a2], [b2, b1]], ["A", "B"])
    with mpmath.workdps(80):
        x, y, z = mpmath.mpf(a1), mpmath.mpf(b1), mpmath.mpf(b2) + mpmath.mpf(10) ** -40
        tail = (z * mpmath.exp(-(x + y) * (U - T)) - x * mpmath.exp(-(y + z) * (U - T))) / (z - x)
        survival = float(mpmath.exp(-(x + y) * T) * tail)
    assert mc.joint_survival(model, {"B": U, "A": T}) == pytest.approx(survival, rel=1e-14)
    a_first = (b1 + b2) * math.exp(-(b1 + b2) * U) * a1 * math.exp((b2 - a1) * T)
    b_first = (a1 + a2) * math.exp(-(a1 + a2) * U) * b1 * math.exp((a2 - b1) * T)
    assert mc.joint_density(model, {"A": T, "B": U}) == pytest.approx(a_first, rel=1e-14)
    assert mc.joint_density(model, {"A": U, "B": T}) == pytest.approx(b_first, rel=1e-14)


def test_marshall_olkin():
    model = mc.Model([mc.Firm("A", 0.1), mc.Firm("B", 0.2), mc.Shock(["A", "B"], 0.05)])
    survival = math.exp(-0.1 * 1 - 0.25 * 3)
    assert mc.joint_survival(model, {"A": 1, "B": 3}) == pytest.approx(survival)
    assert mc.joint_density(model, {"A": 1, "B": 3}) == pytest.approx(0.1 * 0.25 * survival)
    with pytest.raises(mc.InputError, match="share a shock"):
        mc.joint_density(model, {"A": 1, "B": 1})


@pytest.mark.slow
@given(reference.seeds)
def test_the_density_is_the_mixed_derivative_of_the_obvious_survival(seed):
    model = reference.random_model(seed, states=(8, 40))
    first, *others = reference.obligors(model)
    for second in others[:1]:
        alive = [1 - reference.defaulted(model, name) for name in (first, second)]

        def survival(s, t, alive=alive):
            kept = reference.start(model) @ reference.transition(model, s) * alive[0]
            return kept @ reference.transition(model, t, s) @ alive[1]

        h, times = 1e-3, {first: 0.7, second: 3}
        slope = sum(i * j * survival(0.7 + i * h, 3 + j * h) for i in (1, -1) for j in (1, -1))
        assert mc.joint_survival(model, times) == pytest.approx(survival(0.7, 3), rel=1e-10)
        assert mc.joint_density(model, times) == pytest.approx(
            slope / (2 * h) ** 2, rel=1e-4, abs=1e-9
        )


@given(reference.seeds)
def test_correlations_match_the_obvious_construction(seed):
    model = reference.random_model(seed)
    law = reference.start(model) @ reference.transition(model, 3)
    dead = np.array([reference.defaulted(model, name) for name in reference.obligors(model)])
    mean = dead @ law
    spread = np.sqrt(mean * (1 - mean))
    expected = ((dead * law) @ dead.T - np.outer(mean, mean)) / np.outer(spread, spread)
    np.fill_diagonal(expected, 1)
    found = mc.default_correlation(model, [3, 1]).loc[3.0]
    assert list(found.index) == list(found.columns) == reference.obligors(model)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_correlations_of_many_firms_come_pair_by_pair():
    firms = [mc.Firm(f"f{i}", 1e-12) for i in range(40)]
    found = mc.default_correlation(mc.Model([*firms, mc.Shock(["f0", "f39"], 3e-12)]), 1)
    assert found.loc["f39", "f0"] == pytest.approx(0.75, rel=1e-10)
    assert abs(found.loc["f0", "f1"]) < 1e-25


def test_a_certain_fate_has_no_correlation(looping):
    assert mc.default_correlation(looping, 0).isna().all(axis=None)
