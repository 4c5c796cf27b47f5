"""A bank's whole book. Run with ``python benchmarks/portfolio.py [name ...]``."""

import time
import tracemalloc
from functools import cache

import numpy as np
from book import benchmark_book, book_model, gaussian_peer
from harness import best_time, report, report_speedup, run

import markovcredit as mc

# Without contagion: by a Fourier series, on a quadrature of the economy's switching times.
EXPECTED_LOSS, VALUE_AT_RISK, SHORTFALL = 81.896e6, 238.75e6, 245.56e6


@cache
def peer_seconds():
    book = benchmark_book()
    return best_time(lambda: gaussian_peer(book, 100_000), 1)[0]


def build_cost(n):
    book = benchmark_book(n)
    seconds, _ = best_time(lambda: book_model(book, contagion=True))
    tracemalloc.start()
    book_model(book, contagion=True)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, memory])


def building():
    small, large = build_cost(10_000), build_cost(100_000)
    report("Build 10,000 names with sector contagion", f"{small[0]:.2f} s", "1 s", small[0] <= 1)
    for what, ratio in zip(("time", "memory"), large / small):
        report(f"The {what} for ten times the names", f"{ratio:.1f}x", "12x", ratio <= 12)


def conditional_risk(book):
    risk = mc.portfolio.risk(book_model(book, contagion=False), 1, book)
    assert risk.method == "conditional"
    return risk, (risk.expected_loss, risk.value_at_risk(0.999), risk.expected_shortfall(0.999))


def time_contributions(risk):
    begin = time.perf_counter()
    risk.contributions(0.999)
    print(f"Their contributions\n    {time.perf_counter() - begin:.1f} s")


def conditional():
    book = benchmark_book()
    seconds, (risk, found) = best_time(lambda: conditional_risk(book))
    expected = {"Expected loss": EXPECTED_LOSS, "99.9% VaR": VALUE_AT_RISK, "99.9% ES": SHORTFALL}
    for (what, target), (value, error) in zip(expected.items(), found):
        figure, met = f"{value / 1e6:.3f} +- {error / 1e6:.3f}", abs(value / target - 1) <= 1e-3
        report(f"{what} without contagion", figure, f"{target / 1e6:g} to 0.1%", met)
    report_speedup("Those of 10,000 names, beside the peer", seconds, peer_seconds(), 2)
    time_contributions(risk)


def conditional_100_000():
    book = benchmark_book(100_000)
    seconds, (risk, (_, (value, error), _)) = best_time(lambda: conditional_risk(book), 1)
    print(
        f"99.9% VaR of 100,000 names\n    {value / 1e6:.1f} +- {error / 1e6:.1f}, {seconds:.1f} s"
    )
    time_contributions(risk)


if __name__ == "__main__":
    run([building, conditional, conditional_100_000])
