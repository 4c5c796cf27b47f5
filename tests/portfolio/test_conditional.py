"""The conditional engine, against the exact solver, quadrature and a plain simulation."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import markovcredit as mc
from markovcredit.independence.batches import name_batches
from markovcredit.independence.drivers import find_drivers
from markovcredit.independence.sampling import sample_paths
from markovcredit.portfolio.fourier.beta_transform import BetaTransforms
from tests.portfolio.test_exact import worst_outcomes
from tests.support import reference


def conditional(model, losses, t=1, **options):
    return mc.portfolio.risk(model, t, losses, method="conditional", **{"paths": 1024} | options)


def driven(intensities, *parts, down=0.3, up=0.0):
    """Firms 0, 1 and so on, whose intensities a bust triples."""
    firms = [mc.Firm(i, x) for i, x in enumerate(intensities)]
    economy = mc.Factor("E", mc.Chain({("boom", "bust"): down, ("bust", "boom"): up}), "boom")
    bust = mc.Contagion("E", list(range(len(firms))), when="bust", multiply=3)
    return mc.Model([*firms, economy, bust, *parts])


def assert_covers(found, expected, error=0.0, within=None):
    assert abs(found.value - expected) <= 4.5 * np.hypot(found.standard_error, error) + 1e-9
    assert within is None or found.standard_error <= within * abs(expected) + 1e-9


def measures(losses, mass, level):
    beyond = np.append(np.cumsum(mass[:0:-1])[::-1], 0)
    at_risk = losses[np.argmax(beyond <= 1 - level)]
    return at_risk, at_risk + np.maximum(losses - at_risk, 0) @ mass / (1 - level)


def binomial_mixture(n, intensity):
    """The number of defaults in `driven`, by quadrature over the time of the bust."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    times = np.append((nodes + 1) / 2, 1)
    weights = np.append(weights / 2 * 0.3 * np.exp(-0.3 * times[:-1]), np.exp(-0.3))
    chances = -np.expm1(-intensity * (3 - 2 * times))
    return stats.binom.pmf(np.arange(n + 1)[:, None], n, chances) @ weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "paths"), [*((x, 1024) for x in (*range(50), 216748)), (60, 16384)]
)
def test_small_random_models_match_enumeration(seed, paths):
    drawn, rng = reference.random_model(seed), np.random.default_rng(seed)
    # A firm that acts on nobody makes the method apply, however the others are linked.
    hurt = mc.Contagion(reference.obligors(drawn)[0], "bystander", add=0.2)
    model = mc.Model([*drawn.parts, mc.Firm("bystander", 0.1), hurt])
    losses, given = {}, {}
    for name in reference.obligors(model):
        part = reference.entities(model)[name]
        states = reference.local_states(part)
        given[name] = losses[name] = dict(
            zip(states, rng.normal(1, 2, len(states)).round(seed % 8))
        )
        if isinstance(part, mc.Pool):
            given[name], losses[name] = {"D": 0.3}, {k: 0.3 * k for k in states}
    at_risk, shares, mean = worst_outcomes(model, losses, 2, 0.9)
    found = conditional(model, given, 2, paths=paths)
    assert_covers(found.expected_loss, mean)
    assert_covers(found.value_at_risk(0.9), at_risk)
    assert_covers(found.expected_shortfall(0.9), shares.sum())
    for row, share in zip(found.contributions(0.9).itertuples(), shares, strict=True):
        assert_covers(row, share)


@pytest.mark.slow
def test_the_errors_are_neither_too_small_nor_too_large():
    model = driven([0.02] * 400)
    mass = binomial_mixture(400, 0.02)
    expected = mass @ np.arange(401), measures(np.arange(401), mass, 0.999)[1]
    runs = (conditional(model, 1.0, seed=seed, paths=512) for seed in range(25))
    found = np.array([(x.expected_loss, x.expected_shortfall(0.999)) for x in runs])
    scores = np.sqrt((((found[..., 0] - expected) / found[..., 1]) ** 2).mean(axis=0))
    assert ((scores > 0.6) & (scores < 1.6)).all()


@pytest.mark.slow
@pytest.mark.parametrize("intensity", [1e-4, 0.02, 0.4, np.log(2), 5])
def test_a_large_homogeneous_book_is_a_binomial_mixture(intensity):
    found, mass = conditional(driven([intensity] * 2000), 0.45), binomial_mixture(2000, intensity)
    for level in (0.5, 0.999, 1 - 1e-8):
        at_risk, shortfall = measures(0.45 * np.arange(2001), mass, level)
        assert_covers(found.value_at_risk(level), at_risk)
        assert_covers(found.expected_shortfall(level), shortfall, within=0.01)


