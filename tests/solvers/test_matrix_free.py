import os
import subprocess
import sys
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

import markovcredit as mc
from markovcredit._lib.time_grid import TimeGrid
from markovcredit.reduction.questions import Sum
from markovcredit.solvers.matrix_free.operator import BlockOperator
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.initial import start_vector
from tests.conftest import ROOT
from tests.support import reference
from tests.support.reference import benchmark_model


@pytest.mark.slow
@settings(max_examples=40)
@given(reference.seeds)
def test_one_step_of_the_kernel_is_the_obvious_generator(matrix_free, seed):
    model = reference.random_model(seed, states=(150, 600), steps=False, cycles=seed % 2)
    blocks, generator = JointSchedule(model._compiled).at(0).banded(), reference.generator(model)
    vector = np.random.default_rng(seed).random(model.n_states)
    for backwards, matrix in ((False, generator), (True, generator.T)):
        operator = BlockOperator(blocks, backwards=backwards)
        walk = operator.walk(vector)
        walk.step()
        expected = vector + vector @ matrix / operator.rate
        # The reference subtracts, so its zero is not exact.
        np.testing.assert_allclose(walk.vector, expected, rtol=1e-12, atol=1e-16)


@pytest.mark.parametrize("seed", range(6))
def test_the_kernel_matches_the_sparse_solver_in_every_state(seed, request):
    model, times = reference.random_model(seed, states=(500, 3000)), [3, 0.01, 1]
    expected = mc.distribution(model, times).values
    request.getfixturevalue("matrix_free")
    reference.assert_relative(mc.distribution(model, times).values, expected, 1e-10)


def test_negative_adds_and_tiny_swaps_stay_exact_in_the_kernel(request):
    names = [f"f{i}" for i in range(8)]
    parts = [mc.Firm(name, 0.3) for name in names]
    parts += [mc.Contagion("f7", "f0", add=-0.1), mc.Contagion("f1", "f0", add=-0.2)]
    parts += [mc.Contagion("f6", "f2", chain=mc.Chain({("N", "D"): 1e-14}))]
    model = mc.Model(parts).starting_at({"f6": "D"})
    expected = mc.distribution(model, 2).values
    request.getfixturevalue("matrix_free")
    reference.assert_relative(mc.distribution(model, 2).values, expected, 1e-10)


@pytest.mark.parametrize(("firms", "expected"), [(16, 0.09273146484881), (20, 0.3158247979719)])
def test_the_benchmark_model_matches_scipy_and_storm(firms, expected):
    found = mc.default_count(benchmark_model(firms), 5)[5:].sum()
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("cyclic", [False, True])
def test_threads_change_no_bit(cyclic, monkeypatch):
    cycle = [mc.Factor("e", mc.Chain({(0, 1): 0.5, (1, 0): 2}), 0)]
    cycle += [mc.Contagion("e", "F1", when=1, multiply=3)]
    model, found = mc.Model([*benchmark_model(17).parts, *cycle * cyclic]), []
    for threads in (1, 3):
        monkeypatch.setattr("markovcredit._lib.jit.thread_count", lambda n=threads: n)
        found.append([mc.distribution(model, 5).values, mc.default_count(model, [1, 5])])
    assert all(map(np.array_equal, *found))


@pytest.mark.parametrize("shock", [False, True])
def test_many_threads_on_many_groups_give_the_distribution_of_independent_firms(shock, monkeypatch):
    monkeypatch.setattr("markovcredit._lib.jit.thread_count", lambda: 7)
    monkeypatch.setattr("markovcredit.solvers.matrix_free.operator.STATES_A_CALL", 2**17)
    rates = np.linspace(0.01, 0.05, 20)
    parts = [mc.Firm(i, rate) for i, rate in enumerate(rates)]
    parts += [mc.Shock([0, 9, 17, 19], 0.03)] * shock
    laws = np.stack([np.exp(-5 * rates), -np.expm1(-5 * rates)], axis=1)
    calm, spared = reduce(np.multiply.outer, laws), np.exp(-5 * 0.03 * shock)
    laws[[0, 9, 17, 19]] = 0, 1
    expected = spared * calm + (1 - spared) * reduce(np.multiply.outer, laws)
    found = mc.distribution(mc.Model(parts), 5).values
    reference.assert_relative(found, expected.T.ravel())


