"""Every cure that a question or its plan offers gives the right answer when it is followed."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import markovcredit as mc
from tests.support.cures import Cure, in_economy, in_little_memory, pds_in_economy, untested

ANALYSIS = "aggregate correlation joint_defaults losses mean_default_time single_name sums"
REDUCTION = "conditioning given_paths mixing planner terms"
MODULES = (
    *(f"analysis/{name}.py" for name in ANALYSIS.split()),
    *(f"reduction/{name}.py" for name in REDUCTION.split()),
    "independence/*.py",
)

RATE = 0.1
PD = -np.expm1(-RATE)
ONE = mc.Model([mc.Firm("A", RATE)])
BOOK = pd.DataFrame({"exposure": 10.0, "lgd": 0.5, "lgd_sd": 0.2}, index=["A"])
SHOCKED = mc.Model([mc.Firm("A", RATE), mc.Firm("B", RATE), mc.Shock(["A", "B"], RATE)])

RATES = np.linspace(0.01, 0.03, 30)
THREE = in_economy(RATES[:3])
THIRTY = in_economy(RATES)
# Contagion starts at the first default, so the time of that is exponential.
NETWORK_RATES = np.linspace(0.01, 0.03, 14)
NAMES = list(range(len(NETWORK_RATES)))
NETWORK = mc.Model([*map(mc.Firm, NAMES, NETWORK_RATES), mc.Contagion(NAMES, NAMES, add=0.001)])
NO_DEFAULT = np.exp(-NETWORK_RATES.sum())

conditional_count = partial(mc.default_count, t=1, method="conditional")


def mean(distribution):
    return distribution @ distribution.index


def has_mean_count(model, expected, **options):
    return mean(mc.default_count(model, 1, **options)) == approx(expected, rel=0.01)


def is_simulated(model, name, expected):
    """Whether a firm defaults within a year on about that share of the paths."""
    paths = 4000
    defaults = np.count_nonzero(mc.simulate(model, 1, paths, seed=0).default_times[name] <= 1)
    return stats.binomtest(defaults, paths, expected).pvalue > 1e-4


def with_limit(limit, value, call):
    """The same call, where a limit of the library is low enough for a small model to pass it."""

    def limited():
        with patch(f"markovcredit.{limit}", value):
            return call()

    return limited


def beyond_conditioning(mistake, model, name, pd_of_name):
    """The two ways out that are offered wherever the conditional method does not apply."""

    def is_solved():
        return mc.default_probability(model, name, 1, method="auto") == approx(pd_of_name, rel=1e-6)

    return Cure(
        mistake,
        r"method='auto' if the model is small, or Monte Carlo \(simulate\)",
        lambda: is_solved() and is_simulated(model, name, pd_of_name),
    )


def in_three(mistake):
    return beyond_conditioning(mistake, THREE, 0, pds_in_economy(RATES[:1])[0])


def with_bystander(intensity):
    """Beside the economy, a firm that it does not touch."""
    return in_economy(RATES[:3], mc.Firm("A", intensity))


def rising(t):
    """Its integral over the first year is `RATE`."""
    return 2 * RATE * t


def has_bystanders_mean_count(intensity):
    expected = pds_in_economy(RATES[:3]).sum() + PD
    return has_mean_count(with_bystander(intensity), expected, method="conditional", paths=256)


def fading(t):
    return 0.5 / (1 + t)


def mean_time(intensity):
    return mc.expected_default_time(mc.Model([mc.Firm("A", intensity)]), "A")


def loss_quantile(tolerance):
    return mc.loss_distribution(NETWORK, 1, 1.0, tolerance=tolerance).value_at_risk(0.99)


def many_defaults(paths):
    return mc.kth_default_probability(
        in_economy(RATES / 10), 30, 18, method="conditional", paths=paths
    )


def has_small_error(paths):
    found = many_defaults(paths)
    return 0 < found.standard_error < 0.01 * found


def has_correlation(model, **options):
    """Given a shock at the firms' own rate, both survive with probability exp(-3 RATE)."""
    alive = np.exp(-2 * RATE)
    expected = (np.exp(-3 * RATE) - alive**2) / (alive * (1 - alive))
    return mc.default_correlation(model, 1, **options).loc["A", "B"] == approx(expected, rel=0.02)