def test_a_pool_is_its_names():
    economy = mc.Factor("E", mc.Chain({("boom", "bust"): 0.3}), "boom")
    model = mc.Model(
        [mc.Pool("p", 5000, 0.02), economy, mc.Contagion("E", "p", when="bust", multiply=3)]
    )
    expected = measures(np.arange(5001), binomial_mixture(5000, 0.02), 0.99)[1]
    found = conditional(model, 1.0)
    assert_covers(found.expected_shortfall(0.99), expected, within=0.002)
    assert_covers(next(found.contributions(0.99).itertuples()), expected, within=0.002)


def test_independent_names_with_even_odds_have_no_sampling_error():
    found = conditional(mc.Model([mc.Firm(i, np.log(2)) for i in range(3)]), [1, 2, np.pi])
    assert found.value_at_risk(0.8) == pytest.approx((2 + np.pi, 0))
    assert found.expected_shortfall(0.8) == pytest.approx((2.625 + np.pi, 0), abs=1e-9)
    assert found.contributions(0.8)["value"].tolist() == pytest.approx([0.625, 2, np.pi])


def test_a_factor_that_never_moves_has_no_sampling_error():
    model = driven([0.1] * 50, down=0.0).starting_at({"E": {"boom": 0.9, "bust": 0.1}})
    mass = stats.binom.pmf(np.arange(51)[:, None], 50, -np.expm1([-0.1, -0.3])) @ [0.9, 0.1]
    expected = measures(np.arange(51), mass, 0.999)[1]
    assert conditional(model, 1.0).expected_shortfall(0.999) == pytest.approx(
        (expected, 0), abs=1e-7
    )


@pytest.mark.parametrize("rate", [1e-3, 1e-7])
def test_a_rare_shock_is_not_missed(rate):
    model = driven([0.02] * 500, mc.Shock(list(range(500)), rate))
    mass = np.exp(-rate) * binomial_mixture(500, 0.02)
    mass[-1] -= np.expm1(-rate)
    found = conditional(model, 1.0, paths=8192)
    assert found.value_at_risk(1 - rate / 2).value == 500
    expected = measures(np.arange(501), mass, 1 - 3 * rate)[1]
    assert_covers(found.expected_shortfall(1 - 3 * rate), expected, within=0.02)


def test_a_huge_exposure_does_not_blur_the_rest():
    model = driven([0.02] * 500, mc.Firm("huge", 1e-5))
    found = conditional(model, {**dict.fromkeys(range(500), 1.0), "huge": np.pi * 1e9})
    chance, rest = -np.expm1(-1e-5), binomial_mixture(500, 0.02)
    losses = np.append(np.arange(501), np.arange(501) + np.pi * 1e9)
    at_risk, shortfall = measures(losses, np.outer([1 - chance, chance], rest).ravel(), 0.99)
    assert_covers(found.value_at_risk(0.99), at_risk, within=0.02)
    assert_covers(found.expected_shortfall(0.99), shortfall, within=1e-6)
    assert found.contributions(0.99)["value"]["huge"] == pytest.approx(np.pi * 1e11 * chance)


def test_a_book_too_safe_to_lose_at_the_level_has_no_value_at_risk():
    amounts = np.random.default_rng(0).lognormal(13, 1, 40)
    found = conditional(mc.Model([mc.Firm(i, 1e-5) for i in range(40)]), amounts)
    assert_covers(found.value_at_risk(0.99), 0.0)
    assert_covers(
        found.expected_shortfall(0.99), -100 * amounts.sum() * np.expm1(-1e-5), within=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "lgd_sd"), [(0.02, 0.0), (0.5, 0.0), (0.02, 0.3)])
def test_a_pd_for_each_name_matches_a_plain_simulation(scale, lgd_sd):
    rng, n, paths = np.random.default_rng(1), 300, 60_000
    intensities = scale * rng.lognormal(0, 1, n)
    book = pd.DataFrame({"exposure": rng.lognormal(0, 1, n), "lgd": 0.4, "lgd_sd": lgd_sd})
    boom = np.minimum(rng.exponential(1 / 0.3, (paths, 1)), 1)
    path, name = np.nonzero(rng.standard_exponential((paths, n)) < intensities * (3 - 2 * boom))
    lost = book["exposure"].to_numpy()[name] * (rng.beta(2 / 3, 1, len(name)) if lgd_sd else 0.4)
    totals = np.bincount(path, lost, paths)
    at_risk = np.quantile(totals, 0.95)
    excess = np.maximum(totals - at_risk, 0) / 0.05
    found = conditional(driven(intensities), book, paths=512)
    assert_covers(found.expected_shortfall(0.95), at_risk + excess.mean(), stats.sem(excess), 0.003)
    shares = found.contributions(0.95)
    assert shares["value"].sum() == pytest.approx(found.expected_shortfall(0.95).value, rel=1e-12)
    assert (shares["value"] > 0).all()
    for i in shares["value"].nlargest(3).index:
        own = np.bincount(path, lost * (name == i), paths)[totals > at_risk]
        assert_covers(shares.loc[i], own.mean(), stats.sem(own) + own.max() / len(own))


