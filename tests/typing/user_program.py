"""What a type checker tells a user. mypy checks this program; nothing calls its functions.

An ignored line is a mistake that must be caught: mypy reports an ignore that is not needed.
"""

import math
from fractions import Fraction
from typing import assert_type

import numpy as np
import pandas as pd

import markovcredit as mc
from markovcredit import results
from markovcredit.model.entities import Part
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.rates import Rate

rates: list[Rate] = [0.02, 1, Fraction(1, 50), mc.Steps([1], [0.01, 0.02]), math.sqrt]
parts: list[Part] = [mc.Firm("A", 0.02), mc.Firm("B", lambda t: 0.01 * t)]
model = mc.Model([*parts, mc.Contagion("B", "A", add=0.05), mc.Shock(["A", "B"], 0.001)])


def one_time_gives_a_float() -> None:
    assert_type(mc.survival(model, "A", 5), float)
    assert_type(mc.default_probability(model, "A", 5.0), float)
    assert_type(mc.hazard_rate(model, "A", 5, method="expm"), float)
    assert_type(mc.kth_default_probability(model, 2, 5), float)
    assert_type(mc.Curve(0.03).discount_factor(5), float)
    assert_type(mc.Steps([1], [0.01, 0.02])(5), float)


def several_times_give_a_series() -> None:
    assert_type(mc.survival(model, "A", [1, 5]), "pd.Series[float]")
    assert_type(mc.default_probability(model, "A", np.linspace(1, 5)), "pd.Series[float]")
    assert_type(mc.hazard_rate(model, "A", range(1, 6)), "pd.Series[float]")
    assert_type(mc.kth_default_probability(model, 2, (1, 5)), "pd.Series[float]")
    assert_type(mc.Curve(0.03).discount_factor([1, 5]), "pd.Series[float]")


def a_tolerance_gives_an_error_bound() -> None:
    assert_type(mc.survival(model, "A", 5, tolerance=1e-6), results.BoundedFloat)
    assert_type(mc.default_probability(model, "A", 5, tolerance=1e-6), results.BoundedFloat)
    assert_type(mc.kth_default_probability(model, 2, 5, tolerance=1e-6), results.BoundedFloat)


def distributions_follow_their_times() -> None:
    assert_type(mc.default_count(model, 5), "pd.Series[float]")
    assert_type(mc.default_count(model, [1, 5]), pd.DataFrame)
    assert_type(mc.loss_distribution(model, 5, {"A": 1, "B": 2}), results.LossDistribution)
    assert_type(mc.loss_distribution(model, [1, 5], [1, 2]), results.LossDistributions)


def a_price_follows_its_instrument(anything: Instrument) -> None:
    swap, bond, debt = mc.CDS("A", 5), mc.ZeroBond("A", 5), mc.GuaranteedDebt(["A", "B"], 5)
    assert_type(mc.price(swap, model, 0.03), results.SwapPrice)
    assert_type(mc.price(mc.Tranche(0, 0.03, 5), model, 0.03).par_spread, float)
    assert_type(mc.price(mc.KthToDefault(1, 5), model, 0.03), results.SwapPrice)
    assert_type(mc.price(bond, model, mc.Curve(0.03)), results.BondPrice)
    assert_type(mc.price(mc.CouponBond("A", 5, 0.04), model, 0.03).yield_spread, float)
    assert_type(mc.price(debt, model, 0.03), results.Price)
    assert_type(mc.price(anything, model, 0.03).value, float)
    assert_type(mc.price([swap, swap], model, 0.03), list[results.SwapPrice])
    assert_type(mc.price([bond, bond], model, 0.03), list[results.BondPrice])
    assert_type(mc.price([swap, bond], model, 0.03), list[results.Price])
    assert_type(mc.pricing.calibrate_cds_curve("A", {5: 0.01}, 0.03), results.Calibration)


def mistakes_are_caught() -> None:
    mc.defualt_count(model, 5)  # type: ignore[attr-defined]
    mc.pricing.sensitivites(mc.CDS("A", 5), model, 0.03)  # type: ignore[attr-defined]
    mc.Firm("A", "0.02")  # type: ignore[arg-type]
    mc.Contagion("B", "A", add="0.05")  # type: ignore[arg-type]
    mc.survival(model, "A", 5, method="exmp")  # type: ignore[call-overload]
    print(mc.price(mc.ZeroBond("A", 5), model, 0.03).par_spread)  # type: ignore[attr-defined]
