"""Base intensities of many names: known ones are recovered from the prices that they give."""

import numpy as np
import pytest

import markovcredit as mc
from markovcredit.pricing import calibrate_base_intensities
from markovcredit.pricing.calibration import matching

NAMES, DATES = [f"n{i}" for i in range(12)], [1, 3.1, 5]
CURVE = mc.Curve.from_zero_rates({2: 0.02, 5: 0.035})
ECONOMY = mc.Factor("z", mc.Chain({("lo", "hi"): 0.2, ("hi", "lo"): 0.5}, default=False), "lo")
LOADED = [ECONOMY, *(mc.Contagion("z", x, when="hi", multiply=2 + i) for i, x in enumerate(NAMES))]
SHOCKS = [mc.Shock(NAMES[:k], 0.002) for k in (3, 7, 12)]
# The other parts; the discount; and how many quotes each general solve is left with.
CASES = {
    "shocks": (SHOCKS, CURVE, []),
    "economy": ([*LOADED, *SHOCKS], CURVE, []),
    "short rate by state": (LOADED, {"z": {"lo": 0.01, "hi": 0.05}}, []),
    "one acts on all": ([mc.Contagion("n2", NAMES[3:], add=0.05)], 0.03, []),
    "a mutual pair": ([mc.Contagion(NAMES[4:6], NAMES[3:8], multiply=3)], 0.03, [5]),
}


def model_of(own, parts):
    return mc.Model([*map(mc.Firm, NAMES, own), *parts])


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_known_curves_are_recovered(kind, monkeypatch):
    (parts, discount, left), rng = CASES[kind], np.random.default_rng(2)
    levels = [rng.uniform(0.001, 0.1, 1 + i % 3) for i in range(len(NAMES))]
    true = model_of([mc.Steps(DATES[: len(x) - 1], x) for x in levels], parts)
    recovery = dict(zip(NAMES, rng.uniform(0.1, 0.7, len(NAMES))))
    quotes = {
        x: {
            t: mc.price(mc.CDS(x, t, recovery[x]), true, discount).par_spread
            for t in DATES[: len(own)]
        }
        for x, own in zip(NAMES, levels)
    }
    solves, general = [], matching.match_quotes
    monkeypatch.setattr(
        matching, "match_quotes", lambda *x: solves.append(len(x[2])) or general(*x)
    )
    fit = calibrate_base_intensities(
        model_of([0.0] * 12, parts), quotes, discount, recovery=recovery
    )
    assert fit.parameters.to_numpy() == pytest.approx(np.concatenate(levels), rel=1e-8)
    assert fit.errors.abs().max() < 1e-12
    assert solves == left


@pytest.mark.slow
def test_rated_names_pools_and_distressed_names_together():
    chain = mc.Chain({("G", "W"): 0.1, ("G", "D"): 0.01, ("W", "D"): 0.1})
    parts = [mc.RatedFirm("R", chain, "G"), mc.Pool("P", 5, [0.01, 0.02, 0.03, 0.04, 0.05])]
    parts += [mc.Firm("F", 0.0), mc.Firm("Z", 0.1), mc.Firm("T", 0.0), mc.Shock(["R", "F"], 0.002)]
    parts += [mc.Contagion("T", "T", when="N", add=lambda t: 0.001 * t)]
    quotes = {"R": 0.03, "P": 0.02, "F": 4.0, "Z": 0.0, "T": 0.01}
    fit = calibrate_base_intensities(mc.Model(parts), quotes, 0.03)
    found = [x.par_spread for x in mc.price([mc.CDS(x, 5) for x in quotes], fit.model, 0.03)]
    assert found == pytest.approx(list(quotes.values()), rel=1e-10)


@pytest.mark.parametrize(
    ("bad", "start", "message"),
    [
        (0.001, "N", r"\('n5', 5.0\) \(10 bp\) needs a negative intensity: with none, .* 24.0"),
        ({1: 0.05, 5: 0.005}, "N", r"\('n5', 5.0\) \(50 bp\) needs a negative intensity"),
        (0.02, "D", r"\('n5', 5.0\) .* is in default at the start"),
    ],
)
def test_the_one_bad_quote_is_named(bad, start, message):
    model = model_of([0.01] * 12, SHOCKS).starting_at({"n5": start})
    with pytest.raises(mc.InputError, match=message):
        calibrate_base_intensities(model, dict.fromkeys(NAMES, 0.02) | {"n5": bad}, 0.03)
