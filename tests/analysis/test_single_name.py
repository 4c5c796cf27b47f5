import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import markovcredit as mc
from tests.support import reference


@pytest.mark.parametrize("b2", [0, 0.08, 5])
def test_the_lecture_notes_default_probability_whatever_b2(b2):
    a1, a2, b1, t = 0.02, 0.05, 0.03, 5
    expected = (a2 - a2 * math.exp(-(a1 + b1) * t) + b1 * math.expm1(-(a1 + a2) * t)) / (a2 - b1)
    model = mc.Model.from_matrix([[a1, a2], [b2, b1]], ["A", "B"])
    assert mc.default_probability(model, "A", t) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("gap", [0.02, 1e-12, -1e-12, 0])
def test_liang_9_and_10_at_and_near_the_singular_value(gap):
    def liang(a1, a2, other, t):
        with mpmath.workdps(60):
            a1, a2, other = map(mpmath.mpf, (a1, a2, other))
            if a2 == other:
                return float((1 + other * t) * mpmath.exp(-(a1 + other) * t))
            terms = a2 * mpmath.exp(-(a1 + other) * t) - other * mpmath.exp(-(a1 + a2) * t)
            return float(terms / (a2 - other))

    model = mc.Model.from_matrix([[0.02, 0.03 + gap], [0.02 + gap, 0.03]], ["A", "B"])
    assert mc.survival(model, "A", 7) == pytest.approx(liang(0.02, 0.03 + gap, 0.03, 7), rel=1e-14)
    assert mc.survival(model, "B", 7) == pytest.approx(liang(0.03, 0.02 + gap, 0.02, 7), rel=1e-14)


@given(reference.seeds)
def test_one_names_distribution_matches_the_obvious_construction(seed):
    model, times = reference.random_model(seed), [3.0, 1.0, 0.5]
    laws = [reference.start(model) @ reference.transition(model, t, 0.5) for t in times]
    for name in reference.obligors(model):
        dead = reference.defaulted(model, name)
        flows = [law @ reference.generator(model, t) @ dead for law, t in zip(laws, times)]
        for question, expected in (
            (mc.default_probability, laws @ dead),
            (mc.survival, laws @ (1 - dead)),
            (mc.hazard_rate, flows / (laws @ (1 - dead))),
        ):
            found = question(model, name, times, start=0.5)
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)
            assert list(found.index) == times


def test_one_time_gives_a_float_and_several_a_series(looping):
    assert type(mc.survival(looping, "A", np.int64(5))) is float
    for times in ([5], (5,), np.array([5]), range(5, 6), pd.Series([5]), iter([5])):
        assert isinstance(mc.survival(looping, "A", times), pd.Series)


def test_a_rating_stands_in_for_the_name(jlt):
    expected = reference.precise_transition(jlt.generator, 10, 30)[:, -1]
    found = [mc.default_probability(jlt, rating, 10) for rating in jlt.states]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_the_hazard_of_a_function_of_time_is_that_function():
    model = mc.Model([mc.Firm("A", lambda t: 0.1 + t**2)])
    np.testing.assert_allclose(mc.hazard_rate(model, "A", [2, 0, 1]), [4.1, 0.1, 1.1])


def test_one_firm_among_sixty_needs_only_what_is_upstream():
    chain = np.diag(np.full(60, 0.02)) + np.diag(np.full(59, 0.05), -1)
    expected = mc.survival(mc.Model.from_matrix(chain[:3, :3]), "F3", 5)
    assert mc.survival(mc.Model.from_matrix(chain), "F3", 5) == expected


@given(reference.seeds)
def test_the_expected_default_time_matches_a_linear_solve(seed):
    model = reference.random_model(seed)
    name = reference.obligors(model)[0]
    alive, law, expected = 1 - reference.defaulted(model, name), reference.start(model), 0
    inside, cuts = alive > 0, [0, *reference.BREAKS]
    for begin, end in zip(cuts, [*cuts[1:], None]):
        later = 0 * law if end is None else law @ reference.transition(model, end, begin)
        block = reference.generator(model, begin)[np.ix_(inside, inside)]
        expected += (later - law)[inside] @ np.linalg.solve(block, alive[inside])
        law = later
    assert mc.expected_default_time(model, name) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (0, math.inf),
        (mc.Steps([1], [0.5, 0]), math.inf),
        (mc.Steps([1], [0, 0.5]), 3),
        (mc.Steps([10], [1e6, 1]), 1e-6),
        (lambda t: 0.1 * math.exp(-t), math.inf),
        (lambda t: 0.02 * t, math.sqrt(math.pi / 0.04)),
    ],
)
def test_expected_default_times_in_closed_form(rate, expected):
    found = mc.expected_default_time(mc.Model([mc.Firm("A", rate)]), "A")
    assert found == pytest.approx(expected, rel=1e-9)


def test_the_expected_default_time_behind_a_fast_cycle():
    chain = mc.Chain({(0, 1): 1e6, (1, 0): 1e6, (1, 2): 1e-8})
    assert mc.expected_default_time(chain, 0) == pytest.approx(2e8 + 1e-6, rel=1e-13)
    assert mc.expected_default_time(chain, 2, start=3) == 3


def test_the_expected_default_time_of_a_large_chain(jlt):
    names = list("wxyz")
    parts = [mc.RatedFirm(name, jlt, "BB") for name in names]
    model = mc.Model([*parts, mc.Contagion(names[1:], "w", add=1e-200)])
    expected = np.linalg.solve(-jlt.generator.iloc[:-1, :-1], np.ones(7))[4]
    assert mc.expected_default_time(model, "w") == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("name", "t", "options", "message"),
    [
        ("a", 1, {}, "did you mean 'A'"),
        (["A"], 1, {}, "unknown name"),
        ("economy", 1, {}, "never defaults: it is a factor"),
        ("A", -1, {}, "is -1; it must not be negative"),
        ("A", [1, np.nan], {}, "finite"),
        ("A", np.array([1, np.nan]), {}, "finite"),
        ("A", np.inf, {}, "finite"),
        ("A", "5", {}, "real number"),
        ("A", [], {}, "empty"),
        ("A", [[1, 2]], {}, "real number"),
        ("A", 1, {"start": 2}, "before start=2"),
    ],
)
def test_a_bad_question_is_refused(name, t, options, message):
    model = mc.Model([mc.Firm("A", 1), mc.Factor("economy", mc.Chain({(0, 1): 1}), 0)])
    with pytest.raises(mc.InputError, match=message):
        mc.survival(model, name, t, **options)


def test_a_name_in_default_has_no_hazard_rate(jlt):
    with pytest.raises(mc.InputError, match="no hazard rate"):
        mc.hazard_rate(jlt, "D", 1)


def test_the_expected_default_time_of_many_safe_firms_in_a_cycle():
    def build(members):
        names = [member.name for member in members]
        economy = mc.Factor("E", mc.Chain({("u", "v"): 0.2, ("v", "u"): 0.8}), "u")
        links = [
            mc.Contagion(names, names, add=1e-5),
            mc.Contagion("E", names, when="v", multiply=2),
        ]
        return mc.Model([*members, economy, *links])

    found = mc.expected_default_time(build([mc.Firm(i, 1e-4) for i in range(12)]), 0)
    assert found == pytest.approx(
        mc.expected_default_time(build([mc.Pool(0, 12, 1e-4)]), 0), rel=1e-10
    )
