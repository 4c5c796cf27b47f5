import math

import numpy as np

import markovcredit as mc


def test_zero_rates_and_discount_factors_give_the_same_flat_forwards():
    for curve in (
        mc.Curve.from_zero_rates({3: 0.02, 1: -0.01}),
        mc.Curve.from_discount_factors({0: 1, 1: math.exp(0.01), 3: math.exp(-0.06)}),
    ):
        np.testing.assert_allclose(
            -np.log(curve.discount_factor([0.5, 2, 5])), [-0.005, 0.025, 0.13]
        )
