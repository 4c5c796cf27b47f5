import math

import numpy as np
import pytest
import sympy

import markovcredit as mc


def rivals(own, add, other=0.1):
    return mc.Model([mc.Firm("A", own), mc.Firm("B", other), mc.Contagion("B", "A", add=add)])


def test_a_reachable_negative_rate_is_refused_with_its_state():
    with pytest.raises(mc.InputError, match=r"'A' from 'N' to 'D' negative \(-0.03\).*'B': 'D'"):
        rivals(0.02, -0.05)


def test_a_negative_rate_that_cannot_be_reached_is_allowed():
    model = rivals(0.02, -0.05, other=0)
    assert mc.survival(model, "A", 5) == pytest.approx(math.exp(-0.1))
    with pytest.raises(mc.InputError, match="negative"):
        model.starting_at({"B": "D"})


def test_adds_that_cancel_give_exactly_zero():
    names = ["B", "C"]
    parts = [mc.Firm("A", 0.3), *(mc.Firm(name, 1) for name in names)]
    parts += [mc.Contagion("B", "A", add=-0.1), mc.Contagion("C", "A", add=-0.2)]
    model = mc.Model(parts).starting_at(dict.fromkeys(names, "D"))
    assert mc.default_probability(model, "A", 5) == 0


def test_sources_that_never_default_apart_may_offset_each_other():
    parts = [mc.Firm("A", 0.1), mc.Firm("B", 0), mc.Firm("C", 0), mc.Shock(["B", "C"], 0.5)]
    model = mc.Model([*parts, mc.Contagion("B", "A", add=-1), mc.Contagion("C", "A", add=1)])
    assert mc.survival(model, "A", 2) == pytest.approx(math.exp(-0.2))


def test_a_state_reached_in_one_step_counts_in_the_next():
    with pytest.raises(mc.InputError, match="at t = 2"):
        rivals(mc.Steps([2], [0.1, 0.01]), -0.05, other=mc.Steps([1], [0.1, 0]))


def test_a_function_of_time_is_checked_as_it_runs():
    model = rivals(lambda t: 0.1 - 0.01 * t, -0.05)
    assert 0 < mc.survival(model, "A", 4) < 1
    with pytest.raises(mc.InputError, match="negative"):
        mc.survival(model, "A", 6)


def test_a_symbol_is_checked_once_it_has_a_value():
    model = rivals(0.02, sympy.Symbol("x"))
    assert model.subs({"x": -0.02}).parts[-1].add == -0.02
    with pytest.raises(mc.InputError, match="negative"):
        model.subs({"x": -0.021})


def test_a_culprit_is_found_among_sixty_firms():
    matrix = np.full((60, 60), -0.001)
    np.fill_diagonal(matrix, 0.0305)
    with pytest.raises(mc.InputError, match="negative"):
        mc.Model.from_matrix(matrix)
