"""Each reduction against the unreduced answer, on small models that are made to take it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, reject, settings
from scipy import stats

import markovcredit as mc
from tests.support import reference

TIMES = [0.5, 3]


def both_ways(question):
    """The answer on the whole grid, and with every reduction that applies."""
    answers = []
    for whole in (2**30, 1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", whole)
            patch.setattr("markovcredit.reduction.stopping.ENUMERATED_COST", 1e-6)
            answers.append(np.asarray(question(), dtype=float))
    return answers


def plan(question, *arguments, **options):
    return "\n".join(mc.explain(question, *arguments, **options).reductions)


def with_copies(seed):
    """A random model in which one name has two copies, which feel each other."""
    rng, model = (
        np.random.default_rng(seed),
        reference.random_model(seed, states=(4, 24), rules=False),
    )
    name = rng.choice(reference.obligors(model)).item()
    names, parts = [name, "y", "z"], []
    for part in model.parts:
        if isinstance(part, mc.Shock) and name in part.names:
            parts.append(replace(part, names=[*part.names, "y", "z"]))
            continue
        ends = {x for x in ("name", "source", "target") if getattr(part, x, None) == name}
        parts += [replace(part, **dict.fromkeys(ends, x)) for x in (names if ends else [name])]
    state = reference.local_states(reference.entities(model)[name])[rng.integers(2)]
    for a, b in ((a, b) for a in names for b in names if a != b):
        parts.append(mc.Contagion(a, b, add=0.2, when=state, moves="downgrades"))
        parts.append(mc.Contagion(a, b, multiply=1.5))
    try:
        return mc.Model(parts).starting_at({"z": state})
    except mc.InputError:
        return reject()  # three swaps at once can take a rate below zero


def models(seed):
    model = with_copies(seed) if seed % 2 else reference.random_model(seed, states=(16, 200))
    if seed % 3 == 0:
        first = reference.obligors(model)[0]
        *_, nearly, fallen = reference.local_states(reference.entities(model)[first])
        return model.starting_at({first: fallen if seed % 4 else {nearly: 0.7, fallen: 0.3}})
    if seed % 7 == 0:
        return model.starting_at(mc.distribution(model, 1).marginal(*model.names[:2]))
    return model


@pytest.mark.slow
@settings(max_examples=60)
@given(reference.seeds)
def test_distributions_are_unchanged(seed):
    model = models(seed)
    names = reference.obligors(model)
    for question in (
        lambda: mc.default_count(model, TIMES),
        lambda: mc.kth_default_probability(model, min(1 + seed % 3, len(names)), TIMES),
        lambda: mc.kth_default_probability(model, 1, TIMES, names[-2:]),
        lambda: mc.loss_distribution(model, 2, [0.1 * (1 + (x < "x1")) for x in names])[
            lambda law: law > 0
        ],
        lambda: mc.survival(model, names[-1], TIMES),
        lambda: mc.hazard_rate(model, names[-1], 2) if mc.survival(model, names[-1], 2) else 0,
        lambda: mc.joint_survival(model, dict.fromkeys(names[-3:], 2)),
        lambda: mc.joint_density(model, dict(zip(names[-2:], TIMES))),
    ):
        whole, reduced = both_ways(question)
        reference.assert_relative(reduced, whole, 1e-11)


@pytest.mark.slow
@settings(max_examples=25)
@given(reference.seeds)
def test_prices_are_unchanged(seed):
    model = models(seed)
    names, k = reference.obligors(model), 1 + seed % 2
    factors = [x for x in model.names if x not in names]
    discount = {factors[0]: {"up": 0.05, "down": -0.01}} if factors else 0.03
    instruments = [
        mc.KthToDefault(min(k, len(names)), 3),
        mc.KthToDefault(min(k, len(names)), 3, np.linspace(0.1, 0.6, len(names))),
        mc.Tranche(0.1, 0.5, 3),
    ]
    if seed % 3 and seed % 7:
        instruments.append(mc.FirstToJump(names[-2:], 3, [1, 2][: len(names)]))
    for instrument in instruments:
        # A new model each time, so that no pass is reused.
        whole, reduced = both_ways(
            lambda x=instrument: list(mc.price(x, model.starting_at({}), discount).legs.values())
        )
        np.testing.assert_allclose(reduced, whole, rtol=1e-9, atol=1e-14)


def alike(count, *more):
    names = [f"f{i}" for i in range(count)]
    firms = [mc.Firm(name, 0.02) for name in names]
    return mc.Model([*firms, mc.Contagion(names, names, add=0.004), *more])


def test_alike_firms_answer_as_a_pool_does():
    firms, pool = alike(60), mc.Model([mc.Pool("p", 60, 0.02), mc.Contagion("p", "p", add=0.004)])
    assert mc.explain(mc.default_count, firms, 5).states == 61
    reference.assert_relative(mc.default_count(firms, 5), mc.default_count(pool, 5))
    assert mc.survival(firms, "f7", 5) == pytest.approx(mc.survival(pool, "p", 5), rel=1e-12)
    within = mc.default_correlation(pool, 5, within_pools=True).iloc[0, 0]
    np.testing.assert_allclose(mc.default_correlation(firms, 5), np.where(np.eye(60), 1, within))
    found = mc.price([mc.Tranche(0.03, 0.07, 5), mc.CDS("f0", 5)], firms, 0.03)
    expected = mc.price([mc.Tranche(0.03, 0.07, 5), mc.CDS("p", 5)], pool, 0.03)
    assert [x.par_spread for x in found] == pytest.approx([x.par_spread for x in expected])


@pytest.mark.parametrize(
    "odd",
    [
        mc.Contagion("f0", "f1", add=1e-13),
        mc.Shock(["f0", "f1"], 0.01),
        mc.Rule("f0", ["f1"], lambda states: 0.02 + (states["f1"] == "D")),
    ],
)
def test_nearly_alike_firms_are_kept_apart(odd):
    model = alike(13, odd)
    assert "count 11 alike" in plan(mc.default_count, model, 5)
    whole, reduced = both_ways(lambda: mc.default_count(model, 5))
    reference.assert_relative(reduced, whole, 1e-11)


def test_a_filtered_start_keeps_its_names_apart():
    model = alike(13).starting_at({("f0", "f1"): {("N", "N"): 0.6, ("D", "D"): 0.4}})
    assert "count 11 alike" in plan(mc.default_count, model, 5)
    assert mc.default_count(model, 0)[:3].tolist() == pytest.approx([0.6, 0, 0.4])


def independent(rates, *more):
    return mc.Model([*(mc.Firm(i, rate) for i, rate in enumerate(rates)), *more])


def test_independent_names_are_convolved_even_under_a_shock():
    rates = np.linspace(0.01, 0.05, 200)
    found = mc.default_count(independent(rates), 5)
    expected = np.ones(1)
    for rate in rates:
        expected = np.convolve(expected, [np.exp(-5 * rate), -np.expm1(-5 * rate)])
    reference.assert_relative(found, expected)
    spanned = independent(rates[:14], mc.Shock(list(range(14)), 0.01))
    assert mc.explain(mc.default_count, spanned, 5).states == 2


def test_a_factor_that_never_moves_gives_a_mixture_unless_firms_move_it():
    rates, names = np.linspace(0.01, 0.05, 40), list(range(40))
    frailty = mc.Factor("z", mc.Chain(np.zeros((2, 2))), 0)
    parts = [frailty, mc.Contagion("z", names, when=1, multiply=3)]
    model = independent(rates, *parts).starting_at({"z": {0: 0.8, 1: 0.2}})
    calm, stressed = (mc.default_count(independent(k * rates), 5) for k in (1, 3))
    reference.assert_relative(mc.default_count(model, 5), 0.8 * calm + 0.2 * stressed)
    fed = independent(rates, *parts, mc.Contagion(0, "z", add=1, moves=(0, 1)))
    refusal = mc.explain(mc.default_count, fed, 5).refusal
    assert "41 names" in refusal


def test_the_first_defaults_of_many_unlike_names():
    matrix = np.random.default_rng(0).uniform(0, 0.002, (125, 125))
    model, base = mc.Model.from_matrix(matrix), matrix.diagonal()
    assert mc.explain(mc.kth_default_probability, model, 2, 5).states == 1 + 125 + 2
    after = base.sum() + matrix.sum(axis=0) - 2 * base
    one = base * (np.exp(-5 * base.sum()) - np.exp(-5 * after)) / (after - base.sum())
    expected = 1 - np.exp(-5 * base.sum()) - one.sum()
    assert mc.kth_default_probability(model, 2, 5) == pytest.approx(expected, rel=1e-11)
    recoveries = np.linspace(0, 0.8, 125)
    swap = mc.price(mc.KthToDefault(1, 5, recoveries, None), model, 0.03)
    assert swap.par_spread == pytest.approx(base @ (1 - recoveries), rel=1e-11)


@pytest.mark.slow
@settings(max_examples=15)
@given(reference.seeds)
def test_a_tolerance_bounds_what_is_left_out(seed):
    model, tolerance = reference.random_model(seed, states=(300, 2000)), 10.0 ** -(1 + seed % 5)
    bounds = []

    def question():
        found = mc.default_count(model, [0.2, 1.2], tolerance=tolerance)
        bounds.append(found.error_bound)
        return found

    whole, kept = both_ways(question)
    assert bounds[0] == 0
    assert bounds[1] <= tolerance
    assert (kept <= whole * (1 + 1e-9)).all()
    assert (whole - kept).sum(axis=1).max() <= bounds[1] + 1e-12


def test_a_tolerance_reaches_a_model_that_is_too_large():
    matrix = np.random.default_rng(0).uniform(0, 0.001, (40, 40))
    model = mc.Model.from_matrix(matrix)
    with pytest.raises(mc.TooLargeError, match="tolerance="):
        mc.default_count(model, 1)
    law = mc.default_count(model, 1, tolerance=1e-6)
    assert 0 < 1 - law.sum() == pytest.approx(law.error_bound, rel=1e-6)
    assert 0 <= mc.kth_default_probability(model, 2, 1) - law[2:].sum() <= law.error_bound <= 1e-6
    found = mc.default_probability(model, "F1", 1, tolerance=1e-6)
    assert 0 < found.error_bound <= 1e-6
    assert stats.expon.cdf(matrix[0, 0]) < found + found.error_bound < matrix[0, 0] + 2e-5


def test_a_hopeless_tolerance_is_refused_before_any_solve():
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.02, (60, 60)))
    found = mc.explain(mc.default_count, model, 5, tolerance=1e-6)
    assert found.solves.empty
    assert "raise it" in found.refusal


def test_a_tolerance_serves_where_the_first_default_calms_the_rest():
    rates, names = np.linspace(0.01, 0.05, 60), list(range(60))
    model = independent(rates, mc.Contagion(names, names, multiply=0))
    law = mc.default_count(model, 5, tolerance=1e-9)
    assert law[1] == pytest.approx(-np.expm1(-5 * rates.sum()), abs=1e-9)


def test_explain_solves_nothing_and_leaves_prices_alone(looping):
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.02, (24, 24)))
    found = mc.explain(mc.distribution, model, 5)
    assert (found.states, found.method) == (2**24, "matrix-free uniformization")
    assert 16 * 2**24 < found.memory < 17 * 2**24
    assert mc.explain(mc.price, mc.CDS("A", 5), looping, 0.03).states == 4
    assert mc.price(mc.CDS("A", 5), looping, 0.03).par_spread > 0.012
    with pytest.raises(mc.InputError, match="question"):
        mc.explain(model)


@pytest.mark.parametrize("states", [(8, 60), (600, 1500)])
def test_the_backward_equation_gives_a_column_of_the_matrix(states, matrix_free):
    model = reference.random_model(3, states=states)
    name = reference.obligors(model)[0]
    found = mc.conditional.default_probability(model, name, 3, start=0.5)
    expected = reference.transition(model, 3, 0.5) @ reference.defaulted(model, name)
    keys = [tuple(state[x] for x in found.index.names) for state in reference.joint_states(model)]
    np.testing.assert_allclose(list(map(found.to_dict().get, keys)), expected, rtol=1e-9)


def test_a_printed_plan_names_its_reductions_as_the_field_does():
    economy = mc.Factor("economy", mc.Chain(np.zeros((2, 2)), default=False), {0: 0.5, 1: 0.5})
    firms = [mc.Firm(f"F{i}", 0.01 * (1 + i)) for i in range(30)]
    stress = mc.Contagion("economy", [firm.name for firm in firms], multiply=2, when=1)
    model = mc.Model([economy, *firms, stress]).starting_at({"F0": "D"})
    printed = repr(mc.explain(mc.default_count, model, 5))
    assert "names that are in absorbing states" in printed
    assert "'economy', which is static" in printed
