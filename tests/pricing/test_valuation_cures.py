"""Every cure that `price` or a hedge offers gives the right figure when it is followed."""

from functools import partial
from math import exp
from unittest.mock import patch

import numpy as np
import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import cox
from markovcredit.pricing import calibrate, hedge_ratios, jump_to_default, sensitivities
from tests.support.cures import Cure, in_economy, in_little_memory, pds_in_economy, untested

MODULES = (
    "pricing/engines/baskets.py",
    "pricing/engines/case_means.py",
    "pricing/engines/conditional.py",
    "pricing/guaranty.py",
    "pricing/hedging/*.py",
    "pricing/term_structure.py",
    "pricing/valuation.py",
)

H = sympy.Symbol("h", positive=True)
RATE = 0.1
ALIVE = exp(-RATE)
BOND = mc.ZeroBond("A", 1)
RATINGS = mc.Chain({("A", "D"): RATE})
ONE = mc.Model([mc.Firm("A", RATE)])
SYMBOLIC = mc.Model([mc.Firm("A", H)])
PAIR = mc.Model([mc.Firm("A", RATE), mc.Firm("B", RATE)])
# With no volatility, a factor that starts at its mean stays there.
CONSTANT = cox.CIR(RATE, 0.5, RATE, 0)
INTENSITY = cox.Intensity({CONSTANT: 1})
# With no discount and no premium, it is worth its loss times the probability of any default.
FIRST = mc.KthToDefault(1, 1, 0.4, spread=0.0)

CONDITIONAL = {"method": "conditional", "paths": 256}
RATES = np.linspace(0.01, 0.03, 30)
THIRTY = in_economy(RATES)
PDS = pds_in_economy(RATES)
RECOVERIES = np.sqrt(10 * RATES)
RISING = in_economy(RATES, mc.Firm("A", lambda t: 2 * RATE * t))
LOAN = mc.Chain({("live", "Prepaid"): 0.5, ("live", "D"): RATE}, default="D")
PREPAYING = mc.Model(
    [mc.RatedFirm("A", LOAN, "live"), mc.Firm("B", RATE), mc.Shock(["A", "B"], 0.3)]
)
STATIC = mc.Model(mc.cycle.gaussian_factor(list(map(mc.Firm, range(30), RATES)), 0.0, 1))
# Both grades default at the same rate.
GRADES = mc.Chain({("A", "B"): 0.2, ("A", "D"): RATE, ("B", "D"): RATE})
RATED_POOL = mc.Model([mc.Pool("P", 2, GRADES, rating="A")])
ON_PATHS = "price takes the paths of mc.simulate, though calibration and hedging do not"


def whole(recoveries=0.4, spread=0.0):
    """With no discount, its protection is worth the mean loss."""
    return mc.Tranche(0, 1, 1, recoveries, frequency=1, spread=spread)


def is_worth(expected, instrument, model, **options):
    price = mc.price(instrument, model, 0.0, **options)
    return abs(price.value - expected) <= 4 * (price.standard_error or 0) + 1e-5 * expected


def is_worth_on_paths(expected, instrument, model):
    return is_worth(expected, instrument, mc.simulate(model, 1, 4000, seed=0))


def has_rounded_value():
    rounded = RECOVERIES.round(1)
    return is_worth(np.mean((1 - rounded) * PDS), whole(rounded), THIRTY, **CONDITIONAL)


def has_slope(instrument, model, key, expected, **options):
    return sensitivities(instrument, model, 0.0, **options)[key] == approx(expected, rel=1e-5)


def jumps_by(expected, instrument, model, name="A"):
    return jump_to_default(instrument, model, 0.0, name) == approx(expected)


def hedges_itself(model, **options):
    """A first-to-default swap on one name is a CDS on it."""
    swap = mc.KthToDefault(1, 1, 0.4, frequency=None, spread=0.6 * RATE)
    return hedge_ratios(swap, model, 0.0, **options)["hedge_ratio"]["A"] == approx(1, rel=0.01)


