"""Each cure that `expected_credit_loss` offers, followed to a loss in closed form."""

import math

import pandas as pd
import pytest
import sympy

import markovcredit as mc
from tests.support.cures import Cure, untested

MODULES = ("portfolio/ecl/*.py",)

pytestmark = pytest.mark.filterwarnings("error::markovcredit.errors.DataWarning")

CHAIN = mc.Chain({("A", "D"): 0.02})
LOAN = {"rating": "A", "exposure": 100, "lgd": 0.45, "maturity": 2}
TWO_EXITS = {("A", "bad"): 0.02, ("A", "gone"): 0}


def book(*dropped, **columns):
    return pd.DataFrame([LOAN | columns], ["L"]).drop(columns=list(dropped))


def ecl(loans=None, scenarios=CHAIN, discount=0, **options):
    loans = book() if loans is None else loans
    return mc.portfolio.expected_credit_loss(loans, scenarios, discount, **options)


def gives(*arguments, decay=0.0, years=2, column="ecl_lifetime", **options):
    """A check against the loss of a bullet loan whose discount and prepayment add to `decay`."""
    expected = 45 * 0.02 / (0.02 + decay) * -math.expm1(-(0.02 + decay) * years)
    return lambda: ecl(*arguments, **options)[column].iloc[0] == pytest.approx(expected)


def compounded(rate):
    return 12 * math.log1p(rate / 12)


def is_read(loans, **options):
    return lambda: gives(
        mc.read_portfolio(loans.reset_index(names="name"), loans=True), **options
    )()


CURES = [
    # The arguments
    Cure(lambda: ecl(prepayment=8), "0.08 for 8%", gives(prepayment=0.08, decay=-math.log(0.92))),
    Cure(lambda: ecl(discount=3), "3% as 0.03", gives(discount=0.03, decay=0.03)),
    Cure(
        lambda: ecl(discount={5: 0.03}),
        "from_zero_rates",
        gives(discount=mc.Curve.from_zero_rates({5: 0.03}), decay=0.03),
    ),
    Cure(
        lambda: ecl(scenarios=[(50, CHAIN), (50, CHAIN)]),
        "add up to 1",
        gives(scenarios=[(0.5, CHAIN), (0.5, CHAIN)]),
    ),
    Cure(
        lambda: ecl(scenarios=mc.Chain(TWO_EXITS, default=False)),
        "default=",
        gives(scenarios=mc.Chain(TWO_EXITS, default="bad")),
    ),
    Cure(lambda: ecl(scenarios=mc.Chain({("A", "D"): sympy.Symbol("a")})), "values first", gives()),
    Cure(lambda: ecl(scenarios=None), "needs scenarios", gives()),
    Cure(
        lambda: ecl(scenarios=mc.Chain({("A", "D"): lambda t: 0.02 if t < 1.234 else 0})),
        "with Steps",
        gives(scenarios=mc.Chain({("A", "D"): mc.Steps([1.234], [0.02, 0])}), years=1.234),
    ),
    # The columns
    Cure(lambda: ecl(pd.concat([book(), book()[["lgd"]]], axis=1)), "once", gives()),
    Cure(lambda: ecl(book("exposure", EAD=100)), "loans=True", is_read(book("exposure", EAD=100))),
    Cure(
        lambda: ecl(book(Coupon=0.05)),
        "name it 'rate'",
        gives(book(rate=0.05), decay=compounded(0.05)),
    ),
    Cure(
        lambda: ecl(book(arrears=45)),
        "a column 'stage'",
        gives(book(arrears=45, stage=2), column="ecl"),
    ),
    # The cells
    Cure(
        lambda: ecl(book(rating=None)),
        "give it one",
        gives(book(rating=None, pd=-math.expm1(-0.02))),
    ),
    Cure(lambda: ecl(book(lgd=None)), "fill it in", gives()),
    Cure(lambda: ecl(book(lgd="45%")), "reads dates and units", is_read(book(lgd="45%"))),
    Cure(lambda: ecl(book(lgd=45)), "45% written 0.45", gives()),
    Cure(lambda: ecl(book(exposure=-100)), "not be negative", gives()),
    Cure(lambda: ecl(book(exposure=math.inf)), "finite", gives()),
    Cure(lambda: ecl(book(maturity=120)), "not months", gives(book(maturity=10), years=10)),
    Cure(
        lambda: ecl(book(rating="D", maturity=-1)),
        "0 for a defaulted loan",
        lambda: ecl(book(rating="D", maturity=0))["ecl"].iloc[0] == 45,
    ),
    Cure(lambda: ecl(book(rate=5)), "5% as 0.05", gives(book(rate=0.05), decay=compounded(0.05))),
    Cure(
        lambda: ecl(book(rate=0.5)),
        "written 0.005",
        gives(book(rate=0.005), decay=compounded(0.005)),
    ),
    Cure(
        lambda: ecl(book(prepayment=8)),
        "8% written 0.08",
        gives(book(prepayment=0.08), decay=-math.log(0.92)),
    ),
    Cure(
        lambda: ecl(book(amortization=None)),
        "choose from 'bullet'",
        gives(book(amortization="bullet")),
    ),
    Cure(
        lambda: ecl(book(amortization="bulet")),
        "did you mean 'bullet'",
        gives(book(amortization="bullet")),
    ),
]


@pytest.mark.parametrize("cure", CURES, ids=lambda cure: cure.says)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    errors = [cure.error() for cure in CURES]
    assert untested(errors, *MODULES) == []
