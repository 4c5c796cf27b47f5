"""Every cure that a message about states, starts, paths or discounts offers works."""

from math import exp
from unittest import mock

import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import Chain, Contagion, Curve, Factor, Firm, Model, Pool, Steps
from markovcredit.conditional import expected_discount, likelihood_ratio, observe
from tests.support.cures import Cure, untested

MODULES = ("statespace/*.py",)

A = Firm("A", 0.1)
B = Firm("B", 0.2)
MODEL = Model([A, B])
MANY = Model([A, *(Firm(f"F{i}", 0.1) for i in range(20))])
ECONOMY = Factor("E", Chain({("up", "down"): 0.3, ("down", "up"): 0.5}), "up")
RATED_POOL = Model([Pool("P", 2, Chain({("G", "H"): 0.0, ("G", "D"): 0.1}, ["G", "H", "D"]), "G")])
a = sympy.Symbol("a", positive=True)


def fails_at(rate, model):
    return mc.survival(model, "A", 2) == approx(exp(-2 * rate))


def once_b_fails(**change):
    return Model([A, B, Contagion("B", "A", **change)]).starting_at({"B": "D"})


def paid_if_alive(model, payoff, **options):
    """Whether a payoff is worth what 1 is, paid in a year if A is alive."""
    return expected_discount(model, 0.0, 1, payoff, **options) == approx(exp(-0.1))


def is_alive(states):
    return states["A"] == "N"


def bond(discount):
    return mc.price(mc.pricing.Claim({"x": [mc.pricing.OnDate(1, 2)]}), MODEL, discount).value


def paid_while_alive(*periods):
    """The value of an amount a year in each period, while A is alive."""
    payments = [
        mc.pricing.WhileIn({"A": {"N": amount}}, end, start=start) for amount, start, end in periods
    ]
    return mc.price(mc.pricing.Claim({"x": payments}), MODEL, 0.0).value


def multiplied(factor):
    links = [Contagion(source, "A", multiply=factor, when=["N", "D"]) for source in "AB"]
    return Model([A, B, *links])


def with_a_short_search(**change):
    """A's sources cannot both default, but only a search of the states shows that."""
    parts = [A, B, Firm("C", 0.2), Contagion(["B", "C"], ["B", "C"], multiply=0)]
    with mock.patch("markovcredit.statespace.reachability._MAX_POSITIONS", 0):
        model = Model([*parts, Contagion(["B", "C"], "A", **change)])
    return model.starting_at({"B": "D"})


def after_b_defaults(rate):
    """The model once B has defaulted. Its formulas divide by the rate less 0.2."""
    return observe(Model([Firm("A", 0.2), B, Contagion("A", "B", add=rate)]), 1, {"B": 1})


def ratio_of_economies(path):
    faster = Factor("E", Chain({("up", "down"): 0.6, ("down", "up"): 0.5}), "up")
    return likelihood_ratio(Model([A, faster]), Model([A, ECONOMY]), path, 1)


def ratio_of_pools(path):
    chain = Chain({("G", "D"): 0.2}, ["G", "H", "D"])
    return likelihood_ratio(Model([Pool("P", 2, chain, "G")]), RATED_POOL, path, 1)


def ratio_from(start):
    doubled = Model([Firm("A", 0.2), B])
    return likelihood_ratio(doubled.starting_at(start), MODEL.starting_at(start), {}, 1)


