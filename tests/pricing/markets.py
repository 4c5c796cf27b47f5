"""Models and markets that the pricing tests share."""

import QuantLib as ql

import markovcredit as mc

POOL = mc.Model([mc.Pool("p", 10, 0.01), mc.Contagion("p", "p", add=0.02)])
THREE = mc.Chain({(1, 2): 0.3, (2, 1): 0.2, (1, 3): 0.05, (2, 3): 0.4})


def quantlib_market(rate):
    """Thirty-day months and no calendar, so that dates are year fractions."""
    today, days = ql.Date(20, 1, 2020), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    return today, days, ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))
