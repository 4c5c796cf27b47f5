"""Each cure that an instrument offers, followed to a figure in closed form."""

import math
from datetime import date

import pytest
import sympy

import markovcredit as mc
from markovcredit.pricing import Claim, OnMove, jump_to_default
from tests.support.cures import Cure, untested

MODULES = ("pricing/instruments/*.py", "pricing/cashflows.py")

FIRMS = mc.Model([mc.Firm("A", 0.02), mc.Firm("B", 0.02)])
SURVIVAL, TRADE, T = math.exp(-0.1), "2025-05-15", sympy.Symbol("T", positive=True)


def is_worth(instrument, value):
    return mc.price(instrument, FIRMS, 0).value == pytest.approx(value)


def protects(swap, years=5):
    """Its protection is 60% of one name's chance of default."""
    expected = 0.6 * -math.expm1(-0.02 * years)
    return mc.price(swap, FIRMS, 0).protection_leg == pytest.approx(expected)


def ends_in_june_2030(swap):
    return protects(swap, (date(2030, 6, 20) - date(2025, 5, 15)).days / 365)


def standard(trade_date=TRADE, maturity="5Y", **terms):
    return mc.StandardCDS("A", trade_date, maturity, **terms)


def market_bond(part):
    return mc.price(mc.ZeroBond("A", 5, 0.4, "market"), mc.Model([part]), 0).value


def jump(swap):
    return jump_to_default(swap, FIRMS, 0, "A")


FAIR = mc.CDS("A", 5, frequency=None, spread=0.012)
CURES = [
    Cure(lambda: mc.CDS("A", "5Y"), "a number of years", lambda: protects(mc.CDS("A", 5))),
    Cure(lambda: mc.CDS("A", 0), "positive", lambda: protects(mc.CDS("A", 5))),
    Cure(
        lambda: mc.CDS("A", T),
        "frequency=None",
        lambda: (
            float(mc.price(mc.CDS("A", T, frequency=None), FIRMS, 0).par_spread.subs(T, 5))
            == pytest.approx(0.012)
        ),
    ),
    Cure(lambda: mc.CDS("A", 5, 40), "such as 0.4", lambda: protects(mc.CDS("A", 5, 0.4))),
    Cure(lambda: mc.CDS("A", 5, spread=120), "0.01 for 100 bp", lambda: is_worth(FAIR, 0)),
    Cure(lambda: jump([FAIR]), "for each", lambda: jump(FAIR) == pytest.approx(0.6)),
    Cure(lambda: mc.CDS("A", 5, seller="A"), "once", lambda: protects(mc.CDS("A", 5))),
    Cure(
        lambda: mc.CDS("A", 5, close_out="riskfree"),
        "'risk-free'",
        lambda: protects(mc.CDS("A", 5, close_out="risk-free")),
    ),
    Cure(
        lambda: mc.CDS("A", 5, seller_recovery=1),
        "give both",
        lambda: is_worth(
            mc.CDS("A", 5, seller="B", close_out="risk-free", seller_recovery=1),
            0.6 * (1 - SURVIVAL),
        ),
    ),
    Cure(
        lambda: mc.ZeroBond("A", 5, scheme="tresury"),
        "'treasury'",
        lambda: is_worth(mc.ZeroBond("A", 5, scheme="treasury"), SURVIVAL),
    ),
    Cure(
        lambda: market_bond(mc.Pool("A", 3, 0.02)),
        "a Firm of its own",
        lambda: market_bond(mc.Firm("A", 0.02)) == pytest.approx(SURVIVAL**0.6),
    ),
    Cure(
        lambda: mc.GuaranteedDebt(["A", "B"], 5, 0, "twoway"),
        "'two-way'",
        lambda: is_worth(
            mc.GuaranteedDebt(["A", "B"], 5, 0, "two-way"), 2 - 2 * (1 - SURVIVAL) ** 2
        ),
    ),
    Cure(
        lambda: is_worth(Claim(OnMove(1, 5)), 0),
        r"function of \(before, after\)",
        lambda: is_worth(Claim(OnMove(lambda before, after: 1, 5)), 2 * (1 - SURVIVAL)),
    ),
    Cure(lambda: mc.Tranche(1, 0, 5), "lower point first", lambda: protects(mc.Tranche(0, 1, 5))),
    Cure(lambda: standard("15/05/2025"), "'2025-05-15'", lambda: ends_in_june_2030(standard())),
    Cure(lambda: standard("0025-05-15"), "a year from", lambda: ends_in_june_2030(standard())),
    Cure(
        lambda: standard(holidays="2025-05-19"),
        "a list of dates",
        lambda: standard(holidays=["2025-05-19"]).settlement_date == date(2025, 5, 21),
    ),
    Cure(
        lambda: standard(maturity="2030-05-15"),
        "is 2030-06-20",
        lambda: ends_in_june_2030(standard(maturity="2030-06-20")),
    ),
    Cure(
        lambda: standard(maturity="61M"),
        "whole quarters",
        lambda: ends_in_june_2030(standard(maturity="60M")),
    ),
    Cure(lambda: standard(maturity=5), "as a tenor", lambda: ends_in_june_2030(standard())),
    Cure(
        lambda: mc.Index("5Y"),
        "give one",
        lambda: ends_in_june_2030(mc.Index("5Y", trade_date=TRADE)),
    ),
    Cure(
        lambda: mc.Index("5Y", frequency=2, trade_date=TRADE),
        "drop frequency=2",
        lambda: ends_in_june_2030(mc.Index("5Y", trade_date=TRADE)),
    ),
]


@pytest.mark.parametrize("cure", CURES, ids=lambda cure: cure.says)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    errors = [cure.error() for cure in CURES]
    assert untested(errors, *MODULES) == []
