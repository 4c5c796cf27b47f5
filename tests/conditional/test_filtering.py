import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from scipy.linalg import expm

import markovcredit as mc
from markovcredit.conditional import observe
from tests.conditional.test_representations import KUSUOKA, SYMBOLIC, VALUES, a1, l1, l2
from tests.support import reference


@pytest.mark.parametrize(
    ("seen", "expected"),
    [
        ({"alive": ["2"]}, 0.518612885599),
        ({"defaults": {"2": 1.2}}, 0.112157016488),
        ({"alive": "1"}, 0.499045426894),
        ({"alive": ["1"], "defaults": {"2": 1.2}}, math.exp(-1.5)),
    ],
)
def test_survival_given_partial_information_matches_its_closed_form(seen, expected):
    """Proposition 1.2 of Bielecki and Rutkowski (2003)."""
    assert mc.survival(observe(KUSUOKA, 2, **seen), "1", 3) == pytest.approx(expected, abs=1e-12)
    seen_in_symbols = observe(SYMBOLIC, 2, **seen)
    assert float(mc.symbolic.survival(seen_in_symbols, "1", 3).subs(VALUES)) == pytest.approx(
        expected
    )
    assert mc.survival(seen_in_symbols.subs(VALUES), "1", 3) == pytest.approx(expected)


@pytest.mark.slow
def test_survival_given_only_ones_own_is_a_ratio_of_survivals():
    """The third formula of Proposition 1.2 of Bielecki and Rutkowski (2003)."""
    now, later = sympy.symbols("u v", positive=True)

    def unscaled(time):
        return l2 * sympy.exp(-a1 * time) + (l1 - a1) * sympy.exp(-(l1 + l2) * time)

    found = mc.symbolic.survival(observe(SYMBOLIC, now, alive=["1"]), "1", later)
    assert sympy.expand((found - unscaled(now + later) / unscaled(now)).as_numer_denom()[0]) == 0


def test_a_secondary_default_makes_a_hidden_primary_default_likelier():
    model = mc.Model.from_matrix([[0.1, 0], [0.5, 0.2]], ["primary", "secondary"])
    before, after = (
        mc.default_probability(observe(model, 2, **seen), "primary", 0)
        for seen in ({"alive": "secondary"}, {"defaults": {"secondary": 2}})
    )
    assert after / (1 - after) == pytest.approx(before / (1 - before) * 0.7 / 0.2)


@pytest.mark.slow
@settings(max_examples=60)
@given(reference.seeds)
def test_the_filter_matches_an_obvious_one_on_simulated_histories(seed):
    model = reference.random_model(seed, states=(8, 60))
    parts, states, rng = (
        reference.entities(model),
        reference.joint_states(model),
        np.random.default_rng(seed),
    )
    events = mc.simulate(model, 4, 1, seed=seed).events
    followed = [x for x in model.names if rng.random() < 0.3]
    watched = [x for x in reference.obligors(model) if x not in followed and rng.random() < 0.6]

    def signal(state):
        return [state[x] for x in followed] + [
            reference.defaults_in(parts[x], state[x]) for x in watched
        ]

    distribution, now, state = (
        reference.start(model),
        0,
        dict(states[reference.start(model).argmax()]),
    )
    defaults = {name: [] for name in watched}
    for time in sorted({*events["time"], *reference.BREAKS, 4}):
        same = np.array([signal(x) == signal(state) for x in states])
        distribution = distribution @ expm(
            reference.generator(model, now) * np.outer(same, same) * (time - now)
        )
        for row in events[events["time"] == time].itertuples():
            if row.name in watched:
                more = reference.defaults_in(parts[row.name], row.to) - len(defaults[row.name])
                defaults[row.name] += [time] * more
            state[row.name] = row.to
        after = np.array([signal(x) == signal(state) for x in states])
        distribution, now = (
            distribution
            if (after == same).all()
            else distribution @ reference.generator(model, time) * after,
            time,
        )
    seen = observe(
        model,
        4,
        {name: times for name, times in defaults.items() if times},
        [name for name, times in defaults.items() if not times],
        paths={x: [(r.time, r.to) for r in events.itertuples() if r.name == x] for x in followed},
    )
    expected = distribution / distribution.sum() @ reference.transition(model, 5, 4)
    np.testing.assert_allclose(mc.distribution(seen, 1).values, expected, atol=1e-11)


def test_time_restarts_at_the_observation():
    rate = mc.Steps([1, 3], [5, lambda t: t / 10, 0.1 * sympy.Symbol("t") ** 2])
    seen = observe(mc.Model([mc.Firm("A", rate)]), 2, alive=["A"])
    assert mc.survival(seen, "A", 2) == pytest.approx(math.exp(-0.25 - (64 - 27) / 30))


def test_a_hundred_watched_firms_reveal_a_hidden_economy():
    names = [f"f{i}" for i in range(100)]
    economy = mc.Factor("e", mc.Chain(np.zeros((2, 2)), ["good", "bad"]), "good")
    model = mc.Model(
        [
            economy,
            *(mc.Firm(x, 1) for x in names),
            mc.Contagion("e", names, multiply=1.01, when="bad"),
        ]
    )
    seen = observe(model.starting_at({"e": {"good": 0.5, "bad": 0.5}}), 9, {"f0": 3}, names[1:])
    odds = 1.01 * math.exp(-0.01 * (3 + 99 * 9))
    assert mc.hazard_rate(seen, "f1", 0) == pytest.approx((1 + 1.01 * odds) / (1 + odds), rel=1e-12)


@pytest.mark.parametrize(
    ("model", "seen", "message"),
    [
        (KUSUOKA, {"defaults": {"1": 1, "2": 1}}, "impossible.*only a shock"),
        (mc.Model.from_matrix(np.eye(2), ["1", "2"]), {"defaults": {"1": 1, "2": 1}}, "impossible"),
        (mc.Model([mc.Firm("1", 0)]), {"defaults": {"1": 1}}, "impossible.*'1' at 1"),
        (KUSUOKA.starting_at({"1": "D"}), {"alive": ["1"]}, "impossible"),
        (KUSUOKA, {"paths": {"1": [(1, "D"), (1.5, "N")]}}, "impossible"),
        (KUSUOKA, {"defaults": {"1": 3}}, "after t = 2"),
        (KUSUOKA, {"defaults": {"1": -1}}, "negative"),
        (KUSUOKA, {"defaults": {"1": 1}, "alive": ["1"]}, "repeated"),
        (KUSUOKA, {"alive": ["3"]}, "unknown name"),
    ],
)
def test_an_impossible_history_raises(model, seen, message):
    with pytest.raises(mc.InputError, match=message):
        observe(model, 2, **seen)
