"""The mixture over common shocks, against the joint chain and against exact arithmetic."""

from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings

import markovcredit as mc
from tests.reduction.test_reductions import both_ways, independent, plan
from tests.support import reference

GRADES = mc.Chain({("hi", "lo"): 0.2, ("lo", "hi"): 0.1, ("lo", "D"): 0.4, ("hi", "D"): 0.05})
RATES, NAMES = np.linspace(0.002, 0.03, 125), list(range(125))


def shocked_model(seed):
    """Names of every kind, under random shocks, a little contagion and perhaps a frailty."""
    rng, names = np.random.default_rng(seed), list("abcdef")

    def rate():
        low, high = rng.uniform(0.01, 0.3, 2)
        return mc.Steps([1], [low, high]) if rng.random() < 0.3 else low

    def some(count):
        return rng.choice(names, count, replace=False).tolist()

    parts = [mc.Firm(name, rate()) for name in "abcd"]
    parts += [mc.RatedFirm("e", GRADES, "hi"), mc.Pool("f", 2, rate())]
    parts += [mc.Shock(some(rng.integers(2, 7)), rate()) for _ in range(rng.integers(1, 5))]
    parts += [mc.Contagion(*some(2), add=rate()) for _ in range(rng.integers(3))]
    start = {"a": {"N": 0.8, "D": 0.2}} if seed % 3 == 0 else {}
    if seed % 2:
        parts += [mc.Factor("z", mc.Chain(np.zeros((2, 2))), 0)]
        parts += [mc.Contagion("z", some(4), when=1, multiply=3)]
        parts += [mc.Shock(some(4), {0: rate(), 1: rate()}, given="z")]
        start["z"] = {0: 0.6, 1: 0.4}
    if seed % 5 == 0:
        start["b", "c"] = {("N", "N"): 0.7, ("D", "N"): 0.1, ("D", "D"): 0.2}
    return mc.Model(parts).starting_at(start)


@pytest.mark.slow
@settings(max_examples=25)
@given(reference.seeds)
def test_the_mixture_agrees_with_the_joint_chain(seed):
    model, times = shocked_model(seed), [2.5, 0.25, 0.7]
    whole = {"a": 0.3, "c": -0.2, "e": {"hi": -0.1, "lo": 0.4, "D": 1.5}, "f": 0.7}
    for question in (
        lambda: mc.default_count(model, times, start=0.25),
        lambda: mc.kth_default_probability(model, 1 + seed % 4, times, list("bcdef")),
        lambda: mc.loss_distribution(model, 2, whole)[lambda x: x > 0].reset_index().round(12),
        lambda: mc.loss_distribution(model, 2, np.sqrt(range(2, 8)))[lambda x: x > 0],
    ):
        joint, mixed = both_ways(question)
        np.testing.assert_allclose(mixed, joint, rtol=1e-10, atol=2e-12 * (joint.shape[-1] == 2))


def test_a_shock_whose_time_matters_is_left_in_the_chain():
    parts = [mc.Shock(NAMES[:13], 0.2), mc.Contagion(0, 13, add=2.0)]
    assert "shock" not in plan(mc.default_count, independent(RATES[:14], *parts), 5)
    within = independent(RATES, mc.Shock(NAMES, 0.2), mc.Contagion(0, 13, add=2.0))
    assert mc.explain(mc.default_count, within, 5).states == 4


def test_rates_that_are_functions_of_time():
    firms = [mc.Firm(i, lambda t, x=x: x * t) for i, x in enumerate(RATES)]
    found = mc.default_count(mc.Model([*firms, mc.Shock(NAMES, lambda t: 0.03 * t * t)]), 2)
    expected = mc.default_count(independent(RATES, mc.Shock(NAMES, 0.04)), 2)
    reference.assert_relative(found, expected)


def test_a_bad_function_is_blamed_on_its_own_firm():
    firms = [mc.Firm(i, lambda t, i=i: 0.02 - t * (i == 17)) for i in range(30)]
    with pytest.raises(mc.InputError, match="rate of 17"):
        mc.default_count(mc.Model(firms), 1)


