"""Garreau and Kercheval (2016), through the general engine."""

import math
import pickle
from itertools import combinations

import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import markovcredit as mc
from markovcredit import levy, pricing

JUMPS = levy.Stable(1.5, 0.01)


def with_tails(tails, copula):
    return levy.threshold_model(
        {f"f{i}": (JUMPS, JUMPS.level(x)) for i, x in enumerate(tails)}, copula
    )


def frank(eta, *tails):
    with mpmath.workdps(60 + int(eta * max(tails))):
        return float(
            -mpmath.log(1 - mpmath.fprod(-mpmath.expm1(-mpmath.mpf(eta) * x) for x in tails)) / eta
        )


def stable(level):
    return 0.01 / abs(level) ** 1.5


def first_to_default(model):
    return mc.price(mc.KthToDefault(1, 5, frequency=None), model, 0.03).par_spread / 0.6


def subordinated(clock, drift, volatility, level):
    """The rate of falls of Brownian motion with drift, on a clock with the given Levy density."""
    return quad(
        lambda s: clock(s) * stats.norm.cdf(level, drift * s, volatility * math.sqrt(s)),
        0,
        np.inf,
        epsabs=0,
        epsrel=1e-11,
    )[0]


@pytest.mark.parametrize(
    ("process", "expected"),
    [
        (JUMPS, stable(0.3)),
        (
            levy.VarianceGamma(0.2, 0.5, -0.1),
            subordinated(lambda s: math.exp(-2 * s) * 2 / s, -0.1, 0.2, -0.3),
        ),
        (
            levy.NIG(5, -3, 0.4),
            subordinated(
                lambda s: 0.4 * math.exp(-8 * s) / math.sqrt(2 * math.pi * s**3), -3, 1, -0.3
            ),
        ),
        (
            levy.TemperedStable(1, 0.1, 4),
            quad(lambda x: 0.1 * math.exp(-4 * x) / x**2, 0.3, np.inf)[0],
        ),
        (levy.Kou(2, 0.6, 8), 1.2 * stats.expon.sf(0.3, scale=1 / 8)),
        (levy.Merton(2, -0.1, 0.15), 2 * stats.norm.cdf(-0.3, -0.1, 0.15)),
        (levy.Process(lambda x: math.exp(x)), math.exp(-0.3)),
        (levy.Process(density=lambda x: 0.005 / abs(x) ** 1.5), 0.01 / math.sqrt(0.3)),
    ],
)
def test_tail_integrals_and_their_inverses(process, expected):
    assert process.tail(-0.3) == pytest.approx(expected, rel=1e-9)
    assert process.level(expected) == pytest.approx(-0.3, rel=1e-9)


def test_survival_integrates_the_tail_at_the_level():
    """Equations (8), (14), (16) and (18)."""

    def survival(level):
        return mc.survival(levy.threshold_model({"A": (JUMPS, level)}, levy.Frank(1)), "A", 5)

    assert survival(-0.5) == pytest.approx(math.exp(-5 * stable(0.5)))
    assert survival(mc.Steps([1, 3], [-0.5, -0.4, -0.3])) == pytest.approx(
        math.exp(-stable(0.5) - 2 * stable(0.4) - 2 * stable(0.3))
    )
    assert survival(lambda t: 0.02 * t - 0.5) == pytest.approx(0.846262852134, abs=1e-12)


def test_a_cds_curve_fixes_the_level():
    fit = pricing.calibrate_cds_curve("A", {1: 0.01, 5: 0.015}, 0.03)
    model = levy.threshold_model(
        {"A": (JUMPS, JUMPS.level(fit.model.parts[0].intensity)), "B": (JUMPS, -0.5)},
        levy.Clayton(2),
    )
    assert mc.price(mc.CDS("A", 5), model, 0.03).par_spread == pytest.approx(0.015, rel=1e-10)


