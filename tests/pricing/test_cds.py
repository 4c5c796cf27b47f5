import math

import pytest
import QuantLib as ql
from scipy.integrate import quad

import markovcredit as mc
from tests.pricing.markets import quantlib_market


def test_a_spread_under_looping_contagion_matches_the_reference_figure(looping):
    spread = mc.price(mc.CDS("A", 5, frequency=None), looping, 0.03).par_spread
    assert 1e4 * spread == pytest.approx(139.052039821, abs=1e-9)


@pytest.mark.parametrize("intensity", [1e-12, 0.02, 1e6])
def test_a_flat_spread_is_intensity_times_loss(intensity):
    swap = mc.CDS("A", 30, 0.25, frequency=None)
    found = mc.price(swap, mc.Model([mc.Firm("A", intensity)]), 0.03)
    assert found.par_spread == pytest.approx(0.75 * intensity, rel=1e-10, abs=0)


def test_functions_of_time_in_the_model_and_the_discount():
    model = mc.Model([mc.Firm("A", lambda t: 0.1 * t), mc.Firm("B", 0.2)])
    found = mc.price(mc.CDS("A", 2, 0, None, "B"), model, lambda t: 0.02 * t)
    assert found.protection_leg == pytest.approx(
        quad(lambda t: 0.1 * t * math.exp(-0.06 * t * t - 0.2 * t), 0, 2)[0], rel=1e-10
    )
    safe = quad(lambda t: 0.1 * t * math.exp(-0.06 * t * t), 0, 2)[0]
    assert found.cva == pytest.approx(safe - found.protection_leg, rel=1e-9)


def test_a_cds_matches_quantlib():
    today, days, discount = quantlib_market(0.03)
    dates = [today + ql.Period(years, ql.Years) for years in (0, 1, 3, 5)]
    curve = ql.DefaultProbabilityTermStructureHandle(
        ql.HazardRateCurve(dates, [0.01, 0.01, 0.02, 0.04], days)
    )
    schedule = ql.MakeSchedule(
        today,
        dates[-1],
        ql.Period(ql.Quarterly),
        calendar=ql.NullCalendar(),
        convention=ql.Unadjusted,
    )
    swap = ql.CreditDefaultSwap(
        ql.Protection.Buyer,
        1,
        0.01,
        schedule,
        ql.Unadjusted,
        days,
        True,
        True,
        today,
        None,
        days,
        False,
    )
    swap.setPricingEngine(ql.MidPointCdsEngine(curve, 0.4, discount))
    found = mc.price(
        mc.CDS("A", 5, spread=0.01),
        mc.Model([mc.Firm("A", mc.Steps([1, 3], [0.01, 0.02, 0.04]))]),
        0.03,
    )
    assert (found.par_spread, found.value) == pytest.approx(
        (swap.fairSpread(), swap.NPV()), abs=1e-5
    )


def test_a_swap_on_a_name_in_default_is_worth_nothing(looping):
    assert mc.price(mc.CDS("A", 5), looping.starting_at({"A": "D"}), 0.03).value == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "swap",
    [mc.CDS("A", 2), mc.CDS("A", 2, seller="B"), mc.KthToDefault(1, 2, [0.4, 1])],
    ids=["safe", "seller", "basket"],
)
@pytest.mark.parametrize("shape", [0.5, 0.8])
def test_protection_under_a_hazard_that_is_infinite_at_zero(swap, shape):
    weibull = mc.Firm("A", lambda t: 0.05 * shape * t ** (shape - 1))
    model = mc.Model([weibull, mc.Firm("B", mc.Steps([0.1], [0.02, 0.07]))])
    is_safe = swap == mc.CDS("A", 2)

    def density(u):
        """Of the discounted payment, in u = t ** shape."""
        t = u ** (1 / shape)
        other = 0 if is_safe else 0.02 * t + 0.05 * max(t - 0.1, 0)
        return 0.6 * 0.05 * math.exp(-0.05 * u - 0.03 * t - other)

    expected = quad(density, 0, 2**shape, points=[0.1**shape], epsabs=1e-14)[0]
    assert mc.price(swap, model, 0.03).protection_leg == pytest.approx(expected, rel=1e-9)
