"""Every kind of part and rate, with risk, hedges, impact, exposure and the conditional method.

Each cell has one outcome, which a table here states: an exact answer, a sampled one, or an error.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest

import markovcredit as mc
from markovcredit import portfolio, pricing
from tests.support import reference
from tests.support.cases import FLOWING, PARTS, RATES, SYMBOL, Obvious, R, T, case


class Raises(NamedTuple):
    error: type[Exception]
    message: str


EXACT = "exact"
SAMPLED = "sampled"
NEEDS_VALUES = Raises(mc.InputError, r"use model\.subs")
NEEDS_AT = Raises(mc.InputError, "every symbol needs a value; give them with at=")
NEEDS_STEPS = Raises(mc.MethodError, "'conditional' takes constant or stepwise rates.*use Steps")
ALL_DRIVERS = Raises(mc.MethodError, "'conditional' needs a few factors or firms.*2 of 2 names")
NO_FORMULA = Raises(mc.MethodError, r"has no formula; give a value to a, .* model\.subs")
WHICH_GRADE = Raises(mc.InputError, "rated pool, so it matters which grade loses a name")

STEPWISE = ("number", "steps")
# The kinds in which A and X act on each other, so that without F every name is a driver.
LOOPS = ("add", "multiply")

LOSSES = {"A": 1, "X": 2, "F": 4}
SPREAD = 0.05
TRANCHE = mc.Tranche(0.1, 0.5, T, frequency=None, spread=SPREAD)
FEW_PATHS = {"method": "conditional", "paths": 256}
MORE_PATHS = {"method": "conditional", "paths": 2048}

# Functions of time are slow to solve, so where that is needed each form meets only a few kinds.
QUICK_MODELS = [
    *((kind, rate) for kind in PARTS for rate in (*STEPWISE, "symbol")),
    ("pool", "function"),
    ("driven shock", "function"),
    ("multiply", "expression"),
]
quick_models = pytest.mark.parametrize(("kind", "rate"), QUICK_MODELS)
every_model = pytest.mark.parametrize(("kind", "rate"), [(k, r) for k in PARTS for r in RATES])
either_third = pytest.mark.parametrize("third", ["driven", "driving"])


def check(outcome, ask, expected, *, widest=0.02, digits=8):
    """`ask` gives values and their standard errors, and `expected` the reference's values.

    No standard error may be over `widest` times the largest of the values.
    """
    if isinstance(outcome, Raises):
        with pytest.raises(outcome.error, match=outcome.message):
            ask()
        return

    values, errors = (np.ravel(each).astype(float) for each in ask())
    right = np.ravel(expected())
    assert values.shape == errors.shape == right.shape
    if outcome == EXACT:
        assert not errors.any()
    else:
        assert 0 < errors.max() < widest * np.abs(right).max()
    np.testing.assert_array_less(np.abs(values - right), 4.5 * errors + 10.0**-digits)


def with_errors(answer):
    return answer, answer.standard_error


def without_errors(answer):
    return answer, np.zeros(np.shape(answer))


def exact_outcome(rate):
    return NEEDS_VALUES if rate == "symbol" else EXACT


def simulated_outcome(rate):
    return NEEDS_VALUES if rate == "symbol" else SAMPLED


def conditional_outcome(rate):
    """That of a question which has a driven name, and which the rate under test can reach."""
    return NEEDS_STEPS if rate in FLOWING else simulated_outcome(rate)


def losses_by_state(obvious):
    """By name and state."""
    return np.array([LOSSES[name] * obvious.defaults(name) for name in obvious.members])


def losses_of(obvious):
    return {name: LOSSES[name] for name in obvious.members}


# Questions about the distribution


def conditional_questions(model, o):
    """By name: how to ask by the conditional method, and the reference's answer."""
    pairs = [("A", "X"), ("A", "F"), ("X", "F")] if "F" in o.members else [("A", "X")]
    at_one = o.start @ o.matrix(1)

    def correlations():
        table = mc.default_correlation(model, T, **MORE_PATHS)
        return [[each.loc[pair] for pair in pairs] for each in with_errors(table)]

    return {
        "default_count": (
            lambda: with_errors(mc.default_count(model, [T, 1], **FEW_PATHS)),
            lambda: [np.bincount(o.count, o.distribution), np.bincount(o.count, at_one)],
        ),
        "kth_default_probability": (
            lambda: with_errors(mc.kth_default_probability(model, 2, T, **FEW_PATHS)),
            lambda: o.distribution @ (o.count >= 2),
        ),
        "loss_distribution": (
            lambda: with_errors(mc.loss_distribution(model, T, losses_of(o), **FEW_PATHS)),
            lambda: np.bincount(losses_by_state(o).sum(axis=0), o.distribution),
        ),
        "default_correlation": (correlations, lambda: [o.correlation(pair) for pair in pairs]),
    }


