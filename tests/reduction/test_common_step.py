"""The common step of some amounts, which exact sums and the Fourier inversion share."""

import math

import numpy as np
import pytest

from markovcredit.reduction.sums.lattice import common_step


@pytest.mark.parametrize(
    ("sizes", "step"),
    [
        ([0.45], 0.45),
        ([0.6, 0.9, 1.0], 0.1),
        ([1 / 3, 1 / 7], 1 / 21),
        ([1001.0, 1002.0], 1.0),
        ([1.0, math.sqrt(2)], 0.0),
    ],
)
def test_the_step_is_the_longest_that_divides_every_size(sizes, step):
    found = common_step(np.array(sizes), 1e-12, span=max(sizes), most_steps=2**17)
    assert found == pytest.approx(step, rel=1e-14, abs=0)


def test_a_size_may_miss_a_multiple_only_by_the_tolerance():
    sizes = np.array([1.0, 2.0 + 1e-13])
    assert common_step(sizes, 1e-12, span=2.0, most_steps=2**17) == 1.0
    assert common_step(sizes, 4e-15, span=2.0, most_steps=2**17) == 0.0


def test_the_span_is_fewer_than_the_most_steps():
    sizes = np.array([2.0, 3.0])
    assert common_step(sizes, 1e-12, span=99.0, most_steps=100) == 1.0
    assert common_step(sizes, 1e-12, span=100.0, most_steps=100) == 0.0
