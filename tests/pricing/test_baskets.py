import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import expm

import markovcredit as mc
from tests.pricing.markets import POOL, THREE
from tests.support import reference


def test_kth_to_default_spreads_match_the_reference_figures():
    apart = mc.Model.from_matrix(np.where(np.eye(10), 0.01, 0.02))
    for model in (POOL, apart):
        found = [
            1e4 * x.par_spread
            for x in mc.price([mc.KthToDefault(k, 5) for k in range(1, 6)], model, 0.03)
        ]
        np.testing.assert_allclose(
            found, [602.24619, 240.90426, 109.32258, 49.02036, 20.60917], atol=6e-6, rtol=0
        )


def obvious_legs(model, short_rate, maturity, frequency, notional, paid):
    """Protection and annuity, by quadrature of the obvious generator's fluxes."""
    states, distribution, legs = reference.joint_states(model), reference.start(model), np.zeros(2)
    outstanding, rate = (
        np.array(list(map(notional, states))),
        np.array(list(map(short_rate, states))),
    )
    amounts = np.array([[paid(a, b) if a != b else 0 for b in states] for a in states])
    dates = np.append(0, np.arange(maturity, 0, -1 / frequency)[::-1])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for begin, end in pairwise(sorted({*dates, *reference.BREAKS})):
        Q, since = reference.generator(model, begin), dates[dates <= begin].max()
        for t, weight in zip(begin + (nodes + 1) / 2 * (end - begin), weights / 2 * (end - begin)):
            flux = (distribution @ expm((Q - np.diag(rate)) * (t - begin)))[:, None] * Q
            legs += weight * np.array(
                [np.sum(flux * amounts), -(t - since) * flux.sum(axis=0) @ outstanding]
            )
        distribution = distribution @ expm((Q - np.diag(rate)) * (end - begin))
        legs[1] += (end in dates) * (end - since) * distribution @ outstanding
    return legs


def swaps_on(model):
    """Instruments, each with its outstanding notional and its payment in plain Python."""
    names, parts = reference.obligors(model), reference.entities(model)
    sizes = {x: getattr(parts[x], "size", 1) for x in names}
    recoveries = {x: 0.1 * i for i, x in enumerate(names)}

    def total(state, weight):
        return sum(weight(x) * reference.defaults_in(parts[x], state[x]) for x in names)

    def count(state):
        return total(state, lambda x: 1)

    def loss(state):
        return total(state, lambda x: 1 - recoveries[x])

    def living(state, x):
        return 1 - reference.defaults_in(parts[x], state[x]) / sizes[x]

    def layer(state):
        return np.clip(loss(state) / sum(sizes.values()), 0.2, 0.9) / 0.7

    def tranche_left(state):
        top = min(0.9, 1 - total(state, recoveries.get) / sum(sizes.values()))
        return max(top / 0.7 - layer(state), 0)

    k = min(2, sum(sizes.values()))
    yield (
        mc.KthToDefault(k, 3.2, recoveries, 2),
        lambda s: 1.0 * (count(s) < k),
        lambda a, b: (loss(b) - loss(a)) / (count(b) - count(a)) if count(a) < k <= count(b) else 0,
    )
    yield mc.Tranche(0.2, 0.9, 3.2, recoveries, 2), tranche_left, lambda a, b: layer(b) - layer(a)
    name, parties = names[0], names[1:3]
    yield (
        mc.CDS(name, 3.2, 0.3, 2, **dict(zip(("seller", "buyer"), parties))),
        lambda s: math.prod(living(s, x) for x in [name, *parties]),
        lambda a, b: (
            0.7 * (living(a, name) - living(b, name)) * math.prod(living(b, x) for x in parties)
        ),
    )


@pytest.mark.slow
@settings(max_examples=20)
@given(reference.seeds)
def test_swaps_match_obvious_fluxes_and_simulation(seed):
    model = reference.random_model(seed, states=(6, 32))
    driver = model.names[-1]
    by_state = {
        x: 0.03 * i - 0.01
        for i, x in enumerate(reference.local_states(reference.entities(model)[driver]))
    }
    discount, short_rate = (
        (0.04, lambda s: 0.04) if seed % 2 else ({driver: by_state}, lambda s: by_state[s[driver]])
    )
    paths = mc.simulate(model, 4, 5000, seed=seed)
    for swap, notional, paid in swaps_on(model):
        found = mc.price(swap, model, discount)
        expected = obvious_legs(model, short_rate, 3.2, 2, notional, paid)
        np.testing.assert_allclose(
            [found.protection_leg, found.annuity], expected, rtol=1e-10, atol=1e-13
        )
        simulated = mc.price(replace(swap, spread=found.par_spread), paths, discount)
        assert abs(simulated.value) <= 4.5 * simulated.standard_error + 1e-3


def test_prices_on_the_kernel(request):
    model = reference.random_model(2, states=(300, 900))
    swaps = [swap for swap, *_ in swaps_on(model)]
    expected = [x.par_spread for x in mc.price(swaps, model, 0.03)]
    request.getfixturevalue("matrix_free")
    np.testing.assert_allclose(
        [x.par_spread for x in mc.price(swaps, model, 0.03)], expected, rtol=1e-10
    )


def test_tranches_add_up_to_the_index():
    cuts = [0, 0.03, 0.1, 0.3, 0.7, 1]
    unlike = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.1, (12, 12)))
    for model, recovery in ((POOL, 0.4), (unlike, np.sqrt(np.linspace(0.01, 0.5, 12)))):
        *tranches, index = mc.price(
            [*(mc.Tranche(a, b, 5, recovery) for a, b in pairwise(cuts)), mc.Index(5, recovery)],
            model,
            0.03,
        )
        for leg in ("protection", "annuity"):
            assert np.diff(cuts) @ [x.legs[leg] for x in tranches] == pytest.approx(
                index.legs[leg], rel=1e-11
            )
    assert mc.price(mc.Index(5), POOL, 0.03).par_spread == pytest.approx(
        mc.price(mc.CDS("p", 5), POOL, 0.03).par_spread
    )


def test_first_to_jump_needs_only_the_killed_primary_chain():
    """Section 2.3.4 of Bielecki and Rutkowski (2003)."""
    firms = [mc.RatedFirm(name, THREE, 2 if name == "c" else 1) for name in "pbc"]
    links = [mc.Contagion(list("pbc"), list("pbc"), multiply={2: 1.5, 3: 3}, moves="all")]
    model, swap = mc.Model(firms + links), mc.FirstToJump(["b", "c"], 4, {"b": 2, "c": 1}, None)
    stress = np.array([1, 1.5, 3])
    exits = {"b": 0.35 * 1.5 * stress, "c": 0.6 * stress}
    killed = 1.5 * THREE.generator.to_numpy() - np.diag(exits["b"] + exits["c"] + 0.03)
    occupation = np.linalg.solve(killed, expm(4 * killed) - np.eye(3))[0]
    found = mc.price(swap, model, 0.03)
    assert found.protection_leg == pytest.approx(
        occupation @ (2 * exits["b"] + exits["c"]), rel=1e-11
    )
    assert found.annuity == pytest.approx(occupation.sum(), rel=1e-11)
    simulated = mc.price(swap, mc.simulate(model, 4, 30_000, seed=0), 0.03)
    assert abs(simulated.par_spread - found.par_spread) < 4 * simulated.par_spread_error
