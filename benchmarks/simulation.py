"""Simulation beside NumPy. Run with ``python benchmarks/simulation.py [name ...]``."""

import numpy as np
from harness import benchmark_matrix, best_time, in_fresh_process, report, report_speedup, run

import markovcredit as mc

PATHS = 10**6


def weakened_matrix():
    matrix = benchmark_matrix(125)
    return np.where(np.eye(125, dtype=bool), matrix, matrix / 10)


def numpy_default_times(matrix, horizon, paths, chunk=2000):
    """The total hazard construction, a default at a time, on a chunk's unfinished paths."""
    rng, jumps = np.random.default_rng(0), np.ascontiguousarray(matrix.T)
    times = np.full((paths, len(matrix)), np.inf)
    for first in range(0, paths, chunk):
        rows = np.arange(first, min(first + chunk, paths))
        left = rng.standard_exponential((len(rows), len(matrix)))
        rates, now = np.tile(matrix.diagonal(), (len(rows), 1)), np.zeros(len(rows))
        while len(rows):
            waits = left / rates
            who = waits.argmin(axis=1)
            wait = waits[np.arange(len(rows)), who]
            going = now + wait <= horizon
            if not going.all():
                rows, left, rates, now, who, wait = (
                    x[going] for x in (rows, left, rates, now, who, wait)
                )
            now += wait
            times[rows, who] = now
            left -= rates * wait[:, None]
            left[np.arange(len(rows)), who] = np.inf
            rates += jumps[who]
    return times


def million_paths():
    matrix = weakened_matrix()
    model = mc.Model.from_matrix(matrix)
    peer, expected = best_time(lambda: numpy_default_times(matrix, 5, PATHS), 1)
    ours, found = best_time(lambda: mc.simulate(model, 5, PATHS, seed=0).default_times)
    np.testing.assert_allclose((found <= 5).mean(), (expected <= 5).mean(axis=0), atol=0.003)
    report_speedup("A million paths of 125 firms, beside vectorised NumPy", ours, peer, 10)


def memory():
    _, peak, _ = in_fresh_process(
        "import simulation as s\n"
        "s.mc.simulate(s.mc.Model.from_matrix(s.weakened_matrix()), 5, s.PATHS).default_times"
    )
    report("Their default times", f"{peak:.2f} GiB at the peak", "under 2 GiB", peak < 2)


if __name__ == "__main__":
    run([million_paths, memory])
