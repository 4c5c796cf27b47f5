import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import markovcredit as mc
from markovcredit.estimate import diagnose, from_matrix

JLT = mc.datasets.jarrow_lando_turnbull()
REPAIRS = ["diagonal", "weighted", "projection", "jlt", "best"]
SWAPPING = [[0.2, 0.7, 0.1], [0.7, 0.2, 0.1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("method", "distance"), [("diagonal", 0.002736), ("weighted", 0.002687), ("best", 0.002370)]
)
def test_the_distances_of_israel_rosenthal_and_wei(method, distance):
    fit = from_matrix(JLT, method=method)
    matrix = JLT.to_numpy() / JLT.to_numpy().sum(axis=1, keepdims=True)
    measured = np.abs(linalg.expm(fit.chain.generator.to_numpy()) - matrix).sum()
    assert measured == pytest.approx(distance, abs=5e-7)
    assert fit.distance == pytest.approx(measured)
    assert fit.chain.default == "D"


def test_the_projection_of_kreinin_and_sidelnikova(data):
    table = mc.read_matrix(data / "kreinin_moodys_1980_1999.csv")
    with pytest.raises(mc.InputError, match="missing="):
        from_matrix(table)
    fit = from_matrix(table, method="projection", missing="diagonal")
    generator, matrix = fit.chain.generator.to_numpy(), fit.matrix.to_numpy()
    rows = np.linalg.norm(generator - linalg.logm(matrix), axis=1)
    np.testing.assert_allclose(rows * 1e4, [6.769, 0.032, 1.021, 0, 0, 0, 6.475, 0], atol=5e-4)
    assert np.abs(linalg.expm(generator) - matrix).max() == pytest.approx(4.599e-4, abs=5e-8)


@pytest.mark.parametrize("method", ["log", "diagonal", "weighted", "projection", "best"])
def test_an_embeddable_matrix_gives_its_generator_back(jlt, method):
    fit = from_matrix(mc.transition_matrix(jlt, 2), 2, method)
    np.testing.assert_allclose(fit.chain.generator, jlt.generator, atol=1e-13)
    assert fit.diagnosis.exists


@given(st.integers(0, 10**6), st.sampled_from(REPAIRS))
def test_any_matrix_gives_a_generator_or_raises(seed, method):
    rng = np.random.default_rng(seed)
    matrix = rng.random((4, 4)) * (rng.random((4, 4)) < 0.7) + rng.choice([0.01, 3]) * np.eye(4)
    matrix /= matrix.sum(axis=1, keepdims=True)
    try:
        chain = from_matrix(matrix, method=method, default=False).chain
    except mc.MethodError:
        assert method != "best"
        # Only an eigenvalue on the negative axis, or at zero, rules out a real logarithm.
        values = np.linalg.eigvals(matrix)
        assert (values[values.imag == 0].real < 1e-12).any()
        return
    assert linalg.expm(chain.generator.to_numpy() / 12).min() > -1e-15
    np.testing.assert_allclose(chain.generator.sum(axis=1), 0, atol=1e-12)


def test_a_complex_logarithm_raises_but_best_still_fits():
    with pytest.raises(mc.MethodError, match="not real"):
        from_matrix(SWAPPING, method="weighted")
    # No generator leaves fewer where they were than go across: the best is 0.45 each.
    assert from_matrix(SWAPPING).distance == pytest.approx(1, abs=1e-6)


def test_the_diagnosis_gives_its_reasons():
    assert diagnose(JLT).exists is False
    assert "('AAA', 'B')" in repr(diagnose(JLT))
    assert "determinant is -0.45" in repr(diagnose(SWAPPING))
    with pytest.raises(mc.MethodError, match="9 negative rates"):
        from_matrix(JLT, method="log")


@pytest.mark.parametrize(
    ("missing", "row"),
    [
        (None, np.array([0.1, 0.6, 0.15, 0.05]) / 0.9),
        ("conservative", [0.1, 0.6, 0.225, 0.075]),
        ("diagonal", [0.1, 0.7, 0.15, 0.05]),
    ],
)
def test_withdrawals_go_where_missing_says(missing, row):
    rows = [[90, 8, 1, 1, 0], [10, 60, 15, 5, 10], [1, 9, 70, 20, 0]]
    table = mc.read_matrix(pd.DataFrame(rows, list("ABC"), [*"ABCD", "NR"]))
    np.testing.assert_allclose(from_matrix(table, missing=missing).matrix.loc["B"], row)


def test_constraints_on_default_risk():
    table = [[0.9, 0.08, 0, 0.02], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.8, 0.1], [0, 0, 0, 1]]
    risk = linalg.expm(from_matrix(table, monotone=True).chain.generator.to_numpy())[:3, 3]
    assert (np.diff(risk) >= 0).all()
    floored = from_matrix(JLT, floor=0.0003).chain.generator.to_numpy()
    assert linalg.expm(floored)[:, -1].min() == pytest.approx(0.0003, abs=1e-8)


