import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import markovcredit as mc
from tests.support import reference

THREE = mc.Chain({("hi", "lo"): 0.1, ("lo", "hi"): 0.2, ("lo", "D"): 0.3})
CYCLE = mc.Chain({("up", "down"): 0.1, ("down", "up"): 0.5})
FIRMS = [mc.Firm("Acme", 0.1), mc.RatedFirm("Bolt", THREE, "hi"), mc.Factor("economy", CYCLE, "up")]


@pytest.mark.slow
@settings(max_examples=150)
@given(reference.seeds)
def test_the_generator_matches_an_obvious_construction(seed):
    model = reference.random_model(seed)
    chain = model.to_chain()
    assert list(chain.states) == [tuple(state.values()) for state in reference.joint_states(model)]
    for t in (0, *reference.BREAKS):
        np.testing.assert_allclose(chain.at(t).generator, reference.generator(model, t), atol=1e-14)


def test_the_generator_of_the_lecture_notes():
    a1, a2, b1, b2 = sympy.symbols("a1 a2 b1 b2")
    generator = mc.Model.from_matrix([[a1, a2], [b2, b1]]).to_chain().generator
    expected = [
        [-a1 - b1, a1, b1, 0],
        [0, -b1 - b2, 0, b1 + b2],
        [0, 0, -a1 - a2, a1 + a2],
        [0] * 4,
    ]
    assert sympy.Matrix(generator.to_numpy()) == sympy.Matrix(expected)


def test_bielecki_rutkowski_generators_by_the_other_firms_rating():
    """Section 2.3.2: firm 1 follows the generator that firm 2's rating picks, exactly."""
    worse = mc.Chain({("hi", "lo"): 1e-12, ("hi", "D"): 0.7}, THREE.states, default="D")
    firms = [mc.RatedFirm("1", THREE, "hi"), mc.RatedFirm("2", THREE, "hi")]
    swapped = mc.Model([*firms, mc.Contagion("2", "1", chain=worse, when="lo")])
    ruled = mc.Model([*firms, mc.Rule("1", "2", lambda s: worse if s["2"] == "lo" else THREE)])
    assert swapped.to_chain() == ruled.to_chain()
    assert swapped.to_chain().rates[("hi", "lo"), ("lo", "lo")] == 1e-12


def test_a_pool_is_its_names_lumped():
    names = list("abcd")
    apart = mc.Model(
        [mc.Firm(name, 0.1) for name in names]
        + [mc.Contagion(names, names, add=0.05, multiply=1.5), mc.Shock(names, 0.01)]
    )
    pooled = mc.Model(
        [mc.Pool("p", 4, 0.1), mc.Contagion("p", "p", add=0.05, multiply=1.5), mc.Shock("p", 0.01)]
    )
    np.testing.assert_allclose(mc.default_count(pooled, 2), mc.default_count(apart, 2), rtol=1e-13)
    for question in (mc.survival, mc.default_probability, mc.hazard_rate):
        assert question(pooled, "p", 2) == pytest.approx(question(apart, "a", 2), rel=1e-13)
    within = mc.default_correlation(pooled, 2, within_pools=True).loc["p", "p"]
    assert within == pytest.approx(mc.default_correlation(apart, 2).loc["a", "b"], rel=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Firm("Acme", 0.2), "'Acme' is repeated"),
        (lambda: mc.Firm("", 0.2), "non-empty"),
        (lambda: "Acme", "not a part"),
        (lambda: mc.RatedFirm("C", THREE, "high"), "did you mean 'hi'"),
        (lambda: mc.RatedFirm("C", np.zeros((2, 2)), 0), "wrap a generator"),
        (lambda: mc.RatedFirm("C", mc.Steps([1], [THREE, CYCLE]), "hi"), "same states"),
        (lambda: mc.Firm("C", mc.Steps([1], [THREE, THREE])), "a rate is"),
        (lambda: mc.Pool("p", 0, 0.1), "at least 1"),
        (lambda: mc.Pool("p", 2.5, 0.1), "whole number"),
        (lambda: mc.Pool("p", 3, [0.1, 0.2]), "3 names but 2 intensities"),
        (lambda: mc.Contagion("Acne", "Bolt", add=1), "did you mean 'Acme'"),
        (lambda: mc.Contagion("Acme", "Bolt"), "changes nothing"),
        (lambda: mc.Contagion("Acme", "Acme", add=1), "only a pool"),
        (lambda: mc.Contagion(["Acme", "Acme"], "Bolt", add=1), "repeated"),
        (lambda: mc.Contagion("Acme", "Bolt", multiply=-1), "must not be negative"),
        (lambda: mc.Contagion("Acme", "Bolt", add=1, moves="downgrade"), "mean 'downgrades'"),
        (lambda: mc.Contagion("Acme", "Bolt", add=1, moves=("D", "hi")), "default absorbs"),
        (lambda: mc.Contagion("Acme", "Bolt", add=1, moves=("hi", "hi")), "different states"),
        (lambda: mc.Contagion("Acme", "Bolt", chain=CYCLE), "same states"),
        (lambda: mc.Contagion("economy", "Bolt", add=1), "needs when="),
        (lambda: mc.Contagion("economy", "Bolt", add=1, when="dwn"), "did you mean 'down'"),
        (lambda: mc.Contagion("economy", "Bolt", add={"dwn": 1}), "did you mean 'down'"),
        (lambda: mc.Contagion("Acme", "economy", add=1), "needs moves="),
        (lambda: mc.Shock(["Acme", "economy"], 0.1), "cannot hit"),
        (lambda: mc.Shock([], 0.1), "empty"),
        (lambda: mc.Rule("Acme", ["Bolt"], 0.1), "needs a function"),
        (lambda: mc.Rule("Acme", ["Bolt"], lambda s: -1), "rule for 'Acme'.*negative"),
        (lambda: mc.Rule("Acme", ["Bolt"], lambda s: s["economy"]), "missing from depends_on"),
        (lambda: mc.Rule("Bolt", ["Acme"], lambda s: 0.1), "must be a Chain"),
    ],
)
def test_a_bad_part_raises(make, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Model([*FIRMS, make()])


def test_a_rule_on_too_many_states_raises_before_it_is_called():
    firms = [mc.Firm(f"f{i}", 0.1) for i in range(40)]
    with pytest.raises(mc.TooLargeError, match="use Contagion"):
        mc.Model([*firms, mc.Rule("f0", [firm.name for firm in firms], pytest.fail)])
