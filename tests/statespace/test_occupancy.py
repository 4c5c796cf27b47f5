import pickle
from collections import Counter

import numpy as np
import pytest
from scipy.linalg import expm

import markovcredit as mc
from tests.support import reference

CHAIN = mc.Chain({("A", "B"): 0.2, ("B", "A"): 0.1, ("B", "D"): 0.3, ("A", "D"): 0.01})
STRESSED = mc.Chain({("A", "B"): 0.5, ("B", "A"): 0.1, ("B", "D"): 0.6, ("A", "D"): 0.02})
RATINGS = ["A", "A", "B"]


def around(members, names):
    return mc.Model(
        [
            *members,
            mc.Firm("bank", 0.05),
            mc.Contagion(names, names, multiply={"B": 1.2, "D": 2}, moves="downgrades"),
            mc.Contagion(names, names, add=0.1),
            mc.Contagion(names, "bank", add=0.03, when=["B", "D"]),
            mc.Contagion("bank", names, chain=STRESSED),
            mc.Shock(names, 0.02),
        ]
    )


POOL = around([mc.Pool("p", 3, CHAIN, Counter(RATINGS))], ["p"])
FIRMS = around([mc.RatedFirm(i, CHAIN, x) for i, x in enumerate(RATINGS)], [0, 1, 2])


def test_a_rated_pool_counts_the_firms_in_each_grade():
    expected = Counter()
    for state, mass in zip(
        reference.joint_states(FIRMS), reference.start(FIRMS) @ reference.transition(FIRMS, 2)
    ):
        grades = [state[i] for i in range(3)]
        expected[tuple(map(grades.count, "ABD")), state["bank"]] += mass
    found = mc.distribution(POOL, 2).to_series()
    assert found.to_dict() == pytest.approx(dict(expected), rel=1e-11)
    assert mc.distribution(POOL, 2).marginal("p").sum() == pytest.approx(1)


def test_it_is_priced_and_simulated_like_its_firms():
    for instrument in (mc.KthToDefault(2, 5), mc.Tranche(0.1, 0.4, 5)):
        expected = mc.price(instrument, FIRMS, 0.03).par_spread
        assert mc.price(instrument, POOL, 0.03).par_spread == pytest.approx(expected, rel=1e-10)
    times = mc.simulate(POOL, 2, 20_000, seed=0).default_times
    counts = np.bincount(np.isfinite(times).sum(axis=1)) / 20_000
    np.testing.assert_allclose(counts, mc.default_count(FIRMS, 2), atol=0.012)


def test_a_rule_sees_the_counts():
    rule = mc.Rule("bank", ["p"], lambda states: 0.01 * states["p"][1])
    model = mc.Model([mc.Pool("p", 5, CHAIN, "B"), mc.Firm("bank", 0), rule])
    assert mc.hazard_rate(model, "bank", 0) == pytest.approx(0.05)
    assert mc.hazard_rate(model.starting_at({"p": (2, 2, 1)}), "bank", 0) == pytest.approx(0.02)


@pytest.mark.parametrize(
    "model", [POOL, mc.Model([mc.Pool("p", 2, CHAIN, "B")]).starting_at({"p": (1, 1, 0)})]
)
def test_it_is_saved_whole(model, tmp_path):
    mc.write_model(model, tmp_path / "pool.toml")
    assert mc.read_model(tmp_path / "pool.toml") == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("size", "rating", "cause"),
    [(3, None, "rating="), (3, {"A": 1}, "places 1"), (3, "Z", "'Z'"), (2000, "A", "smaller pool")],
)
def test_a_bad_rated_pool_is_refused(size, rating, cause):
    with pytest.raises(mc.MarkovCreditError, match=cause):
        mc.Model([mc.Pool("p", size, CHAIN, rating)])


def test_its_defaults_can_be_watched():
    seen = mc.conditional.observe(POOL, 2, defaults={"p": [0.5, 1.5]})
    counts = np.array([sum(x[i] == "D" for i in range(3)) for x in reference.joint_states(FIRMS)])
    generator, law = reference.generator(FIRMS), reference.start(FIRMS)
    for count, length in enumerate((0.5, 1, 0.5)):
        law = (law @ generator if count else law) * (counts == count)
        law = law @ expm(generator * length) * (counts == count)
    expected = law @ reference.transition(FIRMS, 1) @ (counts == 3) / law.sum()
    assert mc.kth_default_probability(seen, 3, 1, ["p"]) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(mc.InputError, match="does not tell the grades"):
        mc.conditional.likelihood_ratio(POOL, POOL, {"p": [0.5]}, 2)


def test_its_sensitivity_is_that_of_all_its_firms():
    pool, firms = (mc.pricing.sensitivities(mc.Index(2), x, 0.03) for x in (POOL, FIRMS))
    assert pool["p"] == pytest.approx(firms[[0, 1, 2]].sum(), rel=1e-7)
