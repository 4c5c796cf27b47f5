"""Every cure that `risk` or `systemic_impact` offers gives the right answer when it is followed."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import markovcredit as mc
from markovcredit.portfolio import measures, risk, systemic_impact
from tests.support.cures import Cure, in_economy, in_little_memory, pds_in_economy, untested

MODULES = ("portfolio/*.py", "portfolio/fourier/*.py", "reduction/plan.py")

RATES = np.linspace(0.01, 0.03, 30)
THREE = in_economy(RATES[:3])
THIRTY = in_economy(RATES)
BOOK = pd.DataFrame({"exposure": 2.0, "lgd": 0.5, "lgd_sd": 0.2}, index=range(3))
# An intensity that is a function of time, and adds up to 0.1 in the first year.
RISING = in_economy(RATES[:3], mc.Firm("A", lambda t: 0.2 * t))
# Every firm acts on every other, too weakly to matter.
NAMES = list(range(30))
NETWORK = mc.Model([*map(mc.Firm, NAMES, RATES), mc.Contagion(NAMES, NAMES, add=1e-9)])
MANY = mc.Model([mc.Firm(name, 0.01) for name in range(2001)])

LOSS_OF_THREE = pds_in_economy(RATES[:3]).sum()
LOSS_OF_THIRTY = pds_in_economy(RATES).sum()


def has_mean(model, expected, *methods, losses=1.0):
    """Whether each method finds the expected loss in a year."""
    found = [risk(model, 1, losses, method=x, paths=1024).expected_loss for x in methods]
    return all(abs(value - expected) <= 4 * error + 1e-6 for value, error in found)


def far_tail(paths):
    return risk(THREE, 1, 1.0, method="simulation", paths=paths).value_at_risk(0.9999)


def has_tail_with_the_paths_advised():
    warning = CURES["too few paths for a level"].error()
    paths = int(re.search(r"paths=(\d+)", str(warning))[1])
    return far_tail(paths).value == risk(THREE, 1, 1.0, method="exact").value_at_risk(0.9999).value


def impact_of_leader(**options):
    """B defaults soon after A does, and otherwise never."""
    model = mc.Model([mc.Firm("A", 0.0), mc.Firm("B", 0.0), mc.Contagion("A", "B", add=50)])
    return np.ravel(systemic_impact(model, 1, {"A": 0.0, "B": 1.0}, **options).loc["A"])[0]


def impact_in_economy(**options):
    model = in_economy(RATES[:3], mc.Contagion(0, 1, add=0.5))
    return systemic_impact(model, 1, 1.0, **options)[0]


def has_no_impact(model, **options):
    impacts = systemic_impact(model, 1, 1.0, **options)
    return np.abs(impacts["value"]).max() < 1e-6


def imprecise_tail():
    """Only the automatic method sets a limit to the error, and it goes on to simulate."""
    engines = {"conditional": partial(measures.plan_conditional, most_error=-1.0)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measures, "_ENGINES", engines)
        return risk(THREE, 1, 1.0, method="conditional")


def too_many_names_to_plan():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("markovcredit.reduction.planner._SECONDS_A_NAME", 1e4)
        return risk(MANY, 1, 1.0, method="exact")


OTHER_METHODS = "use method='conditional' or method='simulation'"
CURES = {
    "a misspelt method": Cure(
        lambda: risk(THREE, 1, 1.0, method="exakt"),
        "did you mean 'exact'",
        lambda: has_mean(THREE, LOSS_OF_THREE, "exact"),
    ),
    "a random LGD, by other methods": Cure(
        lambda: risk(THREE, 1, BOOK, method="exact"),
        OTHER_METHODS,
        lambda: has_mean(THREE, LOSS_OF_THREE, "conditional", "simulation", losses=BOOK),
    ),
    "a random LGD, dropped": Cure(
        lambda: risk(THREE, 1, BOOK, method="exact"),
        "drop that column",
        lambda: has_mean(THREE, LOSS_OF_THREE, "exact", losses=BOOK.drop(columns="lgd_sd")),
    ),
    "too many states": Cure(
        in_little_memory(lambda: risk(THIRTY, 1, 1.0, method="exact")),
        f"^{OTHER_METHODS}, or leave the method out$",
        lambda: has_mean(THIRTY, LOSS_OF_THIRTY, "conditional", "simulation", "auto"),
    ),
    "too many names to plan": Cure(
        too_many_names_to_plan,
        f"^{OTHER_METHODS}",
        lambda: has_mean(MANY, -2001 * np.expm1(-0.01), "conditional"),
    ),
    "every firm a driver": Cure(
        lambda: risk(NETWORK, 1, 1.0, method="conditional"),
        "use method='simulation'",
        lambda: has_mean(NETWORK, -np.expm1(-RATES).sum(), "simulation"),
    ),
    "a function of time": Cure(
        lambda: risk(RISING, 1, 1.0, method="conditional"),
        "use Steps, or use method='simulation'",
        lambda: has_mean(RISING, LOSS_OF_THREE - np.expm1(-0.1), "simulation"),
    ),
    "an imprecise tail": Cure(
        imprecise_tail,
        "use method='simulation'",
        lambda: has_mean(THREE, LOSS_OF_THREE, "simulation"),
    ),
    "too many paths": Cure(
        in_little_memory(lambda: risk(THREE, 1, 1.0, method="conditional", paths=5_000_000)),
        "use fewer paths, or method='simulation'",
        in_little_memory(lambda: has_mean(THREE, LOSS_OF_THREE, "conditional", "simulation")),
    ),
    "too few paths for a level": Cure(
        lambda: far_tail(100), r"use paths=\d+$", has_tail_with_the_paths_advised
    ),
    "an impact by a misspelt method": Cure(
        lambda: impact_of_leader(method="exakt"),
        "did you mean 'exact'",
        lambda: impact_of_leader(method="exact") == approx(1),
    ),
    "an exact impact with paths": Cure(
        lambda: impact_of_leader(paths=256),
        "pass method='simulation', or leave it out",
        lambda: (
            [impact_of_leader(paths=256, method="simulation"), impact_of_leader()] == approx([1, 1])
        ),
    ),
    "an impact on too many states": Cure(
        in_little_memory(lambda: systemic_impact(NETWORK, 1, 1.0)),
        "^pass method='simulation'$",
        lambda: has_no_impact(NETWORK, method="simulation", paths=256),
    ),
    "an impact on too many paths": Cure(
        in_little_memory(lambda: impact_in_economy(method="conditional", paths=5_000_000)),
        "^use fewer paths$",
        lambda: (
            impact_in_economy(method="conditional", paths=256)
            == approx(impact_in_economy(), rel=0.01)
        ),
    ),
    "an impact where every firm is a driver": Cure(
        lambda: systemic_impact(NETWORK, 1, 1.0, method="conditional"),
        "^pass method='simulation'$",
        lambda: has_no_impact(NETWORK, method="simulation", paths=256),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []


def test_risk_takes_losses_on_no_common_unit():
    losses = np.sqrt(RATES)
    assert has_mean(THIRTY, losses @ pds_in_economy(RATES), "conditional", losses=losses)


def test_thirty_firms_that_act_on_nobody_have_no_impact_by_the_conditional_method():
    assert systemic_impact(THIRTY, 1, 1.0, method="conditional").tolist() == [0.0] * 30
