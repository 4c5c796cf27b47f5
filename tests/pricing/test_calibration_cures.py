"""Each cure that a calibration offers, followed to an intensity that is known."""

import math
from dataclasses import replace

import pandas as pd
import pytest
import sympy

import markovcredit as mc
from markovcredit import pricing
from tests.support.cures import Cure, untested

MODULES = ("pricing/calibration/*.py",)

pytestmark = pytest.mark.filterwarnings("error::markovcredit.errors.DataWarning")

# Every cured call finds this intensity. With continuous premiums, its spread is 0.6 times that.
TRUE, SPREAD = 0.02, 0.012
a, b = sympy.symbols("a b")
FIRM = mc.Model([mc.Firm("A", a)])
KNOWN = FIRM.subs({a: TRUE})
BARE = mc.CDS("A", 1, frequency=None)
QUOTE = replace(BARE, spread=SPREAD)
BOND, BOND_PRICE = mc.ZeroBond("A", 1), math.exp(-TRUE)
CHAIN = mc.Chain({("A", "D"): 1})

CONTRACT = mc.StandardCDS("A", "2025-05-15", "6M")
FLAT = mc.price(CONTRACT, KNOWN, 0)
TRADED = replace(CONTRACT, upfront=FLAT.par_upfront)
ECONOMY = mc.Factor("z", mc.Chain({("lo", "hi"): 1}, default=False), "lo")
BY_STATE = {"z": {"lo": 0, "hi": 0}}


def finds(call, *arguments, **options):
    """A check that the call's first parameter is the true intensity."""
    return lambda: call(*arguments, **options).parameters.iloc[0] == pytest.approx(TRUE)


def fit(quotes=(QUOTE,), model=FIRM, start=None, discount=0, **options):
    return pricing.calibrate(model, quotes, discount, start or {a: 0.01}, **options)


def base(quotes, model=KNOWN, **options):
    return pricing.calibrate_base_intensities(model, quotes, 0, frequency=None, **options)


def curve(quotes, **options):
    return pricing.calibrate_cds_curve("A", quotes, 0, **options)


def premia(quotes, chain=CHAIN, **options):
    return pricing.calibrate_risk_premia(chain, quotes, 0, frequency=None, **options)


def pool(*spreads):
    quotes = [mc.Index(1, frequency=None, spread=spread) for spread in spreads]
    return pricing.calibrate_pool("p", 2, quotes, 0)


def by_state(quotes):
    return pricing.calibrate_base_intensities(mc.Model([*KNOWN.parts, ECONOMY]), quotes, BY_STATE)


def converts(swap):
    return pricing.upfront_from_spread(swap, FLAT.par_spread, 0) == pytest.approx(TRADED.upfront)


def with_parts(*parts):
    return base({"A": SPREAD}, mc.Model(parts))