@pytest.mark.slow
@every_model
@either_third
def test_conditional_distributions(kind, rate, third):
    for ask, expected in conditional_questions(*case(kind, rate, third)).values():
        check(conditional_outcome(rate), ask, expected, widest=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTS)
def test_conditional_distributions_of_two_names(kind):
    # A shock needs no paths if it matters only whether it came.
    outcome = EXACT if kind in (*LOOPS, "shock") else SAMPLED
    for ask, expected in conditional_questions(*case(kind, "steps")).values():
        check(outcome, ask, expected, widest=0.03)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize(("third", "name"), [("driven", "F"), ("driving", "X")])
def test_conditional_default_probability(kind, rate, third, name):
    model, o = case(kind, rate, third)
    is_out_of_reach = name == "F" and kind in ("swap", "rule")
    check(
        SAMPLED if is_out_of_reach else conditional_outcome(rate),
        lambda: with_errors(mc.default_probability(model, name, [T, 1], **FEW_PATHS)),
        lambda: [o.start @ o.matrix(t) @ o.shares[name] for t in (T, 1)],
    )


# Portfolio risk


def level_of(o):
    """The middle of the atom at the 80% quantile. At an atom's edge a sampled VaR is a toss-up."""
    masses = np.bincount(losses_by_state(o).sum(axis=0), o.distribution)
    atom = np.argmax(masses.cumsum() >= 0.8)
    return masses[:atom].sum() + masses[atom] / 2


def obvious_risk(o):
    """The expected loss, the VaR, the ES and each name's contribution to it."""
    level = level_of(o)
    by_name = losses_by_state(o)
    loss = by_name.sum(axis=0)
    var = np.argmax(np.bincount(loss, o.distribution).cumsum() >= level)
    beyond = o.distribution * (loss > var)
    atom = o.distribution * (loss == var)
    tail = beyond / (1 - level) + atom / atom.sum() * (1 - beyond.sum() / (1 - level))
    return [o.distribution @ loss, var, tail @ loss, *by_name @ tail]


def check_risk(outcome, model, o, method, paths=None):
    def ask():
        risk = portfolio.risk(model, T, LOSSES, method=method, paths=paths)
        assert risk.method == ("exact" if method == "auto" else method)
        level = level_of(o)
        totals = [risk.expected_loss, risk.value_at_risk(level), risk.expected_shortfall(level)]
        return np.vstack([totals, risk.contributions(level).loc[list(LOSSES)]]).T

    check(outcome, ask, partial(obvious_risk, o))


@pytest.mark.slow
@quick_models
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_exact_risk(kind, rate, method):
    check_risk(exact_outcome(rate), *case(kind, rate, "driven"), method)


@pytest.mark.slow
@every_model
@either_third
def test_conditional_risk(kind, rate, third):
    check_risk(conditional_outcome(rate), *case(kind, rate, third), "conditional", paths=1024)


@pytest.mark.slow
@quick_models
def test_simulated_risk(kind, rate):
    check_risk(simulated_outcome(rate), *case(kind, rate, "driven"), "simulation", paths=20_000)


# Systemic impact


def obvious_impacts(o):
    by_name = losses_by_state(o)
    impacts = []
    for name, own in zip(o.members, by_name):
        stressed = o.matrices[-1][o.start_in_default(name, o.sizes[name])]
        impacts.append((stressed - o.distribution) @ (by_name.sum(axis=0) - own))
    return impacts


@quick_models
@either_third
def test_exact_systemic_impact(kind, rate, third):
    model, o = case(kind, rate, third)
    check(
        exact_outcome(rate),
        lambda: without_errors(portfolio.systemic_impact(model, T, LOSSES)),
        partial(obvious_impacts, o),
    )


