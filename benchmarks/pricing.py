"""Pricing. Run with ``python benchmarks/pricing.py [name ...]``."""

import os

# SciPy's expm is at its fastest, on matrices this small, with one thread.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from itertools import pairwise

import numpy as np
from harness import benchmark_matrix, best_time, report, report_speedup, run
from scipy.linalg import expm

import markovcredit as mc


def fresh(build, count):
    """Models that nothing has been priced on, so that no pass is reused."""
    return iter([build() for _ in range(count)])


def tranches():
    def build():
        return mc.Model([mc.Pool("p", 125, 0.005), mc.Contagion("p", "p", add=0.001)])

    cuts, models = [0, 0.03, 0.06, 0.09, 0.12, 0.22], fresh(build, 20)
    swaps = [mc.Tranche(a, b, 5) for a, b in pairwise(cuts)]
    generator, dates = build().to_chain().generator.to_numpy(), np.arange(1, 61) / 12
    peer, laws = best_time(lambda: np.array([expm(generator * t)[0] for t in dates]), 10)
    ours, prices = best_time(lambda: mc.price(swaps, next(models), 0.03), 20)
    for (a, b), found in zip(pairwise(cuts), prices):
        lost = laws @ np.clip((0.6 * np.arange(126) / 125 - a) / (b - a), 0, 1)
        on_grid = np.diff(lost, prepend=0) @ np.exp(-0.03 * (dates - 1 / 24))
        np.testing.assert_allclose(found.protection_leg, on_grid, rtol=1e-4)
    report_speedup("Five tranches of 125 names, beside expm at 60 monthly dates", ours, peer, 3)


def baskets():
    models = fresh(lambda: mc.Model.from_matrix(benchmark_matrix(20)), 11)
    swaps = [mc.KthToDefault(k, 5) for k in range(1, 21)]
    peer, _ = best_time(lambda: mc.distribution(next(models), 5), 5)
    ours, _ = best_time(lambda: mc.price(swaps, next(models), 0.03), 5)
    undiscounted = mc.price(swaps[4], next(models), 0).protection_leg
    np.testing.assert_allclose(undiscounted / 0.6, 0.3158247979719, rtol=1e-10)
    figure = f"{ours:.3f} s against {peer:.3f} s, {ours / peer:.1f}x the time"
    report(
        "Every k-th-to-default spread of 20 names, beside one distribution",
        figure,
        "3x",
        ours <= 3 * peer,
    )


if __name__ == "__main__":
    run([tranches, baskets])