SHOCKED_IN_ECONOMY = in_economy(RATES, *SHOCKED.parts)
MANY = mc.Model([mc.Firm(name, RATE) for name in range(2001)])
STATIC = mc.Model(mc.cycle.gaussian_factor([mc.Firm(name, RATE) for name in range(14)], 0.2, 1))


def has_mean_count_by_risk(model, count):
    risk = mc.portfolio.risk(model, 1, 1.0, paths=256)
    return risk.expected_loss.value == approx(count * PD, rel=0.01)


def hopeless(constant, model):
    """A count, where a step is taken to be so slow that a small model is too large."""
    return with_limit(constant, 1e4, lambda: mc.default_count(model, 1))


CURES = {
    "a unit of zero": Cure(
        lambda: mc.loss_distribution(ONE, 1, 10.0, unit=0),
        "positive step",
        lambda: mean(mc.loss_distribution(ONE, 1, 10.0, unit=5)) == approx(10 * PD),
    ),
    "a random LGD, by risk": Cure(
        lambda: mc.loss_distribution(ONE, 1, BOOK),
        r"portfolio\.risk",
        lambda: mc.portfolio.risk(ONE, 1, BOOK).expected_loss.value == approx(5 * PD),
    ),
    "a random LGD, dropped": Cure(
        lambda: mc.loss_distribution(ONE, 1, BOOK),
        "drop that column",
        lambda: mean(mc.loss_distribution(ONE, 1, BOOK.drop(columns="lgd_sd"))) == approx(5 * PD),
    ),
    "too many correlations": Cure(
        in_little_memory(lambda: mc.default_correlation(MANY, 1), 10**6),
        "a model of fewer",
        in_little_memory(lambda: has_correlation(SHOCKED), 10**6),
    ),
    "no density under a shock": Cure(
        lambda: mc.joint_density(SHOCKED, {"A": 1, "B": 1}),
        "joint_survival",
        lambda: mc.joint_survival(SHOCKED, {"A": 1, "B": 1}) == approx(np.exp(-3 * RATE)),
    ),
    "a tolerance that hides the tail": Cure(
        lambda: loss_quantile(0.1),
        "a tolerance of 1e-05 or less",
        lambda: loss_quantile(1e-5) == loss_quantile(None),
    ),
    "a mean that may be infinite": Cure(
        with_limit("analysis.mean_default_time._LAST_YEARS", 10, lambda: mean_time(fading)),
        "a constant in Steps",
        # It survives to t < 1 with probability 1 / sqrt(1 + t).
        lambda: (
            mean_time(mc.Steps([1], [fading, RATE])) == approx(2 * (2**0.5 - 1) + 0.5**0.5 / RATE)
        ),
    ),
    "a mean on too many states": Cure(
        in_little_memory(lambda: mc.expected_default_time(NETWORK, 0), 10**6),
        "fewer firms",
        in_little_memory(lambda: mc.expected_default_time(ONE, "A") == approx(1 / RATE), 10**6),
    ),
    "a misspelt rating": Cure(
        lambda: mc.survival(mc.Chain({("BB", "D"): RATE}), "bb", 1),
        "did you mean 'BB'",
        lambda: mc.survival(mc.Chain({("BB", "D"): RATE}), "BB", 1) == approx(1 - PD),
    ),
    "no default state": Cure(
        lambda: mc.survival(mc.Chain({("a", "b"): RATE}, default=False), "a", 1),
        "default=",
        lambda: mc.survival(mc.Chain({("a", "b"): RATE}, default="b"), "a", 1) == approx(1 - PD),
    ),
    "a tolerance of one": Cure(
        lambda: mc.default_count(NETWORK, 1, tolerance=1),
        "such as 1e-6",
        lambda: mc.default_count(NETWORK, 1, tolerance=1e-6)[0] == approx(NO_DEFAULT),
    ),
    "a tolerance with paths": Cure(
        lambda: conditional_count(THREE, tolerance=1e-6),
        "leave tolerance= out",
        lambda: has_mean_count(THREE, pds_in_economy(RATES[:3]).sum(), method="conditional"),
    ),
    "a misspelt method": Cure(
        lambda: mc.default_count(THREE, 1, method="conditonal"),
        "did you mean 'conditional'",
        lambda: has_mean_count(THREE, pds_in_economy(RATES[:3]).sum(), method="conditional"),
    ),
    "paths for an exact method": Cure(
        lambda: mc.default_count(THREE, 1, paths=256),
        "pass method='conditional', or leave paths= out",
        lambda: all(
            has_mean_count(THREE, pds_in_economy(RATES[:3]).sum(), **options)
            for options in ({"method": "conditional", "paths": 256}, {})
        ),
    ),
    "thirty firms in an economy": Cure(
        in_little_memory(lambda: mc.default_count(THIRTY, 1)),
        "^use method='conditional'",
        lambda: has_mean_count(THIRTY, pds_in_economy(RATES).sum(), method="conditional"),
    ),
    "every firm a driver": Cure(
        lambda: conditional_count(NETWORK),
        "method='auto'",
        lambda: mc.default_count(NETWORK, 1, method="auto")[0] == approx(NO_DEFAULT),
    ),
    "too many shocks": beyond_conditioning(
        with_limit(
            "independence.drivers.MAX_SHOCKS", 0, lambda: conditional_count(SHOCKED_IN_ECONOMY)
        ),
        SHOCKED_IN_ECONOMY,
        "A",
        -np.expm1(-2 * RATE),
    ),
    "too many starting states": in_three(
        with_limit("independence.cases.MAX_STARTS", 0, lambda: conditional_count(THREE))
    ),
    "too many jumps": in_three(
        with_limit("independence.sampling.MAX_JUMPS", 1, lambda: conditional_count(THREE))
    ),
    "too many rates": in_three(
        with_limit("independence.batches._BYTES_A_RATE", 10**15, lambda: conditional_count(THREE))
    ),
    "a function of time, as Steps": Cure(
        lambda: conditional_count(with_bystander(rising)),
        "use Steps",
        lambda: has_bystanders_mean_count(mc.Steps([0.5], [rising(0.25), rising(0.75)])),
    ),
    "a function of time, by other methods": beyond_conditioning(
        lambda: conditional_count(with_bystander(rising)), with_bystander(rising), "A", PD
    ),
    "a rare event on few paths": Cure(
        lambda: many_defaults(256), "use more paths", lambda: has_small_error(8192)
    ),
    "a count on too many paths": Cure(
        in_little_memory(lambda: conditional_count(THREE, paths=5_000_000)),
        "^use fewer paths",
        in_little_memory(lambda: has_bystanders_mean_count(RATE)),
    ),
    "pairs on too many paths": Cure(
        in_little_memory(
            lambda: mc.default_correlation(
                SHOCKED_IN_ECONOMY, 1, method="conditional", paths=5_000_000
            )
        ),
        "use fewer paths, or ask about a model of fewer names",
        in_little_memory(
            lambda: has_correlation(SHOCKED_IN_ECONOMY, method="conditional", paths=1024)
        ),
    ),
    "a probability on too many paths": Cure(
        in_little_memory(lambda: mc.survival(THREE, 0, 1, method="conditional", paths=5_000_000)),
        "^use fewer paths",
        lambda: (
            1 - mc.survival(THREE, 0, 1, method="conditional", paths=256)
            == approx(pds_in_economy(RATES[:1])[0], rel=0.01)
        ),
    ),
    "too many names to plan": Cure(
        hopeless("reduction.planner._SECONDS_A_NAME", MANY),
        "lump exchangeable names in a Pool",
        lambda: has_mean_count(mc.Model([mc.Pool("P", 2001, RATE)]), 2001 * PD),
    ),
    "too many groups": Cure(
        hopeless("reduction.terms._SECONDS_A_NAME", mc.Model(map(mc.Firm, range(30), RATES))),
        r"use portfolio\.risk$",
        lambda: has_mean_count_by_risk(MANY, 2001),
    ),
    "too many static cases": Cure(
        with_limit(
            "reduction.mixing._MANY_NAMES",
            0,
            hopeless("reduction.mixing._SECONDS_TO_CONDITION", STATIC),
        ),
        r"use portfolio\.risk$",
        lambda: has_mean_count_by_risk(STATIC, 14),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


@pytest.mark.slow
def test_every_cure_has_a_row():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
