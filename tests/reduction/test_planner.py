"""A job is judged once and whole, before any solve, so that `explain` and the call agree."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovcredit as mc
from tests.reduction.test_reductions import independent

CONTAGIOUS = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.01, (20, 20)))


@pytest.fixture
def unsolved(monkeypatch):
    """Fail if any series is summed."""
    monkeypatch.setattr("markovcredit.solvers.forward._by_series", lambda *_: pytest.fail("solved"))


def with_link(rate, model=CONTAGIOUS):
    return mc.Model([*model.parts, mc.Contagion("F1", "F2", add=rate)])


def assert_too_large(cause, question, *arguments):
    with pytest.raises(mc.TooLargeError, match=cause) as raised:
        question(*arguments)
    assert mc.explain(question, *arguments).refusal == str(raised.value)


@pytest.mark.parametrize(
    ("rate", "t"),
    [
        (2e4, 100),
        (mc.Steps(range(1, 100), [2e4 + i for i in range(100)]), 100),
        (mc.Steps([4], [100.0, 1e7]), 5),
    ],
)
def test_the_time_of_every_step_counts(rate, t, unsolved):
    model = with_link(rate)
    assert_too_large("hours|terms", mc.distribution, model, t)
    assert_too_large("hours|terms", mc.price, mc.Tranche(0, 0.1, t, frequency=1), model, 0.03)
    assert_too_large("hours|terms", mc.conditional.observe, model, t, None, ["F3"])
    assert_too_large("hours|terms", mc.conditional.default_probability, model, "F3", t)


def test_a_fast_step_that_is_short_costs_little(unsolved):
    model = with_link(mc.Steps([2.4999, 2.5001], [0.1, 1e6, 0.1]))
    found = mc.explain(mc.distribution, model, 5)
    assert found.refusal is None
    assert found.seconds < 60


def test_the_time_of_every_group_counts(unsolved):
    def groups(count):
        sectors = [[f"{k}:{i}" for i in range(20)] for k in range(count)]
        parts = [mc.Firm(x, 0.01 + i / 1e3) for names in sectors for i, x in enumerate(names)]
        parts += [mc.Contagion(names, names, add=0.01) for names in sectors]
        return mc.Model(parts + [mc.Contagion(*names[:2], add=4e4) for names in sectors])

    assert mc.explain(mc.default_count, groups(1), 5).refusal is None
    assert_too_large("hours", mc.default_count, groups(5), 5)


def test_a_stiff_state_short_of_the_stop_counts_and_one_beyond_does_not():
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.01, (60, 60)))
    assert_too_large("terms", mc.kth_default_probability, with_link(1e8, model), 4, 5)
    first = mc.kth_default_probability(model, 1, 5)
    assert mc.kth_default_probability(with_link(1e8, model), 1, 5) == pytest.approx(first)


@pytest.mark.slow
@pytest.mark.parametrize("names", [60, 1000])
def test_too_many_distinct_losses_raise_before_any_solve(names, unsolved):
    losses = np.random.default_rng(0).lognormal(13, 1, names)
    for amounts in (losses, losses.round(2)):
        assert_too_large("round the", mc.loss_distribution, independent([0.02] * names), 1, amounts)


@pytest.mark.parametrize(
    "losses",
    [
        np.arange(1, 61),
        np.pi * np.arange(1, 61),
        [*range(1, 60), np.e],
        1e6 + np.arange(60),
        [1e6 * (1 + i % 3) + i for i in range(60)],
        [2**0.5 * (1 + i % 5) + 3**0.5 * (i % 7) for i in range(60)],
    ],
)
def test_losses_on_a_lattice_stay_affordable(losses):
    found = mc.loss_distribution(independent([0.02] * 60), 1, losses)
    assert found.index @ found == pytest.approx(-np.expm1(-0.02) * np.sum(losses), rel=1e-9)


@given(st.lists(st.integers(-40, 40), min_size=14, max_size=20))
def test_the_outcomes_of_a_sum_are_never_undercounted(losses):
    outcomes = {0}
    for loss in losses:
        outcomes |= {x + loss for x in outcomes}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("markovcredit._lib.limits.memory_limit", lambda: 0)
        model = independent([0.02] * len(losses))
        refusal = mc.explain(mc.loss_distribution, model, 1, np.array(losses) / 10).refusal
    assert len(outcomes) <= int(refusal.split()[3].replace(",", ""))


@pytest.mark.parametrize("t", [1, [1, 2]])
@pytest.mark.parametrize(
    "duplicate",
    [lambda x: x.copy(), copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))],
)
def test_risk_measures_and_bounds_survive_copying(t, duplicate):
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.001, (30, 30)))
    losses = mc.loss_distribution(model, t, 1, tolerance=1e-6)
    assert np.all(duplicate(losses).value_at_risk(0.99) == 1)
    for answer in (losses, mc.default_count(model, t, tolerance=1e-6)):
        assert 0 < duplicate(answer).error_bound == answer.error_bound
