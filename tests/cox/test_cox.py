import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

import markovcredit as mc
from markovcredit import cox, pricing

X, Z = cox.CIR(0.03, 0.5, 0.05, 0.5), cox.CIR(0.01, 0.8, 0.02, 0.2)
A, B = cox.Intensity({X: 0.2, Z: 0.8}), cox.Intensity({X: 0.8, Z: 0.2})
TABLE = {
    0: (0.104248, 0.152315, 0.023334, 0.138835),
    0.25: (0.110599, 0.153714, 0.031084, 0.128759),
    0.5: (0.116176, 0.155070, 0.038018, 0.119746),
    1: (0.125571, 0.157662, 0.050005, 0.104163),
    10: (0.184237, 0.187058, 0.138066, -0.010317),
    15: (0.195010, 0.195804, 0.157585, -0.035691),
    50: (0.218432, 0.218261, 0.203465, -0.095335),
}


def lemma_3(factor, t, weight):
    """(5.34) and (5.35), as printed. Call it at high precision."""
    x0, k, theta, sigma = (
        mpmath.mpf(x)
        for x in (factor.x0, factor.kappa or 1e-40, factor.theta, factor.sigma or 1e-40)
    )
    h = mpmath.sqrt(k**2 + 2 * weight * sigma**2)
    bottom = 2 * h + (k + h) * mpmath.expm1(t * h)
    scale = (2 * h * mpmath.exp(t * (k + h) / 2) / bottom) ** (2 * k * theta / sigma**2)
    return scale * mpmath.exp(-2 * mpmath.expm1(t * h) / bottom * weight * x0)


@pytest.mark.parametrize(
    "factor",
    [
        X,
        Z,
        cox.CIR(0.03, 0.5, 0.05, 1e-9),
        cox.CIR(0.03, 2, 0.05, 0),
        cox.CIR(0.03, 0, 0.05, 0.3),
        cox.CIR(0.03, 1e-7, 0.05, 0.1),
        cox.CIR(0.03, 0, 0, 0),
    ],
)
@pytest.mark.parametrize(("t", "weight"), [(1e-4, 1), (0.3, 0), (5, 1), (2000, 0.5), (0.5, 1e4)])
def test_the_transforms_match_their_closed_forms_at_high_precision(factor, t, weight):
    """Lemma 3."""
    with mpmath.workdps(250):
        h, w, T = mpmath.mpf(10) ** -100, mpmath.mpf(weight), mpmath.mpf(t)
        P = lemma_3(factor, T, w)
        N, hazard = (P - lemma_3(factor, T, w + h)) / h, (1 - lemma_3(factor, T + h, w) / P) / h
    assert factor.transform(t, weight) == pytest.approx(float(P), rel=1e-12, abs=0)
    assert factor.weighted_integral(t, weight) == pytest.approx(float(N), rel=1e-11, abs=0)
    assert cox.Intensity({factor: weight}).hazard_rate(t) == pytest.approx(
        float(hazard), rel=1e-11, abs=1e-30
    )


@pytest.mark.parametrize("eta", TABLE)
def test_the_reference_table_in_closed_form_and_on_a_grid(eta):
    pair = cox.InteractingPair(A, B, eta, eta)
    found = [
        *pair.default_probability(5),
        pair.joint(5)["D", "D"],
        pair.guaranty_value(5, (0.4, 0.3)).value,
    ]
    np.testing.assert_allclose(found, TABLE[eta], atol=5.1e-7, rtol=0)
    model = pair.to_model(40)
    distribution = mc.distribution(model, 5).marginal("A", "B").to_numpy()
    value = pricing.guaranty_value(mc.GuaranteedDebt(["A", "B"], 5, [0.4, 0.3]), model, 0).value
    np.testing.assert_allclose(
        [
            distribution[1] + distribution[3],
            distribution[2] + distribution[3],
            distribution[3],
            value,
        ],
        TABLE[eta],
        atol=1e-4,
        rtol=0,
    )


def test_other_loadings():
    for (a, b), expected in ((({X: 1}, {Z: 1}), 0.034416), (({X: 0.5, Z: 0.5},) * 2, 0.040031)):
        pair = cox.InteractingPair(cox.Intensity(a), cox.Intensity(b), 0.5, 0.5)
        assert pair.joint(5).iloc[3] == pytest.approx(expected, abs=5.1e-7)


