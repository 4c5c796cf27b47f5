"""Every cure that a pricing engine offers gives the right price when it is followed."""

from math import exp

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import markovcredit as mc
from tests.support.cures import Cure, untested

ENGINES = (
    "affine",
    "joint_means",
    "kth_default",
    "tabulated_sums",
    "leg_integrals",
    "levels*",
    "monte_carlo",
    "stays",
    "submodels",
    "symbolic",
)
MODULES = (*(f"pricing/engines/{name}.py" for name in ENGINES), "pricing/hedging/adjoint*.py")

H = sympy.Symbol("h", positive=True)
BOND = mc.ZeroBond("A", 2)
MARKET_BOND = mc.ZeroBond("A", 2, 0.4, "market")
STEPWISE_RATE = mc.Steps([1], [0.02, 0.04])


def firm(intensity=0.1):
    return mc.Model([mc.Firm("A", intensity)])


def paths(model, horizon=2):
    return mc.simulate(model, horizon, 2000, seed=0)


def rising(t):
    """A rate whose integral from 0 to 2 is 0.2."""
    return 0.1 * t


def is_worth(price, expected):
    if price.standard_error is not None:
        return abs(price.value - expected) < 4 * price.standard_error
    return float(sympy.sympify(price.value).subs(H, 0.1)) == pytest.approx(expected, rel=1e-9)


def swap(model, **terms):
    """The undiscounted price of a one-year CDS: with one premium, unless `terms` say otherwise."""
    return mc.price(mc.CDS("A", 1, **{"frequency": 1, "spread": 0.01} | terms), model, 0)


PROTECTION = 0.6 * (1 - exp(-0.1))
# With no discount, a premium that accrues up to default is worth as much as a continuous one.
CONTINUOUS_SWAP = PROTECTION - 0.01 * (1 - exp(-0.1)) / 0.1

# A loan that can be prepaid shares a shock with B, whose default raises the short rate.
LOAN = mc.Chain({("live", "Prepaid"): 0.5, ("live", "D"): 0.1}, default="D")
SHOCKED = mc.Model([mc.RatedFirm("A", LOAN, "live"), mc.Firm("B", 0.0), mc.Shock(["A", "B"], 0.3)])
RATE_BY_B = {"B": {"N": 0.0, "D": 0.5}}


def shocked_bond(market_recovery):
    """The zero-coupon bond on the loan, by its discounted generator while it is not in default."""
    generator = [
        # Live; prepaid; and prepaid, with B in default.
        [-0.5 - (1 - market_recovery) * (0.1 + 0.3), 0.5, 0.0],
        [0.0, -0.3, 0.3],
        [0.0, 0.0, -0.5],
    ]
    return expm(2 * np.array(generator))[0].sum()


CURES = {
    "paths that end too soon": Cure(
        lambda: mc.price(BOND, paths(firm(), horizon=1), 0),
        "simulate over its whole life",
        lambda: is_worth(mc.price(BOND, paths(firm()), 0), exp(-0.2)),
    ),
    "market recovery on paths, with an intensity that is a function": Cure(
        lambda: mc.price(MARKET_BOND, paths(firm(rising)), 0),
        "price on the model itself",
        lambda: is_worth(mc.price(MARKET_BOND, firm(rising), 0), exp(-0.6 * 0.2)),
    ),
    "paths, with a short rate that is a function": Cure(
        lambda: mc.price(BOND, paths(firm()), rising),
        "price on the model itself",
        lambda: is_worth(mc.price(BOND, firm(), rising), exp(-0.4)),
    ),
    "a formula under a stepwise rate, made flat": Cure(
        lambda: mc.price(BOND, firm(H), STEPWISE_RATE),
        "pass one",
        lambda: is_worth(mc.price(BOND, firm(H), 0.03), exp(-0.26)),
    ),
    "a formula under a stepwise rate, given values": Cure(
        lambda: mc.price(BOND, firm(H), STEPWISE_RATE),
        "give the symbols values",
        lambda: is_worth(mc.price(BOND, firm(H).subs({H: 0.1}), STEPWISE_RATE), exp(-0.26)),
    ),
    "a formula for accrued premium, without it": Cure(
        lambda: swap(firm(H)),
        "accrued=False",
        lambda: is_worth(swap(firm(H), accrued=False), PROTECTION - 0.01 * exp(-0.1)),
    ),
    "a formula for accrued premium, paid continuously": Cure(
        lambda: swap(firm(H)),
        "frequency=None",
        lambda: is_worth(swap(firm(H), frequency=None), CONTINUOUS_SWAP),
    ),
    "a formula for accrued premium, given the model's values": Cure(
        lambda: swap(firm(H)),
        "model.subs",
        lambda: is_worth(swap(firm(H).subs({H: 0.1})), CONTINUOUS_SWAP),
    ),
    "a formula for accrued premium, given the swap's values": Cure(
        lambda: swap(firm(), recovery=H),
        "give the symbols values",
        lambda: is_worth(swap(firm(), recovery=0.4), CONTINUOUS_SWAP),
    ),
    "a shock that outlasts the issuer, on paths": Cure(
        lambda: mc.price(MARKET_BOND, SHOCKED, RATE_BY_B),
        "call price on a simulation",
        lambda: is_worth(mc.price(MARKET_BOND, paths(SHOCKED), RATE_BY_B), shocked_bond(0.4)),
    ),
    "a shock that outlasts the issuer, under another scheme": Cure(
        lambda: mc.pricing.sensitivities(MARKET_BOND, SHOCKED, RATE_BY_B),
        "another recovery scheme",
        lambda: (
            mc.pricing.sensitivities(BOND, SHOCKED, RATE_BY_B)["discount"]
            == pytest.approx(-2 * shocked_bond(0.0))
        ),
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_the_cure_works(name):
    CURES[name].check()


def test_every_cure_has_a_row():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
