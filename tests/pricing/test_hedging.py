"""Hedge ratios, against bumping the inputs of a model and repricing."""

from itertools import product

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import markovcredit as mc
from markovcredit.pricing import hedge_ratios
from markovcredit.pricing.hedging import ratios
from markovcredit.pricing.hedging.adjoint import LossAdjoint

NAMES, OWN = list("ABCD"), np.array([0.01, 0.03, 0.02, 0.05])
CURVE = mc.Curve.from_zero_rates({1: 0.02, 5: 0.035})
FRAILTY = mc.Factor("z", mc.Chain({}, ["lo", "hi"], default=False), {"lo": 0.7, "hi": 0.3})
ECONOMY = mc.Factor("z", mc.Chain({("lo", "hi"): 0.2, ("hi", "lo"): 0.5}, default=False), "lo")
SHOCKS = [mc.Shock(["A", "B"], 0.01), mc.Shock(["B", "D"], mc.Steps([1], [0.02, 0.005]))]
LOADING = [
    mc.Contagion("z", NAMES, when="hi", multiply=3),
    mc.Shock(NAMES, {"hi": 0.01}, given="z"),
]


def firms(own):
    return [mc.Firm(f"n{i}" if len(own) > 4 else NAMES[i], x) for i, x in enumerate(own)]


def rated(name, x):
    chain = mc.Chain({("G", "W"): 0.2, ("W", "G"): 0.1, ("G", "D"): x, ("W", "D"): x + 0.1})
    return mc.RatedFirm(name, chain, "G")


def copula(own):
    return mc.cycle.gaussian_factor(firms(own), 0.3, 2, frequency=1, nodes=16)


ONE_PASS = {
    "independent": firms,
    "steps": lambda own: firms(
        [mc.Steps([0.4 * i + 0.3], [x, x + 0.02]) for i, x in enumerate(own)]
    ),
    "shocks": lambda own: [*firms(own), *SHOCKS],
    "frailty": lambda own: [*firms(own), FRAILTY, *LOADING],
    "rated": lambda own: [*map(rated, NAMES, own), FRAILTY, *LOADING],
    "copula": lambda own: [*copula(own), *SHOCKS],
    "two factors": lambda own: [
        *copula(own),
        FRAILTY,
        mc.Contagion("z", ["A", "C"], when="hi", add=0.01, multiply=mc.Steps([0.7], [2, 3])),
    ],
}
REPRICED = {
    "economy": lambda own: [*firms(own), ECONOMY, *LOADING],
    "contagion": lambda own: [*firms(own), mc.Contagion(NAMES, NAMES[1:], add=0.04)],
    "copula and contagion": lambda own: [*copula(own), mc.Contagion("A", "B", multiply=2)],
}
RECOVERIES = {"A": 0.4, "B": 0.25, "C": 0.55, "D": 0.4}
TRANCHE = mc.Tranche(0.1, 0.8, 2, RECOVERIES, 2, notionals=[1, 2**0.5, 1, 3], spread=0.03)
TRANCHES = [mc.Tranche(0.1, 0.4, 2, x, 2, spread=0.03) for x in (RECOVERIES, 0.4)]


def by_bumping(instrument, parts, own, discount, rows=None, step=1e-6):
    """The notionals of par CDS whose changes in value cancel the instrument's, for every bump."""
    model = mc.Model(parts(own))
    rows = range(len(own)) if rows is None else rows
    names, given = [model.names[i] for i in rows], instrument.recovery
    terms = [
        (x, instrument.maturity, given if np.isscalar(given) else given[x], instrument.frequency)
        for x in names
    ]
    swaps = [mc.CDS(*x, spread=mc.price(mc.CDS(*x), model, discount).par_spread) for x in terms]

    def values(bump):
        return np.array(
            [x.value for x in mc.price([instrument, *swaps], mc.Model(parts(own + bump)), discount)]
        )

    changes = np.array([values(x) - values(-x) for x in step * np.eye(len(own))[list(rows)]])
    return np.linalg.solve(changes[:, 1:], changes[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*ONE_PASS, *REPRICED])