@pytest.mark.parametrize("eta", [0.3, 0.9 + 1e-9, 1 - 1e-13, 1, 1 + 1e-7, 1.2, 400])
def test_the_odds_are_smooth_through_eta_of_one(eta):
    """Theorem 5."""
    with mpmath.workdps(100):
        near = mpmath.mpf(eta) + mpmath.mpf(10) ** -40

        def P(k):
            return lemma_3(X, 5, mpmath.mpf(0.8) + k * 0.2) * lemma_3(
                Z, 5, mpmath.mpf(0.2) + k * 0.8
            )

        expected = float((P(near) / P(mpmath.mpf(1)) - 1) / (1 - near))
    assert cox.InteractingPair(A, B, eta, 7).odds_ratios(5)["A"] == pytest.approx(
        expected, rel=1e-13
    )


def test_shifts_alone_are_the_four_state_chain():
    pair = cox.InteractingPair(cox.Intensity({}, 0.02), cox.Intensity({}, 0.03), 4, 5 / 3)
    expected = [0.778800783071, 0.067283657564, 0.111169040029, 0.042746519336]
    for distribution in (pair.joint([5]).loc[5], mc.distribution(pair.to_model(), 5).values):
        np.testing.assert_allclose(distribution, expected, atol=1e-12, rtol=0)


def test_the_break_even_eta():
    eta = cox.InteractingPair(A, B, 0, 0).break_even_eta(5, (0.4, 0.3))
    found = cox.InteractingPair(A, B, eta, eta).guaranty_value(5, (0.4, 0.3), 0.03)
    assert 1 < eta < 10
    assert (found.mitigation, found.contagion) == pytest.approx(
        (0.138835 * math.exp(-0.15),) * 2, abs=1e-6
    )


@pytest.mark.parametrize(("factor", "weight"), [(X, 1), (Z, 20)])
def test_the_grid_converges(factor, weight):
    models = (
        mc.Model(cox.discretize({"B": cox.Intensity({factor: weight})}, n)) for n in (40, 160)
    )
    coarse, fine = (abs(mc.survival(x, "B", 5) - factor.transform(5, weight)) for x in models)
    assert fine < coarse / 10


@pytest.mark.parametrize(
    "factor",
    [
        cox.CIR(0, 0.5, 0.05, 0.1),
        cox.CIR(0.1, 1, 0.02, 0),
        cox.CIR(0.02, 0, 0, 0.05),
        cox.CIR(0.02, 1, 0.02, 0),
    ],
)
def test_the_grid_of_an_unusual_factor_takes_a_rated_firm(factor):
    (chain,) = cox.discretize({"x": factor}, 80)
    model = mc.Model(
        [
            chain,
            mc.RatedFirm("A", mc.Chain({(1, 2): 1, (2, 1): 1}, [1, 2, 3]), 1),
            cox.loading(chain, "A", 2),
        ]
    )
    assert mc.survival(model, "A", 5) == pytest.approx(factor.transform(5, 2), abs=2e-4)


def test_prices_with_a_short_rate_that_shares_a_factor():
    firm, rate = (
        cox.Intensity({X: 0.5, Z: 1}, mc.Steps([2], [0.001, 0.01])),
        cox.Intensity({X: 1}, -0.005),
    )

    def risky(t, loss=1):
        shift = loss * (0.001 * t + 0.009 * max(t - 2, 0)) - 0.005 * t
        return float(lemma_3(X, t, 1 + 0.5 * loss) * lemma_3(Z, t, loss)) * math.exp(-shift)

    assert mc.price(mc.ZeroBond("A", 5, 0.4, "market"), firm, rate).value == pytest.approx(
        risky(5, 0.6)
    )
    swap = mc.price(mc.CDS("A", 5, frequency=None), firm, rate)
    assert swap.annuity == pytest.approx(quad(risky, 0, 5, points=[2])[0], rel=1e-11)
    model = mc.Model(cox.discretize({"x": X, "A": firm}, 60))
    on_grid = {"x": {level: level - 0.005 for level in model.parts[0].chain.states}}
    for instrument in (
        mc.CDS("A", 5),
        mc.CouponBond("A", 5, 0.05, 0.4, "par"),
        mc.ZeroBond("A", 5, 0.4),
    ):
        assert mc.price(instrument, firm, rate).value == pytest.approx(
            mc.price(instrument, model, on_grid).value, abs=1e-4
        )
    tiny = mc.price(mc.CDS("A", 5, frequency=None), cox.Intensity({}, 1e-9), 0.03)
    assert tiny.par_spread == pytest.approx(6e-10, rel=1e-6, abs=0)


