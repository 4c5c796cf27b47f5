"""A formula along a path holds in every order that its symbolic times may take."""

import math
from itertools import product

import numpy as np
import pytest
import sympy

import markovcredit as mc
from markovcredit import conditional

u, v, w, T = sympy.symbols("u v w T", positive=True)
PAIR = mc.Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
APART = conditional.reference_measure(PAIR)
GRADES = mc.Chain({("hi", "lo"): 0.3, ("lo", "hi"): 0.1, ("lo", "D"): 0.4})


def pair_ratio(a, b, end):
    """By hand: the second to default has a higher rate, from the first default to its own."""
    if a <= b:
        return (0.11 / 0.03 if b <= end else 1) * math.exp(-0.08 * (min(b, end) - min(a, end)))
    return (0.07 / 0.02 if a <= end else 1) * math.exp(-0.05 * (min(a, end) - min(b, end)))


def at(formula, values):
    return float(sympy.sympify(formula).subs(values))


@pytest.mark.parametrize("assumptions", [{}, {"positive": True}, {"nonnegative": True}])
def test_a_ratio_holds_in_every_order_and_beyond_the_horizon(assumptions):
    a, b, end = sympy.symbols("a b end", **assumptions)
    for path, horizon in product([(a, b), (a, 1.5), (2.5, b), (2.5, 1.5)], [3, end]):
        ratio = conditional.likelihood_ratio(PAIR, APART, dict(zip("AB", path)), horizon)
        for point in product([1, 3, 4], [0.5, 2, 5], [1.25, 2, 3]):
            values = dict(zip((a, b, end), point))
            expected = pair_ratio(*(at(x, values) for x in (*path, horizon)))
            assert at(ratio, values) == pytest.approx(expected, rel=1e-12)


def test_assumptions_that_prove_the_order_give_one_formula():
    ratio = conditional.likelihood_ratio(PAIR, APART, {"A": u + v, "B": u}, u + v + w)
    assert ratio == sympy.Rational(7, 2) * sympy.exp(-v / 20)
    assert not ratio.atoms(sympy.Float)
    assert conditional.likelihood_ratio(PAIR, APART, {"A": 3 + u}, 3) == 1


def test_an_event_up_to_the_start_sets_the_first_state():
    start = {"A": {"N": 0.5, "D": 0.5}, "B": {"N": 0.5, "D": 0.5}}
    models = PAIR.starting_at(start), APART.starting_at(start)
    ratio = conditional.likelihood_ratio(*models, {"A": [(0, "N"), (u, "D")], "B": 0}, 3, start=1)
    assert at(ratio, {u: 0.5}) == at(ratio, {u: 1}) == 1
    assert at(ratio, {u: 2}) == pytest.approx(3.5 * math.exp(-0.05))
    assert at(ratio, {u: 4}) == pytest.approx(math.exp(-0.1))
    with pytest.raises(mc.InputError, match="before start"):
        conditional.likelihood_ratio(PAIR, APART, {}, u, start=u + v)


def test_equal_times_are_a_shock_where_there_is_one():
    model, base = (mc.Model([*APART.parts, mc.Shock(["A", "B"], x)]) for x in (0.3, 0.1))
    ratio = conditional.likelihood_ratio(model, base, {"A": u, "B": v}, 3)
    assert at(ratio, {u: 2, v: 2}) == pytest.approx(3 * math.exp(-0.2 * 2))
    assert at(ratio, {u: 2, v: 1}) == pytest.approx(0.32 / 0.12 * math.exp(-0.2 * 2))


def test_a_symbol_falls_among_another_names_migrations():
    parts = [mc.RatedFirm("A", GRADES, "hi"), mc.Firm("B", 0.1)]
    model = mc.Model([*parts, mc.Contagion("A", "B", add=0.2, when="lo")])
    path = {"B": u, "A": [(1, "lo"), (v, "hi")]}
    ratio = conditional.likelihood_ratio(model, mc.Model(parts), path, 3)
    for b, back in product([0.5, 1.5, 2.5, 4], [2, 5]):
        jump = 3 if 1 < b < min(back, 3) else 1
        expected = jump * math.exp(-0.2 * max(min(b, back, 3) - 1, 0))
        assert at(ratio, {u: b, v: back}) == pytest.approx(expected)
    with pytest.raises(mc.InputError, match="out of order"):
        conditional.likelihood_ratio(model, model, {"A": [(2, "lo"), (u, "hi"), (1, "lo")]}, 3)


def test_an_order_that_is_impossible_has_no_ratio():
    def follower(rate):
        return mc.Model.from_matrix([[0.1, 0], [rate, 0]], ["A", "B"])

    ratio = conditional.likelihood_ratio(follower(0.4), follower(0.2), {"B": v, "A": u}, 3)
    assert at(ratio, {u: 1, v: 2}) == pytest.approx(2 * math.exp(-0.2))
    assert ratio.subs({u: 2, v: 1}) is sympy.nan
    with pytest.raises(mc.InputError, match="impossible under the reference"):
        conditional.likelihood_ratio(follower(0.4), follower(0.2), {"B": u}, u + v)