def test_one_name_with_a_beta_lgd_has_its_quantiles():
    book = pd.DataFrame({"exposure": [100], "lgd": 0.4, "lgd_sd": 0.2}, ["A"])
    found = conditional(mc.Model([mc.Firm("A", -np.log(0.9))]), book)
    at_risk = stats.beta.ppf(0.9, 2, 3)
    assert_covers(found.value_at_risk(0.99), 100 * at_risk, within=1e-4)
    assert_covers(found.expected_shortfall(0.99), 400 * stats.beta.sf(at_risk, 3, 3), within=1e-4)


@pytest.mark.parametrize(("exposure", "tolerance"), [(0.09, 1e-12), (1.0, 1e-3)])
def test_the_transform_of_a_beta_loss_is_kummers_function(exposure, tolerance):
    transforms = BetaTransforms(np.array([[exposure, 0.7, 1.8]]), np.inf, 1.0, 64)
    expected = [complex(mpmath.hyp1f1(0.7, 2.5, -1j * k * exposure)) - 1 for k in range(1, 65)]
    found = transforms.minus_one(np.array([0]), np.arange(1, 65))[0]
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_paths_give_state_probabilities_at_several_dates():
    model = driven([mc.Steps([0.7], [0.1, 0.3])], down=mc.Steps([1.5], [0.3, 2.0]), up=0.8)
    drivers, dates = find_drivers(model._compiled, ""), [0.5, 1, 2]
    tree = sample_paths(drivers, 2, 1024, np.random.default_rng(0), replicates=1)
    (batch,) = name_batches(drivers, [0])
    found = [
        cases.weight @ batch.probabilities(tree, cases.segment, np.array([1]), t)[:, 0]
        for t, cases in zip(dates, map(tree.cross_sections(), dates))
    ]
    np.testing.assert_allclose(found, mc.default_probability(model, 0, dates), rtol=5e-3)


def test_a_fast_factor_is_followed():
    model = driven([0.05] * 3, down=100, up=200)
    expected = mc.portfolio.risk(model, 1, 1.0, method="exact").expected_shortfall(0.99).value
    assert_covers(conditional(model, 1.0).expected_shortfall(0.99), expected, within=0.002)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_bits_on_any_threads_and_after_pickling():
    model, amounts = driven([0.5] * 600), np.random.default_rng(0).lognormal(0, 1, 600)
    first = conditional(model, amounts, seed=np.random.default_rng(3))
    with ThreadPoolExecutor(1) as executor:
        second = conditional(model, amounts, seed=np.random.default_rng(3), executor=executor)
    second = pickle.loads(pickle.dumps(second))
    assert first.expected_shortfall(0.99) == second.expected_shortfall(0.99)
    assert first.contributions(0.99).equals(second.contributions(0.99))
    assert first.expected_loss != conditional(model, amounts, seed=4).expected_loss


@pytest.mark.parametrize(("t", "losses"), [(0, 1.0), (1, 0.0)])
def test_nothing_is_lost_in_no_time_or_with_no_exposure(t, losses):
    found = conditional(driven([0.1] * 40), losses, t)
    assert found.expected_shortfall(0.99) == pytest.approx((0, 0), abs=1e-8)
    assert found.contributions(0.99)["value"].tolist() == pytest.approx([0] * 40, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (driven([0.1] * 99, mc.Contagion(range(90), range(90), add=0.01)), "91 of 100 names"),
        (driven([0.1] * 5, mc.Contagion(range(5), "E", add=0.1, moves="all")), "feedback"),
        (driven([lambda t: t]), "function of time"),
        (driven([0.1], down=1e4, up=1e4), "jumps"),
    ],
)
def test_a_model_that_it_cannot_take_is_sent_to_simulation(model, cause):
    with pytest.raises(mc.MethodError, match=f"{cause}.*method='simulation'"):
        conditional(model, 1.0)


def test_too_many_paths_are_refused_before_they_are_drawn():
    with pytest.raises(mc.TooLargeError, match="fewer paths"):
        conditional(driven([0.1]), 1.0, paths=10**11)