CURES = {
    # Names, states and symbols.
    "an unknown name": Cure(
        lambda: mc.survival(MODEL, "a", 1), "did you mean 'A'", lambda: fails_at(0.1, MODEL)
    ),
    "an unknown state": Cure(
        lambda: MODEL.starting_at({"A": "n"}),
        "did you mean 'N'",
        lambda: fails_at(0.1, MODEL.starting_at({"A": "N"})),
    ),
    "only factors": Cure(
        lambda: mc.default_count(Model([ECONOMY]), 1),
        "add a firm",
        lambda: mc.default_count(Model([ECONOMY, A]), 1)[0] == approx(exp(-0.1)),
    ),
    "a model with symbols": Cure(
        lambda: mc.survival(Model([Firm("A", a)]), "A", 1),
        r"model\.subs",
        lambda: fails_at(0.1, Model([Firm("A", a)]).subs({a: 0.1})),
    ),
    "a chain with symbols, which has no subs": Cure(
        lambda: mc.transition_matrix(Chain({("A", "D"): a}), 1),
        "Chain with numbers",
        lambda: fails_at(0.1, Chain({("A", "D"): 0.1})),
    ),
    "a formula for a Python function": Cure(
        lambda: mc.symbolic.survival(Model([Firm("A", lambda t: 0.1)]), "A", 1),
        "a sympy expression",
        lambda: mc.symbolic.survival(Model([Firm("A", a)]), "A", 1) == sympy.exp(-a),
    ),
    # Rates.
    "a negative rate": Cure(
        lambda: once_b_fails(add=-0.2),
        "a smaller negative add, or multiply",
        lambda: fails_at(0.05, once_b_fails(add=-0.05)) and fails_at(0, once_b_fails(multiply=0)),
    ),
    "too long a search for a negative rate": Cure(
        lambda: with_a_short_search(add=-0.08),
        "a smaller negative add",
        lambda: fails_at(0.06, with_a_short_search(add=-0.04)),
    ),
    "a rate that overflows": Cure(
        lambda: mc.survival(multiplied(1e200), "A", 1),
        "smaller multipliers",
        lambda: fails_at(0.4, multiplied(2)),
    ),
    # Starts and paths.
    "starting probabilities that fall short": Cure(
        lambda: MODEL.starting_at({"A": {"N": 0.5}}),
        "sum to 1",
        lambda: mc.survival(MODEL.starting_at({"A": {"N": 0.5, "D": 0.5}}), "A", 0) == 0.5,
    ),
    "a start whose formula has a pole": Cure(
        lambda: after_b_defaults(a).subs({a: 0.2}),
        "give the values first",
        lambda: mc.survival(after_b_defaults(0.2), "A", 0) == approx(1 / (1 + 2 * 0.2)),
    ),
    "a path from an uncertain start": Cure(
        lambda: ratio_from({"B": {"N": 0.5, "D": 0.5}}),
        "starting_at",
        lambda: ratio_from({"B": "N"}) == approx(exp(-0.1)),
    ),
    "a default time for a factor": Cure(
        lambda: ratio_of_economies({"E": 0.5}),
        r"\(time, state\) pairs",
        lambda: ratio_of_economies({"E": [(0.5, "down")]}) == approx(2 * exp(-0.3 * 0.5)),
    ),
    "a default time for a rated pool": Cure(
        lambda: ratio_of_pools({"P": 0.5}),
        r"\(time, state\) pairs",
        lambda: ratio_of_pools({"P": [(0.5, (1, 0, 1))]}) == approx(2 * exp(-0.1 * 1.5)),
    ),
    # Payoffs.
    "a function of too many states": Cure(
        lambda: paid_if_alive(MANY, is_alive),
        "depends_on=",
        lambda: paid_if_alive(MANY, is_alive, depends_on=["A"]),
    ),
    "a function of a name that is not listed": Cure(
        lambda: paid_if_alive(MODEL, is_alive, depends_on=["B"]),
        "depends_on",
        lambda: paid_if_alive(MODEL, is_alive, depends_on=["A", "B"]),
    ),
    "a function of time for a rate": Cure(
        lambda: expected_discount(MODEL, lambda t: 0.1 * t, 2),
        r"Curve\(function\)",
        lambda: expected_discount(MODEL, Curve(lambda t: 0.1 * t), 2) == approx(exp(-0.2)),
    ),
    "a rate by name but not by state": Cure(
        lambda: expected_discount(MODEL, {"A": 0.1}, 2),
        "{state: amount}",
        lambda: expected_discount(MODEL, {"A": {"N": 0.1, "D": 0.1}}, 2) == approx(exp(-0.2)),
    ),
    "steps for an amount": Cure(
        lambda: paid_while_alive((Steps([1], [1, 2]), 0, 2)),
        "one payment for each period",
        lambda: (
            paid_while_alive((1, 0, 1), (2, 1, 2)) == approx(10 * (1 + exp(-0.1) - 2 * exp(-0.2)))
        ),
    ),
    # Discounts.
    "a curve without dates": Cure(
        lambda: Curve.from_zero_rates([0.03]),
        "{years: zero rate}",
        lambda: bond(Curve.from_zero_rates({1: 0.03})) == approx(exp(-0.06)),
    ),
    "a discount factor of zero": Cure(
        lambda: Curve.from_discount_factors({2: 0}),
        "must be positive",
        lambda: bond(Curve.from_discount_factors({2: 0.9})) == approx(0.9),
    ),
    "a percentage for a rate": Cure(
        lambda: Curve(3), "3% is written 0.03", lambda: bond(Curve(0.03)) == approx(exp(-0.06))
    ),
    "a bare table for a discount": Cure(
        lambda: bond({2: 0.9}),
        "Curve.from_discount_factors",
        lambda: bond(Curve.from_discount_factors({2: 0.9})) == approx(0.9),
    ),
    "a discount with symbols": Cure(
        lambda: mc.pricing.calibrate_cds_curve("A", {5: 0.01}, a),
        "in numbers",
        lambda: (
            mc.price(
                mc.CDS("A", 5), mc.pricing.calibrate_cds_curve("A", {5: 0.01}, 0.03).model, 0.03
            ).par_spread
            == approx(0.01)
        ),
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_the_cure_works(name):
    CURES[name].check()


def test_every_cure_is_tested():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