def test_too_many_orders_raise_with_a_cure_that_works():
    names = list(range(12))
    gaps = sympy.symbols("g:13", positive=True)
    model, base = (mc.Model([mc.Firm(x, rate) for x in names]) for rate in (0.2, 0.1))
    with pytest.raises(mc.TooLargeError, match="the one before plus a positive symbol"):
        conditional.likelihood_ratio(model, base, dict(zip(names, gaps)), 3)
    *times, end = np.cumsum(gaps)
    ratio = conditional.likelihood_ratio(model, base, dict(zip(names, times)), end)
    assert at(ratio, dict.fromkeys(gaps, 1)) == pytest.approx(2**12 * math.exp(-0.1 * 78))


def test_a_path_matrix_holds_in_every_order():
    firms = [mc.Firm(x, 0.1) for x in "ABC"]
    model = mc.Model([*firms, mc.Contagion(["A", "B"], "C", multiply=3)])
    for second in (v, 2):
        alive = conditional.path_matrix(model, "C", {"A": u, "B": second}, 5)[0, 0]
        for a in (1, 2, 3):
            hazard = 0.1 * min(a, 2) + 0.3 * abs(a - 2) + 0.9 * (5 - max(a, 2))
            assert at(alive, {u: a, v: 2}) == pytest.approx(math.exp(-hazard))


@pytest.mark.parametrize("second", [v, 2])
def test_the_filter_holds_in_every_order(second):
    economy = mc.Factor("E", mc.Chain({("up", "down"): 0.25}), "up")
    firms = [mc.Firm("A", 0.1), mc.Firm("B", 0.2), mc.Firm("C", 0.1)]
    links = [mc.Contagion("E", x, when="down", add=y) for x, y in zip("ABC", (0.5, 0.1, 0.3))]
    model = mc.Model([economy, *firms, *links])
    seen = conditional.observe(model, 4, {"A": u, "B": second}, alive=["C"])
    formula = mc.symbolic.survival(seen, "C", 1)
    for a in (1, 3):
        # The filter in numbers is checked against closed forms in test_filtering.
        expected = mc.survival(conditional.observe(model, 4, {"A": a, "B": 2}, ["C"]), "C", 1)
        values = {u: a, v: 2}
        assert at(formula, values) == pytest.approx(expected, rel=1e-10)
        known = {x: values[x] for x in formula.free_symbols}
        assert mc.survival(seen.subs(known), "C", 1) == pytest.approx(expected, rel=1e-10)


def test_names_that_are_all_seen_need_no_order():
    names = list(range(12))
    firms = [mc.Firm(x, 0.1) for x in [*names, "last"]]
    model = mc.Model([*firms, mc.Contagion(names, "last", add=0.01)])
    seen = conditional.observe(model, T, dict(zip(names, sympy.symbols("u:12"))), ["last"])
    assert mc.survival(seen, "last", 1) == pytest.approx(math.exp(-0.22))


def test_many_known_times_are_cut_by_a_symbolic_horizon_in_few_ways():
    times = {name: (7 * name) % 30 + 1 for name in range(30)}
    model, base = (mc.Model([mc.Firm(x, rate) for x in times]) for rate in (0.2, 0.1))
    ratio = conditional.likelihood_ratio(model, base, times, T)
    assert len(ratio.args) == 31
    for end in (0.5, 7, 12.5, 40):
        defaults = sum(time <= end for time in times.values())
        lived = sum(min(time, end) for time in times.values())
        expected = 2**defaults * math.exp(-0.1 * lived)
        assert at(ratio, {T: end}) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("times", [(0.5, 1, 2.5), (2.5, 0.5, 1), (1, 2.5, 0.5)])
@pytest.mark.parametrize("n_symbols", [0, 1, 3])
def test_a_pools_default_times_come_in_any_order(times, n_symbols):
    values = dict(zip((u, v, w), times))
    path = {"p": [*(u, v, w)[:n_symbols], *times[n_symbols:]]}
    parts = [mc.Pool("p", 3, 0.1), mc.Firm("A", 0.1)]
    model = mc.Model([*parts, mc.Contagion("p", "A", add=0.2)])
    # The defaults come 2.5, 2 and 0.5 years before the horizon.
    spared = math.exp(-0.2 * 5)

    ratio = conditional.likelihood_ratio(model, mc.Model(parts), path, 3)
    assert at(ratio, values) == pytest.approx(spared)
    alive = np.asarray(conditional.path_matrix(model, "A", path, 3))[0, 0]
    assert at(alive, values) == pytest.approx(math.exp(-0.3) * spared)
    seen = conditional.observe(model, 3, path)
    assert at(mc.symbolic.survival(seen, "A", 0), values) == pytest.approx(math.exp(-0.3) * spared)