def test_the_hedge_cancels_a_bump_of_any_name(kind, monkeypatch):
    if kind in ONE_PASS:
        monkeypatch.delattr(ratios, "plan_repricing")
    parts = (ONE_PASS | REPRICED)[kind]
    found = hedge_ratios(TRANCHE, mc.Model(parts(OWN)), CURVE)
    assert found["hedge_ratio"].to_numpy() == pytest.approx(
        by_bumping(TRANCHE, parts, OWN, CURVE), rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shocks", "contagion"])
@pytest.mark.parametrize(
    "instrument",
    [
        mc.KthToDefault(2, 3, spread=0.01),
        mc.KthToDefault(1, 3, RECOVERIES, None, spread=0.05),
        mc.Index(3, RECOVERIES, spread=0.01, upfront=0.02),
    ],
)
def test_baskets_and_the_index(kind, instrument):
    parts = (ONE_PASS | REPRICED)[kind]
    found = hedge_ratios(instrument, mc.Model(parts(OWN)), 0.03)["hedge_ratio"]
    assert found.to_numpy() == pytest.approx(by_bumping(instrument, parts, OWN, 0.03), rel=1e-6)


@pytest.mark.slow
def test_an_intensity_that_is_a_function_of_time(monkeypatch):
    def parts(own):
        return [*firms([lambda t: own[0] + 0.01 * t, own[1]]), SHOCKS[0]]

    monkeypatch.delattr(ratios, "plan_repricing")
    tranche = mc.Tranche(0.1, 0.4, 1, frequency=1, spread=0.03)
    found = hedge_ratios(tranche, mc.Model(parts(OWN)), 0.03)["hedge_ratio"]["A"]
    assert found == pytest.approx(by_bumping(tranche, parts, OWN[:2], 0.03, [0])[0], rel=1e-6)


def test_a_discount_that_depends_on_the_state():
    discount, parts = {"z": {"lo": 0.01, "hi": 0.08}}, ONE_PASS["frailty"]
    found = hedge_ratios(TRANCHE, mc.Model(parts(OWN)), discount)["hedge_ratio"]
    assert found.to_numpy() == pytest.approx(by_bumping(TRANCHE, parts, OWN, discount), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0, 0.03), (0.07, 0.1), (0.3, 1)])
def test_125_names_under_nested_shocks(ends):
    own, names = np.random.default_rng(1).uniform(0.003, 0.05, 125), [f"n{i}" for i in range(125)]

    def parts(own):
        return [*firms(own), *(mc.Shock(names[:k], 0.002) for k in (6, 19, 25, 61, 125))]

    tranche, rows = mc.Tranche(*ends, 5, spread=0.01), [0, 40, 124]
    found = hedge_ratios(tranche, mc.Model(parts(own)), 0.03)["hedge_ratio"]
    expected = by_bumping(tranche, parts, own, 0.03, rows, 1e-5)
    assert found.iloc[rows].to_numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "instrument", "discount"),
    [
        (REPRICED["economy"], TRANCHES[0], CURVE),
        (REPRICED["economy"], mc.KthToDefault(2, 3, spread=0.01), {"z": {"lo": 0.01, "hi": 0.2}}),
        (lambda own: [*map(rated, NAMES, own), ECONOMY, *LOADING], TRANCHES[1], 0.03),
        (lambda own: [*copula(own), ECONOMY, LOADING[0]], TRANCHES[1], 0.03),
    ],
)
def test_hedges_on_paths_of_the_economy_are_within_their_errors(parts, instrument, discount):
    model = mc.Model(parts(OWN))
    found = hedge_ratios(instrument, model, discount, method="conditional", paths=32768)
    expected = by_bumping(instrument, parts, OWN, discount)
    assert (abs(found["hedge_ratio"] - expected) < 4 * found["standard_error"]).all()
    assert (found["standard_error"] < 0.005 * expected).all()


