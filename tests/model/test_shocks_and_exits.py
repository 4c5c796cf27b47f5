"""A shock leaves alone a name that has left by an absorbing exit, in every engine."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import expm

import markovcredit as mc
from markovcredit import conditional, pricing
from markovcredit.simulation import costs
from markovcredit.simulation.grouped import tables as grouped_tables
from tests.support import reference

T = 3.0
MOVES = {("hi", "lo"): 0.3, ("lo", "hi"): 0.2, ("lo", "D"): 0.1, ("hi", "Prepaid"): 0.5}
LOAN = mc.Chain(MOVES, ["hi", "lo", "Prepaid", "D"])
ECONOMY = mc.Factor("E", mc.Chain({("up", "down"): 0.4, ("down", "up"): 0.6}), "up")
LOSSES = {"a": 1, "b": 2, "c": 4}


def book(*parts, chain=LOAN):
    loans = [mc.RatedFirm(name, chain, "hi") for name in "abc"]
    return mc.Model([*loans, mc.Shock(["a", "b", "c"], 0.2), *parts])


def distribution(model, t=T):
    return reference.start(model) @ reference.transition(model, t)


def loss(model, amounts):
    """By brute force, the distribution of a loss in whole units."""
    total = sum(x * reference.defaulted(model, name) for name, x in amounts.items())
    return np.bincount(total.astype(int), distribution(model))


@pytest.fixture
def reduced(monkeypatch):
    monkeypatch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", 1)
    monkeypatch.setattr("markovcredit.reduction.stopping.ENUMERATED_COST", 1e-6)


@pytest.mark.parametrize("exit", ["Prepaid", "Matured", "NR", "sold"])
def test_competing_risks_in_closed_form(exit):
    chain = mc.Chain({("A", "D"): 0.02, ("A", exit): 0.1}, ["A", "D", exit])
    model = mc.Model([mc.RatedFirm("x", chain, "A"), mc.Shock(["x"], 0.03)])
    for same in (model, pickle.loads(pickle.dumps(model))):
        assert mc.default_probability(same, "x", T) == pytest.approx(-np.expm1(-0.15 * T) / 3)


def test_an_exit_that_can_be_left_is_no_shelter():
    states = ["A", "NR", "D"]
    own, back = ({("A", "NR"): 0.4} | more for more in ({}, {("NR", "A"): 0.1}))
    by_chain = [mc.RatedFirm("x", mc.Chain(back, states), "A")]
    by_rule = [
        mc.RatedFirm("x", mc.Chain(own, states), "A"),
        mc.Rule("x", [], lambda _: mc.Chain(back, states)),
    ]
    for parts in (by_chain, by_rule):
        model = mc.Model([*parts, mc.Shock(["x"], 0.2)])
        assert mc.default_probability(model, "x", T) == pytest.approx(-np.expm1(-0.2 * T))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(reference.seeds)
def test_states_in_any_order_with_every_reduction(seed):
    rng = np.random.default_rng(seed)
    chain = mc.Chain(MOVES, rng.permutation(LOAN.states).tolist())
    extra = [mc.Shock(["a", "b"], 0.1), mc.Contagion("a", ["b", "c"], add=0.2)]
    model = book(*(x for x in extra if rng.random() < 0.5), chain=chain)
    counts = loss(model, dict.fromkeys("abc", 1))
    for whole in (2**30, 1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", whole)
            patch.setattr("markovcredit.reduction.stopping.ENUMERATED_COST", 1e-6)
            reference.assert_relative(mc.default_count(model, T), counts)
            reference.assert_relative(mc.loss_distribution(model, T, LOSSES), loss(model, LOSSES))
            assert mc.kth_default_probability(model, 2, T) == pytest.approx(counts[2:].sum())


def test_the_matrix_free_kernel(matrix_free):
    firms = [mc.RatedFirm(x, mc.Chain(MOVES, ["hi", "lo", "D", "Prepaid"]), "hi") for x in "abcd"]
    model = mc.Model([*firms, mc.Shock(list("acd"), 0.2), mc.Contagion("d", "b", add=0.3)])
    reference.assert_relative(np.ravel(mc.distribution(model, T)), distribution(model))


def test_the_kernel_when_a_shock_lowers_a_state_but_not_the_last(matrix_free):
    moves = {("A", "D"): 0.1, ("A", "B"): 0.5, ("B", "Prepaid"): 0.2}
    firms = [mc.RatedFirm(x, mc.Chain(moves, ["A", "D", "B", "Prepaid"]), "A") for x in "abcd"]
    model = mc.Model([*firms, mc.Shock(list("abcd"), 0.3)])
    reference.assert_relative(np.ravel(mc.distribution(model, T)), distribution(model))


def test_a_rated_pool_loses_only_those_still_in_it():
    pool = mc.Model([mc.Pool("p", 3, LOAN, "hi"), mc.Shock(["p"], 0.2)])
    reference.assert_relative(mc.default_count(pool, T), loss(book(), dict.fromkeys("abc", 1)))


@pytest.mark.filterwarnings("ignore:.* is taken for default")
def test_lumping_tells_an_exit_from_a_grade(reduced):
    stuck = mc.Chain(
        {("hi", "lo"): 0.3, ("lo", "hi"): 0.2, ("lo", "D"): 0.1, ("hi", "stuck"): 0.5},
        ["hi", "lo", "stuck", "D"],
    )
    firms = [mc.RatedFirm(x, chain, "hi") for x, chain in zip("abc", (LOAN, LOAN, stuck))]
    model = mc.Model([*firms, mc.Shock(list("abc"), 0.2)])
    reference.assert_relative(mc.default_count(model, T), loss(model, dict.fromkeys("abc", 1)))


def test_a_name_that_starts_in_an_exit_is_held(reduced):
    model = book().starting_at({"c": "Prepaid"})
    reference.assert_relative(mc.default_count(model, T)[:3], loss(book(), {"a": 1, "b": 1}))


def driven():
    return book(
        ECONOMY,
        mc.Shock(["b", "c"], {"down": 0.3}, given="E"),
        mc.Contagion("E", ["b", "c"], when="down", multiply=2, moves="downgrades"),
        mc.Contagion("a", "b", add=0.3),
    )


@pytest.mark.parametrize("is_grouped", [False, True])
def test_simulation(is_grouped, monkeypatch):
    monkeypatch.setattr(costs, "grouped_is_quicker", lambda _: is_grouped)
    defaulted = np.isfinite(mc.simulate(driven(), T, 40_000, seed=0).default_times)
    shares = np.bincount(defaulted[list(LOSSES)] @ list(LOSSES.values())) / len(defaulted)
    exact = np.asarray(loss(driven(), LOSSES))
    assert (np.abs(shares - exact) <= 4 * np.sqrt(exact * (1 - exact) / len(defaulted))).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "conditional", "simulation"])
def test_portfolio_risk(method, monkeypatch):
    monkeypatch.setattr(grouped_tables, "_INTEGRATION_COST_PER_PATH", 0)
    monkeypatch.setattr(grouped_tables, "_INTEGRATION_COST_PER_DEFAULT", 0)
    mass = loss(driven(), LOSSES)
    tail = np.diff(np.append(0, mass.cumsum()).clip(0.5)) / 0.5
    risk = mc.portfolio.risk(driven(), T, LOSSES, method=method)
    for (value, error), weights in (risk.expected_loss, mass), (risk.expected_shortfall(0.5), tail):
        assert error < 0.05
        assert abs(value - weights @ np.arange(8)) < 4 * error + 1e-9


def test_filtering_on_a_name_seen_to_prepay():
    model = book()
    states, q = reference.joint_states(model), reference.generator(model)
    before, after = (np.array([x["a"] == state for x in states]) for state in ("hi", "Prepaid"))
    mass = reference.start(model) @ expm(q * np.outer(before, before))
    mass = mass @ (q * np.outer(before, after)) @ expm(q * np.outer(after, after))
    seen = conditional.observe(model, 2, paths={"a": [(1, "Prepaid")]})
    expected = mass @ reference.defaulted(model, "b") / mass.sum()
    assert mc.default_probability(seen, "b", 0) == pytest.approx(expected)


@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
def test_the_intensity_has_no_shock_once_the_names_have_left(names):
    model = book()
    states = reference.joint_states(model)
    own = np.array([0.1 * sum(x[name] == "lo" for name in names) for x in states])
    rate = own + 0.2 * np.array([any(x[name] != "Prepaid" for name in names) for x in states])
    killed = reference.start(model) @ expm((reference.generator(model) - np.diag(rate)) * T)
    found = conditional.expected_discount(model, conditional.intensity(model, names), T)
    assert found == pytest.approx(killed.sum())
    gone = conditional.exit_rate(model, "a", "Prepaid")
    assert conditional.expected_discount(model, gone, T) == pytest.approx(1)


def test_recovery_of_market_value():
    model, bond = book(), mc.ZeroBond("a", T, 0.4, "market")
    alone = mc.Model([mc.RatedFirm("a", LOAN, "hi"), mc.Shock(["a"], 0.2)])
    q = reference.generator(alone)
    value = expm((q[:3, :3] + np.diag(0.4 * q[:3, 3])) * T)[0].sum()
    paths = mc.simulate(model, T, 20_000, seed=0)
    assert mc.price(bond, model, 0).value == pytest.approx(value)
    assert abs((found := mc.price(bond, paths, 0)).value - value) < 4 * found.standard_error
    short_rate = {"b": {"hi": 0, "lo": 0, "Prepaid": 0, "D": 0.3}}
    with pytest.raises(mc.MethodError, match="price on a simulation"):
        mc.price(bond, model, short_rate)
    assert mc.price(bond, paths, short_rate).value < found.value


def test_no_survival_measure_if_a_shock_outlasts_the_name():
    with pytest.raises(mc.MethodError, match="another exit"):
        conditional.survival_measure(book(), "a")
    assert mc.default_probability(conditional.survival_measure(book(), list("abc")), "a", T) == 0


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_systemic_impact_is_of_the_part_that_can_default(method):
    def impact(start):
        model = book(mc.Contagion("a", "b", add=0.5)).starting_at({"a": start})
        return np.ravel(mc.portfolio.systemic_impact(model, T, LOSSES, method=method).loc["a"])[0]

    assert impact("Prepaid") == 0
    tolerance = 1e-9 if method == "exact" else 0.05
    assert impact("hi") > 0.4
    assert impact({"hi": 0.5, "Prepaid": 0.5}) == pytest.approx(impact("hi") / 2, abs=tolerance)


def test_a_name_that_has_left_cannot_jump_to_default():
    def jump(start, scheme="treasury"):
        bond = mc.ZeroBond("a", T, 0.4, scheme)
        return pricing.jump_to_default(bond, book().starting_at({"a": start}), 0, "a")

    assert jump("Prepaid") == jump("Prepaid", "market") == 0
    survival = 1 - distribution(book()) @ reference.defaulted(book(), "a")
    assert jump("hi") == pytest.approx(-0.6 * survival)
    assert jump({"hi": 0.5, "Prepaid": 0.5}) == pytest.approx(-0.6 * (survival + 1) / 2)