@pytest.mark.parametrize(
    ("copula", "expected"),
    [
        (levy.Frank(0.001), 0.049999400015),
        (levy.Frank(50), 0.036490891966),
        (levy.Frank(1000), 0.030000045399),
        (levy.Independent(), 0.05),
        (levy.Clayton(1e-8), 0.05),
        (levy.Dependent(), 0.03),
        (levy.Frank(1e6), 0.03),
        (levy.Clayton(1e6), 0.03),
    ],
)
def test_the_first_to_default_spread_lies_between_its_bounds(copula, expected):
    """Equation (61), and the bounds (67) and (68)."""
    assert first_to_default(with_tails([0.02, 0.03], copula)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("eta", [1e-8, 1, 1e3, 1e5])
def test_constant_levels_give_the_bivariate_exponential(eta):
    """Equations (46) to (50)."""
    model, rho = with_tails([0.02, 0.03], levy.Frank(eta)), frank(eta, 0.02, 0.03)
    distribution, expected = (
        levy.BivariateExponential(0.02, 0.03, rho),
        math.exp(-0.02 * 4 - 0.03 * 2 + 2 * rho),
    )
    found = [
        mc.joint_survival(model, {"f0": 4, "f1": 2}),
        distribution.survival(4, 2),
        distribution.copula(math.exp(-0.08), math.exp(-0.06)),
        mc.joint_survival(distribution.to_model(), {"A": 4, "B": 2}),
    ]
    assert found == pytest.approx([expected] * 4, rel=1e-13)
    assert mc.kth_default_probability(model, 1, 3) == pytest.approx(-math.expm1(-3 * (0.05 - rho)))
    assert model.to_chain().generator.iloc[0, 3] == pytest.approx(rho, rel=1e-13, abs=0)


def test_joint_survival_under_levels_that_vary_with_time():
    """Equations (44), (45) and (54)."""
    levels = mc.Steps([1], [-0.5, -0.3]), mc.Steps([2], [-0.4, lambda t: -0.2 * t])
    model = levy.threshold_model({"A": (JUMPS, levels[0]), "B": (JUMPS, levels[1])}, levy.Frank(20))

    def tails(t):
        return stable(levels[0](t)), stable(-0.4 if t < 2 else -0.2 * t)

    for s, t in ((1.5, 1.5), (4, 3), (3, 3)):
        pieces = [
            (lambda u: tails(u)[0], s),
            (lambda u: tails(u)[1], t),
            (lambda u: -frank(20, *tails(u)), min(s, t)),
        ]
        expected = math.exp(-sum(quad(f, 0, end, points=[1, min(2, end)])[0] for f, end in pieces))
        assert mc.joint_survival(model, {"A": s, "B": t}) == pytest.approx(expected, rel=1e-10)


def test_levels_driven_by_a_factor_give_a_cox_process():
    """Propositions 2.2 and 4.1."""
    economy = mc.Factor("e", mc.Chain({("up", "down"): 0.3, ("down", "up"): 0.6}), "up")
    firms = {"A": (JUMPS, {economy: {"up": -0.6, "down": -0.2}}), "B": (JUMPS, -0.4)}
    model = pickle.loads(pickle.dumps(levy.threshold_model(firms, levy.Frank(20))))
    Q, a, b = economy.chain.generator.to_numpy(), np.array([stable(0.6), stable(0.2)]), stable(0.4)
    distribution = expm(5 * (Q - np.diag(a)))[0]
    assert (mc.survival(model, "A", 5), mc.hazard_rate(model, "A", 5)) == pytest.approx(
        (distribution.sum(), distribution @ a / distribution.sum())
    )
    either = a + b - [frank(20, x, b) for x in a]
    expected = (expm(2 * (Q - np.diag(either))) @ expm(3 * (Q - np.diag(a))))[0].sum()
    assert mc.joint_survival(model, {"A": 5, "B": 2}) == pytest.approx(expected, rel=1e-12)


def test_three_names_follow_inclusion_and_exclusion():
    """Equation (76)."""
    tails = [0.02, 0.03, 0.05]
    expected = (
        sum(tails) - sum(frank(30, *pair) for pair in combinations(tails, 2)) + frank(30, *tails)
    )
    assert first_to_default(with_tails(tails, levy.Frank(30))) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("copula", [levy.Frank(1e-8), levy.Frank(1e6), levy.Clayton(0.7)])
def test_twelve_names_keep_their_margins(copula):
    tails = np.linspace(0.01, 0.04, 12)
    model = with_tails(tails, copula)
    assert mc.survival(model, "f7", 5) == pytest.approx(math.exp(-5 * tails[7]), rel=1e-13)
    with pytest.raises(mc.TooLargeError, match="limit is 12"):
        with_tails([0.01] * 13, copula)


def test_rare_subsets_keep_their_digits():
    shock = with_tails([0.02] * 4, levy.Frank(1e-8)).parts[-1]
    assert shock.rate == pytest.approx(1e-24 * 0.02**4, rel=1e-8, abs=0)


def test_contagion_can_be_added():
    model = with_tails([0.02, 0.03], levy.Independent())
    model = mc.Model([*model.parts, mc.Contagion("f1", "f0", add=0.05)])
    assert mc.default_probability(model, "f0", 5) == pytest.approx(0.1100301769)


@pytest.mark.parametrize(("offset", "covered"), [(0, 3), (2, 4), (5, 5), (-1, 4), (-4, 5)])
def test_offset_waits_share_only_their_overlap(offset, covered):
    """Proposition 3.8."""
    expected = math.exp(-0.01 * 2 - 0.02 * 3 - 0.01 * covered)
    assert levy.BivariateExponential(0.02, 0.03, 0.01).survival(2, 3, offset) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: levy.Stable(2.5, 0.01), "alpha"),
        (lambda: levy.NIG(1, 2, 1), "beta"),
        (lambda: levy.Frank(0), "Independent"),
        (lambda: levy.Kou(1, 0.5, 3).level(0.6), "no level.*0.5"),
        (lambda: levy.threshold_model({"A": (JUMPS, 0.5)}), "'A'.*must be negative"),
        (lambda: levy.threshold_model({"A": JUMPS}), r"\(process, level\)"),
        (lambda: levy.threshold_model({"A": (JUMPS, -1)}, "frank"), "not a Levy copula"),
        (lambda: levy.BivariateExponential(0.02, 0.03, 0.025), "rho"),
    ],
)
def test_bad_input_raises(ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask()


def test_an_intensity_out_of_reach_raises_with_the_true_limit():
    with pytest.raises(mc.InputError, match="must be positive"):
        JUMPS.level(0)
    with pytest.raises(mc.InputError, match=r"up to 0\.6 "):
        levy.Kou(2, 0.3, 10).level(1)


@pytest.mark.parametrize("theta", [0.01, 2, 60])
def test_varying_levels_give_every_subset_its_rate(theta):
    levels = {i: (JUMPS, lambda t, i=i: -0.5 - 0.2 * i - 0.01 * t) for i in range(5)}
    model = levy.threshold_model(levels, levy.Clayton(theta))
    for part in model.parts:
        names, rate = (
            (part.names, part.rate) if isinstance(part, mc.Shock) else ([part.name], part.intensity)
        )
        rest = [i for i in levels if i not in names]
        with mpmath.workdps(200):
            terms = [mpmath.mpf(stable(level(3))) ** -theta for _, level in levels.values()]
            expected = sum(
                (-1) ** k * sum(terms[i] for i in (*names, *more)) ** (-1 / mpmath.mpf(theta))
                for k in range(len(rest) + 1)
                for more in combinations(rest, k)
            )
        assert rate(3) == pytest.approx(float(expected), rel=1e-12, abs=1e-100)


def test_a_simulation_reads_varying_levels_once_for_all_the_shocks():
    times = []

    def level(t):
        times.append(t)
        return -0.5 - 0.01 * t

    firms = {0: (JUMPS, level)} | {i: (JUMPS, -0.5 - 0.02 * i) for i in range(1, 5)}
    model = levy.threshold_model(firms, levy.Frank(50))
    shared = model.parts[-1].rate(1)
    assert shared == pytest.approx(frank(50, *(stable(-x) for x in (0.51, 0.52, 0.54, 0.56, 0.58))))
    mc.simulate(model, 1, 10, seed=1)
    assert len(times) < 2 * len(set(times))
