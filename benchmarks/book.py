"""The simulated book that the portfolio benchmarks share, its model, and their peer."""

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import ndtri

import markovcredit as mc

CHAIN = mc.estimate.from_matrix(mc.datasets.jarrow_lando_turnbull(), method="diagonal").chain


def benchmark_book(n=10_000):
    """Obligors by name, with exposures in units of currency."""
    rng = np.random.default_rng(11)
    grades = rng.choice(7, n, p=[0.02, 0.08, 0.2, 0.3, 0.25, 0.12, 0.03])
    columns = {
        "rating": np.array(CHAIN.states)[grades],
        "sector": rng.integers(10, size=n),
        "exposure": rng.lognormal(13, 1, n),
        "lgd": rng.uniform(0.2, 0.7, n),
    }
    return pd.DataFrame(columns, pd.Index([f"n{i}" for i in range(n)], name="name"))


def book_model(book, contagion):
    """A bust triples downgrades. With `contagion`, each default raises those of its sector."""
    names = book.index.tolist()
    cycle = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8})
    parts = [mc.RatedFirm(name, CHAIN, rating) for name, rating in zip(names, book["rating"])]
    parts.append(mc.Factor("economy", cycle, "boom"))
    parts.append(mc.Contagion("economy", names, when="bust", multiply=3, moves="downgrades"))
    if contagion:
        for sector in book.groupby("sector").groups.values():
            parts.append(
                mc.Contagion(sector, sector, multiply=1 + 20 / len(book), moves="downgrades")
            )
    return mc.Model(parts)


def gaussian_peer(book, paths, correlation=0.15, level=0.999, batch=50):
    """Expected loss, VaR and ES in a one-period, default-only Gaussian factor model."""
    one_year = pd.Series(expm(np.asarray(CHAIN.generator))[:, -1], CHAIN.states)
    thresholds = ndtri(one_year[book["rating"]].to_numpy()) / np.sqrt(1 - correlation)
    loading = np.sqrt(correlation / (1 - correlation))
    amounts = (book["exposure"] * book["lgd"]).to_numpy()
    rng, losses = np.random.default_rng(0), np.empty(paths)
    for first in range(0, paths, batch):
        size = min(batch, paths - first)
        assets = rng.standard_normal((size, len(book)))
        assets += loading * rng.standard_normal((size, 1))
        losses[first : first + size] = (assets < thresholds) @ amounts
    at_risk = np.quantile(losses, level)
    return losses.mean(), at_risk, losses[losses >= at_risk].mean()
