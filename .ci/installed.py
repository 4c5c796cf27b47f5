"""What must work in a plain install: each lazy part, the compiled loops, and naming an extra."""

import math
import zipfile

import numpy as np

import markovcredit as mc

assert "site-packages" in mc.__file__
firms = mc.Model.from_matrix(np.diag(np.linspace(0.01, 0.02, 16)))
assert math.isclose(mc.distribution(firms, 5).values[0], math.exp(-1.2))
assert abs(mc.simulate(firms, 5, 10_000, seed=0).default_count().iloc[0, 0] - math.exp(-1.2)) < 0.02

firm = mc.Model([mc.Firm("A", 0.02)])
assert math.isclose(mc.price(mc.CDS("A", 5, frequency=None), firm, 0.03).par_spread, 0.012)
assert str(mc.symbolic.survival(firm, "A")) == "exp(-t/50)"
assert mc.estimate.from_matrix(mc.datasets.jarrow_lando_turnbull()).distance < 0.00238
mc.graph.write(firm, "states.graphml")

with zipfile.ZipFile("table.xlsx", "w") as book:
    book.writestr("sheet", "")
for extra, job in (
    ("plot", lambda: mc.plot.default_curves(firm, 5)),
    ("plot", lambda: mc.graph.write(firm, "states.svg")),
    ("excel", lambda: mc.read_matrix("table.xlsx")),
    ("excel", lambda: mc.read_histories("table.xlsx")),
):
    try:
        job()
    except mc.MarkovCreditError as error:
        assert f"markovcredit[{extra}]" in str(error), error
    else:
        raise AssertionError(f"the {extra} extra should be missing")