@pytest.mark.parametrize(
    "shocks",
    [
        [NAMES[: 25 * k] for k in range(1, 6)],
        [NAMES[:70], NAMES[50:110], NAMES[::2]],
    ],
)
def test_far_tails_keep_their_digits(shocks):
    rates = [1e-30, 1e-3, 1e-60, 20.0, 1e-80][: len(shocks)]
    found = mc.default_count(independent(RATES, *map(mc.Shock, shocks, rates)), 5)
    with mpmath.workdps(150):
        expected = np.zeros(126, dtype=object)
        for come in product([0, 1], repeat=len(shocks)):
            calm = [mpmath.exp(-5 * mpmath.mpf(x)) for x in rates]
            mass = np.array([mpmath.fprod(1 - p if x else p for x, p in zip(come, calm))])
            struck = {name for x, names in zip(come, shocks) if x for name in names}
            for name in set(NAMES) - struck:
                alive = mpmath.exp(-5 * mpmath.mpf(RATES[name]))
                mass = np.convolve(mass, [alive, 1 - alive])
            expected[len(struck) :] += mass
    reference.assert_relative(found, expected.astype(float))


@pytest.mark.slow
def test_sector_shocks_cost_a_step_each_and_tangled_ones_raise():
    sectors = [mc.Shock(NAMES[k::20], 0.002) for k in range(20)]
    model = independent(RATES, mc.Shock(NAMES, 0.001), *sectors)
    assert mc.explain(mc.default_count, model, 5).seconds < 1
    found = mc.default_count(model, 5)
    assert found @ found.index == pytest.approx(-np.expm1(-5 * (RATES + 0.003)).sum(), rel=1e-12)
    rng = np.random.default_rng(0)
    tangled = [mc.Shock(rng.choice(125, 20, replace=False).tolist(), 0.01) for _ in range(40)]
    with pytest.raises(mc.TooLargeError, match=r"portfolio\.risk"):
        mc.default_count(independent(RATES, *tangled), 5)


def test_tranches_and_baskets_under_a_shock():
    model = independent(RATES, mc.Shock(NAMES, 0.01))
    first = mc.price(mc.KthToDefault(1, 5, 0.4, None), model, 0.03)
    assert first.par_spread == pytest.approx(0.6 * (RATES.sum() + 0.01), rel=1e-9)
    tranches = mc.price([mc.Tranche(0, 0.1, 5), mc.Tranche(0.1, 1, 5)], model, 0.03)
    rates = RATES + 0.01
    lost = 0.6 * np.mean(rates / (rates + 0.03) * -np.expm1(-5 * (rates + 0.03)))
    assert np.dot([0.1, 0.9], [x.legs["protection"] for x in tranches]) == pytest.approx(lost)


def test_two_frailties_that_untie_the_names_only_together():
    still, parts = mc.Chain(np.zeros((2, 2))), []
    for name, factor in (("y", 2), ("z", 3)):
        parts += [mc.Factor(name, still, 0), mc.Contagion(name, NAMES, when=1, multiply=factor)]
    model = independent(RATES, *parts).starting_at({x: {0: 0.5, 1: 0.5} for x in "yz"})
    expected = sum(mc.default_count(independent(k * RATES), 1) for k in (1, 2, 3, 6)) / 4
    reference.assert_relative(mc.default_count(model, 1), expected)


def test_a_tolerance_is_shared_out_under_a_shock():
    matrix = np.random.default_rng(0).uniform(0, 0.001, (40, 40))
    names = [*(tied := mc.Model.from_matrix(matrix)).names, "x"]
    model = mc.Model([*tied.parts, mc.Firm("x", 0.1), mc.Shock(names, 0.5)])
    found = mc.default_count(model, 1, tolerance=1e-4)
    assert 0 < 1 - found.sum() == pytest.approx(found.error_bound, rel=1e-6)
    assert found.error_bound <= 1e-4
