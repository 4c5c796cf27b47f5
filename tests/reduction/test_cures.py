"""Every cure that a reduction offers gives the right answer when it is followed."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats

import markovcredit as mc
from tests.support.cures import Cure, untested

MODULES = (
    "reduction/batching.py",
    "reduction/finite_state_projection.py",
    "reduction/likely_states.py",
    "reduction/lumping.py",
    "reduction/pairwise.py",
    "reduction/pruning.py",
    "reduction/splitting.py",
    "reduction/stopping.py",
    "reduction/sums/*.py",
)

RATES = np.linspace(0.01, 0.03, 40)
NAMES = list(range(len(RATES)))
FIRMS = [mc.Firm(name, rate) for name, rate in zip(NAMES, RATES)]
INDEPENDENT = mc.Model(FIRMS)
# Contagion starts at the first default, so the time of that is exponential.
NETWORK = mc.Model([*FIRMS, mc.Contagion(NAMES, NAMES, add=0.001)])
# Every set of these firms has a loss of its own.
LOSSES = np.random.default_rng(0).uniform(1, 2, len(RATES))


def no_default(t):
    return np.exp(-t * RATES.sum())


def mean_loss(losses):
    return losses @ -np.expm1(-RATES)


def is_covered(estimate, expected):
    return abs(estimate.value - expected) <= 4 * estimate.standard_error + 1e-12


def count_in_few_states(t, tolerance):
    """The number of defaults, where only some 2,500 states may be kept."""
    with patch("markovcredit.reduction.finite_state_projection._MAX_TRANSITIONS", 100_000):
        return mc.default_count(NETWORK, t, tolerance=tolerance)


def is_within_tolerance(t, tolerance):
    counts = count_in_few_states(t, tolerance)
    return counts[0] == pytest.approx(no_default(t)) and counts.sum() >= 1 - tolerance


def simulates_no_default(model, t):
    paths = 2000
    events = mc.simulate(model, t, paths, seed=0).events
    return stats.binomtest(paths - events["path"].nunique(), paths, no_default(t)).pvalue > 1e-4


def has_risk_of_first_default():
    risk = mc.portfolio.risk(NETWORK, 1, {0: 1.0}, paths=2000, seed=0)
    # The contagion adds about 0.0004 to the firm's own probability.
    return abs(risk.expected_loss.value - 0.0104) <= 4 * risk.expected_loss.standard_error + 1e-4


def too_many_states_at_once():
    return count_in_few_states(1, 1e-9)


def too_many_states_on_growing():
    """A rate that may fall leaves no guess at the number of states, so they are grown first."""
    model = mc.Model([*NETWORK.parts, mc.Contagion(0, 1, multiply=0.5)])
    with patch("markovcredit.reduction.finite_state_projection._MAX_TRANSITIONS", 100_000):
        return mc.default_count(model, 1, tolerance=1e-9)


def followers(count):
    """Firms that all differ, and follow one leader."""
    firms = [mc.Firm(name, 0.01 + name / 1e5) for name in range(count)]
    return mc.Model([*firms, mc.Contagion(0, list(range(1, count)), add=0.1)])


def has_leaders_correlation():
    pair = mc.Model.from_matrix([[0.01, 0.0], [0.1, 0.01001]])
    expected = mc.default_correlation(pair, 1).iloc[0, 1]
    return mc.default_correlation(followers(14), 1).iloc[0, 1] == pytest.approx(expected)


def too_many_outcomes():
    return mc.loss_distribution(INDEPENDENT, 1, LOSSES)


def has_rounded_mean_loss():
    losses = mc.loss_distribution(INDEPENDENT, 1, LOSSES, unit=0.01)
    return losses @ losses.index == pytest.approx(mean_loss(LOSSES.round(2)))


def has_mean_loss_by_risk():
    risk = mc.portfolio.risk(INDEPENDENT, 1, LOSSES, seed=0)
    return is_covered(risk.expected_loss, mean_loss(LOSSES))


def whole_tranche(recoveries):
    return mc.price(mc.Tranche(0, 1, 1, recoveries), INDEPENDENT, 0.0)


def prices_rounded_recoveries():
    recoveries = (LOSSES - 1).round(1)
    expected = mean_loss(1 - recoveries) / len(RATES)
    return whole_tranche(recoveries).protection_leg == pytest.approx(expected)


CURES = {
    "raise the tolerance": Cure(
        too_many_states_at_once, "raise it", lambda: is_within_tolerance(1, 0.2)
    ),
    "shorten the horizon": Cure(
        too_many_states_on_growing, "shorten the horizon", lambda: is_within_tolerance(0.001, 1e-9)
    ),
    "risk for a tolerance": Cure(
        too_many_states_at_once, r"portfolio\.risk", has_risk_of_first_default
    ),
    "simulate for a tolerance": Cure(
        too_many_states_at_once, "simulate", lambda: simulates_no_default(NETWORK, 1)
    ),
    "fewer pairs": Cure(
        lambda: mc.default_correlation(followers(2000), 1),
        "ask about fewer, or use Monte Carlo",
        has_leaders_correlation,
    ),
    "round the losses": Cure(too_many_outcomes, "unit=", has_rounded_mean_loss),
    "round the recoveries": Cure(
        lambda: whole_tranche(LOSSES - 1), "a swap's recoveries", prices_rounded_recoveries
    ),
    "risk for many outcomes": Cure(too_many_outcomes, r"portfolio\.risk", has_mean_loss_by_risk),
    "simulate for many outcomes": Cure(
        too_many_outcomes, "simulate", lambda: simulates_no_default(INDEPENDENT, 1)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


@pytest.mark.slow
def test_every_cure_has_a_row():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