@quick_models
def test_simulated_systemic_impact(kind, rate):
    model, o = case(kind, rate, "driven")

    def ask():
        table = portfolio.systemic_impact(model, T, LOSSES, method="simulation", paths=10_000)
        return table["value"], table["standard_error"]

    check(simulated_outcome(rate), ask, partial(obvious_impacts, o), widest=0.03)


@pytest.mark.slow
@every_model
@either_third
def test_conditional_systemic_impact(kind, rate, third):
    model, o = case(kind, rate, third)
    check(
        conditional_outcome(rate),
        lambda: with_errors(portfolio.systemic_impact(model, T, LOSSES, **FEW_PATHS)),
        partial(obvious_impacts, o),
    )


# Prices and hedges


def tranche_value(o):
    return o.start @ o.swap_values(o.tranche_loss(), SPREAD)


def cds_spreads(o):
    return [o.spread(0.6 * share, 1 - share) for share in o.shares.values()]


@cache
def obvious_slopes(o):
    """By the name whose intensity rises: the slopes of the tranche's value, then of each spread."""

    def figures(bumped):
        return np.array([tranche_value(bumped), *cds_spreads(bumped)])

    # A one-sided difference of second order, since some default intensities are 0.
    step = 1e-4
    slopes = []
    for name in o.members:
        near, far = (figures(o.bumped(name, size)) for size in (step, 2 * step))
        slopes.append((4 * near - far - 3 * figures(o)) / (2 * step))
    return np.array(slopes)


def obvious_hedge_ratios(o):
    slopes = obvious_slopes(o)
    deltas = np.linalg.solve(slopes[:, 1:], slopes[:, 0])
    annuities = [o.sizes[name] * o.annuity(1 - share) for name, share in o.shares.items()]
    return deltas / annuities


def paths_for(kind, third):
    """A driver with several states makes for noisy prices, and far noisier slopes."""
    is_noisy = third == "driven" and kind in ("rated firm", "pool", "rated pool")
    return MORE_PATHS if is_noisy else FEW_PATHS


# With a symbol a price is a formula, which for three names would be slow. See the test of symbols.
numeric_models = pytest.mark.parametrize(
    ("kind", "rate"), [(kind, rate) for kind in PARTS for rate in (*STEPWISE, *FLOWING)]
)


@pytest.mark.slow
@numeric_models
@either_third
def test_conditional_prices(kind, rate, third):
    model, o = case(kind, rate, third)
    swaps = [TRANCHE, mc.KthToDefault(2, T, frequency=None)]
    how = paths_for(kind, third)

    def ask():
        tranche, second = mc.price(swaps, model, R, **how)
        values = [tranche.value, tranche.par_spread, second.par_spread]
        return values, [tranche.standard_error, tranche.par_spread_error, second.par_spread_error]

    check(
        conditional_outcome(rate),
        ask,
        lambda: [tranche_value(o), o.tranche(), o.spread(0.6 * (o.count >= 2), o.count < 2)],
    )


@pytest.mark.parametrize("kind", PARTS)
def test_conditional_method_with_a_symbol(kind):
    model, o = case(kind, "symbol")
    bond = mc.ZeroBond("X", T)
    formula = mc.price(bond, model, R, **FEW_PATHS).value
    value = complex(formula.subs(SYMBOL, "1/5"))
    assert value == pytest.approx(np.exp(-R * T) * o.distribution @ (1 - o.x), abs=1e-8)
    check(NEEDS_VALUES, lambda: pricing.jump_to_default(bond, model, R, "X", **FEW_PATHS), None)
    check(NEEDS_AT, lambda: pricing.sensitivities(bond, model, R, **FEW_PATHS), None)


@pytest.mark.parametrize("kind", LOOPS)
def test_conditional_price_with_no_driven_name(kind):
    model, _ = case(kind, "number")
    check(ALL_DRIVERS, lambda: mc.price(TRANCHE, model, R, **FEW_PATHS), None)


@pytest.mark.slow
@numeric_models
@either_third
def test_conditional_jump_to_default(kind, rate, third):
    model, o = case(kind, rate, third)

    def expected():
        lost = o.tranche_loss()
        worth = lost + o.swap_values(lost, SPREAD)
        return worth[o.start_in_default("X", 1)] - o.start @ worth

    outcome = conditional_outcome(rate)
    check(
        WHICH_GRADE if kind == "rated pool" and rate in STEPWISE else outcome,
        lambda: with_errors(pricing.jump_to_default(TRANCHE, model, R, "X", **FEW_PATHS)),
        expected,
    )


