"""Matching single-name quotes in the order in which the names act on each other.

A name's spreads depend only on its own parameters and on those of the names that can influence it.
So the Jacobian is block triangular, and is solved a generation of blocks at a time. Names that act
on each other are one block, for `match_quotes`. The blocks of one name each are solved together:
one repricing bumps a parameter of every name (Curtis, Powell and Reid, 1974), and each name takes
its own steps of Broyden's method. One that does not settle goes to `match_quotes` too, which finds
its root or says why there is none.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.calibration.matching import (
    SMALLEST_QUOTE,
    Calibration,
    match_quotes,
    quote_table,
)
from markovcredit.pricing.calibration.quotes import require_numbers, spread_of
from markovcredit.pricing.single_names import SingleNamePricer
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.effects import Group

_SETTLED, _BUMP, _STEPS = 1e-12, 1e-6, 25
# One very fast name would slow the solve of all the others.
_LARGEST_RATE = 100.0


def match_by_name(
    build: Callable[[Array], Model],
    instruments: Sequence[Any],
    discount: Any,
    quotes: pd.Series,
    guess: Array,
    what: str,
    quoted: Callable[[Any, float], float] = lambda price, _: spread_of(price),
) -> Calibration:
    """`match_quotes`, where each parameter is of the name on which its instrument is written.

    `quoted` gives the model's figure for a quote, from its instrument's price and the quote.
    """
    values, errors, target = guess.astype(float), np.zeros(len(guess)), quotes.to_numpy()
    first, places = build(values), dict[Name, list[int]]()
    for i, instrument in enumerate(instruments):
        places.setdefault(instrument.name, []).append(i)

    def problem(rows: list[int]) -> tuple[Callable[[Array], Model], Callable[[Model], Array]]:
        """The model and the spreads of some quotes, while the other parameters stay."""
        pricer = SingleNamePricer([instruments[i] for i in rows], first, discount)

        def built(own: Array) -> Model:
            (changed := values.copy())[rows] = own
            return build(changed)

        return built, lambda model: np.array(list(map(quoted, pricer(model), target[rows])))

    compiled = as_compiled(first)
    read = Discount.read(discount, compiled)
    require_numbers(submodel(compiled, [*places, *read.names]), read)
    for blocks in _generations(compiled, list(places), read.names):
        if len(lone := [block[0] for block in blocks if len(block) == 1]) > 1:
            rows = [i for name in lone for i in places[name]]
            sizes = np.array([len(places[name]) for name in lone])
            values[rows], errors[rows], done = _broyden(
                *problem(rows), target[rows], guess[rows], sizes
            )
            settled = {name for name, x in zip(lone, done) if x}
            blocks = [block for block in blocks if block[0] not in settled]
        for block in blocks:
            rows = [i for name in block for i in places[name]]
            fit = match_quotes(*problem(rows), quotes.iloc[rows], guess[rows], what)
            values[rows], errors[rows] = fit.parameters, fit.errors
    parameters = pd.Series(values, quotes.index, name=what)
    table = quote_table(quotes, target + errors)
    return Calibration(
        build(values), pd.Series(errors, quotes.index, name="error"), parameters, table
    )


def _generations(
    compiled: CompiledModel, names: list[Name], rate: list[Name]
) -> Iterator[list[list[Name]]]:
    """Blocks of names that act on each other, after those that act on them or on the `rate`."""
    if len(names) == 1:
        return iter([[names]])
    import networkx as nx

    graph: Any = nx.DiGraph()
    graph.add_nodes_from(names)
    graph.add_edges_from((x, name) for name, parents in compiled.parents.items() for x in parents)
    graph.add_edges_from([(x, g) for g in graph if isinstance(g, Group) for x in g.names])
    graph.add_edges_from((x, name) for x in rate for name in names)
    condensed = nx.condensation(graph)
    # Only quoted names count, so that those under different factors are of one generation.
    block_of, depth = condensed.graph["mapping"], dict[int, int]()
    quoted = {block_of[name] for name in names}
    for block in nx.topological_sort(condensed):
        depth[block] = max((depth[x] + (x in quoted) for x in condensed.pred[block]), default=0)
    found: dict[int, dict[int, list[Name]]] = {}
    for name in names:
        found.setdefault(depth[block_of[name]], {}).setdefault(block_of[name], []).append(name)
    return (list(found[level].values()) for level in sorted(found))


def _broyden(
    build: Callable[[Array], Model],
    spreads: Callable[[Model], Array],
    target: Array,
    guess: Array,
    sizes: Array,
) -> tuple[Array, Array, Array]:
    """The parameters and errors of blocks of the given sizes, and which blocks have settled.

    Arrays have a row for each block, padded with equations that already hold.
    """
    used = np.arange(sizes.max()) < sizes[:, None]
    scale, unit = np.maximum(np.abs(target), SMALLEST_QUOTE), np.maximum(guess, SMALLEST_QUOTE)
    x, most = np.ones(used.shape), np.ones(used.shape)
    most[used] = np.maximum(_LARGEST_RATE / unit, 1.0)

    def gaps(point: Array) -> Array:
        found = np.zeros(used.shape)
        found[used] = (spreads(build(point[used] * unit)) - target) / scale
        # A name that is in default has no spread: it stays unmatched, and unmoved.
        return np.where(np.isfinite(found), found, 1.0)

    gap, eye = gaps(x), np.eye(used.shape[1])
    jacobian = np.stack([(gaps(x + _BUMP * bump) - gap) / _BUMP for bump in eye], axis=-1)
    for _ in range(_STEPS):
        moving = np.abs(gap).max(axis=1) > _SETTLED
        newton = -(np.linalg.pinv(jacobian, 1e-9) @ gap[..., None])[..., 0]
        step = (np.clip(x + newton, 0.0, most) - x) * (used & moving[:, None])
        if np.abs(step).max() < _SETTLED / 1000:
            break
        try:
            after = gaps(x + step)
        except InputError:
            # Negative contagion has taken some rate below zero, which `match_quotes` will name.
            break
        missed = after - gap - (jacobian @ step[..., None])[..., 0]
        length = np.maximum((step**2).sum(axis=1), 1e-100)
        jacobian += missed[:, :, None] * (step / length[:, None])[:, None]
        x, gap = x + step, after
    return x[used] * unit, gap[used] * scale, np.abs(gap).max(axis=1) <= _SETTLED