TWO_SYMBOLS = mc.Model([mc.Firm("A", a + b)])
CURES = [
    # Conversion
    Cure(lambda: converts(BARE), "give a StandardCDS", lambda: converts(CONTRACT)),
    Cure(lambda: converts(replace(CONTRACT, recovery=1)), "lower it", lambda: converts(CONTRACT)),
    Cure(
        lambda: by_state({CONTRACT: FLAT.par_spread}),
        "give the contract its upfront",
        finds(by_state, [TRADED]),
    ),
    # Quotes for least squares
    Cure(lambda: fit([SPREAD]), "give a swap with its spread=", finds(fit, [QUOTE])),
    Cure(lambda: fit([BARE]), r"\(swap, par spread\)", finds(fit, [(BARE, SPREAD)])),
    Cure(lambda: fit([BOND]), r"\(instrument, price\)", finds(fit, [(BOND, BOND_PRICE)])),
    Cure(lambda: fit([(TRADED, 0.01)]), "only one", finds(fit, [TRADED])),
    Cure(lambda: fit([(CONTRACT, SPREAD)]), "upfront_from_spread", finds(fit, [TRADED])),
    Cure(lambda: fit([replace(QUOTE, recovery=b)]), "as numbers", finds(fit)),
    Cure(
        lambda: fit([TRADED, replace(TRADED, trade_date="2025-05-16")]),
        "of one day",
        finds(fit, [TRADED]),
    ),
    Cure(
        lambda: fit([(BOND, 100 * BOND_PRICE)]), "as a fraction", finds(fit, [(BOND, BOND_PRICE)])
    ),
    Cure(
        lambda: fit([(BOND, BOND_PRICE)], discount=0.3),
        "the discount",
        finds(fit, [(BOND, BOND_PRICE)], discount=0),
    ),
    Cure(
        lambda: fit(
            [QUOTE, replace(QUOTE, name="B")],
            mc.Model([*FIRM.parts, mc.Firm("B", 0)]).starting_at({"B": "D"}),
        ),
        "drop it",
        finds(fit, [QUOTE]),
    ),
    Cure(
        lambda: fit([QUOTE, replace(QUOTE, spread=100 * SPREAD)]),
        "check its units",
        finds(fit, [QUOTE, QUOTE]),
    ),
    # Its other arguments
    Cure(lambda: fit(model=KNOWN), "sympy symbols", finds(fit, model=FIRM)),
    Cure(lambda: fit(start={"A": 0.01}), "did you mean 'a'", finds(fit, start={"a": 0.01})),
    Cure(
        lambda: fit(model=TWO_SYMBOLS),
        "a number in its place",
        finds(fit, model=TWO_SYMBOLS.subs({b: 0})),
    ),
    Cure(lambda: fit(bounds={"A": (0, 1)}), "did you mean 'a'", finds(fit, bounds={"a": (0, 1)})),
    Cure(lambda: fit(bounds={a: (1, 0)}), "lower first", finds(fit, bounds={a: (0, 1)})),
    Cure(
        lambda: fit(bounds={a: (0.015, 1)}),
        "change start=",
        finds(fit, start={a: 0.03}, bounds={a: (0.015, 1)}),
    ),
    Cure(lambda: fit(weights=[1, 1]), "one number for each", finds(fit, weights=[1])),
    Cure(lambda: fit(weights=[0]), "a positive one", finds(fit, weights=[1])),
    Cure(lambda: fit(weights={"CDS A 1": 1}), "'CDS A 1Y'", finds(fit, weights={"CDS A 1Y": 1})),
    # Spreads by name
    Cure(lambda: base([SPREAD]), "{name: spread}", finds(base, {"A": SPREAD})),
    Cure(lambda: curve(SPREAD), "{maturity: spread}", finds(curve, {1: SPREAD}, frequency=None)),
    Cure(
        lambda: base({"A": pd.Series([SPREAD, 0.02], [1, 1])}),
        "drop one",
        finds(base, {"A": {1: SPREAD}}),
    ),
    Cure(
        lambda: base({"A": SPREAD}, recovery=1),
        "a lower one",
        finds(base, {"A": SPREAD}, recovery=0.4),
    ),
    Cure(
        lambda: with_parts(*KNOWN.parts, mc.Firm("B", b), mc.Contagion("B", "A", add=0.1)),
        "put numbers in their place",
        finds(with_parts, *KNOWN.parts, mc.Firm("B", 0), mc.Contagion("B", "A", add=0.1)),
    ),
    Cure(
        lambda: with_parts(mc.Pool("A", 2, [0.01, 0.01 + b])),
        "a Contagion on itself",
        finds(with_parts, mc.Pool("A", 2, 0.01), mc.Contagion("A", "A", add=0)),
    ),
    Cure(
        lambda: premia({"A": SPREAD}, mc.Chain({("A", "D"): a})),
        "put numbers",
        finds(premia, {"A": SPREAD}),
    ),
    Cure(lambda: premia({"A": SPREAD, "D": 1}), "drop it", finds(premia, {"A": SPREAD})),
    Cure(
        lambda: premia({"A": SPREAD}, instrument="CDS"),
        "'cds'",
        finds(premia, {"A": SPREAD}, instrument="cds"),
    ),
    Cure(
        lambda: premia({"A": SPREAD}, mc.Chain({("A", "B"): 1, ("B", "A"): 1, ("C", "D"): 1})),
        "that it can default",
        finds(premia, {"A": SPREAD}),
    ),
    # Standard contracts by name
    Cure(lambda: curve([TRADED], frequency=2), "drop frequency=2", finds(curve, [TRADED])),
    Cure(lambda: curve([TRADED, QUOTE]), "give all as such", finds(curve, [TRADED])),
    Cure(lambda: curve([TRADED], recovery=0.3), "drop recovery=", finds(curve, [TRADED])),
    Cure(lambda: curve([TRADED, TRADED]), "drop one", finds(curve, [TRADED])),
    Cure(
        lambda: curve({TRADED: FLAT.par_spread}),
        "give only one",
        finds(curve, {CONTRACT: FLAT.par_spread}),
    ),
    # A pool
    Cure(lambda: pool(SPREAD, 0), "give one", finds(pool, SPREAD, SPREAD)),
    Cure(lambda: pool(SPREAD, 3 * SPREAD), "or drop it", finds(pool, SPREAD)),
]


@pytest.mark.parametrize("cure", CURES, ids=lambda cure: cure.says)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    errors = [cure.error() for cure in CURES]
    assert untested(errors, *MODULES) == []


def test_only_a_calibration_that_takes_a_method_is_told_to_use_another():
    names = [f"n{i}" for i in range(40)]
    firms = [mc.Firm(name, 0.01 + 0.001 * i) for i, name in enumerate(names)]
    bust = mc.Contagion("z", names, when="hi", multiply=a)
    model = mc.Model([ECONOMY, *firms, bust])
    with pytest.raises(mc.TooLargeError, match="method='conditional'"):
        fit([mc.Tranche(0.03, 0.07, 1, spread=0.01)], model, {a: 2})

    # A name on which all the others act has no smaller model of its own.
    exposed = mc.Model([ECONOMY, *firms, bust, *KNOWN.parts, mc.Contagion(names, "A", add=0.01)])
    with pytest.raises(mc.TooLargeError) as caught:
        base({"A": SPREAD}, exposed.subs({a: 2}))
    assert "conditional" not in str(caught.value)
