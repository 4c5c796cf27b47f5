"""Simulation beside NumPy. Run with ``python benchmarks/simulation.py [name ...]``."""

import numpy as np
from book import benchmark_book, book_model, gaussian_peer
from harness import benchmark_matrix, best_time, in_fresh_process, report, report_speedup, run

import markovcredit as mc
from markovcredit.analysis.loss_table import read_losses
from markovcredit.portfolio.engine import Job
from markovcredit.portfolio.monte_carlo.engine import plan_simulation

PATHS, BOOK_PATHS = 10**6, 10**5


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


def book_risk(book, paths=BOOK_PATHS):
    return mc.portfolio.risk(book_model(book, True), 1, book, method="simulation", paths=paths)


def book_paths():
    book = benchmark_book()
    book_risk(book, 2)  # loads the kernel
    peer, _ = best_time(lambda: gaussian_peer(book, BOOK_PATHS), 1)
    ours, found = best_time(lambda: book_risk(book), 2)
    # From a million plain paths, in millions, with their standard errors.
    for (value, error), (expected, its_error) in (
        (found.expected_loss, (84.49, 0.03)),
        (found.value_at_risk(0.999), (257.8, 0.24)),
        (found.expected_shortfall(0.999), (265.1, 0.24)),
    ):
        assert abs(value / 1e6 - expected) < 4 * np.hypot(error / 1e6, its_error)
    work = "100,000 paths of 10,000 names with sector contagion, beside a Gaussian factor model"
    report_speedup(work, ours, peer, 2.5)
    _, peak, _ = in_fresh_process("import simulation as s\ns.book_risk(s.benchmark_book())")
    report("Their memory", f"{peak:.2f} GiB at the peak", "under 1 GiB", peak < 1)


def far_tail(level=0.9999):
    book = benchmark_book()
    book_risk(book, 2)

    def plain_risk():
        model = book_model(book, True)
        job = Job(model._compiled, 1.0, read_losses(model, book), BOOK_PATHS, 0, None)
        return plan_simulation(job, importance_sampling=False).answer()

    plain, _ = best_time(plain_risk, 1)
    ours, found = best_time(lambda: book_risk(book), 1)
    # Ten plain paths in the tail cannot measure their own variance; the tilted sample can.
    losses, beyond = found._engine.tail()
    excess = (losses - found.value_at_risk(level).value).clip(0) / (1 - level)
    mass = -np.diff(beyond, prepend=1)
    plain_variance = (mass @ excess**2 - (mass @ excess) ** 2) / BOOK_PATHS
    gain = plain_variance * plain / (found.expected_shortfall(level).standard_error ** 2 * ours)
    work = "Their 99.99% expected shortfall, beside plain sampling for the same time"
    report(work, f"{gain:.0f} times less variance", "10", gain >= 10)


def dense_network(paths=BOOK_PATHS):
    model = mc.Model.from_matrix(benchmark_matrix(100))
    losses = dict.fromkeys(model.names, 1.0)
    plain, simulation = best_time(lambda: mc.simulate(model, 1, paths, seed=0).default_times)
    ours, found = best_time(
        lambda: mc.portfolio.risk(model, 1, losses, method="simulation", paths=paths)
    )
    counts = (simulation <= 1).sum(axis=1)
    value, error = found.expected_loss
    assert abs(value - counts.mean()) < 4 * np.hypot(error, counts.sem())
    figure = f"{ours:.3g} s against {plain:.3g} s, {ours / plain:.1f}x the time"
    report("The risk of 100 firms that all act on each other", figure, "2x", ours <= 2 * plain)


if __name__ == "__main__":
    run([million_paths, memory, book_paths, far_tail, dense_network])
