"""Every kind of part and rate, with every question, solver, instrument and export.

Risk, hedges, exposure and the conditional method are in test_feature_matrix_risk.py.
"""

import pickle
import warnings
from functools import cache, partial, reduce
from unittest import mock

import networkx as nx
import numpy as np
import pytest

import markovcredit as mc
from markovcredit import conditional, pricing, symbolic
from markovcredit.solvers.matrix_free.operator import BlockOperator
from tests.support import reference
from tests.support.cases import FLOWING, PARTS, RATES, SYMBOL, Obvious, R, T, case, twin_parts


def number(answer):
    values = np.ravel(np.asarray(answer, dtype=object))
    return [complex(x.subs(SYMBOL, "1/5")).real if hasattr(x, "subs") else x for x in values]


def priced(instrument, figure):
    return lambda m, **how: getattr(mc.price(instrument, m, R, **how), figure)


DISCOUNT = np.exp(-R * T)
DISTRIBUTION_QUESTIONS = {
    "distribution": (
        lambda m, **how: mc.distribution(m, T, **how).marginal("A")["D"],
        lambda o: o.distribution @ o.a,
    ),
    "transition_matrix": (
        lambda m, **how: mc.transition_matrix(m, T, **how).iloc[0, ::2].sum(),
        lambda o: o.matrices[-1][0, ::2].sum(),
    ),
    "survival": (
        lambda m, **how: mc.survival(m, "X", T, **how),
        lambda o: o.distribution @ (1 - o.x),
    ),
    "default_probability": (
        lambda m, **how: mc.default_probability(m, "X", [T, 1], **how),
        lambda o: [o.distribution @ o.x, o.start @ o.matrix(1) @ o.x],
    ),
    "hazard_rate": (
        lambda m, **how: mc.hazard_rate(m, "X", T, **how),
        lambda o: o.distribution @ o.generator(T) @ o.x / (o.distribution @ (1 - o.x)),
    ),
    "joint_survival": (
        lambda m, **how: mc.joint_survival(m, {"A": 1, "X": T}, **how),
        lambda o: (o.start @ o.matrix(1) * (1 - o.a)) @ o.across(1, T) @ (1 - o.x),
    ),
    "joint_density": (
        lambda m, **how: mc.joint_density(m, {"A": 0.5, "X": 1.5}, **how),
        Obvious.joint_density,
    ),
    "default_correlation": (
        lambda m, **how: mc.default_correlation(m, T, **how).loc["A", "X"],
        Obvious.correlation,
    ),
    "default_count": (
        lambda m, **how: mc.default_count(m, T, **how),
        lambda o: np.bincount(o.count, o.distribution),
    ),
    "kth_default_probability": (
        lambda m, **how: mc.kth_default_probability(m, 2, T, **how),
        lambda o: o.distribution @ (o.count >= 2),
    ),
    "loss_distribution": (
        lambda m, **how: mc.loss_distribution(m, T, {"A": 1, "X": 2}, **how),
        lambda o: np.bincount(2 * o.count - o.a.astype(int), o.distribution),
    ),
    "expected_discount": (
        lambda m, **how: conditional.expected_discount(m, R, T, {"A": "N"}, **how),
        lambda o: DISCOUNT * o.distribution @ (1 - o.a),
    ),
    "observe": (
        lambda m, **how: 1 - mc.survival(conditional.observe(m, 1, alive=["A"], **how), "X", 1),
        Obvious.seen_alive,
    ),
    "backwards": (
        lambda m, **how: conditional.default_probability(m, "X", [T], **how).iloc[0, 0],
        lambda o: o.matrices[-1][0] @ o.x,
    ),
}
INSTRUMENTS = {
    "zero at maturity": (
        mc.ZeroBond("X", T, 0.4),
        "value",
        lambda o: DISCOUNT * (1 - 0.6 * o.distribution @ o.x),
    ),
    "zero at default": (
        mc.ZeroBond("X", T, 0.4, "par"),
        "value",
        lambda o: DISCOUNT * o.distribution @ (1 - o.x) + 0.4 * o.rise(o.x),
    ),
    "zero, all of market value": (mc.ZeroBond("A", T, 1, "market"), "value", lambda o: DISCOUNT),
    "coupon bond": (
        mc.CouponBond("X", T, 0.05, frequency=None),
        "value",
        lambda o: DISCOUNT * o.distribution @ (1 - o.x) + 0.05 * o.annuity(1 - o.x),
    ),
    "guaranty": (
        mc.GuaranteedDebt(["A", "X"], T),
        "value",
        lambda o: 2 * DISCOUNT * (1 - 0.6 * o.distribution @ (o.a * o.x)),
    ),
    "cds": (mc.CDS("X", T, frequency=None), "par_spread", lambda o: o.spread(0.6 * o.x, 1 - o.x)),
    "cds with a seller": (
        mc.CDS("A", T, frequency=None, seller="X"),
        "par_spread",
        Obvious.risky_spread,
    ),
    "second to default": (
        mc.KthToDefault(2, T, frequency=None),
        "par_spread",
        lambda o: o.spread(0.6 * (o.count >= 2), o.count < 2),
    ),
    "first to jump": (
        mc.FirstToJump(["A"], T, frequency=None),
        "par_spread",
        lambda o: o.spread(o.a, 1 - o.a),
    ),
    "tranche": (mc.Tranche(0.1, 0.5, T, frequency=None), "par_spread", Obvious.tranche),
    "index": (
        mc.Index(T, frequency=None),
        "par_spread",
        lambda o: o.spread(0.6 * o.count / o.names, 1 - o.count / o.names),
    ),
    "claim": (
        pricing.Claim([pricing.WhileIn(pricing.Total(lambda defaults: defaults**2), T)]),
        "value",
        lambda o: o.annuity(o.count**2),
    ),
}
SOLVED = DISTRIBUTION_QUESTIONS | {
    name: (priced(x, figure), f) for name, (x, figure, f) in INSTRUMENTS.items()
}

