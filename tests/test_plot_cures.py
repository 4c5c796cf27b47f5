"""Every cure that a plot offers draws the right thing when it is followed."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import markovcredit as mc
from tests.support.cures import Cure, untested

MODULES = ("plot/**/*.py",)

MATRIX = pd.DataFrame([[0.9, 0.1], [0, 1]], index=["N", "D"], columns=["N", "D"])


def survival_drawn(source, *horizon):
    ax = mc.plot.migration_heatmap(source, *horizon, ax=Figure().subplots())
    return ax.images[0].get_array()[0, 0]


def n_bars(top):
    model = mc.Model([mc.Firm(i, 0.01) for i in range(151)])
    risk = mc.portfolio.risk(model, 1, 1, method="exact")
    return len(mc.plot.contributions(risk, top=top, ax=Figure().subplots()).patches)


CURES = {
    "a matrix and a horizon, without the horizon": Cure(
        lambda: survival_drawn(MATRIX, 2), "leave out t", lambda: survival_drawn(MATRIX) == 0.9
    ),
    "a matrix and a horizon, as a chain": Cure(
        lambda: survival_drawn(MATRIX, 2),
        "estimate.from_matrix",
        lambda: survival_drawn(mc.estimate.from_matrix(MATRIX).chain, 2) == approx(0.81),
    ),
    "too many bars": Cure(lambda: n_bars(151), "lower top=", lambda: n_bars(3) == 3),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    errors = [cure.error() for cure in CURES.values()]
    assert untested(errors, *MODULES) == []
