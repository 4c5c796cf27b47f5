"""Questions that go past the horizon of a Gaussian factor."""

import math
import pickle
from itertools import pairwise
from pathlib import Path

import pytest
import sympy

import markovcredit as mc
from markovcredit.cycle import gaussian_factor
from markovcredit.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::markovcredit.errors.AccuracyWarning")

FIRMS = [mc.Firm("A", 0.02), mc.Firm("B", 0.05)]
CHAIN = mc.Chain({("A", "B"): 0.1, ("B", "A"): 0.05, ("B", "D"): 0.2, ("A", "D"): 0.01})
# With it the conditional method has paths to sample.
ECONOMY = [
    mc.Factor("economy", mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8}), "boom"),
    mc.Contagion("economy", ["A", "B"], when="bust", multiply=2),
]
CONTAGION = mc.Contagion("B", "A", add=0.1)


def model_to(horizon, *others):
    return mc.Model([*gaussian_factor(FIRMS, 0.3, horizon, frequency=1, nodes=16), *others])


def risk_by(method):
    return lambda model, t: mc.portfolio.risk(model, t, 1, method=method, paths=256)


QUESTIONS = {
    "default_probability": lambda model, t: mc.default_probability(model, "A", [0.5, t]),
    "survival": lambda model, t: mc.survival(model, "A", t, start=0.5),
    "hazard_rate": lambda model, t: mc.hazard_rate(model, "A", t),
    "joint_survival": lambda model, t: mc.joint_survival(model, {"A": 0.5, "B": t}),
    "joint_density": lambda model, t: mc.joint_density(model, {"A": 0.5, "B": t}),
    "default_correlation": mc.default_correlation,
    "default_count": mc.default_count,
    "kth_default_probability": lambda model, t: mc.kth_default_probability(model, 2, t),
    "loss_distribution": lambda model, t: mc.loss_distribution(model, t, 1),
    "distribution": mc.distribution,
    "transition_matrix": mc.transition_matrix,
    "transition_matrices": lambda model, t: mc.transition_matrices(model, [t]),
    "by_start": lambda model, t: mc.conditional.default_probability(model, "A", t),
    "expected_discount": lambda model, t: mc.conditional.expected_discount(
        model, mc.conditional.intensity(model, "A"), t
    ),
    "simulate": lambda model, t: mc.simulate(model, t, 10),
    "risk": lambda model, t: mc.portfolio.risk(model, t, 1),
    "risk_conditional": risk_by("conditional"),
    "risk_simulation": risk_by("simulation"),
    "cds": lambda model, t: mc.price(mc.CDS("A", t), model, 0.03),
    "bonds": lambda model, t: mc.price([mc.ZeroBond("A", 0.5), mc.ZeroBond("B", t)], model, 0.03),
    "index": lambda model, t: mc.price(mc.Index(t), model, 0.03),
    "tranche_conditional": lambda model, t: mc.price(
        mc.Tranche(0, 0.3, t), model, 0.03, method="conditional", paths=256
    ),
    "exposure": lambda model, t: mc.pricing.exposure_profile(mc.CDS("A", t), model, 0.03, [0.5]),
}
# These are made of several questions, each of which warns.
COMPOSITE = {
    "systemic_simulation": lambda model, t: mc.portfolio.systemic_impact(
        model, t, 1, method="simulation", paths=100
    ),
    "spread_curve": lambda model, t: mc.pricing.spread_curve(model, "A", [t]),
    "hedge_ratios": lambda model, t: mc.pricing.hedge_ratios(mc.Tranche(0, 0.3, t), model, 0.03),
    "sensitivities": lambda model, t: mc.pricing.sensitivities(mc.CDS("A", t), model, 0.03),
    "jump": lambda model, t: mc.pricing.jump_to_default(mc.CDS("A", t), model, 0.03, "B"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS | COMPOSITE)
def test_a_question_past_the_horizon_warns_and_a_longer_horizon_cures_it(name):
    ask = (QUESTIONS | COMPOSITE)[name]
    with pytest.warns(AccuracyWarning, match="reaches t=3, .* up to horizon=1,") as caught:
        ask(model_to(1, *ECONOMY, CONTAGION), 3)
    assert {warning.filename for warning in caught} == {__file__}
    assert len(caught) == 1 or name in COMPOSITE
    ask(model_to(3, *ECONOMY, CONTAGION), 3)


def test_the_pd_that_is_warned_of_has_drifted_and_the_cured_one_has_not():
    own = -math.expm1(-0.02 * 3)
    with pytest.warns(AccuracyWarning):
        drifted = mc.default_probability(mc.Model(gaussian_factor(FIRMS, 0.3, 1)), "A", 3)
    cured = mc.default_probability(mc.Model(gaussian_factor(FIRMS, 0.3, 3)), "A", 3)
    assert drifted < 0.97 * own
    assert cured == pytest.approx(own, rel=1e-8)


def test_a_mean_default_time_is_past_any_horizon():
    with pytest.warns(AccuracyWarning, match="has no last date"):
        mc.expected_default_time(model_to(5), "A")


def test_only_names_that_feel_the_factor_are_warned_of():
    model = model_to(1, mc.Firm("C", 0.1), mc.Firm("E", 0.1), mc.Contagion("A", "E", add=0.1))
    mc.survival(model, "C", 3)
    mc.joint_survival(model, {"A": 1, "C": 3})
    with pytest.warns(AccuracyWarning):
        mc.survival(model, "E", 3)


def test_with_no_correlation_nothing_drifts():
    firms = [*FIRMS, mc.RatedFirm("R", CHAIN, "A")]
    mc.default_count(mc.Model(gaussian_factor(firms, 0, 1, nodes=16)), 3)


def test_a_time_that_rounding_takes_past_the_horizon_is_within_it():
    mc.default_count(model_to(0.3), 0.1 + 0.2)


def test_a_large_book_warns_once():
    firms = [mc.Firm(i, 0.01 + i / 1000) for i in range(20)]
    with pytest.warns(AccuracyWarning) as caught:
        mc.default_count(mc.Model(gaussian_factor(firms, 0.2, 1, nodes=16)), 2)
    assert len(caught) == 1


def test_a_model_made_from_another_keeps_its_horizon():
    model = model_to(1, mc.Contagion("B", "A", add=sympy.Symbol("c"))).subs({"c": 0.1})
    for copy in (model, model.starting_at({"B": "D"}), pickle.loads(pickle.dumps(model))):
        with pytest.warns(AccuracyWarning):
            mc.survival(copy, "A", 2)


@pytest.mark.parametrize("firm", [mc.RatedFirm("R", CHAIN, "B"), mc.Pool("R", 3, CHAIN, "B")])
def test_a_rated_firm_is_cured_by_steps_of_intensities(firm):
    model = mc.Model(gaussian_factor([firm], 0.3, 1))
    mc.default_probability(model, "R", 1)
    with pytest.warns(AccuracyWarning, match="Firms with Steps of intensities"):
        mc.default_probability(model, "R", 3)

    survival = mc.survival(CHAIN, "B", [0, 1, 2, 3])
    steps = mc.Steps([1, 2], [math.log(a / b) for a, b in pairwise(survival)])
    cured = mc.Model(gaussian_factor([mc.Firm("R", steps)], 0.3, 3))
    assert mc.survival(cured, "R", 3) == pytest.approx(survival[3], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        ("model_of_gaussian_firms", 1),
        ("model_of_gaussian_ratings", 1),
        ("model_of_gaussian_dates", 2),
    ],
)
def test_a_released_pickle_warns_too(name, horizon):
    file = Path(__file__).parents[1] / "pickles" / "21514f6" / f"{name}.pickle"
    model = pickle.loads(file.read_bytes())
    mc.default_probability(model, model.names[0], horizon)
    with pytest.warns(AccuracyWarning):
        mc.default_probability(model, model.names[0], horizon + 1)
