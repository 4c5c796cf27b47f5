"""Every cure that a conditional question offers gives the right answer when it is followed."""

import math
from itertools import accumulate

import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import conditional
from tests.support.cures import Cure, untested

MODULES = ("conditional/**/*.py",)

# A defaults at 0.1, or 0.5 once B has. B defaults at 0.2, whatever A does.
PAIR = mc.Model.from_matrix([[0.1, 0.4], [0, 0.2]], ["A", "B"])
UNCOUPLED = conditional.reference_measure(PAIR)
IN_DEFAULT = PAIR.starting_at({"A": "D"})
CYCLE = mc.Model([mc.Factor("economy", mc.Chain({(0, 1): 1, (1, 0): 1}), 0), mc.Firm("A", 0.1)])
GRADES = mc.Chain({("good", "bad"): 0.1, ("bad", "D"): 0.2})
PREPAYING = mc.Chain({("N", "D"): 0.1, ("N", "prepaid"): 0.3}, default="D")
SHOCKED = mc.Model(
    [mc.RatedFirm("A", PREPAYING, "N"), mc.Firm("B", 0.2), mc.Shock(["A", "B"], 0.05)]
)
SEVEN = mc.Model([mc.Firm(i, 0.1) for i in range(7)])
TIMES = sympy.symbols("u:8", positive=True)
u, v, w = TIMES[:3]


def rate_over_a_year(rate):
    return -math.log(conditional.expected_discount(PAIR, rate, 1))


def with_contagion_from_f(*parts):
    targets = [part.name for part in parts]
    return mc.Model([mc.Firm("F", 0.1), *parts, mc.Contagion("F", targets, add=0.4)])


def ratio_at(times):
    *defaults, end = times
    return conditional.likelihood_ratio(SEVEN, SEVEN, dict(enumerate(defaults)), end)


def survival_along(*economy):
    """A's survival for four years, at a rate of 0.5 while the economy is in state 1."""
    driven = mc.Model([*CYCLE.parts, mc.Contagion("economy", "A", add=0.4, when=1)])
    return conditional.path_matrix(driven, "A", {"economy": economy}, 4)[0, 0]


def only_b_defaults(t):
    """P(A has not defaulted), less P(neither has)."""
    alive = 0.3 / 0.45 + 0.15 / 0.45 * math.exp(-0.45 * t)
    return alive - (0.75 + 0.25 * math.exp(-0.4 * t)) * math.exp(-0.25 * t)


CURES = {
    "one state for several names": Cure(
        lambda: conditional.exit_rate(PAIR, ["A", "B"], "N"),
        "{name: state}",
        lambda: (
            rate_over_a_year(conditional.exit_rate(PAIR, ["A", "B"], {"A": "N", "B": "N"}))
            == approx(0.3)
        ),
    ),
    "a state for another name": Cure(
        lambda: conditional.exit_rate(PAIR, "B", {"b": "N"}),
        "did you mean 'B'",
        lambda: rate_over_a_year(conditional.exit_rate(PAIR, "B", {"B": "N"})) == approx(0.2),
    ),
    "states without names": Cure(
        lambda: conditional.generator(PAIR, "A", "D"),
        "{name: state}",
        lambda: conditional.generator(PAIR, "A", {"B": "D"}).loc["N", "D"] == approx(0.5),
    ),
    "a state left out": Cure(
        lambda: conditional.transition_matrix(PAIR, "A", {}, 2),
        "add the state",
        lambda: (
            conditional.transition_matrix(PAIR, "A", {"B": "D"}, 2).loc["N", "N"]
            == approx(math.exp(-1))
        ),
    ),
    "a matrix that ends before it starts": Cure(
        lambda: conditional.path_matrix(PAIR, "A", {}, 1, start=2),
        "same clock as start",
        lambda: (
            conditional.path_matrix(PAIR, "A", {}, 3, start=2).loc["N", "N"]
            == approx(math.exp(-0.1))
        ),
    ),
    "a ratio that ends before it starts": Cure(
        lambda: conditional.likelihood_ratio(PAIR, UNCOUPLED, {"B": 2.5}, 1, start=2),
        "same clock as start",
        lambda: (
            conditional.likelihood_ratio(PAIR, UNCOUPLED, {"B": 2.5}, 3, start=2)
            == approx(math.exp(-0.2))
        ),
    ),
    "a singular matrix": Cure(
        lambda: conditional.path_matrix(CYCLE, "economy", {}, 50, inverse=True),
        "shorter time",
        lambda: (
            conditional.path_matrix(CYCLE, "economy", {}, 1, inverse=True).loc[0, 0]
            == approx((1 + math.exp(2)) / 2)
        ),
    ),
    "events out of order": Cure(
        lambda: survival_along((u + v, 1), (w, 0), (u, 1)),
        "earliest first",
        lambda: (
            float(survival_along((u, 1), (w, 0), (u + v, 1)).subs({u: 1, w: 2, v: 2}))
            == approx(math.exp(-1.2))
        ),
    ),
    "too many orders": Cure(
        lambda: ratio_at(TIMES),
        "the one before plus a positive symbol",
        lambda: ratio_at(list(accumulate(TIMES))) == 1,
    ),
    "a name watched twice": Cure(
        lambda: conditional.observe(PAIR, 2, {"B": 1}, alive=["A", "B"]),
        "each one once",
        lambda: (
            mc.survival(conditional.observe(PAIR, 2, {"B": 1}, alive="A"), "A", 2)
            == approx(math.exp(-1))
        ),
    ),
    "no Markov chain": Cure(
        lambda: conditional.marginal_chain(PAIR, "A"),
        "add 'B'",
        lambda: (
            conditional.marginal_chain(PAIR, ["A", "B"]).rates[("N", "D"), ("D", "D")]
            == approx(0.5)
        ),
    ),
    "a rated pool": Cure(
        lambda: conditional.reference_measure(
            with_contagion_from_f(mc.Pool("A", 2, GRADES, rating="bad"))
        ),
        "RatedFirms",
        lambda: (
            mc.survival(
                conditional.reference_measure(
                    with_contagion_from_f(*(mc.RatedFirm(name, GRADES, "bad") for name in "AB"))
                ),
                "A",
                5,
            )
            == approx(math.exp(-1))
        ),
    ),
    "a survivor in default": Cure(
        lambda: conditional.survival_measure(IN_DEFAULT, "A"),
        "starting_at",
        lambda: (
            mc.survival(
                conditional.survival_measure(IN_DEFAULT.starting_at({"A": "N"}), "A"), "A", 5
            )
            == approx(1)
        ),
    ),
    "a shock after an exit": Cure(
        lambda: conditional.survival_measure(SHOCKED, "A"),
        "payoff of zero in default",
        lambda: (
            conditional.expected_discount(SHOCKED, 0, 2, {"A": {"N": 1, "prepaid": 1}, "B": "D"})
            == approx(only_b_defaults(2))
        ),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    errors = [cure.error() for cure in CURES.values()]
    assert untested(errors, *MODULES) == []
