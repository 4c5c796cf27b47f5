"""Section 2 of Bielecki and Rutkowski (2003)."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from scipy.integrate import quad_vec
from scipy.linalg import expm

import markovcredit as mc
from markovcredit import conditional as cond
from markovcredit.symbolic import t
from tests.support import reference

KUSUOKA = mc.Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
THREE = mc.Chain({(1, 2): 0.3, (2, 1): 0.2, (1, 3): 0.05, (2, 3): 0.4})
l1, l2, a1, a2, tau = sympy.symbols("lambda1 lambda2 alpha1 alpha2 tau", positive=True)
SYMBOLIC = mc.Model.from_matrix([[l1, a1 - l1], [a2 - l2, l2]], ["1", "2"])
VALUES = {l1: 0.1, l2: 0.2, a1: 0.5, a2: 0.7}


def starting_state(model):
    return reference.joint_states(model)[reference.start(model).argmax()]


@given(reference.seeds)
def test_conditional_matrices_are_blocks_of_the_obvious_ones(seed):
    model = reference.random_model(seed)
    states = reference.joint_states(model)
    state, name = states[seed % len(states)], model.names[seed % len(model.names)]
    local = reference.local_states(reference.entities(model)[name])
    rows = [states.index(state | {name: own}) for own in local]
    columns = np.array([[x[name] == own for own in local] for x in states])
    others = {x: value for x, value in state.items() if x != name}
    found = cond.generator(model, name, others, 2)
    np.testing.assert_allclose(found, reference.generator(model, 2)[rows] @ columns, atol=1e-13)
    found = cond.transition_matrix(model, name, others, 3, start=0.5)
    np.testing.assert_allclose(
        found, reference.transition(model, 3, 0.5)[rows] @ columns, atol=1e-13
    )


def test_a_path_matrix_is_a_product_of_exponentials():
    parts = [mc.RatedFirm(name, THREE, 1) for name in "AB"]
    model = mc.Model([*parts, mc.Contagion("A", "B", multiply={2: 2, 3: 5}, moves="all")])
    expected = expm(THREE.generator.to_numpy() * (0.5 + 2 * 1 + 1 * 1 + 5 * 2))
    path = {"A": [(1, 2), (2, 1), (3, 3), (9, 3)]}
    np.testing.assert_allclose(
        cond.path_matrix(model, "B", path, 5, start=0.5), expected, atol=1e-14
    )
    inverse = cond.path_matrix(model, "B", path, 5, start=0.5, inverse=True)
    np.testing.assert_allclose(inverse @ expected, np.eye(3), atol=1e-10)


def test_symbolic_conditional_matrices_match_their_closed_forms():
    """Sections 2.2.1 and 2.3.1 of Bielecki and Rutkowski (2003)."""
    survival = sympy.exp(-l1 * tau - a1 * (t - tau))
    for inverse, alive in ((False, survival), (True, 1 / survival)):
        found = cond.path_matrix(SYMBOLIC, "1", {"2": tau}, t, inverse=inverse)
        assert (found - sympy.Matrix([[alive, 1 - alive], [0, 1]])).expand().is_zero_matrix
    assert cond.generator(SYMBOLIC, "1", {"2": "D"}) == sympy.Matrix([[-a1, a1], [0, 0]])
    p11 = (l1 * sympy.exp(-a2 * t) + (l2 - a2) * sympy.exp(-(l1 + l2) * t)) / (l1 + l2 - a2)
    assert sympy.simplify(cond.transition_matrix(SYMBOLIC, "2", {"1": "N"}, t)[0, 0] - p11) == 0


def test_a_secondary_firms_matrix_is_the_mean_of_its_path_matrices():
    model = mc.Model(
        [mc.Firm("A", 0.3), mc.RatedFirm("B", THREE, 1), mc.Contagion("A", "B", add=0.5)]
    )

    def weighed(u):
        return 0.3 * math.exp(-0.3 * u) * cond.path_matrix(model, "B", {"A": u}, 4).to_numpy()

    mean = quad_vec(weighed, 0, 4)[0] + math.exp(-1.2) * cond.path_matrix(model, "B", {}, 4)
    np.testing.assert_allclose(cond.transition_matrix(model, "B", {"A": "N"}, 4), mean, atol=1e-12)


def test_survival_is_an_expected_discount_only_after_decoupling():
    """Lemma 2.1 and the strict inequality (2.5) of Bielecki and Rutkowski (2003)."""
    rate = cond.intensity(KUSUOKA, "1")
    assert cond.expected_discount(cond.decouple(KUSUOKA, ["2"]), rate, 5) == pytest.approx(
        0.364175321673, abs=1e-12
    )
    assert cond.expected_discount(KUSUOKA, rate, 5) == pytest.approx(0.327079968442, abs=1e-12)
    formula = cond.expected_discount(cond.decouple(SYMBOLIC, "2"), cond.intensity(SYMBOLIC, "1"), t)
    assert sympy.simplify(formula - mc.symbolic.survival(SYMBOLIC, "1")) == 0


def test_a_payoff_on_survival_is_discounted_under_the_decoupled_measure():
    """Proposition 2.4 of Bielecki and Rutkowski (2003)."""
    found = cond.expected_discount(
        cond.decouple(KUSUOKA, "2"), cond.intensity(KUSUOKA, "1"), 5, {"2": {"N": 2, "D": -7}}
    )
    assert found == pytest.approx(reference.transition(KUSUOKA, 5)[0] @ [2, 0, -7, 0])


@given(reference.seeds)
def test_staying_put_is_discounting_at_the_exit_rate(seed):
    """Propositions 2.6 and 2.8, and Corollary 2.3, of Bielecki and Rutkowski (2003)."""
    model = reference.random_model(seed, steps=False)
    model = mc.Model([part for part in model.parts if not isinstance(part, mc.Shock)])
    first, states = starting_state(model), reference.joint_states(model)
    secondary = reference.obligors(model)[: 1 + seed % 2]
    primary = [name for name in model.names if name not in secondary]

    def payoff(state):
        return 1 + sum(state[name] == first[name] for name in primary)

    unmoved = np.array([all(x[name] == first[name] for name in secondary) for x in states])
    distribution = reference.start(model)[unmoved] @ expm(
        3 * reference.generator(model)[np.ix_(unmoved, unmoved)]
    )
    decoupled = cond.decouple(model, primary)
    found = cond.expected_discount(
        decoupled,
        [cond.exit_rate(decoupled, name) for name in secondary],
        3,
        payoff if primary else 1,
        depends_on=primary or None,
    )
    assert found == pytest.approx(
        distribution @ np.array(list(map(payoff, states)))[unmoved], rel=1e-10
    )


def test_the_first_jump_of_sixty_firms_needs_only_the_primary_one():
    matrix = np.full((61, 61), 0.01)
    model = cond.decouple(mc.Model.from_matrix(matrix), "F1")
    rates = [cond.exit_rate(model, name) for name in model.names[1:]]
    expected = expm(2 * np.array([[-0.61, 0.01], [0, -1.2]]))[0].sum()
    assert cond.expected_discount(model, rates, 2) == pytest.approx(expected)


@given(reference.seeds)
def test_the_survival_measure_prices_what_needs_a_firm_alive(seed):
    model = reference.random_model(seed)
    for name in [
        x
        for x in reference.obligors(model)
        if not isinstance(reference.entities(model)[x], mc.Pool)
    ][:1]:
        other, states = model.names[-1], reference.joint_states(model)
        kept = (1 - reference.defaulted(model, name)) * [
            x[other] == states[0][other] for x in states
        ]
        measure = cond.survival_measure(model, name)
        found = cond.expected_discount(
            measure, cond.intensity(model, name), 3, {other: states[0][other]}
        )
        assert found == pytest.approx(
            reference.start(model) @ reference.transition(model, 3) @ kept, rel=1e-10
        )


def test_the_survival_measure_of_several_names():
    model = mc.Model.from_matrix(0.05 * np.arange(1, 10).reshape(3, 3))
    rates = [cond.intensity(model, name) for name in ("F1", "F2")]
    found = cond.expected_discount(cond.survival_measure(model, ["F1", "F2"]), rates, 2)
    assert found == pytest.approx(reference.transition(model, 2)[0, [0, 4]].sum())


def test_every_way_to_give_a_rate_of_discount():
    expected = expm(2 * (reference.generator(KUSUOKA) - np.diag([-0.01, 0.04, -0.01, 0.04])))[
        0
    ].sum()
    for rate in (
        {"1": {"N": -0.01, "D": 0.04}},
        [-0.01, {"1": {"D": mc.Steps([1], [0.05, lambda t: 0.05])}}],
        lambda state: 0.04 if state["1"] == "D" else -0.01,
    ):
        assert cond.expected_discount(KUSUOKA, rate, [2])[2] == pytest.approx(expected, rel=1e-11)
    assert float(
        cond.expected_discount(KUSUOKA, {"1": {"N": -0.01, "D": 0.04}}, t).subs(t, 2)
    ) == pytest.approx(expected)


def test_the_likelihood_ratio_of_two_jump_processes():
    base = cond.reference_measure(SYMBOLIC)
    found = cond.likelihood_ratio(SYMBOLIC, base, {"2": 1, "1": 3}, 5)
    assert sympy.simplify(found - a1 / l1 * sympy.exp(-(a1 - l1) * 2)) == 0
    fading = mc.Model(
        [
            *base.subs(VALUES).parts,
            mc.Contagion("2", "1", add=mc.Steps([2], [0.3, lambda u: u])),
        ]
    )
    found = cond.likelihood_ratio(fading, base.subs(VALUES), {"2": 1, "1": 3}, 5)
    assert found == pytest.approx(31 * math.exp(-0.3 - 2.5))
    with pytest.raises(mc.InputError, match="impossible under the reference"):
        cond.likelihood_ratio(KUSUOKA, KUSUOKA, {"1": 1, "2": 1}, 5)


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_reweighed_reference_paths_have_the_models_distribution(seed):
    model = reference.random_model(seed, states=(8, 30))
    base, name = cond.reference_measure(model), reference.obligors(model)[0]
    paths = mc.simulate(model, 2, 20_000, seed=seed)
    state = starting_state(model)[name]
    found = paths.estimate(
        cond.likelihood_ratio(base, model, paths) * (paths.states()[name] == state)
    )
    assert (
        abs(found.value - mc.distribution(base, 2).marginal(name)[state]) < 4 * found.standard_error
    )


def test_markov_on_its_own():
    parts = [mc.RatedFirm("A", THREE, 1), mc.Firm("B", 0.2), mc.Firm("safe", 0)]
    parts += [
        mc.Contagion("A", "B", add=0.1),
        mc.Contagion("safe", "A", add=1),
        mc.Shock(["A", "B"], 0.5),
    ]
    model = mc.Model(parts)
    assert [cond.is_markov(model, x) for x in ("A", "B", ["B", "A"])] == [True, False, True]
    assert cond.marginal_chain(model, "A").rates == THREE.rates | {(1, 3): 0.55, (2, 3): 0.9}
    assert cond.marginal_chain(model, ["B", "A"]).rates[("N", 3), ("D", 3)] == pytest.approx(0.8)
    assert not cond.is_markov(SYMBOLIC, "1")
    assert cond.is_markov(SYMBOLIC.subs({a1: l1}), "1")
    assert not cond.is_markov(mc.Model.from_matrix(np.ones((60, 60))), "F1")
    with pytest.raises(mc.InputError, match="not a Markov chain.*'A'"):
        cond.marginal_chain(model, "B")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: cond.generator(KUSUOKA, "1", {}), "depends on '2'"),
        (lambda: cond.transition_matrix(KUSUOKA, "1", {"2": "X"}, 1), "unknown state"),
        (
            lambda: cond.decouple(KUSUOKA.starting_at([0.5, 0.5, 0, 0]), "2"),
            "starts from a distribution",
        ),
        (
            lambda: cond.survival_measure(KUSUOKA.starting_at({"1": "D"}), "1"),
            "in default at the start",
        ),
        (
            lambda: cond.expected_discount(KUSUOKA, lambda s: s["2"], 1, depends_on="1"),
            "depends_on",
        ),
        (lambda: cond.path_matrix(KUSUOKA, "1", [1], 2), "a path is"),
    ],
)
def test_a_bad_question_raises(ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask()


def test_a_shock_counts_once_in_the_rate_of_several_names():
    parts = [mc.Firm("A", 0.01), mc.Firm("B", 0.02), mc.Shock(["A", "B"], 0.05)]
    model, names = mc.Model([*parts, mc.Contagion("A", "B", add=1)]), ["A", "B"]
    for rate in (cond.intensity(model, names), cond.exit_rate(model, names)):
        for measure in (cond.survival_measure(model, names), model):
            assert cond.expected_discount(measure, rate, 5) == pytest.approx(math.exp(-0.4))
    after = cond.exit_rate(model, names, {"A": "D"})
    assert cond.expected_discount(model, after, 5) == pytest.approx(math.exp(-5 * 1.07))
    with pytest.raises(mc.InputError, match="name: state"):
        cond.exit_rate(model, names, "N")


def test_a_function_of_time_discounts_as_a_curve():
    with pytest.raises(mc.InputError, match=r"Curve\(function\)"):
        cond.expected_discount(KUSUOKA, lambda t: 0.01 * t, 5)
    for rate, integral in ((lambda t: 0.01 * t, 0.125), (mc.Steps([1], [-0.01, 0.02]), 0.07)):
        found = cond.expected_discount(KUSUOKA, mc.Curve(rate), 5)
        assert found == pytest.approx(math.exp(-integral), rel=1e-9)


CYCLE = mc.Factor("e", mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8}), "boom")


@pytest.mark.parametrize("rate", [0.05, lambda t: 0.02 * t, t / 50])
def test_a_shock_that_is_the_same_in_every_state_leaves_a_name_markov(rate):
    def model(bust):
        shock = mc.Shock(["A", "B"], {"boom": rate, "bust": bust}, given="e")
        return mc.Model([CYCLE, mc.Firm("A", 0.01), mc.Firm("B", 0.02), shock])

    chain = cond.marginal_chain(model(rate), "A")
    assert mc.survival(chain, "N", 5) == pytest.approx(math.exp(-0.3), rel=1e-9)
    assert cond.is_markov(model(rate), ["A", "B"])
    assert not cond.is_markov(model(0.0500001), "A")


def test_a_shock_may_make_up_for_an_own_rate():
    jumps = mc.levy.Stable(1.5, 0.01)
    firms = {"A": (jumps, -0.5), "B": (jumps, {CYCLE: {"boom": -0.5, "bust": -0.2}})}
    model = mc.levy.threshold_model(firms, mc.levy.Frank(50))
    assert [cond.is_markov(model, x) for x in ("A", "B", ["A", "B"])] == [True, False, False]
    found = cond.marginal_chain(model, "A").generator.loc["N", "D"]
    assert found == pytest.approx(0.01 / 0.5**1.5, rel=1e-13)