every_model = pytest.mark.parametrize(("kind", "rate"), [(k, r) for k in PARTS for r in RATES])


NEEDS_VALUES = mc.InputError, r"use model\.subs"
CHAIN_NEEDS_VALUES = mc.InputError, "make the Chain with numbers in place of its symbols"
NEEDS_STEPS = mc.MethodError, "needs constant or stepwise rates.*use method='auto'"
DEFECTIVE = mc.MethodError, "defective"
NO_FORMULA = {
    "function": (mc.InputError, "a Python function, which has no formula"),
    "expression": (mc.MethodError, "an expression in t"),
}

# The kinds in which the rate under test cannot reach A.
APART_FROM_A = ("swap", "rule")
# The kinds in which it drives no transition for as long as A is alive.
IDLE_WHILE_A_LIVES = ("add", "multiply", "swap", "shock", "shock and exit")


def check(question, expected, error=None):
    """The answer is right; or, if an error's type and message are given, that is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.AccuracyWarning)
        if error is None:
            assert number(question()) == pytest.approx(number(expected), abs=1e-8)
        else:
            with pytest.raises(error[0], match=error[1]):
                question()


@cache
def expected(name, obvious):
    return SOLVED[name][1](obvious)


def check_all(model, obvious, error_of=lambda name: None, **how):
    """Every question about the distribution, and then every instrument in one pass."""
    for name, (question, _) in DISTRIBUTION_QUESTIONS.items():
        check(partial(question, model, **how), expected(name, obvious), error_of(name))

    def figures():
        prices = mc.price([x[0] for x in INSTRUMENTS.values()], model, R, **how)
        return [getattr(price, x[1]) for price, x in zip(prices, INSTRUMENTS.values())]

    if not model.parameters:
        check(figures, [expected(name, obvious) for name in INSTRUMENTS], error_of("prices"))


def solver_error(kind, rate, method, question):
    """The error that a cell must raise, or None if it must answer."""
    if rate == "symbol":
        return None if question == "expected_discount" else NEEDS_VALUES  # That gives a formula.
    if question == "observe" and kind in IDLE_WHILE_A_LIVES:
        return None
    if question == "expected_discount" and kind in APART_FROM_A:
        return None
    if rate in FLOWING and method != "auto":
        return NEEDS_STEPS
    if (kind, rate, method) == ("add", "steps", "eigen"):
        return DEFECTIVE  # In the first year, two states are both left at 0.15 + 0.1.
    return None


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("method", ["auto", "expm", "eigen", "uniformization"])
def test_questions_and_prices_by_every_solver(kind, rate, method):
    model, obvious = case(kind, rate)
    if (rate, method) == ("expression", "auto"):
        # The solvers see the same function of time, and integrating it is slow.
        check(partial(mc.default_count, model, T), expected("default_count", obvious))
    else:
        check_all(model, obvious, partial(solver_error, kind, rate, method), method=method)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTS)
def test_questions_and_prices_on_the_kernel(kind, matrix_free):
    model, obvious = case(kind, "steps")
    # The kernel needs 32 states, which a factor that changes nothing supplies.
    dial = mc.Factor("Z", mc.Chain({(i, (i + 1) % 8): 1 for i in range(8)}), 0)
    idle = [mc.Contagion("Z", ["A", "X"], when=3, multiply=factor) for factor in (2, 0.5)]
    with mock.patch.object(
        BlockOperator, "walk", autospec=True, side_effect=BlockOperator.walk
    ) as walk:
        check_all(mc.Model([*model.parts, dial, *idle]), obvious)
    assert walk.called


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTS)
def test_questions_and_prices_after_every_reduction(kind, monkeypatch):
    monkeypatch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", 1)
    monkeypatch.setattr("markovcredit.reduction.stopping.ENUMERATED_COST", 1e-6)
    model, obvious = case(kind, "steps")
    for name, (question, _) in SOLVED.items():
        check(partial(question, mc.Model(model.parts)), expected(name, obvious))


@pytest.mark.slow
@every_model
def test_formulas(kind, rate):
    model, obvious = case(kind, rate)
    questions = {
        "survival": lambda: symbolic.survival(model, "X", T),
        "default_count": lambda: symbolic.default_count(model, T),
        "joint_survival": lambda: symbolic.joint_survival(model, {"A": 1, "X": T}),
        "joint_density": lambda: symbolic.joint_density(model, {"A": 0.5, "X": 1.5}),
        "transition_matrix": lambda: sum(symbolic.transition_matrix(model, T)[0, ::2]),
    }
    questions |= {name: partial(SOLVED[name][0], model) for name in INSTRUMENTS if rate == "symbol"}
    # A rated pool's other formulas are right too, but take seconds each.
    for name in ["survival"] if kind == "rated pool" else questions:
        check(questions[name], expected(name, obvious), NO_FORMULA.get(rate))


@pytest.mark.slow
@every_model
def test_simulation(kind, rate):
    model, obvious = case(kind, rate)
    if rate == "symbol":
        with pytest.raises(mc.InputError, match="model.subs"):
            mc.simulate(model, T, 10)
        return
    many = mc.simulate(model, T, 100_000, seed=0)
    shares = np.bincount(np.isfinite(many.default_times).sum(axis=1)) / many.paths
    exact = np.bincount(obvious.count, obvious.distribution)
    tolerance = 4 * np.sqrt(exact * (1 - exact) / many.paths)
    assert (np.abs(shares - exact) < tolerance).all()
    assert (tolerance < exact / 4).all(), "too few paths to see the rarest count"

    paths = mc.simulate(model, T, 10_000, seed=0)
    for name, (instrument, figure, _) in INSTRUMENTS.items():
        if name == "zero, all of market value" and rate in FLOWING and "shock" in kind:
            with pytest.raises(mc.MethodError, match="price on the model itself"):
                mc.price(instrument, paths, R)
            continue
        found = mc.price(instrument, paths, R)
        error = found.standard_error if figure == "value" else found.par_spread_error
        assert abs(getattr(found, figure) - expected(name, obvious)) < 4 * error + 1e-12
        assert error < expected(name, obvious) / 15, f"too few paths to test {name}"


@every_model
def test_questions_about_all_time(kind, rate):
    model, o = case(kind, rate)
    if rate != "number":
        error = NEEDS_VALUES if rate == "symbol" else (mc.InputError, "needs constant rates")
        check(lambda: mc.eigendecomposition(model), None, error)
    elif kind == "rated pool":
        # It counts the names in each grade, where its twin lists them: the eigenvalues are shared.
        found = np.diag(mc.eigendecomposition(model)[1])
        gaps = np.abs(found[:, None] - np.linalg.eigvals(o.generator(0)))
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-8
    else:
        check(lambda: reduce(np.matmul, mc.eigendecomposition(model)), o.generator(0))
    if rate not in FLOWING:
        alive = o.a == 0
        rest = o.distribution[alive] @ np.linalg.solve(
            -o.generator(T)[alive][:, alive], 1 - o.a[alive]
        )
        mean = o.integral(lambda distribution, t: np.exp(R * t) * distribution @ (1 - o.a)) + rest
        error = NEEDS_VALUES if rate == "symbol" and kind not in APART_FROM_A else None
        check(lambda: mc.expected_default_time(model, "A"), mean, error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTS)
@pytest.mark.parametrize("rate", ["steps", "function"])
def test_risk_and_changes_of_measure(kind, rate):
    model, o = case(kind, rate)
    bond = mc.ZeroBond("A", T)
    pool_error = (mc.InputError, "rated pool") if kind == "rated pool" else None
    # The state in which one name of X is in default, and nothing else has made a transition.
    fallen = np.flatnonzero((o.a == 0) & (o.count == 1))
    after = o.matrices[-1][fallen[0]] @ (1 - o.a)
    jump = DISCOUNT * (after - o.distribution @ (1 - o.a))
    check(lambda: pricing.jump_to_default(bond, model, R, "X"), jump, pool_error)
    slopes = pricing.sensitivities(bond, model, R)
    assert slopes[["A", "discount"]].tolist() == pytest.approx(
        [-T * DISCOUNT * o.distribution @ (1 - o.a)] * 2
    )
    check(
        lambda: mc.default_probability(conditional.survival_measure(model, "X"), "X", T) == 0,
        True,
        (mc.MethodError, "another exit") if kind == "shock and exit" else None,
    )
    if "shock" not in kind:
        spared, hazard = conditional.survival_measure(model, "A"), conditional.intensity(model, "A")
        check(lambda: conditional.expected_discount(spared, hazard, T), o.distribution @ (1 - o.a))
    check(
        lambda: conditional.is_markov(conditional.reference_measure(model), "X"),
        kind not in ("factor", "driven shock"),
        pool_error,
    )


def density_of_a_default(twin):
    """Of the path on which A defaults after half a year, and nothing else happens until T."""
    alive = np.argmax(reference.start(twin))
    fallen = alive + 1  # A's state varies fastest.
    # Rates are linear within a year, so each stay's mean rate is that at its middle.
    stays = [(alive, 0, 0.5), (fallen, 0.5, 1), (fallen, 1, T)]
    hazard = sum((a - b) * reference.generator(twin, (a + b) / 2)[i, i] for i, a, b in stays)
    return reference.generator(twin, 0.5)[alive, fallen] * np.exp(-hazard)


@every_model
def test_likelihood_ratios(kind, rate):
    model, obvious = case(kind, rate)
    base = mc.Model([mc.Firm("A", 0.3), *PARTS[kind](0.35)])
    twin = mc.Model([mc.Firm("A", 0.3), *twin_parts(kind, 0.35)])
    ratio = density_of_a_default(obvious.model) / density_of_a_default(twin)
    check(lambda: conditional.likelihood_ratio(model, base, {"A": 0.5}, T), ratio)


@pytest.mark.slow
@every_model
def test_exports(kind, rate, tmp_path):
    model, obvious = case(kind, rate)
    for ending in ("graphml", "gexf", "json", "dot", "mmd"):
        mc.graph.write(model, tmp_path / f"states.{ending}")
    assert len(nx.read_graphml(tmp_path / "states.graphml")) == model.n_states
    chain = mc.graph.from_networkx(mc.graph.to_networkx(model))
    for joint in (chain, model.to_chain()):
        question = partial(SOLVED["transition_matrix"][0], joint)
        error = CHAIN_NEEDS_VALUES if rate == "symbol" else None
        check(question, expected("transition_matrix", obvious), error)
    assert set(mc.graph.influence(model)) == set(model.names)
    shows_formulas = rate in ("expression", "symbol") and kind != "rule"
    assert model._repr_latex_() if shows_formulas else model._repr_html_()
    if kind == "rule" or rate in FLOWING:
        with pytest.raises(mc.InputError, match="pickle the model"):
            mc.write_model(model, tmp_path / "model.toml")
    else:
        mc.write_model(model, tmp_path / "model.toml")
        assert mc.read_model(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))