@pytest.mark.slow
@settings(max_examples=25)
@given(reference.seeds)
def test_sums_made_inside_the_sweep_are_those_of_the_vector(matrix_free, seed):
    model = reference.random_model(seed, states=(150, 600), steps=seed % 3 == 0, cycles=seed % 2)
    compiled, rng = model._compiled, np.random.default_rng(seed)
    amounts = {c.name: rng.integers(3, size=c.size) * 0.1 for c in compiled.components}
    times = TimeGrid.read([0, 0.01, 1, 4], 0.0)
    found = Sum(amounts, times, "auto").solve(compiled).answer()
    grid = compiled.grid()
    totals = np.rint(10 * sum(amounts[x][grid[x]] for x in amounts)).astype(int).ravel()
    vectors = mc.transition_matrices(model, times.values).swapaxes(1, 2) @ start_vector(compiled)
    expected = np.array([np.bincount(totals, x)[np.unique(totals)] for x in vectors])
    reference.assert_relative(found.values, expected)


def test_sums_end_where_the_jump_chain_is_periodic_or_an_outcome_cannot_happen(matrix_free):
    flip = mc.Chain({(0, 1): 1.0, (1, 0): 1.0}, [0, 1, 2])
    compiled = mc.Model([mc.Factor(i, flip, 0) for i in range(6)])._compiled
    question = Sum(dict.fromkeys(range(6), np.array([0, 1, 7])), TimeGrid.read(2, 0.0), "auto")
    found = question.solve(compiled).answer()
    expected = stats.binom.pmf(found.outcomes, 6, (1 - np.exp(-4)) / 2)
    reference.assert_relative(found.values[0], expected)


@pytest.mark.slow
def test_the_kernel_is_right_on_a_processor_without_vector_extensions(tmp_path):
    code = (
        "import markovcredit as mc; from tests.support.reference import benchmark_model as model\n"
        "print(mc.default_count(model(16), 5)[5:].sum())"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | generic, cwd=ROOT, text=True
    )
    assert float(printed) == pytest.approx(0.09273146484881, rel=1e-12)


def test_adds_that_cancel_across_blocks_leave_nothing():
    model = mc.Model.from_matrix(np.where(np.eye(17), 0.16, -0.01))
    assert mc.default_count(model, 5)[17] == 0


@pytest.mark.parametrize("start", [{}, {"f8": "D", "p": 2}, {"f8": {"N": 0.5, "D": 0.5}}])
@pytest.mark.parametrize("t", [1e-4, 5, [1, 60]])
def test_a_walk_in_place_is_right_in_every_state(start, t, request):
    firms = benchmark_model(8).parts
    cycle = mc.Factor("e", mc.Chain({(0, 1): 0.5, (1, 0): 2}), 0)
    links = [mc.Contagion("e", "p", when=1, multiply=3), mc.Contagion("p", "F1", add=0.1)]
    model = mc.Model([cycle, *firms, mc.Pool("p", 6, 0.1), mc.Firm("f8", 0.3), *links])
    expected = mc.distribution(model.starting_at(start), t).values
    request.getfixturevalue("matrix_free")
    reference.assert_relative(mc.distribution(model.starting_at(start), t).values, expected, 1e-10)


def test_a_long_solve_reports_its_progress_and_can_be_interrupted(matrix_free, monkeypatch):
    model, shares = mc.Model([mc.Firm(i, 0.1 * (i + 1)) for i in range(8)]), []

    def interrupt(_, share):
        shares.append(share)
        if len(shares) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("markovcredit._lib.progress.Progress.update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            mc.distribution(model, 5)
    assert 0 < shares[0] < shares[1] < shares[2] < 1
    assert mc.distribution(model, 5).values[0] == pytest.approx(np.exp(-18), rel=1e-9)
