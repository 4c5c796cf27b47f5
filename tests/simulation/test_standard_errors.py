"""Standard errors where few paths differ, or none."""

import numpy as np
import pytest
from scipy import stats

import markovcredit as mc
from markovcredit._lib.standard_errors import score_error, unseen_error

SAFE = mc.Model([mc.Firm("A", 1e-5), mc.Firm("B", 1e-5), mc.Pool("P", 10, 1e-6)])


@pytest.fixture(scope="module")
def uneventful():
    paths = mc.simulate(SAFE, 5, 1000, seed=0)
    assert paths.events.empty
    return paths


@pytest.mark.parametrize("hits", [0, 1, 5, 100])
def test_two_errors_reach_wilsons_upper_limit(hits):
    paths = 10**7
    p = hits / paths
    variance = p * (1 - p) / paths
    error = (
        score_error(variance, variance * (1 - 2 * p) / paths) if hits else unseen_error(1, paths)
    )
    interval = stats.binomtest(hits, paths).proportion_ci(2 * stats.norm.cdf(2) - 1, "wilson")
    assert p + 2 * error == pytest.approx(interval.high, rel=1e-5)


def test_tables_cover_what_no_path_met(uneventful):
    pds = uneventful.default_probability()
    exact = [mc.default_probability(SAFE, name, 5) for name in "ABP"]
    assert (exact < 2 * pds["standard_error"]).all()
    counts = uneventful.default_count()
    assert (abs(counts["estimate"] - mc.default_count(SAFE, 5)) < counts["standard_error"]).all()


def test_an_event_that_no_path_met_has_an_error(uneventful):
    defaulted = uneventful.default_times["A"] < 5
    assert uneventful.estimate(defaulted) == (0, 2 / 1004)
    with pytest.warns(mc.AccuracyWarning, match="all 1,000 paths give 0"):
        assert uneventful.estimate(np.where(defaulted, 7.0, 0.0)).standard_error > 0


@pytest.mark.parametrize(
    "instrument",
    [mc.CDS("A", 5, 0.01), mc.ZeroBond("A", 5), mc.KthToDefault(1, 5, names=["A", "B"])],
    ids=lambda x: type(x).__name__,
)
def test_a_price_on_paths_with_no_default_has_an_error(uneventful, instrument):
    found, exact = (mc.price(instrument, x, 0.03) for x in (uneventful, SAFE))
    assert 0 < abs(found.value - exact.value) < found.standard_error < 0.01