@pytest.mark.parametrize(("kind", "instrument"), [("frailty", TRANCHE), ("economy", mc.Index(3))])
def test_a_hedge_that_needs_no_paths_has_no_error(kind, instrument):
    parts = (ONE_PASS | REPRICED)[kind]
    found = hedge_ratios(instrument, mc.Model(parts(OWN)), 0.03, method="conditional")
    expected = by_bumping(instrument, parts, OWN, 0.03)
    assert found["hedge_ratio"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert not found["standard_error"].any()


@pytest.mark.slow
def test_an_index_too_large_to_reprice_is_hedged_as_the_error_says():
    # Names that differ by next to nothing have the exact hedge of a pool.
    def economy(names, parts):
        return mc.Model([*parts, ECONOMY, mc.Contagion("z", names, when="hi", multiply=3)])

    parts, tranche = firms(0.01 + 1e-10 * np.arange(60)), mc.Tranche(0.03, 0.07, 2, spread=0.02)
    model = economy([x.name for x in parts], parts)
    with pytest.raises(mc.TooLargeError, match="method='conditional'"):
        hedge_ratios(tranche, model, 0.03)
    found = hedge_ratios(tranche, model, 0.03, method="conditional")
    pool = hedge_ratios(tranche, economy("p", [mc.Pool("p", 60, 0.01)]), 0.03)["hedge_ratio"]["p"]
    assert (abs(found["hedge_ratio"] - pool) < 4 * found["standard_error"]).all()
    assert (found["standard_error"] < 0.005 * pool).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "instrument", "line"),
    [
        ([mc.Contagion("A", "B", add=0.1)], TRANCHES[1], "for each of 1 drivers"),
        ([mc.Pool("p", 3, 0.01)], TRANCHES[1], "reprice for each of"),
        ([], mc.KthToDefault(1, 3, RECOVERIES), "reprice for each of"),
    ],
)
def test_what_the_adjoint_cannot_hedge_is_repriced_on_paths(parts, instrument, line):
    model = mc.Model([*REPRICED["economy"](OWN), *parts])
    assert line in str(mc.explain(hedge_ratios, instrument, model, 0.03, method="conditional"))
    found = hedge_ratios(instrument, model, 0.03, method="conditional", paths=1024)
    exact = hedge_ratios(instrument, model, 0.03)["hedge_ratio"]
    assert (abs(found["hedge_ratio"] - exact) < 4 * found["standard_error"]).all()
    assert (found["standard_error"] < 0.05 * exact).all()


def test_a_pool_gives_the_ratio_of_each_of_its_names():
    names, tranche = list("ABCD"), mc.Tranche(0.1, 0.4, 3, spread=0.02)
    pool = mc.Model([mc.Pool("p", 4, 0.02), mc.Contagion("p", "p", add=0.03)])
    found = hedge_ratios(tranche, pool, 0.03)["hedge_ratio"]["p"]

    def parts(own):
        return [*firms(own), mc.Contagion(names, names, add=0.03)]

    assert found == pytest.approx(by_bumping(tranche, parts, np.full(4, 0.02), 0.03)[0], rel=1e-6)


def test_the_deltas_are_for_a_basis_point_of_spread():
    # With a continuous premium, the spread is (1 - R) x and the annuity (1 - e^-(r+x)T) / (r + x).
    model = mc.Model(firms(OWN))
    found = hedge_ratios(mc.KthToDefault(1, 5, frequency=None, spread=0.6 * OWN.sum()), model, 0.03)

    def annuity(x):
        return -np.expm1(-5 * (x + 0.03)) / (x + 0.03)

    assert found["spread"].to_numpy() == pytest.approx(0.6 * OWN, rel=1e-12)
    assert found["cds_delta"].to_numpy() == pytest.approx(1e-4 * annuity(OWN), rel=1e-12)
    assert found["delta"].to_numpy() == pytest.approx(1e-4 * annuity(OWN.sum()), rel=1e-11)


def test_a_hedge_of_another_maturity_and_recovery():
    model, swap = mc.Model(firms(OWN)), mc.CDS("B", 5, frequency=None, spread=0.018)
    found = hedge_ratios(swap, model, 0.03, maturity=2, recovery=0.7)
    expected = 0.6 * np.expm1(-0.06 * 5) / (0.3 * np.expm1(-0.06 * 2))
    assert found["hedge_ratio"].to_dict() == pytest.approx({"B": expected}, rel=1e-8)