def singular_spreads():
    """Rounding keeps any small model's Jacobian from being exactly singular."""
    with patch("numpy.linalg.solve", side_effect=np.linalg.LinAlgError):
        return hedge_ratios(FIRST, PAIR, 0.0)


def slow_basket():
    with patch("markovcredit.pricing.engines.case_means._SECONDS_A_STATE", 1e4):
        return mc.price(mc.KthToDefault(1, 1, RECOVERIES, spread=0.0), STATIC, 0.0)


def first_of_independent(recoveries):
    """Each name is first in proportion to its intensity."""
    return np.sum((1 - recoveries) * RATES) / RATES.sum() * -np.expm1(-RATES.sum())


def calibrated_multiplier(**options):
    quote = whole(spread=mc.price(whole(), THIRTY, 0.0, **CONDITIONAL).par_spread)
    return calibrate(in_economy(RATES, multiply=H), [quote], 0.0, {H: 3.5}, **options)


TWO_RECOVERIES = mc.KthToDefault(1, 1, [0.3, 0.5], spread=0.0)
CURES = {
    "conditioning on paths already drawn": Cure(
        lambda: mc.price(whole(), mc.simulate(THIRTY, 1, 10, seed=0), 0.0, **CONDITIONAL),
        "the Model itself",
        lambda: is_worth(0.6 * PDS.mean(), whole(), THIRTY, **CONDITIONAL),
    ),
    "a basket on an intensity": Cure(
        lambda: mc.price(FIRST, INTENSITY, 0.0),
        r"cox\.discretize",
        lambda: is_worth(
            0.6 * (1 - ALIVE), FIRST, mc.Model(cox.discretize({"x": CONSTANT, "A": INTENSITY}))
        ),
    ),
    "a basket on a chain": Cure(
        lambda: mc.price(FIRST, RATINGS, 0.0),
        "RatedFirm",
        lambda: is_worth(0.6 * (1 - ALIVE), FIRST, mc.Model([mc.RatedFirm("X", RATINGS, "A")])),
    ),
    "no common unit, rounded": Cure(
        lambda: mc.price(whole(RECOVERIES), THIRTY, 0.0, **CONDITIONAL),
        "round the recoveries",
        has_rounded_value,
    ),
    "no common unit, on paths": Cure(
        lambda: sensitivities(whole(RECOVERIES), THIRTY, 0.0, **CONDITIONAL),
        ON_PATHS,
        lambda: is_worth_on_paths(np.mean((1 - RECOVERIES) * PDS), whole(RECOVERIES), THIRTY),
    ),
    "a function of time": Cure(
        lambda: mc.price(whole(), RISING, 0.0, **CONDITIONAL),
        f"^use Steps, or .*{ON_PATHS}",
        lambda: is_worth_on_paths(0.6 * np.mean([*PDS, 1 - ALIVE]), whole(), RISING),
    ),
    "two recoveries, an exit and a shock": Cure(
        lambda: mc.price(TWO_RECOVERIES, PREPAYING, 0.0, **CONDITIONAL),
        ON_PATHS,
        lambda: is_worth_on_paths(
            mc.price(TWO_RECOVERIES, PREPAYING, 0.0).value, TWO_RECOVERIES, PREPAYING
        ),
    ),
    "too many paths": Cure(
        in_little_memory(
            lambda: mc.price(whole(), THIRTY, 0.0, method="conditional", paths=5_000_000)
        ),
        "use fewer paths",
        in_little_memory(lambda: is_worth(0.6 * PDS.mean(), whole(), THIRTY, **CONDITIONAL)),
    ),
    "a slow basket, with one recovery": Cure(
        slow_basket, "use one recovery", lambda: is_worth(first_of_independent(0.4), FIRST, STATIC)
    ),
    "a slow basket, on paths": Cure(
        slow_basket,
        ON_PATHS,
        lambda: is_worth_on_paths(
            first_of_independent(RECOVERIES), mc.KthToDefault(1, 1, RECOVERIES, spread=0.0), STATIC
        ),
    ),
    "calibrating thirty firms in an economy": Cure(
        in_little_memory(calibrated_multiplier),
        "^use method='conditional'",
        lambda: list(calibrated_multiplier(**CONDITIONAL).parameters) == approx([4], rel=1e-3),
    ),
    "a misspelt figure": Cure(
        lambda: sensitivities(BOND, ONE, 0.0, of="valeu"),
        "did you mean 'value'",
        lambda: has_slope(BOND, ONE, "A", -ALIVE, of="value"),
    ),
    "a slope without values": Cure(
        lambda: sensitivities(mc.ZeroBond("A", 1, H), ONE, 0.0),
        "at=",
        lambda: has_slope(mc.ZeroBond("A", 1, H), ONE, "h", 1 - ALIVE, at={H: 0.4}),
    ),
    "a slope by an unknown symbol": Cure(
        lambda: sensitivities(BOND, SYMBOLIC, 0.0, {"H": RATE}),
        "did you mean 'h'",
        lambda: has_slope(BOND, SYMBOLIC, "h", -ALIVE, at={"h": RATE}),
    ),
    "a jump of another rating": Cure(
        lambda: jump_to_default(BOND, RATINGS, 0.0, "a"),
        "did you mean 'A'",
        lambda: jumps_by(-ALIVE, BOND, RATINGS),
    ),
    "a jump with a symbol": Cure(
        lambda: jump_to_default(mc.ZeroBond("A", 1, H), ONE, 0.0, "A"),
        "give every symbol a value",
        lambda: jumps_by(-0.6 * ALIVE, mc.ZeroBond("A", 1, 0.4), ONE),
    ),
    "a jump in a rated pool, from new counts": Cure(
        lambda: jump_to_default(whole(), RATED_POOL, 0.0, "P"),
        "starting_at",
        lambda: is_worth(0.3 * (1 - ALIVE), whole(), RATED_POOL.starting_at({"P": (1, 0, 1)})),
    ),
    "a jump in a rated pool, of a name listed apart": Cure(
        lambda: jump_to_default(whole(), RATED_POOL, 0.0, "P"),
        "RatedFirm",
        lambda: jumps_by(
            0.3 * ALIVE,
            whole(),
            mc.Model([mc.Pool("P", 1, GRADES, rating="A"), mc.RatedFirm("A", GRADES, "A")]),
        ),
    ),
    "hedging a bond": Cure(
        lambda: hedge_ratios(BOND, ONE, 0.0),
        "use sensitivities",
        lambda: has_slope(BOND, ONE, "A", -ALIVE),
    ),
    "hedging by a misspelt method": Cure(
        lambda: hedges_itself(ONE, method="Auto"),
        "did you mean 'auto'",
        lambda: hedges_itself(ONE, method="auto"),
    ),
    "hedging with a symbol": Cure(
        lambda: hedges_itself(ONE, recovery=H),
        "give every symbol a value",
        lambda: hedges_itself(ONE, recovery=0.4),
    ),
    "spreads that shift together": Cure(
        singular_spreads, "use sensitivities", lambda: has_slope(FIRST, PAIR, "A", 0.6 * ALIVE**2)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []


def test_a_basket_with_several_recoveries_is_hedged_by_the_conditional_method():
    basket = mc.KthToDefault(2, 1, [0.2, 0.4, 0.6], frequency=1, spread=0.001)
    ratios = partial(hedge_ratios, basket, in_economy(RATES[:3]), 0.03)
    exact = ratios()["hedge_ratio"].tolist()
    assert ratios(**CONDITIONAL)["hedge_ratio"].tolist() == approx(exact, rel=0.02)
