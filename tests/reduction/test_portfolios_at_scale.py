"""Portfolios of a hundred names and more, against closed forms and small models."""

import numpy as np
import pytest
from scipy import stats

import markovcredit as mc
from tests.reduction.test_reductions import alike, independent
from tests.support import reference

RATES = np.linspace(0.01, 0.05, 60)
NAMES = list(range(60))


def test_a_tail_that_was_left_out_has_no_value_at_risk():
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.001, (40, 40)))
    for t in (1, [0.5, 1]):
        with pytest.raises(mc.MethodError, match="tolerance of 1e-06"):
            mc.loss_distribution(model, t, 1, tolerance=1e-3).expected_shortfall(0.999)
    assert mc.kth_default_probability(model, 2, 1) < 1e-3
    assert mc.loss_distribution(model, 1, 1, tolerance=1e-6).value_at_risk(0.999) == 1


@pytest.mark.parametrize("loss", [1 / 3, 1 / 7, 0.6 / 123])
def test_equal_losses_stay_one_outcome(loss):
    law = mc.loss_distribution(independent([0.02] * 60), 5, loss)
    reference.assert_relative(law, stats.binom.pmf(range(61), 60, -np.expm1(-0.1)))
    np.testing.assert_allclose(law.index, loss * np.arange(61), rtol=1e-10)


@pytest.mark.parametrize(
    "ask",
    [
        lambda m: mc.hazard_rate(m, "F1", 1),
        lambda m: mc.joint_density(m, {"F1": 1, "F2": 2}),
        lambda m: mc.loss_distribution(m, 1, np.exp(np.linspace(0, 1, 18) ** 2)),
        lambda m: mc.price(mc.KthToDefault(12, 1, np.linspace(0, 0.5, 18)), m, 0),
    ],
)
def test_the_room_to_read_an_answer_counts_too(ask, monkeypatch):
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.01, (18, 18)))
    monkeypatch.setattr("markovcredit._lib.limits.memory_limit", lambda: 48 * 2**18)
    assert mc.explain(mc.default_count, model, 1).refusal is None
    with pytest.raises(mc.TooLargeError, match="simulate"):
        ask(model)


def test_independent_groups_are_uncorrelated_without_a_joint_solve(looping):
    model = mc.Model([*looping.parts, *independent(RATES).parts])
    expected = np.eye(62)
    expected[:2, :2] = mc.default_correlation(looping, 5)
    np.testing.assert_allclose(mc.default_correlation(model, 5), expected, atol=1e-14)
    assert mc.explain(mc.default_correlation, model, 5).states == 4


def test_the_first_default_under_functions_of_time():
    firms = [mc.Firm(i, lambda t, rate=rate: rate * t) for i, rate in enumerate(RATES)]
    model = mc.Model([*firms, mc.Contagion(NAMES, NAMES, add=0.01)])
    expected = -np.expm1(-RATES.sum() / 2)
    assert mc.kth_default_probability(model, 1, 1) == pytest.approx(expected, rel=1e-10)


def test_a_list_of_instruments_keeps_each_ones_reduction():
    model = alike(24)
    first = mc.KthToDefault(1, 5, np.linspace(0.2, 0.5, 24))
    instruments = [mc.CDS("f1", 5), mc.Index(5), mc.KthToDefault(10, 5), first]
    assert mc.explain(mc.price, instruments, model, 0.03).states < 100


def test_an_index_is_the_sum_of_its_names():
    economy = mc.Factor("e", mc.Chain({("up", "down"): 0.2, ("down", "up"): 0.5}), "up")
    index = mc.Index(5, [0.2, 0.4, 0.6] * 20, notionals=[1, 2, 3] * 20)
    stress = mc.Contagion("e", NAMES, when="down", multiply=3)
    found = mc.price(index, independent([0.01, 0.02, 0.03] * 20, economy, stress), 0.03)
    three = independent(
        [0.01, 0.02, 0.03], economy, mc.Contagion("e", [0, 1, 2], when="down", multiply=3)
    )
    expected = mc.price(mc.Index(5, [0.2, 0.4, 0.6], notionals=[1, 2, 3]), three, 0.03)
    assert found.legs == pytest.approx(expected.legs, rel=1e-10)


def test_names_in_default_cost_no_states():
    model = independent(RATES, mc.Contagion(NAMES, NAMES, add=0.001))
    model = model.starting_at(dict.fromkeys(NAMES[1:], "D"))
    assert mc.hazard_rate(model, 0, 1) == pytest.approx(0.069)
    assert mc.price(mc.CDS(0, 5, 0, None), model, 0.03).par_spread == pytest.approx(0.069)


def test_a_hidden_frailty_is_mixed_over_though_a_name_is_unseen():
    frailty = mc.Factor("z", mc.Chain(np.zeros((2, 2))), 0)
    model = independent(RATES, frailty, mc.Contagion("z", NAMES, when=1, multiply=3))
    seen = mc.conditional.observe(model.starting_at({"z": {0: 0.7, 1: 0.3}}), 1, alive=NAMES[1:])
    odds = np.array([0.7, 0.3]) * np.exp(-np.array([1, 3]) * RATES[1:].sum())
    none = np.exp(-np.array([1, 3]) * (RATES[0] + 2 * RATES.sum()))
    assert mc.default_count(seen, 2)[0] == pytest.approx(odds @ none / odds.sum(), rel=1e-10)
