from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from scipy.stats import binom

import markovcredit as mc
from tests.support import reference


def test_the_four_state_distribution(looping):
    law = mc.distribution(looping, 5)
    expected = [0.778800783071, 0.067283657564, 0.111169040029, 0.042746519336]
    np.testing.assert_allclose(law.values, expected, atol=1e-12, rtol=0)
    assert law.to_series()["N", "D"] == law.values[2]
    assert law.marginal("B", "A")["N", "D"] == law.values[1]


@given(reference.seeds)
def test_marginals_counts_and_losses_match_enumeration(seed):
    model = reference.random_model(seed)
    law, states = (
        reference.start(model) @ reference.transition(model, 3),
        reference.joint_states(model),
    )
    parts, names = reference.entities(model), reference.obligors(model)

    def check(found, outcome):
        expected = Counter()
        for state, mass in zip(states, law):
            expected[outcome(state)] += mass
        assert dict(found.items()) == pytest.approx(dict(expected), abs=1e-13)

    def total(state, weights):
        return sum(
            w * reference.defaults_in(parts[name], state[name]) for name, w in weights.items()
        )

    losses = {name: 0.1 * (i + 1) for i, name in enumerate(names)}
    check(mc.default_count(model, [1, 3]).loc[3], lambda s: total(s, dict.fromkeys(names, 1)))
    check(mc.loss_distribution(model, 3, losses), lambda s: round(total(s, losses), 9))
    check(mc.distribution(model, 3).marginal(names[0]), lambda s: s[names[0]])
    if len(model.names) > 1:
        pair = model.names[-1], model.names[0]
        check(
            mc.distribution(model, [3]).marginal(*pair).loc[3], lambda s: (s[pair[0]], s[pair[1]])
        )
    expected = sum(mass for state, mass in zip(states, law) if total(state, {names[-1]: 1}))
    assert mc.kth_default_probability(model, 1, 3, names[-1:]) == pytest.approx(expected)


def test_an_independent_pool_is_binomial():
    found = mc.default_count(mc.Model([mc.Pool("p", 1000, 0.02)]), 5)
    reference.assert_relative(found, binom.pmf(np.arange(1001), 1000, -np.expm1(-0.1)), 1e-11)


def test_risk_measures_split_the_atom_at_the_quantile(looping):
    model = looping.starting_at([0.9, 0.06, 0.03, 0.01])
    law = mc.loss_distribution(model, 0, [10, 100])
    assert [law.value_at_risk(level) for level in (0.5, 0.9, 0.95, 0.96, 0.995)] == [
        0,
        0,
        10,
        10,
        110,
    ]
    assert law.expected_shortfall(0.95) == pytest.approx(
        (0.01 * 10 + 0.03 * 100 + 0.01 * 110) / 0.05
    )
    by_time = mc.loss_distribution(model, [0, 500], [10, 100])
    assert by_time.value_at_risk(0.95).to_dict() == {0: 10, 500: 110}
    assert by_time.expected_shortfall(0.95)[500] == 110


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: mc.kth_default_probability(m, 0, 1), "at least 1"),
        (lambda m: mc.kth_default_probability(m, 3, 1), "only 2 names"),
        (lambda m: mc.kth_default_probability(m, 1, 1, ["A", "A"]), "repeated"),
        (lambda m: mc.loss_distribution(m, 1, {"b": 1}), "did you mean 'B'"),
        (lambda m: mc.loss_distribution(m, 1, [1, 2, 3]), "3 values"),
        (lambda m: mc.loss_distribution(m, 1, {"A": np.nan}), "loss of 'A'"),
        (lambda m: mc.loss_distribution(m, 1, 1).value_at_risk(99), "0.99 for 99%"),
        (lambda m: mc.distribution(m, 1).marginal("C"), "unknown name"),
        (lambda m: mc.default_count(m.to_chain(), 1), "RatedFirm"),
    ],
)
def test_a_bad_question_is_refused(looping, ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask(looping)


def test_the_count_among_some_names(looping):
    assert mc.default_count(looping, 5, ["A"]).tolist() == pytest.approx(
        [0.8899698231, 0.1100301769]
    )
