"""``method="conditional"`` on every question that takes it, against exact answers."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import markovcredit as mc
from markovcredit import pricing
from tests.support import reference

CONDITIONAL = {"method": "conditional"}
TRANCHE = mc.Tranche(0.1, 0.3, 3, frequency=1, spread=0.02)


def economy(names, down=0.2, up=0.5, multiply=4):
    chain = mc.Chain({("boom", "bust"): down, ("bust", "boom"): up}, default=False)
    return [mc.Factor("E", chain, "boom"), mc.Contagion("E", names, when="bust", multiply=multiply)]


def book(intensities, *parts, **cycle):
    names = list(range(len(intensities)))
    firms = [mc.Firm(name, intensity) for name, intensity in zip(names, intensities)]
    return mc.Model([*firms, *economy(names, **cycle), *parts])


def different(count):
    return np.random.default_rng(0).uniform(0.003, 0.03, count)


THIRTY = book(different(30))
# A firm that acts on others, a shock and a pool, beside the economy.
MIXED = book(
    different(4),
    mc.Contagion(0, [1, 2], multiply=3),
    mc.Shock([2, 3], 0.01),
    mc.Pool("p", 3, 0.02),
    mc.Contagion("E", "p", when="bust", add=0.03),
)
QUESTIONS = {
    "default_probability": partial(mc.default_probability, MIXED, 1, [1 / 365, 5, 1]),
    "default_probability of a driver": partial(mc.default_probability, MIXED, 0, 5),
    "survival from later": partial(mc.survival, MIXED, "p", 5, start=2),
    "default_count": partial(mc.default_count, MIXED, 5),
    "default_count by time": partial(mc.default_count, MIXED, [5, 0, 2], names=[0, 1, "p"]),
    "kth_default_probability": partial(mc.kth_default_probability, MIXED, 4, 5),
    "loss_distribution": partial(mc.loss_distribution, MIXED, 5, np.sqrt([1, 2, 3, 5, 7])),
    "loss_distribution by time": partial(mc.loss_distribution, MIXED, [1, 5], [1, 2, 3, 5, 7]),
    "default_correlation": partial(mc.default_correlation, MIXED, [1, 5], within_pools=True),
    "systemic_impact": partial(mc.portfolio.systemic_impact, MIXED, 5, [1, 2, 3, 5, 7]),
    "jump_to_default": partial(pricing.jump_to_default, TRANCHE, MIXED, 0.03, 1),
    "jump of a driver": partial(pricing.jump_to_default, TRANCHE, MIXED, 0.03, 0),
    "sensitivities": partial(pricing.sensitivities, TRANCHE, MIXED, 0.03, of="par_spread"),
    "sensitivities by adjoint": partial(
        pricing.sensitivities, TRANCHE, book(different(4), mc.Contagion(0, 1, add=0.1)), 0.03
    ),
    "sensitivities by symbol": partial(
        pricing.sensitivities,
        TRANCHE,
        book(different(4), down=sympy.Symbol("down"), multiply=sympy.Symbol("bust")),
        0.03,
        {"down": 0.2, "bust": 4},
    ),
}


def assert_covers(found, exact, errors=4):
    gap = np.abs(np.asarray(found) - np.asarray(exact))
    assert (gap <= errors * np.asarray(found.standard_error) + 1e-14).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_answer_is_the_exact_one_within_its_error_and_has_its_type(name):
    exact, found = QUESTIONS[name](), QUESTIONS[name](**CONDITIONAL, paths=2048)
    assert isinstance(found, type(exact))
    assert np.shape(found.standard_error) == np.shape(exact)
    if not isinstance(exact, float):
        assert all(map(pd.Index.equals, found.standard_error.axes, exact.axes))
        assert all(map(pd.Index.equals, found.axes, exact.axes))
    assert_covers(found, exact)
    assert 0 < np.max(found.standard_error) < 0.03 * np.max(np.abs(exact))


def count_in_one_bust(intensities, down, multiply, t):
    """By quadrature over the time at which a bust begins, never to end."""

    def given_bust_at(time):
        pds = -np.expm1(-intensities * (time + multiply * (t - time)))
        return stats.poisson_binom.pmf(np.arange(len(pds) + 1), pds)

    busts, _ = integrate.quad_vec(
        lambda time: down * np.exp(-down * time) * given_bust_at(time), 0, t, epsrel=1e-10
    )
    return busts + np.exp(-down * t) * given_bust_at(t)


def test_the_count_of_125_different_firms_matches_a_quadrature():
    exact = count_in_one_bust(different(125), 0.2, 4, 5)
    found = mc.default_count(book(different(125), up=0), 5, **CONDITIONAL)
    assert_covers(found, exact)
    assert found.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("down", "up", "t"), [(0.2, 0.5, 5), (0.2, 0.8, 10), (0.5, 1, 5)])
def test_every_probability_above_a_basis_point_is_within_half_a_percent(down, up, t):
    found = mc.default_count(book(different(125), down=down, up=up), t, **CONDITIONAL)
    assert (found >= 0).all()
    assert (found.standard_error < 0.005 * found)[found > 1e-4].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "cycle",
    [{}, {"down": 2e-4, "multiply": 20}, {"down": mc.Steps([2], [0.1, 0.6])}],
    ids=["usual", "rare", "stepwise"],
)
def test_errors_cover_with_the_fewest_paths(cycle):
    model = book([0.015] * 40, **cycle)
    exact = mc.default_count(model, 5)
    runs = [mc.default_count(model, 5, **CONDITIONAL, paths=256, seed=seed) for seed in range(40)]
    scores = np.array([abs(found - exact) / found.standard_error for found in runs])
    assert (scores < 2).mean() > 0.88
    assert np.median(scores) > 0.1, "the errors are far too wide"


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_models_with_one_more_firm(seed):
    drawn = reference.random_model(seed)
    hurt = mc.Contagion(reference.obligors(drawn)[0], "bystander", add=0.2)
    model = mc.Model([*drawn.parts, mc.Firm("bystander", 0.1), hurt])
    found = mc.default_count(model, 2, **CONDITIONAL, paths=1024, seed=seed)
    assert_covers(found, mc.default_count(model, 2), errors=5)


@pytest.mark.slow
def test_static_drivers_need_no_paths_and_give_no_error():
    gaussian = mc.Model(mc.cycle.gaussian_factor(book(different(14)).parts[:14], 0.3, 5))
    for question in (mc.default_count, mc.default_correlation):
        found = question(gaussian, 5, **CONDITIONAL)
        np.testing.assert_allclose(found, question(gaussian, 5), rtol=1e-9)
        assert not np.any(found.standard_error)


def test_value_at_risk_and_shortfall_carry_errors():
    exact = mc.loss_distribution(MIXED, [1, 5], [1, 2, 3, 5, 7])
    by_time = mc.loss_distribution(MIXED, [1, 5], [1, 2, 3, 5, 7], **CONDITIONAL)
    at_five = mc.loss_distribution(MIXED, 5, [1, 2, 3, 5, 7], **CONDITIONAL)
    assert_covers(by_time.value_at_risk(0.99), exact.value_at_risk(0.99))
    assert_covers(by_time.expected_shortfall(0.99), exact.expected_shortfall(0.99))
    assert_covers(at_five.expected_shortfall(0.99), exact.expected_shortfall(0.99)[5])
    assert 0 < at_five.expected_shortfall(0.99).standard_error < 0.1
    assert not hasattr(exact, "standard_error")


def test_the_error_survives_a_copy_and_a_pickle_but_is_not_handed_on():
    found = mc.default_count(THIRTY, 5, **CONDITIONAL, paths=256)
    for kept in (found.copy(), pickle.loads(pickle.dumps(found))):
        assert kept.name == "probability"
        assert kept.standard_error.equals(found.standard_error)
    assert not hasattr(found.cumsum(), "standard_error")
    assert pd.concat([found, found], axis=1).shape == (31, 2)
    number = mc.kth_default_probability(THIRTY, 3, 5, **CONDITIONAL, paths=256)
    assert pickle.loads(pickle.dumps(number)).standard_error == number.standard_error > 0


def test_a_seed_fixes_the_answer_whatever_other_times_are_asked_for():
    count = partial(mc.default_count, THIRTY, **CONDITIONAL, paths=256)
    assert count(5, seed=3).tolist() == count([1, 5], seed=3).loc[5].tolist()
    assert count(5, seed=3).tolist() != count(5, seed=4).tolist()


def test_explain_leaves_a_generator_alone():
    rng = np.random.default_rng(0)
    plan = mc.explain(mc.default_count, THIRTY, 5, **CONDITIONAL, seed=rng)
    assert "integrate over the paths of 1 drivers" in str(plan)
    assert rng.random() == np.random.default_rng(0).random()


def test_prices_that_are_compared_share_their_paths_under_any_seed():
    jump = pricing.jump_to_default(TRANCHE, THIRTY, 0.03, 1, **CONDITIONAL, paths=256, seed=None)
    price = mc.price(TRANCHE, THIRTY, 0.03, **CONDITIONAL, paths=256)
    assert jump.standard_error < 0.02 * jump
    assert price.standard_error > 0


@pytest.mark.slow
def test_a_price_is_the_same_in_other_processes():
    swaps = [TRANCHE, mc.KthToDefault(2, 3, np.linspace(0.2, 0.6, 30), frequency=1)]
    price = partial(mc.price, swaps, THIRTY, 0.03, **CONDITIONAL, paths=256)
    with ProcessPoolExecutor(1) as executor:
        assert price(executor=executor) == price()


EXPENSIVE = {
    "default_count": partial(mc.default_count, THIRTY, 5),
    "kth_default_probability": partial(mc.kth_default_probability, THIRTY, 15, 5),
    "loss_distribution": partial(mc.loss_distribution, THIRTY, 5, 1.0),
    "price": partial(mc.price, TRANCHE, THIRTY, 0.03),
    "jump_to_default": partial(pricing.jump_to_default, TRANCHE, THIRTY, 0.03, 0),
    "sensitivities": partial(pricing.sensitivities, TRANCHE, THIRTY, 0.03),
    "hedge_ratios": partial(pricing.hedge_ratios, TRANCHE, THIRTY, 0.03),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPENSIVE)
def test_thirty_firms_in_an_economy_are_offered_a_method_that_answers(name, monkeypatch):
    monkeypatch.setattr("markovcredit._lib.limits.memory_limit", lambda: 2**31)
    with pytest.raises(mc.TooLargeError) as caught:
        EXPENSIVE[name]()
    assert caught.value.cure.startswith("use method='conditional'")
    assert str(caught.value) == f"{caught.value.problem}; {caught.value.cure}"
    found = EXPENSIVE[name](**CONDITIONAL, paths=256)
    assert np.all(np.asarray(found.standard_error) > 0)


def test_the_method_is_not_offered_where_it_would_fail():
    names = list(range(40))
    dense = book(different(40), mc.Contagion(names, names, add=0.01))
    with pytest.raises(mc.TooLargeError) as caught:
        mc.default_count(dense, 5)
    assert "conditional" not in str(caught.value)
