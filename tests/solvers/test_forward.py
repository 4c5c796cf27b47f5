import math
import subprocess
import sys
import tracemalloc

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings

import markovcredit as mc
from tests.support import reference

METHODS = ["auto", "expm", "eigen", "uniformization"]
quiet = pytest.mark.filterwarnings("ignore::markovcredit.AccuracyWarning")


def random_generator(seed, low, high, size=6):
    rng = np.random.default_rng(seed)
    matrix = 10 ** rng.uniform(low, high, (size, size)) * (rng.random((size, size)) < 0.4)
    matrix[-1] *= rng.integers(2)
    np.fill_diagonal(matrix, 0)
    return matrix - np.diag(matrix.sum(axis=1))


@pytest.mark.slow
@quiet
@given(reference.seeds)
def test_all_methods_agree_with_products_of_exponentials(seed):
    model, times = reference.random_model(seed), [4, 0.5, 2.5, 0.25, 4]
    expected = np.array([reference.transition(model, t, 0.25) for t in times])
    dates = [0.25, *reference.BREAKS]
    for method in METHODS:
        try:
            matrices = mc.transition_matrices(model, times, start=0.25, method=method)
        except mc.MethodError:
            assert method == "eigen"
            assert any(reference.is_nearly_defective(reference.generator(model, t)) for t in dates)
            continue
        law = mc.distribution(model, times, start=0.25, method=method).values
        tolerance = 1e-9 if method == "eigen" else 1e-13
        np.testing.assert_allclose(matrices, expected, atol=tolerance, rtol=0)
        np.testing.assert_allclose(law, reference.start(model) @ expected, atol=tolerance, rtol=0)


@quiet
@pytest.mark.parametrize("method", METHODS)
def test_each_method_matches_mpmath_on_a_real_matrix(jlt, method):
    expected = reference.precise_transition(jlt.generator, 7.5, 30)
    np.testing.assert_allclose(mc.transition_matrix(jlt, 7.5, method=method), expected, rtol=1e-10)


@pytest.mark.slow
@settings(max_examples=40)
@given(reference.seeds)
def test_stiff_chains_keep_their_relative_accuracy(seed):
    generator, times = random_generator(seed, -8, 6), [1e-7, 0.3, 30]
    found = mc.transition_matrices(mc.Chain(generator), times)
    reference.assert_relative(
        found, [reference.precise_transition(generator, t) for t in times], 1e-11
    )


def test_a_slow_leak_from_a_fast_cycle():
    chain = mc.Chain({(0, 1): 1e6, (1, 0): 1e6, (1, 2): 1e-8})
    for t in (5, 1e9):
        expected = reference.precise_transition(chain.generator, t)[0]
        found = [question(chain, 0, t) for question in (mc.survival, mc.default_probability)]
        reference.assert_relative(found, [expected[:2].sum(), expected[2]], 1e-12)


def test_a_long_series_keeps_its_relative_accuracy(monkeypatch):
    monkeypatch.setattr("markovcredit.solvers.costs._SQUARING_STATES", 0)
    generator, times = random_generator(3, -6, 3), [0.001, 1, 2, 9, 30]
    assert -generator.min() * 30 > 2000
    found = mc.transition_matrices(mc.Chain(generator), times)
    reference.assert_relative(
        found, [reference.precise_transition(generator, t) for t in times], 1e-11
    )


def pool_law(size, base, step, t):
    """The law of a pure birth process by partial fractions, at 400 digits."""
    with mpmath.workdps(400):
        # Nudged apart, since the closed form needs distinct rates.
        rates = [
            (size - k) * (mpmath.mpf(base) + k * mpmath.mpf(step)) * (1 + k * mpmath.mpf(10) ** -60)
            for k in range(size + 1)
        ]
        terms, law = [], []
        for k, rate in enumerate(rates):
            terms = [x * rates[k - 1] / (rate - rates[j]) for j, x in enumerate(terms)]
            terms.append(-sum(terms) if k else mpmath.mpf(1))
            law.append(float(sum(x * mpmath.exp(-rates[j] * t) for j, x in enumerate(terms))))
    return law


def test_the_far_tail_of_a_pool_of_125_names():
    model = mc.Model([mc.Pool("p", 125, 0.005), mc.Contagion("p", "p", add=0.001)])
    expected = pool_law(125, 0.005, 0.001, 1)
    assert min(expected) < 1e-100
    reference.assert_relative(mc.default_count(model, 1), expected, 1e-12)
    reference.assert_relative(mc.transition_matrix(model, 1).iloc[0], expected, 1e-12)
    reference.assert_relative(mc.kth_default_probability(model, 80, 1), sum(expected[80:]), 1e-12)
    with pytest.warns(mc.AccuracyWarning, match="method='auto'"):
        assert mc.default_count(model, 1, method="expm").min() >= 0


