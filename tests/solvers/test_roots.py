"""Broyden's searches and the grouping of columns, on problems with known answers."""

import numpy as np
import pytest

from markovcredit.errors import InputError
from markovcredit.solvers.differences import column_groups
from markovcredit.solvers.roots import nearest_root, roots_of_blocks


def test_blocks_share_evaluations_and_one_with_no_root_in_range_is_unsettled():
    calls = []

    def function(x):
        calls.append(x)
        return np.array([x[0] ** 2 - 2, x[1] + x[2] - 3, x[1] * x[2] ** 2 - 4 * x[1], x[3] + 1])

    roots = roots_of_blocks(function, np.array([1, 1, 1.5, 1]), np.full(4, 9), np.array([1, 2, 1]))
    assert roots.x == pytest.approx([2**0.5, 1, 2, 0], abs=1e-11)
    assert roots.settled.tolist() == [True, True, False]
    assert len(calls) < 20


def test_blocks_stay_at_the_last_valid_point():
    def function(x):
        if x[0] < 0.5:
            raise InputError("no model")
        return x - 0.1

    roots = roots_of_blocks(function, np.ones(1), np.ones(1), np.array([1]))
    assert (roots.x.tolist(), roots.settled.tolist()) == ([1], [False])


def test_the_damped_search_follows_a_curved_valley_and_stops_where_there_is_no_root():
    def valley(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    assert nearest_root(valley, np.array([-1.2, 1])) == pytest.approx([1, 1], abs=1e-10)
    assert abs(nearest_root(lambda x: x**2 + 1, np.array([0.1]))[0]) <= 0.1


def test_columns_that_share_a_row_are_never_in_one_group():
    rows = {"a": [0, 1], "b": [1, 2], "c": [2], "d": [0], "e": [0, 2], "f": []}
    assert column_groups(rows) == [["a", "c", "f"], ["b", "d"], ["e"]]
