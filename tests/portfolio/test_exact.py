"""Exact risk measures and contributions, against enumeration of the joint states."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats

import markovcredit as mc
from tests.reduction.test_reductions import alike, independent
from tests.support import reference


def worst_outcomes(model, losses, t, level):
    """The value at risk, and each name's mean loss over the worst outcomes, by sorting them."""
    mass = reference.start(model) @ reference.transition(model, t)
    own = np.array(
        [[losses[x].get(s[x], 0) for x in losses] for s in reference.joint_states(model)]
    )
    total = own.sum(axis=1).round(9)
    at_risk = min(x for x in total if mass[total > x].sum() <= 1 - level)
    share = (1 - level - mass[total > at_risk].sum()) / mass[total == at_risk].sum()
    weights = mass * ((total > at_risk) + share * (total == at_risk))
    return at_risk, weights @ own / (1 - level), mass @ total


@given(reference.seeds)
def test_migration_losses_and_their_contributions_match_enumeration(seed):
    model, rng = reference.random_model(seed), np.random.default_rng(seed)
    losses, given = {}, {}
    for name in reference.obligors(model):
        part = reference.entities(model)[name]
        states = reference.local_states(part)
        given[name] = losses[name] = dict(zip(states, rng.integers(-3, 9, len(states)) / 10))
        if isinstance(part, mc.Pool):
            given[name], losses[name] = {"D": 0.3}, {k: 0.3 * k for k in states}
    at_risk, shares, mean = worst_outcomes(model, losses, 2, 0.9)
    found = mc.portfolio.risk(model, 2, given)
    assert found.method == "exact"
    assert found.expected_loss == pytest.approx((mean, 0))
    assert found.value_at_risk(0.9) == pytest.approx((at_risk, 0))
    assert found.expected_shortfall(0.9) == pytest.approx((shares.sum(), 0))
    assert found.contributions(0.9)["value"].tolist() == pytest.approx(shares)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("tiny", 10.0 ** np.arange(-8, 2, 0.5))
def test_a_tiny_exposure_leaves_the_others_contributions_alone(tiny, linked):
    matrix = np.array([[0.02, 0.05, 0.05], [0.08, 0.03, 0.05], [0.05, 0.05, 0.05]])
    model = mc.Model.from_matrix(matrix if linked else np.diag([0.04, 0.05, 0.3]), list("ABC"))
    for level in (0.97, 0.999):
        # At 1, the third name settles every tie as it does at any smaller exposure.
        losses = {"A": {"D": 6e9}, "B": {"D": 4e9}, "C": {"D": 1}}
        _, expected, _ = worst_outcomes(model, losses, 1, level)
        found = mc.portfolio.risk(model, 1, [6e9, 4e9, tiny]).contributions(level)["value"]
        assert found[["A", "B"]].tolist() == pytest.approx(expected[:2], rel=1e-11)
        assert 0 < found["C"] <= tiny * (1 + 1e-12)
        if tiny >= 1:
            assert found["C"] == pytest.approx(tiny * expected[2], rel=1e-11)


@pytest.mark.parametrize("shocked", [False, True])
@pytest.mark.parametrize("dear", [False, True])
def test_pools_contribute_as_their_binomials_say(shocked, dear, monkeypatch):
    if dear:
        # The later of two plans is taken, which is that by binary digits.
        ranks = count(0, -1)
        monkeypatch.setattr(
            "markovcredit.portfolio.exact_contributions._seconds", lambda _: next(ranks)
        )
    parts = [mc.Pool("p", 90, 0.1), mc.Pool("q", 70, 0.2), mc.Shock(["p", "q"], 0.004)]
    found = mc.portfolio.risk(mc.Model(parts[: 2 + shocked]), 1, [0.3, 0.7])
    p, q = np.meshgrid(np.arange(91), np.arange(71))
    calm = np.exp(-0.004 * shocked)
    mass = calm * stats.binom.pmf(p, 90, -np.expm1(-0.1)) * stats.binom.pmf(q, 70, -np.expm1(-0.2))
    mass[-1, -1] += 1 - calm
    total, at_risk = 3 * p + 7 * q, round(10 * found.value_at_risk(0.99).value)
    share = (0.01 - mass[total > at_risk].sum()) / mass[total == at_risk].sum()
    assert 0 <= share <= 1
    weights = mass * ((total > at_risk) + share * (total == at_risk)) / 0.01
    expected = [0.3 * (weights * p).sum(), 0.7 * (weights * q).sum()]
    assert found.contributions(0.99)["value"].tolist() == pytest.approx(expected, rel=1e-10)


def test_the_contributions_of_hundreds_of_names_add_up():
    rng = np.random.default_rng(0)
    found = mc.portfolio.risk(
        independent(rng.uniform(0.001, 0.05, 300)), 1, rng.integers(50, size=300), method="exact"
    )
    total = found.contributions(0.999)["value"].sum()
    assert total == pytest.approx(found.expected_shortfall(0.999).value, rel=1e-11)


def test_exchangeable_names_contribute_equally():
    found = mc.portfolio.risk(alike(100), 5, 2.5)
    assert found.method == "exact"
    shares = found.contributions(0.99)["value"]
    assert shares.tolist() == pytest.approx([found.expected_shortfall(0.99).value / 100] * 100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposure": [1, -2]}, "exposure of 'B' is -2"),
        ({"exposure": [1, np.nan]}, "exposure of 'B' is nan"),
        ({"lgd": [45, 0.4]}, "lgd of 'A' is 45"),
        ({"lgd": ["0.4", 0.4]}, "lgd of 'A' must be"),
        ({"lgd_sd": [0.1, 0.5]}, "lgd_sd of 'B' is 0.5"),
    ],
)
def test_a_bad_book_names_its_row(looping, change, message):
    book = pd.DataFrame({"exposure": 1.0, "lgd": 0.4} | change, ["A", "B"])
    with pytest.raises(mc.InputError, match=message):
        mc.portfolio.risk(looping, 1, book)


def test_options_are_checked_though_the_exact_method_has_no_use_for_them(looping):
    with pytest.raises(mc.InputError, match="seed"):
        mc.portfolio.risk(looping, 1, 1, seed="one")
    with pytest.raises(mc.TooLargeError, match="fewer paths"):
        mc.portfolio.risk(looping, 1, 1, paths=10**400)