def test_several_horizons_give_a_stepwise_generator(jlt):
    q = jlt.generator.to_numpy()
    chain = from_matrix({1: linalg.expm(q), 3: linalg.expm(5 * q)}).chain
    np.testing.assert_allclose(chain.at(2).generator, 2 * q, atol=1e-9)
    np.testing.assert_allclose(chain.at(0.5).generator, q, atol=1e-9)


def test_an_alphabetical_table_is_put_in_order_of_credit():
    fit = from_matrix(JLT.sort_index().sort_index(axis=1), method="diagonal")
    assert fit.chain == from_matrix(JLT, method="diagonal").chain
    assert "table put in order of credit, best grade first" in fit.notes


def pds_at_all_horizons(chain):
    grades = [x for x in chain.states if any(origin == x for origin, _ in chain.rates)]
    times = np.geomspace(1e-6, 500, 200)
    return np.array([mc.default_probability(chain, grade, times) for grade in grades])


@pytest.mark.parametrize("floor", [0, 0.0003])
def test_a_monotone_fit_is_so_at_every_horizon_and_still_near(floor):
    fit = from_matrix(JLT, monotone=True, floor=floor)
    assert np.diff(pds_at_all_horizons(fit.chain), axis=0).min() > -1e-13
    assert fit.distance < 1.5 * from_matrix(JLT, floor=floor).distance


@pytest.mark.slow
@pytest.mark.parametrize("draw", [10, 20, 49, 152])
def test_tables_so_out_of_order_that_the_fit_ties_their_grades(draw):
    rng = np.random.default_rng(0)
    for _ in range(draw + 1):
        rates = rng.exponential(0.04, (6, 6)) * (rng.random((6, 6)) < 0.7)
        rates[:, 5] = rng.exponential(0.01, 6) * np.arange(1, 7)
    count = 5 - draw % 2
    rates[count:] = 0
    table = linalg.expm(rates - np.diag(rates.sum(axis=1)))
    labels = [*"1234", "Prepaid" if draw % 2 else "5", "D"]
    fit = from_matrix(pd.DataFrame(table, labels, labels), monotone=True)
    assert np.diff(pds_at_all_horizons(fit.chain), axis=0).min() > -1e-13
    # The same rates of default and exit for every grade are in order, so the fit can be as near.
    rates[:count, count:] = np.median(rates[:count, count:], axis=0)
    level = linalg.expm(rates - np.diag(rates.sum(axis=1)))
    assert fit.distance < 1.5 * np.abs(level - table).sum()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_tables_are_fitted_in_order_with_an_exit_or_with_steps(seed):
    rng, labels = np.random.default_rng(seed), [*"12345", "D", "Prepaid"]
    rates = rng.exponential(0.05, (7, 7)) * (rng.random((7, 7)) < 0.7)
    rates[:, 5], rates[:, 6] = (
        0.003 * 2.0 ** np.arange(7) * rng.lognormal(0, 1, 7),
        0.05 * (seed % 2),
    )
    rates[5:] = 0
    rates -= np.diag(rates.sum(axis=1))
    size = 6 + seed % 2
    tables = {
        t: pd.DataFrame(linalg.expm(rates * t), labels, labels).iloc[:size, :size]
        for t in ([1] if seed < 6 else [1, 3])
    }
    fit = from_matrix(tables, monotone=True)
    assert np.diff(pds_at_all_horizons(fit.chain), axis=0).min() > -1e-13
