"""The compiled model is as large as its description, and means what the pairs would."""

import numpy as np
import pytest
from hypothesis import given

import markovcredit as mc
from tests.support import reference


def sectors(count, chain_of, **change):
    names = [f"f{i}" for i in range(count)]
    firms = [mc.RatedFirm(x, chain_of(), "BB") for x in names]
    return mc.Model(firms + [mc.Contagion(names[k::4], names[k::4], **change) for k in range(4)])


@pytest.mark.parametrize(
    "change", [{"multiply": 1.01, "moves": "downgrades"}, {"add": -1e-6, "moves": ("BB", "B")}]
)
def test_a_sector_is_one_link_and_equal_chains_share_their_tables(jlt, change):
    components = sectors(
        2000, lambda: mc.Chain(jlt.rates, jlt.states), **change
    )._compiled.components
    assert len({id(c.base_rates) for c in components}) == 1
    assert len({id(link) for c in components for link in c.links}) == 4
    assert not any("effects" in vars(c) for c in components)


def test_a_negative_rate_is_found_in_a_large_sector():
    names = list(range(60))
    with pytest.raises(mc.InputError, match="negative"):
        mc.Model([*(mc.Firm(x, 0.02) for x in names), mc.Contagion(names, names, add=-0.011)])


@given(reference.seeds)
def test_lists_mean_each_of_their_pairs(seed):
    model, rng = reference.random_model(seed, states=(8, 100)), np.random.default_rng(seed)
    names = reference.obligors(model)
    sources, targets = (rng.permutation(names)[: rng.integers(1, 5)].tolist() for _ in range(2))
    pools = [x for x in names if isinstance(reference.entities(model)[x], mc.Pool)]
    pairs = [(a, b) for a in sources for b in targets if a != b or a in pools]
    if pairs:
        change = {"add": 0.1, "multiply": 1.5}
        listed = mc.Model([*model.parts, mc.Contagion(sources, targets, **change)])
        paired = mc.Model([*model.parts, *(mc.Contagion(*pair, **change) for pair in pairs)])
        reference.assert_relative(mc.transition_matrix(listed, 1), reference.transition(paired, 1))


def test_a_large_book_is_lumped_group_by_group():
    names = list(range(900))
    links = [mc.Contagion(names, names, add=1e-5), mc.Contagion(names[:20], names, multiply=1.01)]
    model = mc.Model([*(mc.Firm(x, 0.02) for x in names), *links])
    pools = [mc.Pool("a", 20, 0.02), mc.Pool("b", 880, 0.02)]
    pools += [
        mc.Contagion(["a", "b"], ["a", "b"], add=1e-5),
        mc.Contagion("a", ["a", "b"], multiply=1.01),
    ]
    assert mc.explain(mc.default_count, model, 1).states == 21 * 881
    reference.assert_relative(mc.default_count(model, 1), mc.default_count(mc.Model(pools), 1))
