import numpy as np
import pytest

import markovcredit as mc


def test_the_diagonal_adjustment_matches_israel_rosenthal_and_wei():
    fit = mc.estimate.from_matrix(mc.datasets.jarrow_lando_turnbull(), method="diagonal")
    assert fit.distance == pytest.approx(0.002736, abs=5e-7)
    assert fit.chain.default == "D"


def test_an_embeddable_matrix_gives_its_generator_back(jlt):
    fit = mc.estimate.from_matrix(mc.transition_matrix(jlt, 2), 2, "diagonal")
    np.testing.assert_allclose(fit.chain.generator, jlt.generator, atol=1e-13)
