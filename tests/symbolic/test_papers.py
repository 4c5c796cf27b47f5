"""Published formulas, proved as identities."""

import pytest
import sympy
from sympy import exp

import markovcredit as mc
from markovcredit import symbolic
from markovcredit.symbolic import t

a1, a2, b1, b2 = sympy.symbols("a1 a2 b1 b2")
T, gap = sympy.symbols("T gap", positive=True)
MODEL = mc.Model.from_matrix([[a1, a2], [b2, b1]], ["A", "B"])


def assert_identical(found, expected):
    difference = sympy.Matrix([found]) - sympy.Matrix([expected])
    for entry in difference:
        assert sympy.expand(entry.as_numer_denom()[0]) == 0


def test_the_lecture_notes_decomposition_with_its_misprints_mended():
    x, y = a1 / (a1 - b2), b1 / (b1 - a2)
    B, D, B_inv = symbolic.eigendecomposition(MODEL)
    assert_identical(B, sympy.Matrix([[1, x, y, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]]))
    assert_identical(D, sympy.diag(-(a1 + b1), -(b1 + b2), -(a1 + a2), 0))
    inverse = [[1, -x, -y, x + y - 1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]]
    assert_identical(B_inv, sympy.Matrix(inverse))


def test_the_lecture_notes_default_probability():
    found = symbolic.default_probability(MODEL, "A")
    expected = (a2 - a2 * exp(-(a1 + b1) * t) + b1 * (exp(-(a1 + a2) * t) - 1)) / (a2 - b1)
    assert_identical(found, expected)
    assert not found.has(b2)
    assert len(str(found)) < 80
    assert symbolic.conditions(found) == [sympy.Ne(a2, b1)]


def liang_10(U):
    return (b2 * exp(-(b1 + a1) * U) - a1 * exp(-(b1 + b2) * U)) / (b2 - a1)


def test_survival_under_looping_default_and_its_limit():
    """Liang, equations (9) and (10)."""
    nine = (a2 * exp(-(a1 + b1) * T) - b1 * exp(-(a1 + a2) * T)) / (a2 - b1)
    assert_identical(symbolic.survival(MODEL, "A", T), nine)
    assert_identical(symbolic.survival(MODEL, "B", T), liang_10(T))
    assert_identical(
        symbolic.survival(MODEL.subs({a2: b1}), "A"), (1 + b1 * t) * exp(-(a1 + b1) * t)
    )


def test_joint_survival_and_density_under_looping_default():
    """Liang, equations (11) and (12)."""
    U = T + gap
    assert_identical(
        symbolic.joint_survival(MODEL, {"A": T, "B": U}), exp(-(a1 + b1) * T) * liang_10(gap)
    )
    u, v = sympy.symbols("u v")
    density = symbolic.joint_density(MODEL, {"A": u, "B": v})
    a_first = (b1 + b2) * exp(-(b1 + b2) * U) * a1 * exp((b2 - a1) * T)
    b_first = (a1 + a2) * exp(-(a1 + a2) * U) * b1 * exp((a2 - b1) * T)
    for when, expected in (({u: 1, v: 2}, a_first), ({u: 2, v: 1}, b_first)):
        assert_identical(density.subs(when), expected.subs({T: 1, gap: 1}))
    assert_identical(symbolic.joint_density(MODEL, {"A": T, "B": U}), a_first)
    assert_identical(symbolic.joint_density(MODEL, {"A": U, "B": T}), b_first)


def test_survival_of_a_secondary_firm():
    """Bielecki and Rutkowski, Proposition 1.1."""
    l1, l2, alpha = sympy.symbols("lambda1 lambda2 alpha2")
    model = mc.Model([mc.Firm("1", l1), mc.Firm("2", l2), mc.Contagion("1", "2", add=alpha - l2)])
    u = T - t
    generic = (l1 * exp(-alpha * u) + (l2 - alpha) * exp(-(l1 + l2) * u)) / (l1 + l2 - alpha)
    singular = (1 + l1 * u) * exp(-(l1 + l2) * u)
    assert_identical(symbolic.survival(model, "2", T, start=t), generic)
    assert_identical(symbolic.survival(model.subs({alpha: l1 + l2}), "2", T, start=t), singular)
    assert_identical(
        symbolic.survival(model.starting_at({"1": "D"}), "2", T, start=t), exp(-alpha * u)
    )


THREE_GRADES = mc.Chain({(1, 2): a1, (2, 1): a2, (1, 3): b1, (2, 3): b2})


@pytest.mark.slow
@pytest.mark.parametrize(
    "subject",
    [
        MODEL,
        MODEL.subs({a2: b1, b2: a1}),
        mc.Model([*MODEL.subs({a2: 0, b2: 0}).parts, mc.Shock(["A", "B"], a2)]),
        mc.Model([mc.Pool("p", 3, a1), mc.Contagion("p", "p", multiply=2)]),
        THREE_GRADES,
    ],
)
def test_the_forward_equation_holds_identically(subject):
    P, Q = symbolic.transition_matrix(subject), symbolic.generator(subject)
    assert_identical(P.diff(t), P * Q)
    assert_identical(P.subs(t, 0), sympy.eye(Q.rows))