def test_simulated_default_times():
    found = B.simulate(5, 100_000, seed=0).default_probability().loc["firm"]
    assert abs(found["estimate"] - 0.152315) < 4 * found["standard_error"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: cox.CIR(0.03, -1, 0.05, 0.5), "kappa"),
        (lambda: cox.Intensity({X: -1}), "weight"),
        (lambda: cox.Intensity({"x": 1}), "CIR factor"),
        (lambda: cox.Intensity({X: 1}, -0.04).survival(1), "negative"),
        (lambda: cox.InteractingPair(X, Z, 1, 1), "Intensity"),
        (lambda: cox.InteractingPair(A, B, -1, 1), "eta_a"),
        (lambda: mc.price(mc.CDS("A", 5, seller="B"), A, 0.03), "discretize"),
    ],
)
def test_bad_input_raises(ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask()


def test_a_shift_is_checked_at_every_earlier_time():
    early = cox.Intensity({cox.CIR(0.001, 0.5, 0.08, 0.1): 1}, -0.02)
    brief = cox.Intensity({X: 1}, mc.Steps([1, 1.0001], [0, -0.05, 0]))
    curved = cox.Intensity({}, lambda t: (t - 1.2345) ** 2 - 1e-8)
    for intensity in (early, brief, curved):
        for ask in (
            lambda x: x.survival(5),
            lambda x: x.hazard_rate(5),
            lambda x: x.simulate(5, 10),
            lambda x: mc.price(mc.CDS("A", 5, frequency=None), x, 0.03),
            lambda x: cox.InteractingPair(A, x, 1, 1).joint(5),
        ):
            with pytest.raises(mc.InputError, match="shift"):
                ask(intensity)
    assert brief.survival(0.5) == pytest.approx(float(lemma_3(X, 0.5, 1)), rel=1e-12)


def test_a_shift_that_is_safe_alone_may_not_be_under_a_heavier_discount():
    low = cox.Intensity({X: 1}, -0.025)
    assert low.survival(5) == pytest.approx(float(lemma_3(X, 5, 1)) * math.exp(0.125), rel=1e-12)
    pair = cox.InteractingPair(low, low, 5, 5)
    for ask in (
        lambda: pair.joint(5),
        lambda: pair.odds_ratios(5),
        lambda: pair.guaranty_value(5, 0.4),
        lambda: mc.price(mc.CDS("A", 5), low, cox.Intensity({X: 10})),
    ):
        with pytest.raises(mc.InputError, match="shift"):
            ask()


def test_a_small_negative_shift_has_a_break_even_eta():
    low = cox.Intensity({X: 1}, -0.001)
    eta = cox.InteractingPair(low, low, 0, 0).break_even_eta(5, 0.4)

    def transform(weight):
        return float(lemma_3(X, 5, weight)) * math.exp(0.005 * weight)

    # Guaranteed bonds lose only if both default, so they break even where that is as likely as one.
    both = 1 - transform(2) - 2 * (transform(1 + eta) - transform(2)) / (1 - eta)
    assert both == pytest.approx(1 - transform(1), rel=1e-9)


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e5, 1e9])
@pytest.mark.filterwarnings("ignore:a rate of discount is")
def test_a_fast_default_is_priced(rate):
    swap = mc.CDS("A", 5, frequency=None)
    for intensity in (
        cox.Intensity({}, rate),
        cox.Intensity({}, lambda t: rate),
        cox.Intensity({cox.CIR(rate, 0, 0, 0): 1}),
    ):
        found = mc.price(swap, intensity, 0.03)
        assert found.annuity == pytest.approx(1 / (rate + 0.03), rel=1e-10, abs=0)
        assert found.par_spread == pytest.approx(0.6 * rate, rel=1e-10)
    late = mc.price(swap, cox.Intensity({}, mc.Steps([1], [0, rate])), 0)
    assert late.annuity == pytest.approx(1 + 1 / rate, rel=1e-12)
    steep = mc.price(swap, mc.Model([mc.Firm("A", 0.03)]), rate)
    assert steep.annuity == pytest.approx(1 / (rate + 0.03), rel=1e-10, abs=0)


def test_risk_on_a_stochastic_intensity():
    bond, own, short = mc.ZeroBond("A", 5, 0.4), cox.Intensity({X: 1}), cox.Intensity({Z: 1})
    alive, safe = float(lemma_3(X, 5, 1)), float(lemma_3(Z, 5, 1))
    value = safe * (0.4 + 0.6 * alive)
    assert dict(pricing.sensitivities(bond, own, short)) == pytest.approx(
        {"A": -5 * 0.6 * safe * alive, "discount": -5 * value}, rel=1e-8
    )
    assert pricing.jump_to_default(bond, own, short, "A") == pytest.approx(0.4 * safe - value)
    curve = pricing.spread_curve(own, "A", [5])
    assert curve.loc[5, "yield_spread"] == pytest.approx(-math.log(alive) / 5)
    assert curve.loc[5, "forward_hazard"] == pytest.approx(-math.log(alive) / 5)


def test_the_break_even_eta_reads_an_iterator_of_recoveries_once():
    pair = cox.InteractingPair(A, B, 0, 0)
    assert pair.break_even_eta(5, iter([0.4, 0.3])) == pair.break_even_eta(5, (0.4, 0.3))