# Each of these takes a dozen prices, so only some kinds meet a driven F too. A rated pool is not
# among them: as a driver, its slope needs more paths than a quick test can have.
HEDGED_MODELS = [
    *((kind, "steps", "driving") for kind in PARTS),
    *((kind, "number", "driven") for kind in ("firm", "rated firm", "pool", "factor", "shock")),
    *((kind, rate, "driven") for kind in PARTS for rate in FLOWING),
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rate", "third"), HEDGED_MODELS)
def test_conditional_sensitivities(kind, rate, third):
    model, o = case(kind, rate, third)

    def expected():
        lost = o.tranche_loss()

        def flow(t):
            return o.generator(t) @ lost - SPREAD * (1 - lost)

        by_discount = o.integral(lambda distribution, t: -t * distribution @ flow(t))
        return [*obvious_slopes(o)[:, 0], by_discount]

    check(
        conditional_outcome(rate),
        lambda: with_errors(pricing.sensitivities(TRANCHE, model, R, **paths_for(kind, third))),
        expected,
        widest=0.05,
        digits=6,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rate", "third"), [*HEDGED_MODELS, *((kind, "symbol", "driven") for kind in PARTS)]
)
def test_conditional_hedge_ratios(kind, rate, third):
    model, o = case(kind, rate, third)

    def ask():
        table = pricing.hedge_ratios(TRANCHE, model, R, **paths_for(kind, third))
        return table["hedge_ratio"], table["standard_error"]

    check(conditional_outcome(rate), ask, partial(obvious_hedge_ratios, o), widest=0.05, digits=6)


@pytest.mark.parametrize(
    ("kind", "rate"),
    [*((k, r) for k in PARTS for r in (*STEPWISE, "symbol")), ("shock", "function")],
)
def test_exact_hedge_ratios(kind, rate):
    model, o = case(kind, rate)
    check(
        exact_outcome(rate),
        lambda: without_errors(pricing.hedge_ratios(TRANCHE, model, R)[["spread", "hedge_ratio"]]),
        lambda: np.column_stack([cds_spreads(o), obvious_hedge_ratios(o)]),
        digits=6,
    )


def test_conditional_hedge_ratios_where_only_a_bump_lets_the_driver_default():
    contagion = mc.Contagion("A", "X", add=0.3)
    model = mc.Model([mc.Firm("A", 0.0), mc.Firm("X", 0.15), contagion])

    def ask():
        table = pricing.hedge_ratios(TRANCHE, model, R, **MORE_PATHS)
        return table["hedge_ratio"], table["standard_error"]

    check(SAMPLED, ask, partial(obvious_hedge_ratios, Obvious(model)), digits=6)


# Exposure


def obvious_exposure(o, name, seller, spread, t):
    """A row of the profile. The reference name or the seller may be one obligor of a pool."""
    in_default, seller_in_default = (reference.defaulted(o.model, x) for x in (name, seller))
    value = 0.6 * o.swap_values(in_default, spread / 0.6, t)
    now = o.start @ o.matrix(t)
    alive = now * (1 - seller_in_default)
    means = [alive @ np.maximum(sign * value, 0) / alive.sum() for sign in (1, -1)]

    # By the states before and after. A shock may bring the reference name's default too.
    seller_falls = np.maximum(seller_in_default - seller_in_default[:, None], 0)
    flow = now[:, None] * o.generator(t) * seller_falls
    owed = value + 0.6 * (in_default - in_default[:, None])
    return [*means, (flow * np.maximum(owed, 0)).sum() / flow.sum(), flow.sum()]


@quick_models
@pytest.mark.parametrize(("name", "seller"), [("A", "X"), ("X", "A")])
def test_exposure_profile(kind, rate, name, seller):
    model, o = case(kind, rate)
    # Just under par, so that there is some exposure even where nothing else acts on the name.
    spread = 0.95 * o.spread(0.6 * o.shares[name], 1 - o.shares[name])
    swap = mc.CDS(name, T, frequency=None, spread=spread, seller=seller)
    times = [0.25, 0.75]
    check(
        NO_FORMULA if rate == "symbol" else EXACT,
        lambda: without_errors(pricing.exposure_profile(swap, model, R, times)),
        lambda: [obvious_exposure(o, name, seller, spread, t) for t in times],
    )
