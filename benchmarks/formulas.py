"""Formulas beside sympy's ``Matrix.exp``. Run with ``python benchmarks/formulas.py [name ...]``."""

import numpy as np
import sympy
from harness import best_time, report, report_speedup, run
from sympy.core.cache import clear_cache

import markovcredit as mc
from markovcredit import symbolic


def firms(n):
    """Every rate is its own symbol."""
    return mc.Model.from_matrix(sympy.Matrix(n, n, lambda i, j: sympy.Symbol(f"a{i}{j}")))


def uncached_time(function):
    return best_time(lambda: (clear_cache(), function())[1])


def check(formula, model, question):
    rates = np.random.default_rng(0).integers(1, 10**6, len(model.parameters))
    values = {x: sympy.Rational(rate, 10**7) for x, rate in zip(model.parameters, rates)}
    found = np.array(formula.xreplace(values | {symbolic.t: 5}).evalf(20), dtype=float)
    np.testing.assert_allclose(found, question(model.subs(values), 5), atol=1e-13)


def two_firms():
    model = firms(2)
    generator = symbolic.generator(model)
    peer, expected = uncached_time(lambda: (generator * symbolic.t).exp())
    ours, found = uncached_time(lambda: symbolic.transition_matrix(model))
    for formula in (expected, found):
        check(formula, model, mc.transition_matrix)
    report_speedup("The two-firm matrix, beside Matrix.exp", ours, peer, 20)


def three_firms():
    model = firms(3)
    seconds, found = uncached_time(lambda: symbolic.transition_matrix(model))
    check(found, model, mc.transition_matrix)
    report("The three-firm matrix", f"{seconds:.2f} s", "under 2 s", seconds < 2)


def five_firms():
    model = firms(5)
    seconds, found = uncached_time(lambda: symbolic.survival(model, "F1"))
    check(found, model, lambda numeric, t: mc.survival(numeric, "F1", t))
    report("A survival formula among five firms", f"{seconds:.2f} s", "under 10 s", seconds < 10)


if __name__ == "__main__":
    run([two_firms, three_firms, five_firms])
