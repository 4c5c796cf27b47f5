"""Each cure that the simulators offer, followed to the right answer."""

import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import markovcredit as mc
from markovcredit._lib import limits
from markovcredit.simulation import chebyshev
from tests.support.cures import Cure, untested

MODULES = ("simulation/**/*.py", "portfolio/monte_carlo/*.py")

FIRM = mc.Model([mc.Firm("A", 0.1)])
PD = -math.expm1(-0.1)


def pd_is(expected, model, **options):
    found = mc.simulate(model, 1, 4000, seed=0, **options).default_probability()
    value, error = found.loc["A"]
    return abs(value - expected) < 4 * error


def run(model, paths=100, **options):
    return mc.simulate(model, 1, paths, seed=0, **options)


def firm(rate):
    return mc.Model([mc.Firm("A", rate)])


def too_rough():
    with mock.patch.object(chebyshev, "_MOST_PIECES", 20):
        run(firm(lambda t: 0.2 * (math.floor(20 * t) % 2)))


def with_a_dip(add):
    """A's rate is below 0.05 only for a while, and B is in default."""
    dipping = mc.Firm("A", lambda t: 0.01 if 0.51 < t < 0.55 else 1.0)
    parts = [dipping, mc.Firm("B", 0.1), mc.Contagion("B", "A", add=add)]
    return mc.Model(parts).starting_at({"B": "D"})


def restless(rate):
    economy = mc.Factor("E", mc.Chain({(0, 1): rate, (1, 0): rate}), 0)
    return mc.Model([economy, mc.Firm("A", 0.1)])


def with_limit(name, value, call):
    with mock.patch.object(limits, name, value):
        return call()


def in_a_megabyte(call):
    return with_limit("memory_limit", lambda: 2**20, call)


def risk_is_right(paths, **options):
    found = mc.portfolio.risk(FIRM, 1, 1.0, method="simulation", paths=paths, **options)
    value, error = found.expected_loss
    return abs(value - PD) < 4 * error


def on_an_executor(check):
    with ThreadPoolExecutor(1) as executor:
        return with_limit("MAX_SECONDS", 1e-6, lambda: check(executor))


def estimate_is_right():
    paths = run(firm(1e-3), 100_000)
    value, error = paths.estimate(7.0 * (paths.default_times["A"] <= 1))
    return abs(value + 7 * math.expm1(-1e-3)) < 4 * error


SHOCKED = mc.Model([mc.Firm("A", 0.04), mc.Shock(["A"], 0.06)])
NAMES = ["A", *range(99)]
SECTOR = mc.Model([*(mc.Firm(x, 0.1) for x in NAMES), mc.Contagion(NAMES, NAMES, add=1e-9)])

CURES = {
    "unknown method": Cure(
        lambda: run(FIRM, method="jump"), "'jumps'", lambda: pd_is(PD, FIRM, method="jumps")
    ),
    "total hazard with a shock": Cure(
        lambda: run(SHOCKED, method="total_hazard"), "method='auto'", lambda: pd_is(PD, SHOCKED)
    ),
    "too many pairs for a named method": Cure(
        lambda: in_a_megabyte(lambda: run(SECTOR, method="total_hazard")),
        "method='auto'",
        lambda: in_a_megabyte(lambda: pd_is(PD, SECTOR)),
    ),
    "too many pairs for systemic impact, which has no such method": Cure(
        lambda: in_a_megabyte(
            lambda: mc.portfolio.systemic_impact(SECTOR, 1, 1, method="simulation", paths=2)
        ),
        "^use fewer firms",
        lambda: in_a_megabyte(
            lambda: mc.portfolio.systemic_impact(FIRM, 1, 1, method="simulation").value["A"] == 0
        ),
    ),
    "a rough rate": Cure(
        too_rough,
        "use Steps",
        lambda: pd_is(PD, firm(mc.Steps(np.arange(1, 20) / 20, [0.0, 0.2] * 10))),
    ),
    "a rate with no integral": Cure(
        lambda: run(firm(lambda t: 0.1 / t)),
        "cap it",
        lambda: pd_is(1 - math.exp(-0.1) * 0.1**0.1, firm(lambda t: 0.1 / max(t, 0.1))),
    ),
    "a rate that is negative for a while": Cure(
        lambda: run(with_a_dip(-0.05), 2000),
        "a smaller negative add",
        lambda: pd_is(-math.expm1(-0.9504), with_a_dip(-0.01)),
    ),
    "a chain that never rests": Cure(
        lambda: run(restless(1e9)), "lower the fastest rates", lambda: pd_is(PD, restless(10))
    ),
    "too many paths": Cure(lambda: run(FIRM, 10**13), "fewer paths", lambda: pd_is(PD, FIRM)),
    "too long a run": Cure(
        lambda: with_limit("MAX_SECONDS", 1e-6, lambda: run(FIRM, 4000)),
        "an executor",
        lambda: on_an_executor(lambda executor: pd_is(PD, FIRM, executor=executor)),
    ),
    "too many paths for risk, which an executor would not help": Cure(
        lambda: in_a_megabyte(lambda: risk_is_right(50_000)),
        "^use fewer paths$",
        lambda: in_a_megabyte(lambda: risk_is_right(2000)),
    ),
    "paths that all agree": Cure(
        lambda: run(firm(1e-3), 10).estimate(np.zeros(10)), "more paths", estimate_is_right
    ),
}


@pytest.mark.parametrize("mistake", CURES)
def test_the_cure_works(mistake):
    CURES[mistake].check()


def test_every_cure_has_a_row():
    errors = [cure.error() for cure in CURES.values()]
    assert untested(errors, *MODULES) == []
