"""The slopes of swaps' values and of CDS spreads by each name's intensity, by differences."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.hedging.bumps import bumped
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.single_names import SingleNamePricer
from markovcredit.pricing.valuation import price
from markovcredit.solvers.differences import slope
from markovcredit.statespace.dependencies import ancestors
from markovcredit.statespace.discount import Discount


def by_repricing(
    held: Sequence[tuple[float, Any]], swaps: list[CDS], model: Model, discount: Any
) -> tuple[list[Any], Array, Array]:
    """The prices of the CDS; and by name, the slopes of the value `held` and of every spread.

    What is held is a weighted list of instruments.
    """
    compiled, names = as_compiled(model), [swap.name for swap in swaps]
    everything, rate = [*swaps, *(x for _, x in held)], Discount.read(discount, compiled)
    # First, so that a swap that is too large to price is refused at once.
    prices = price(everything, model, discount)[: len(swaps)]
    needed = (needed_names(compiled, [x._contract(compiled)], rate) for x in everything)
    reads = [set(ancestors(compiled, x)) for x in needed]
    moved = {name: [j for j, read in enumerate(reads) if name in read] for name in names}
    changes = {name: np.zeros(len(everything)) for name in names}
    for together in _disjoint(moved):
        rows = [j for name in together for j in moved[name]]
        pricer = SingleNamePricer([everything[j] for j in rows], model, discount)
        spreads = [j < len(swaps) for j in rows]
        found = dict(zip(rows, slope(partial(_figures, pricer, model, together, spreads), 0.0)))
        for name in together:
            changes[name][moved[name]] = [found[j] for j in moved[name]]
    jacobian, values = np.hsplit(np.array(list(changes.values())), [len(swaps)])
    return prices, values @ [weight for weight, _ in held], np.nan_to_num(jacobian)


def _disjoint(moved: dict[Name, list[int]]) -> list[list[Name]]:
    """The names in groups that can be bumped at once, since no two move the same instrument.

    These are the column groups of Curtis, Powell and Reid (1974) for a sparse Jacobian.
    """
    groups: list[tuple[list[Name], set[int]]] = []
    for name, rows in moved.items():
        if not (group := next((x for x in groups if x[1].isdisjoint(rows)), None)):
            groups.append(group := ([], set()))
        group[0].append(name)
        group[1].update(rows)
    return [names for names, _ in groups]


def _figures(
    pricer: SingleNamePricer, model: Model, names: list[Name], spreads: list[bool], bump: float
) -> Array:
    """Each instrument's spread where that is asked for, and otherwise its value."""
    prices = pricer(bumped(model, names, bump))
    return np.array([x.par_spread if spread else x.value for x, spread in zip(prices, spreads)])
