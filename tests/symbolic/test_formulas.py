"""Formulas held against the numeric solvers."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import markovcredit as mc
from markovcredit import symbolic
from markovcredit.symbolic import s, t
from tests.support import reference

a, b = sympy.symbols("a b")


def numbers(formula, values):
    exact = {symbol: sympy.Rational(str(value)) for symbol, value in values.items()}
    return np.array(sympy.Matrix([formula]).xreplace(exact).evalf(25), dtype=complex).squeeze()


def generic_firms(n):
    return mc.Model.from_matrix(sympy.Matrix(n, n, lambda i, j: sympy.Symbol(f"a{i}{j}")))


def generic_chain(n):
    moves = ((i, j) for i in range(n - 1) for j in range(n) if i != j)
    return mc.Chain({(i, j): sympy.Symbol(f"q{i}{j}") for i, j in moves})


def values_for(symbols):
    rng = np.random.default_rng(1)
    return {symbol: round(rng.uniform(0.01, 0.3), 6) for symbol in symbols}


@pytest.mark.slow
@pytest.mark.parametrize("stepwise", [False, True])
@settings(max_examples=6)
@given(reference.seeds)
def test_every_formula_matches_the_numbers_on_mixed_models(stepwise, seed):
    model = reference.random_model(
        seed, states=(4, 6 if stepwise else 9), steps=stepwise, cycles=not stepwise
    )
    names = reference.obligors(model)
    for time in (0.5, 3):
        found = numbers(symbolic.transition_matrix(model, time, start=0.25), {})
        np.testing.assert_allclose(found, reference.transition(model, time, 0.25), atol=1e-12)
    for question in ("survival", "default_probability"):
        found = numbers(getattr(symbolic, question)(model, names[0]), {t: 2})
        assert found == pytest.approx(getattr(mc, question)(model, names[0], 2), abs=1e-13)
    np.testing.assert_allclose(
        numbers(symbolic.default_count(model), {t: 2}), mc.default_count(model, 2), atol=1e-13
    )
    np.testing.assert_allclose(
        numbers(symbolic.generator(model), {t: 2}), reference.generator(model, 2), atol=1e-14
    )
    dates = dict(zip(names[:2], sympy.symbols("u v")))
    for question in ("joint_survival", "joint_density"):
        formula = getattr(symbolic, question)(model, dates)
        for times in ((0.5, 2.5), (2, 1.5)):
            expected = getattr(mc, question)(model, dict(zip(dates, times)))
            assert numbers(formula, dict(zip(dates.values(), times))) == pytest.approx(
                expected, abs=1e-13
            )


@settings(max_examples=15)
@given(reference.seeds)
def test_the_decomposition_and_the_resolvent_on_mixed_models(seed):
    model = reference.random_model(seed, states=(4, 16), steps=False, cycles=False)
    Q = reference.generator(model)
    found = numbers(symbolic.resolvent(model), {s: 0.7})
    np.testing.assert_allclose(found, np.linalg.inv(0.7 * np.eye(len(Q)) - Q), atol=1e-12)
    try:
        B, D, B_inv = (numbers(matrix, {}) for matrix in symbolic.eigendecomposition(model))
    except mc.MethodError:
        assert reference.is_nearly_defective(Q)
        with pytest.raises(mc.MethodError, match="defective"):
            mc.eigendecomposition(model)
    else:
        np.testing.assert_allclose(B @ D @ B_inv, Q, atol=1e-7)


def test_three_and_five_firms_with_every_rate_a_symbol():
    three, five = generic_firms(3), generic_firms(5)
    values = values_for(five.parameters)
    found = numbers(symbolic.transition_matrix(three), values | {t: 2})
    np.testing.assert_allclose(found, mc.transition_matrix(three.subs(values), 2), atol=1e-14)
    found = numbers(
        symbolic.survival(five, "F1").xreplace(
            {x: sympy.Rational(str(v)) for x, v in values.items()}
        ),
        {t: 2},
    )
    assert found == pytest.approx(mc.survival(five.subs(values), "F1", 2), abs=1e-14)


def test_independent_three_grade_firms_are_solved_apart():
    chain = generic_chain(3)
    model = mc.Model([mc.RatedFirm("x", chain, 0), mc.Firm("y", a), mc.RatedFirm("z", chain, 1)])
    values = values_for(model.parameters)
    numeric = model.subs(values)
    found = numbers(symbolic.transition_matrix(model), values | {t: 2})
    np.testing.assert_allclose(found, mc.transition_matrix(numeric, 2), atol=1e-14)
    found = numbers(symbolic.default_count(model), values | {t: 2})
    np.testing.assert_allclose(found, mc.default_count(numeric, 2), atol=1e-14)
    B, D, B_inv = (numbers(matrix, values) for matrix in symbolic.eigendecomposition(model))
    np.testing.assert_allclose(B @ D @ B_inv, numeric.to_chain().generator, atol=1e-13)


def test_the_eight_grade_chain_is_a_sum_over_roots(jlt):
    formula = symbolic.survival(jlt, "BB")
    assert formula.has(sympy.RootSum)
    assert formula.subs(t, 0) == 1
    assert float(formula.subs(t, 5)) == pytest.approx(mc.survival(jlt, "BB", 5), rel=1e-14)
    assert sympy.lambdify(t, formula)(5.0) == pytest.approx(mc.survival(jlt, "BB", 5), rel=1e-13)
    slope = float(formula.diff(t).subs(t, 0))
    assert slope == pytest.approx(-jlt.generator.loc["BB", "D"], rel=1e-14)


@pytest.mark.parametrize(
    "moves",
    [
        {(0, 1): 1, (1, 2): 1, (2, 0): 1},
        {(0, 1): 1, (1, 2): 1, (2, 0): 4},
        {(0, 1): 1, (1, 0): 2, (1, 2): 1, (2, 3): 1, (3, 2): 2, (3, 4): 1},
        {(0, 1): 1, (1, 2): 2, (2, 0): 3, (2, 3): 0.5},
    ],
    ids=["complex roots", "a double root", "repeated radicals", "a cubic"],
)
def test_awkward_cycles(moves):
    chain = mc.Chain(moves)
    found = numbers(symbolic.transition_matrix(chain), {t: 0.8})
    np.testing.assert_allclose(found, mc.transition_matrix(chain, 0.8), atol=1e-14)


def test_steps_of_chains_with_cycles():
    chains = [mc.Chain({(0, 1): 1, (1, 2): 2, (2, 0): x, (2, 3): 0.5}) for x in (3, 1)]
    formula = symbolic.survival(mc.Steps([1], chains), 0)
    for time in (0.5, 1, 2):
        assert float(formula.subs(t, time)) == pytest.approx(
            mc.survival(mc.Steps([1], chains), 0, time)
        )


def test_eigenvectors_of_a_cubic_block():
    chain = mc.Chain({(0, 1): 1, (1, 0): 1, (1, 2): 2, (2, 1): 3, (2, 3): 0.5})
    B, D, B_inv = (numbers(matrix, {}) for matrix in symbolic.eigendecomposition(chain))
    np.testing.assert_allclose(B @ D @ B_inv, chain.generator, atol=1e-13)


def test_a_repeated_eigenvalue_is_not_always_a_defect():
    model = mc.Model.from_matrix([[a, b], [b, a]])
    B, D, B_inv = symbolic.eigendecomposition(model)
    assert (B * D * B_inv - symbolic.generator(model)).applyfunc(sympy.cancel).is_zero_matrix
    with pytest.raises(mc.MethodError, match="defective.*-2\\*a is repeated.*transition_matrix"):
        symbolic.eigendecomposition(model.subs({b: a}))


def test_floats_are_the_decimals_typed(looping):
    assert symbolic.generator(looping)[1, 3] == sympy.Rational(11, 100)
    rate = mc.Model([mc.Firm("A", 0.1 * a + 0.2 * a**2)])
    assert not symbolic.survival(rate, "A").has(sympy.Float)


def test_rates_need_not_be_polynomials():
    model = mc.Model.from_matrix([[a / b, sympy.sqrt(2)], [sympy.exp(a), 1 / (1 + b)]])
    found = numbers(symbolic.default_count(model), {a: 0.1, b: 0.7, t: 2})
    np.testing.assert_allclose(found, mc.default_count(model.subs({a: 0.1, b: 0.7}), 2))


@pytest.mark.parametrize("grades", [4, 7])
def test_without_a_closed_form_there_are_the_resolvent_and_the_series(grades):
    chain = generic_chain(grades)
    with pytest.raises(mc.MethodError, match="resolvent.*series"):
        symbolic.survival(chain, 0)
    values = {x: sympy.Rational(str(v)) for x, v in values_for(chain.rates.values()).items()}
    Q = np.array(symbolic.generator(chain).xreplace(values), dtype=float)
    found = numbers(symbolic.resolvent(chain, 2).xreplace(values), {})
    np.testing.assert_allclose(found, np.linalg.inv(2 * np.eye(grades) - Q), atol=1e-14)
    expected = np.eye(grades) + Q / 10 + Q @ Q / 200
    np.testing.assert_allclose(
        numbers(symbolic.series(chain, 2, 0.1).xreplace(values), {}), expected
    )
    found = numbers(symbolic.series(chain, 2, name=1).xreplace(values), {t: 0.1})
    assert found == pytest.approx(1 - expected[1, -1])


@pytest.mark.slow
def test_what_is_too_large_raises(jlt, monkeypatch):
    linked = mc.Model([*(mc.RatedFirm(x, jlt, "A") for x in "xy"), mc.Contagion("x", "y", add=1)])
    with pytest.raises(mc.TooLargeError, match="resolvent"):
        symbolic.survival(linked, "y")
    for ask in (
        lambda: symbolic.survival(generic_firms(13), "F1"),
        lambda: symbolic.transition_matrix(generic_firms(13)),
    ):
        with pytest.raises(mc.TooLargeError, match=r"series\(model, name="):
            ask()
    monkeypatch.setattr("markovcredit.symbolic.deadline._SECONDS", -1)
    with pytest.raises(mc.TooLargeError, match="still growing"):
        symbolic.survival(generic_firms(2), "F1")


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (lambda t: t, {}, "Python function"),
        (a * t, {}, "constant or stepwise"),
        (a, {"t": -1}, "negative"),
        (a, {"t": [1, 2]}, "one symbol or number"),
        (a, {"t": "t"}, "real number"),
        (a, {"t": 1, "start": 2}, "before start"),
        (mc.Steps([1], [a, b]), {"start": b}, "must be a number"),
    ],
)
def test_a_bad_question_raises(rate, options, message):
    with pytest.raises(mc.MarkovCreditError, match=message):
        symbolic.survival(mc.Model([mc.Firm("A", rate)]), "A", **options)


def test_fractions_stay_exact_and_namesakes_raise():
    assert symbolic.survival(mc.Model([mc.Firm("A", Fraction(1, 3))]), "A") == sympy.exp(-t / 3)
    with pytest.raises(mc.InputError, match="both called a"):
        mc.Model([mc.Firm("A", a), mc.Firm("B", sympy.Symbol("a", positive=True))])


def test_the_resolvent_of_a_large_class_is_left_as_an_inverse():
    ring = mc.Chain({(i, (i + 1) % 30): 1 for i in range(30)})
    assert symbolic.resolvent(ring) == sympy.Inverse(
        sympy.ImmutableMatrix(s * sympy.eye(30) - symbolic.generator(ring))
    )


def test_a_repeated_eigenvalue_keeps_every_power_at_time_one():
    erlang = mc.Chain({("A", "B"): 1, ("B", "C"): 1, ("C", "D"): 1})
    assert symbolic.survival(erlang, "A", 1) == sympy.Rational(5, 2) / sympy.E