@pytest.mark.parametrize("kind", ["shocks", "contagion"])
def test_a_name_in_default_needs_no_hedge(kind):
    model = mc.Model((ONE_PASS | REPRICED)[kind](OWN)).starting_at({"A": "D"})
    found = hedge_ratios(mc.KthToDefault(2, 3), model, 0.03)["hedge_ratio"]
    rest = hedge_ratios(mc.KthToDefault(1, 3, names=NAMES[1:]), model, 0.03)["hedge_ratio"]
    assert found["A"] == 0
    assert found[NAMES[1:]].to_numpy() == pytest.approx(rest[NAMES[1:]].to_numpy(), rel=1e-7)


def test_a_copula_keeps_its_correlation_after_subs():
    parts = [*copula(OWN), mc.Shock(NAMES, sympy.Symbol("a"))]
    found = hedge_ratios(TRANCHE, mc.Model(parts).subs({"a": 0.01}), 0.03)
    expected = hedge_ratios(TRANCHE, mc.Model([*parts[:-1], mc.Shock(NAMES, 0.01)]), 0.03)
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0.0, 1.0, 2.0, 0.3, 2**0.5]), min_size=4, max_size=4),
    st.lists(st.sets(st.integers(0, 3), min_size=1), max_size=3),
    st.lists(st.sampled_from([0.0, 1e-9, 0.2, 0.5, 1.0]), min_size=7, max_size=7),
    st.floats(0, 6),
)
def test_the_adjoint_agrees_with_enumeration(amounts, shocks, chances, cap):
    def payoff(loss):
        return np.minimum(loss, cap) ** 2

    def mean(p):
        total = 0.0
        for events in product([False, True], repeat=len(p)):
            struck = set().union(*(x for x, came in zip(shocks, events[4:]) if came))
            loss = sum(a for i, a in enumerate(amounts) if events[i] or i in struck)
            total += np.where(events, p, 1 - p).prod() * payoff(loss)
        return total

    p = np.array(chances[: 4 + len(shocks)])
    expected = [mean(np.where(x, 1, p)) - mean(np.where(x, 0, p)) for x in np.eye(4, len(p))]
    found = LossAdjoint(np.array(amounts), [payoff], shocks).slopes(p[:4, None], p[4:, None])
    assert found.ravel() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("instrument", "options", "message"),
    [
        (mc.ZeroBond("A", 1), {}, "takes a swap"),
        ([TRANCHE], {}, "call it for each"),
        (mc.Index(5, spread=sympy.Symbol("s")), {}, "need numbers"),
        (TRANCHE, {"method": "expm"}, "unknown method"),
        (TRANCHE, {"paths": 100}, "paths= is for"),
        (TRANCHE, {"recovery": 1}, "recovery of 'A' is 1"),
        (TRANCHE, {"recovery": {"A": 0.4}}, "no recovery is given for 'B'"),
    ],
)
def test_bad_input(instrument, options, message):
    with pytest.raises(mc.InputError, match=message):
        hedge_ratios(instrument, mc.Model(firms(OWN)), 0.03, **options)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("layer", [(0, 0.15), ()])
def test_a_dated_swap_has_the_delta_of_a_bump(layer, linked):
    terms = {"spread": 0.01, "upfront": 0.02, "trade_date": "2025-05-15"}
    swap = mc.Tranche(*layer, "5Y", **terms) if layer else mc.Index("5Y", **terms)
    others = [mc.Firm(1, 0.02), mc.Firm(2, 0.03), mc.Shock([0, 1, 2], 0.002)]
    others += [mc.Contagion(1, 2, add=0.05)] * linked
    up, down, model = (mc.Model([mc.Firm(0, 0.01 + x), *others]) for x in (1e-5, -1e-5, 0))
    hedge = mc.CDS(0, (swap.maturity - swap.trade_date).days / 365)
    gain = mc.price(swap, up, 0.03).value - mc.price(swap, down, 0.03).value
    rise = mc.price(hedge, up, 0.03).par_spread - mc.price(hedge, down, 0.03).par_spread
    found = mc.pricing.hedge_ratios(swap, model, 0.03)["delta"][0]
    assert found == pytest.approx(1e-4 * gain / rise, rel=1e-5)
