import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy

import markovcredit as mc
from tests.support import reference

a, b = sympy.symbols("alpha beta")


def test_from_matrix_adds_entry_i_j_to_firm_i(looping):
    assert mc.Contagion("B", "A", add=0.05) in looping.parts
    frame = pd.DataFrame([[0.02, 0.05], [0.08, 0.03]], ["A", "B"], ["A", "B"])
    assert mc.Model.from_matrix(frame) == looping
    assert mc.Model.from_matrix(np.eye(2, dtype=int)).names == ("F1", "F2")


def test_subs_reaches_every_kind_of_part():
    def build(a, b):
        chain = mc.Chain({("hi", "lo"): a, ("lo", "D"): 2 * b})
        return mc.Model(
            [
                mc.Firm("A", mc.Steps([1], [a, b])),
                mc.RatedFirm("B", mc.Steps([1], [chain, chain]), "hi"),
                mc.Pool("P", 2, [a, a + b]),
                mc.Contagion("B", "A", add={"lo": b}, multiply=1 + a),
                mc.Contagion("A", "B", chain=chain),
                mc.Shock(["A", "B"], a * b),
                mc.Rule("P", ["A"], lambda s: a if s["A"] == "N" else [b, b]),
            ]
        )

    model = build(a, b)
    assert model.parameters == (a, b)
    found = mc.distribution(model.subs({a: 0.25}).subs({"beta": 0.5}), 2).values
    np.testing.assert_allclose(
        found, reference.start(model) @ reference.transition(build(0.25, 0.5), 2)
    )


def test_a_numeric_question_names_the_symbols_left():
    model = mc.Model([mc.Firm("A", a), mc.Firm("B", b)])
    with pytest.raises(mc.InputError, match="beta.*subs"):
        mc.distribution(model.subs({a: 1}), 1)
    with pytest.raises(mc.InputError, match="did you mean 'alpha'"):
        model.subs({sympy.Symbol("alpah"): 1, b: 1})
    assert model.subs({a: 1, b: 1, sympy.Symbol("spare"): 1}).parameters == ()


def test_every_way_to_start_from_a_distribution(looping):
    law = mc.distribution(looping, 2)
    by_group = {("A", "B"): dict(law.to_series().items())}
    for start in (law, law.values, law.to_series(), law.marginal("B", "A"), by_group):
        found = mc.distribution(looping.starting_at(start), 3).values
        np.testing.assert_allclose(found, reference.transition(looping, 5)[0], rtol=1e-13)


def test_starting_at_keeps_the_distribution_of_those_not_named(looping):
    mixed = looping.starting_at([0.1, 0.2, 0.3, 0.4]).starting_at({"A": {"N": 0.5, "D": 0.5}})
    np.testing.assert_allclose(mc.distribution(mixed, 0).values, [0.15, 0.15, 0.35, 0.35])
    after = looping.starting_at({"B": "D"})
    assert mc.survival(after, "A", 5) == pytest.approx(math.exp(-0.35))
    assert after != looping
    assert repr(after).endswith(".starting_at({'B': 'D'})")


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"a": "D"}, "did you mean 'A'"),
        ({"A": "dead"}, "choose from 'N', 'D'"),
        ({"A": {"N": 0.5}}, "sum to 0.5"),
        ({"A": {"N": 1.5, "D": -0.5}}, "negative"),
        ({("A", "B"): "N"}, "one entry for each"),
        ({("A", "B"): ("N", "N"), "A": "D"}, "repeated"),
        ([1, 0], "all 4 joint states"),
        ([np.nan, 0, 0, 1], "sum to nan"),
    ],
)
def test_a_bad_start_raises(looping, start, message):
    with pytest.raises(mc.InputError, match=message):
        looping.starting_at(start)


@pytest.mark.parametrize("seed", range(5))
def test_models_are_immutable_and_picklable(seed):
    model = reference.random_model(seed, rules=False)
    copy = pickle.loads(pickle.dumps(model))
    assert (copy, hash(copy), hash(copy.parts)) == (model, hash(model), hash(model.parts))
    assert np.array_equal(mc.distribution(copy, 3).values, mc.distribution(model, 3).values)
    for target, field in ((model, "parts"), (model.parts[0], "name")):
        with pytest.raises(AttributeError):
            setattr(target, field, None)


def test_names_are_escaped_in_html():
    chain = mc.Chain({("<b>", "D"): 1})
    model = mc.Model([mc.RatedFirm("<i>", chain, "<b>")])
    for shown in (chain, model, mc.distribution(model, 1)):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_the_chain_of_a_model_keeps_its_functions_of_time():
    model = mc.Model([mc.Firm("A", lambda t: 0.1 * t), mc.Firm("B", mc.Steps([1], [0.1, 0.2]))])
    found = mc.transition_matrix(model.to_chain(), 2).iloc[0, 0]
    assert found == pytest.approx(math.exp(-0.2 - 0.3), rel=1e-11)
