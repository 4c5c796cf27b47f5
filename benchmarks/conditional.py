"""Counts by the conditional method. Run with ``python benchmarks/conditional.py [name ...]``.

The coverage study takes homogeneous firms, whose exact count the planner finds by lumping.
"""

import numpy as np
from harness import best_time, report, run

import markovcredit as mc

NAMES = list(range(125))
HORIZON = 5


def economy(rates, multiply, start="boom"):
    factor = mc.Factor("economy", mc.Chain(rates, default=False), start)
    return [factor, mc.Contagion("economy", NAMES, multiply=multiply)]


def two_states(down, up, bust):
    return economy({("boom", "bust"): down, ("bust", "boom"): up}, {"bust": bust})


THREE_STATES = {
    ("boom", "calm"): 0.3,
    ("calm", "boom"): 0.3,
    ("calm", "bust"): 0.2,
    ("bust", "calm"): 0.7,
}
LARGE_FIRM = [mc.Firm("large", 0.02), mc.Contagion("large", NAMES, multiply=2)]
DRIVERS = {
    "Two states": two_states(0.2, 0.5, 4),
    "Three states": economy(THREE_STATES, {"boom": 0.5, "bust": 4}),
    "A rare bust": two_states(2e-4, 0.3, 20),
    "Stepwise rates": two_states(mc.Steps([2], [0.1, 0.6]), 0.5, 4),
    "A large firm too": [*two_states(0.2, 0.8, 3), *LARGE_FIRM],
    "27 jumps a path": two_states(4, 8, 5),
}


def count():
    intensities = np.random.default_rng(0).uniform(0.003, 0.03, len(NAMES))
    model = mc.Model([*map(mc.Firm, NAMES, intensities), *DRIVERS["Two states"]])
    seconds, found = best_time(lambda: mc.default_count(model, HORIZON, method="conditional"))
    worst = (found.standard_error / found)[found > 1e-4].max()
    report("The count of 125 different firms", f"{seconds:.2f} s", "2 s", seconds < 2)
    report("Its worst relative error above 1e-4", f"{worst:.1e}", "0.005", worst < 0.005)


def coverage():
    for label, drivers in DRIVERS.items():
        model = mc.Model([*(mc.Firm(name, 0.015) for name in NAMES), *drivers])
        exact = mc.default_count(model, HORIZON)
        for paths, seeds in ((256, 60), (None, 20)):
            scores = []
            for seed in range(seeds):
                found = mc.default_count(
                    model, HORIZON, method="conditional", paths=paths, seed=seed
                )
                scores.append((abs(found - exact) / found.standard_error)[exact > 1e-10])
            share = np.mean(np.less(scores, 2))
            figure = f"{share:.1%} within two errors, the worst {np.max(scores):.1f} off"
            report(f"{label}, paths={paths}", figure, "90%", share >= 0.9)


if __name__ == "__main__":
    run([count, coverage])