def test_a_tiny_default_probability_is_not_one_minus_survival():
    model = mc.Model([mc.Firm("A", 1e-30)])
    reference.assert_relative(mc.default_probability(model, "A", 2), 2e-30, 1e-14)


@given(reference.seeds)
def test_chapman_kolmogorov(seed):
    model = reference.random_model(seed)
    first, second = mc.transition_matrix(model, 1.7), mc.transition_matrix(model, 4, start=1.7)
    reference.assert_relative(first @ second, mc.transition_matrix(model, 4), 1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_time_zero_and_chains_that_never_move(looping, method):
    assert np.array_equal(mc.transition_matrix(looping, 0, method=method), np.eye(4))
    assert np.array_equal(
        mc.transition_matrix(mc.Chain(np.zeros((2, 2), int)), 3, method=method), np.eye(2)
    )
    assert mc.survival(mc.Model([mc.Firm("A", 0)]), "A", 3, method=method) == 1


def test_sparse_methods_match_independent_firms():
    rates = np.linspace(0.01, 0.4, 11)
    firms = [mc.Firm(f"f{i}", rate) for i, rate in enumerate(rates)]
    expected = np.ones(1)
    for rate in rates:
        expected = np.kron([math.exp(-20 * rate), -math.expm1(-20 * rate)], expected)
    np.random.seed(1)  # noqa: NPY002
    with pytest.warns(mc.AccuracyWarning):
        by_expm = mc.distribution(mc.Model(firms), 20, method="expm").values
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002
    np.testing.assert_allclose(by_expm, expected, atol=1e-14, rtol=1e-12)
    reference.assert_relative(mc.distribution(mc.Model(firms), 20).values, expected, 1e-12)


def test_a_method_that_cannot_be_trusted_names_one_that_can():
    stiff = mc.Chain({(0, 1): 1e9, (1, 2): 1e-8})
    timed = mc.Chain({(0, 1): lambda t: t})
    for chain, method in (
        (stiff, "expm"),
        (stiff, "eigen"),
        (timed, "expm"),
        (timed, "uniformization"),
    ):
        with pytest.raises(mc.MethodError, match="method='auto'"):
            mc.transition_matrix(chain, 30, method=method)
    with pytest.raises(mc.InputError, match="did you mean 'uniformization'"):
        mc.transition_matrix(stiff, 1, method="uniformisation")


@pytest.mark.parametrize(
    ("firms", "rate", "ask"),
    [
        (60, 0.01, lambda model: mc.distribution(model, 1)),
        (60, 0.01, lambda model: mc.default_count(model, 1)),
        (60, 0.01, lambda model: mc.expected_default_time(model, "F1")),
        (60, 0.01, lambda model: model.to_chain()),
        (22, 0.01, lambda model: mc.transition_matrix(model, 1)),
        (22, 0.01, mc.eigendecomposition),
        (20, 0.01, lambda model: mc.distribution(model, np.arange(1e5))),
        (20, 0.01, lambda model: mc.distribution(model, 1, method="eigen")),
        (20, 1e6, lambda model: mc.distribution(model, 5)),
    ],
)
def test_a_job_too_large_is_refused_before_it_allocates(firms, rate, ask):
    model = mc.Model.from_matrix(rate * np.random.default_rng(0).uniform(1, 2, (firms, firms)))
    tracemalloc.start()
    with pytest.raises(mc.TooLargeError, match=r"\d.*; "):
        ask(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_a_small_question_loads_no_heavy_library():
    code = (
        "import sys, markovcredit as mc\n"
        "mc.survival(mc.Model([mc.Firm('A', 0.1)]), 'A', 1)\n"
        "print(sorted({'sympy', 'numba', 'networkx', 'matplotlib'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_expm_is_right_where_neighbouring_exit_rates_differ_by_rounding():
    chain = mc.Chain({("A", "B"): 0.1 + 0.2, ("B", "C"): 0.3, ("C", "D"): 9.0})
    found = mc.transition_matrix(chain, 7, method="expm").loc["A", "B"]
    assert found == pytest.approx(2.1 * np.exp(-2.1), rel=1e-12)
