import numpy as np
import pytest
from hypothesis import given, settings

import markovcredit as mc
from markovcredit.solvers.matrix_free.operator import BlockOperator
from markovcredit.statespace.generator import JointSchedule
from tests.support import reference


def benchmark_model(n):
    rng = np.random.default_rng(7)
    matrix = rng.uniform(0, 0.02, (n, n))
    np.fill_diagonal(matrix, rng.uniform(0.005, 0.04, n))
    return mc.Model.from_matrix(matrix)


@settings(max_examples=40)
@given(reference.seeds)
def test_one_step_of_the_kernel_is_the_obvious_generator(matrix_free, seed):
    model = reference.random_model(seed, states=(150, 600), steps=False, cycles=seed % 2)
    blocks, generator = JointSchedule(model._compiled).at(0).blocks(), reference.generator(model)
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


def test_threads_change_no_bit(monkeypatch):
    laws = []
    for threads in (1, 3):
        monkeypatch.setattr("markovcredit._lib.jit.thread_count", lambda n=threads: n)
        laws.append(mc.distribution(benchmark_model(17), 5).values)
    assert np.array_equal(*laws)


def test_adds_that_cancel_across_blocks_leave_nothing():
    model = mc.Model.from_matrix(np.where(np.eye(17), 0.16, -0.01))
    assert mc.default_count(model, 5)[17] == 0


@pytest.mark.parametrize("start", [{}, {"f8": "D", "p": 2}, {"f8": {"N": 0.5, "D": 0.5}}])
@pytest.mark.parametrize("t", [1e-4, 5, [1, 60]])
def test_a_staggered_or_in_place_walk_is_right_in_every_state(start, t, request):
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
