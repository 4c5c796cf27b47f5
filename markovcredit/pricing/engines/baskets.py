"""Exact k-th-to-default swaps on names with different losses, under shocks and fixed factors.

The names are independent given the factors' states and the shocks that have come by t. A set of
shocks that takes k names has ended the swap, so only the few smaller sets are summed over.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.independence.sampling import Ends, PathTree, primary_starts
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.conditional import has_competing_shocks, is_still
from markovcredit.pricing.engines.leg_integrals import present_values
from markovcredit.pricing.engines.path_means import PathMeans, is_basket
from markovcredit.reduction.plan import Node, solve
from markovcredit.solvers.quadrature import rate_integrals
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.generator import JointSchedule

_MAX_CASES, _MAX_STATES = 4096, 256


def plan_baskets(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount, times: TimeGrid
) -> Node[list[float]] | None:
    """The plan for the value of each flow; or None, if these are not such swaps on such a model."""
    if not all(map(is_basket, contracts)) or max(c.size for c in compiled.components) > _MAX_STATES:
        return None
    try:
        means = PathMeans(compiled, contracts, discount)
        states, mass = primary_starts(primary := means.split.primary)
    except MethodError:
        return None
    if has_competing_shocks(compiled) or not is_still(primary) or means.compiled.has_functions:
        return None
    if (struck := _survivable(means.compiled, contracts, _MAX_CASES // len(mass))) is None:
        return None
    given = [dict(zip(primary.names, row)) for row in states]
    cases = states.repeat(len(struck), axis=0)
    cases[:, len(primary.names) :] = np.tile(struck, (len(mass), 1))
    rows, none = np.arange(len(cases)), np.zeros(len(cases), dtype=np.int32)
    ends, last = [Ends(rows, mass.repeat(len(struck)), none)], times.values.max()
    tree = PathTree(primary.names, none - 1, none, 0.0 * none, none + last, cases, ends, 1, True)

    def weighted(at: Array) -> Iterator[Ends]:
        hazards = np.zeros((len(mass), len(primary.shocks), len(at)))
        for own, state in zip(hazards, given):
            for row, shock in zip(own, primary.shocks):
                row[:] = rate_integrals(shock.at(state), at, "a shock's rate")
        for hazard in np.moveaxis(hazards, 2, 0)[:, :, None]:
            chances = np.where(struck, -np.expm1(-hazard), np.exp(-hazard)).prod(axis=2)
            yield Ends(rows, (mass[:, None] * chances).ravel(), none)

    def expect(at: Array) -> tuple[Array, Array]:
        plain, by_rate = means.expect(at, weighted(at))
        return plain[0], by_rate[0]

    def solver(_: TimeGrid) -> list[float]:
        means.follow(tree)
        schedule = JointSchedule(means.compiled)
        return present_values(means.flows, means.amounts, expect, schedule, discount)

    cost = means.cost(tree, len(times.values), 1, "use one recovery, or price on mc.simulate")
    line = f"sum over {len(cases)} states of the factors and shocks"
    return solve(solver, times, [cost].copy, len(cases) * len(compiled.names), line)


def _survivable(compiled: CompiledModel, contracts: Sequence[Contract], most: int) -> Array | None:
    """By set and shock: the sets that some swap outlives; or None, if they are over `most`."""
    swaps = [(x.names, x.stopping.bound) for x in contracts if x.stopping]
    sets: list[tuple[tuple[bool, ...], frozenset[object]]] = [((), frozenset())]
    for shock in compiled.shocks:
        wider = [((*come, True), hit.union(shock.members)) for come, hit in sets]
        sets = [((*come, False), hit) for come, hit in sets]
        sets += [
            (come, hit)
            for come, hit in wider
            if any(compiled.count_obligors(names & hit) < k for names, k in swaps)
        ]
        if len(sets) > most:
            return None
    return np.array([come for come, _ in sets], dtype=bool)
