"""Graded chains, against partial fractions in mpmath."""

import tracemalloc

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings

import markovcredit as mc
from markovcredit.solvers.matrix_free.recurrence import Recurrence
from tests.support import reference

N = 9
DEFAULTS = np.array([state.bit_count() for state in range(2**N)])


def exactly(matrix, start, times):
    """Under additive contagion, each probability is a sum over the earlier states' exit rates."""
    with mpmath.workdps(250):
        rates = [[mpmath.mpf(x) for x in row] for row in matrix]

        def rate(i, state):
            return rates[i][i] + sum(rates[i][j] for j in range(N) if state >> j & 1)

        exits = [sum(rate(i, s) for i in range(N) if not s >> i & 1) for s in range(2**N)]
        weights = []
        for state in range(2**N):
            own = {}
            for i in (i for i in range(N) if state >> i & 1):
                inflow = rate(i, state - 2**i)
                for earlier, weight in weights[state - 2**i].items():
                    own[earlier] = own.get(earlier, 0) + inflow * weight
            own = {x: weight / (exits[state] - exits[x]) for x, weight in own.items()}
            weights.append({**own, state: start[state] - sum(own.values())})
        decays = [[mpmath.exp(-x * t) for x in exits] for t in times]
        found = [[sum(w * row[x] for x, w in own.items()) for own in weights] for row in decays]
        return np.array(found, dtype=float)


def contagion(low, high, seed=0):
    return np.exp(np.random.default_rng(seed).uniform(np.log(low), np.log(high), (N, N)))


@pytest.fixture
def runs(matrix_free, monkeypatch):
    """The sweeps of each use of the recurrence."""
    found, run = [], Recurrence._run
    monkeypatch.setattr(Recurrence, "_run", lambda x, *a: found.append(x.sweeps) or run(x, *a))
    monkeypatch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", 2**20)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "times", "uses"),
    [
        pytest.param(0.005, 0.1, [0.1, 2, 5], 2, id="usual"),
        pytest.param(0.005, 0.1, [7, 20], 2, id="at the limit of interpolation"),
        pytest.param(0.005, 0.1, [30, 500], 2, id="long"),
        pytest.param(0.005, 0.1, [900, 3000], 0, id="too long for one series"),
        pytest.param(1e-8, 10, [1e-3, 0.5], 2, id="stiff"),
        pytest.param(1e-8, 300, [0.1], 2, id="stiffer"),
        pytest.param(1e-12, 1e-11, [0.5, 1], 2, id="near 1e-100"),
    ],
)
def test_every_state_and_count_is_right(runs, low, high, times, uses):
    matrix = contagion(low, high)
    model, expected = mc.Model.from_matrix(matrix), exactly(matrix, np.eye(2**N)[0], times)
    reference.assert_relative(mc.distribution(model, times).values, expected, 2e-10)
    counts = [np.bincount(DEFAULTS, row) for row in expected]
    reference.assert_relative(mc.default_count(model, times), counts, 2e-10)
    assert len(runs) == uses


@pytest.mark.slow
def test_after_a_step_uniformization_takes_over(runs):
    before, after = contagion(0.005, 0.1), contagion(1e-4, 1, seed=1)
    rates = [[mc.Steps([2], pair) for pair in zip(*rows)] for rows in zip(before, after)]
    parts = [mc.Firm(i, rates[i][i]) for i in range(N)]
    parts += [mc.Contagion(j, i, add=rates[i][j]) for i, j in np.argwhere(1 - np.eye(N))]
    first = exactly(before, np.eye(2**N)[0], [1, 2])
    expected = np.vstack([first[0], exactly(after, first[1], [0.5, 3])])
    model, times = mc.Model(parts), [1, 2.5, 5]
    reference.assert_relative(mc.distribution(model, times).values, expected, 2e-10)
    reference.assert_relative(mc.distribution(model, 5).values, expected[-1], 2e-10)
    counts = [np.bincount(DEFAULTS, row) for row in expected]
    reference.assert_relative(mc.default_count(model, times), counts, 2e-10)
    # A count at two dates, with the vector kept for the next step, is left to uniformization.
    assert len(runs) == 2


@pytest.mark.slow
@settings(max_examples=25)
@given(reference.seeds)
def test_firms_and_pools_under_any_contagion_from_any_state(runs, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 1, 1, 2, 4, 6], 12)
    sizes = sizes[np.cumprod(sizes + 1) <= 1200].tolist()
    parts = [mc.Pool(i, n, rng.uniform(0.01, 0.1)) for i, n in enumerate(sizes)]
    for i, j in np.argwhere(rng.random((len(sizes),) * 2) < 0.5).tolist():
        amount = {"add": rng.uniform(0, 0.03)} if rng.random() < 0.5 else {"multiply": 1.2}
        parts.append(mc.Contagion(i, j, **amount))
    start = {i: int(rng.integers(n + 1)) for i, n in enumerate(sizes[1:], 1) if rng.random() < 0.3}
    model, losses = mc.Model(parts).starting_at(start), rng.integers(1, 4, len(sizes)).tolist()
    state = sum(at * model._compiled.strides[i] for i, at in start.items())
    runs.clear()
    found = mc.distribution(model, [0.01, 2]).values
    jumps = reference.generator(model)
    rate = -jumps.diagonal().min()
    expected, term = np.zeros_like(found), np.eye(len(jumps))[[state, state]]
    for k in range(1, 150):
        expected += term * np.exp(-rate * np.array([[0.01], [2]]))
        term = (rate * term + term @ jumps).clip(0) * np.array([[0.01], [2]]) / k
    reference.assert_relative(found, expected, 2e-10)
    grid = model._compiled.grid()
    totals = sum(x * grid[i] for i, x in enumerate(losses)).ravel()
    found = mc.loss_distribution(model, 2, losses)
    by_total = np.bincount(totals, expected[1])
    reference.assert_relative(found, by_total[found.index.astype(int)], 2e-10)
    assert len(runs) == 2


@pytest.mark.parametrize(
    "swap", [mc.KthToDefault(7, 5), mc.Tranche(0.1, 0.3, 5, recovery=[0.4, 0.2, 0.6] * 3)]
)
def test_a_swap_takes_one_pass_for_all_its_dates(swap, request):
    matrix = contagion(0.005, 0.1)
    expected = mc.price(swap, mc.Model.from_matrix(matrix), 0.03).par_spread  # on a stored matrix
    runs = request.getfixturevalue("runs")
    found = mc.price(swap, mc.Model.from_matrix(matrix), 0.03).par_spread
    assert found == pytest.approx(expected, rel=1e-9)
    assert len(runs) == 1


@pytest.mark.parametrize(("question", "most"), [(mc.default_count, 9), (mc.distribution, 17)])
def test_the_bytes_for_a_state_are_few_and_planned(question, most):
    model = reference.benchmark_model(22)
    question(reference.benchmark_model(16), 5)
    tracemalloc.start()
    question(model, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= most * 2**22
    plan = mc.explain(question, model, 5)
    assert plan.solves["memory"][0] == pytest.approx(peak, rel=0.05)


def test_thirty_firms_are_accepted_in_nine_gibibytes(monkeypatch):
    monkeypatch.setattr("markovcredit._lib.limits.memory_limit", lambda: 9 * 2**30)
    model = reference.benchmark_model(30)
    assert mc.explain(mc.default_count, model, 5).solves["states"][0] == 2**30
    with pytest.raises(mc.TooLargeError, match="17 GiB"):
        mc.distribution(model, 5)
