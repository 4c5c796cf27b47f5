"""Exact k-th-to-default swaps on names with different losses, under shocks and static factors.

The names are independent given the factors' states and the shocks that have come by t. A set of
shocks that takes k names has ended the swap, so only the few smaller sets are summed over.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import find_drivers
from markovcredit.independence.marginals import Marginals
from markovcredit.independence.static import StaticCases
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.case_means import (
    PRICE_ON_PATHS,
    CaseMeans,
    discounted_model,
    is_basket,
)
from markovcredit.pricing.engines.leg_integrals import present_values
from markovcredit.reduction.plan import Node, solve
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.generator import JointSchedule

# Every case is worked through at every node of the quadrature over time.
_MAX_CASES = 4096
# A larger pool is better stopped at its k-th default, where few of its states are left.
_MAX_STATES = 256


class _ShockSet(NamedTuple):
    has_come: tuple[bool, ...]
    """For each shock decided so far."""
    hit: frozenset[Name]


def plan_baskets(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount, times: TimeGrid
) -> Node[list[float]] | None:
    """The plan for the value of each flow; or None, if these are not such swaps on such a model."""
    largest = max(component.size for component in compiled.components)
    if not all(map(is_basket, contracts)) or largest > _MAX_STATES:
        return None
    try:
        drivers = find_drivers(discounted_model(compiled, contracts, discount), "")
        if drivers.need_paths or drivers.whole.has_functions:
            return None
        static = StaticCases(drivers)
        means = CaseMeans(drivers, contracts, discount)
    except MethodError:
        return None
    shock_sets = _survivable(drivers.whole, contracts, _MAX_CASES // len(static.weights))
    if shock_sets is None:
        return None
    tree = static.tree(shock_sets, times.values.max())

    def solver(_: TimeGrid) -> list[float]:
        marginals = Marginals.on(tree, means.batches)

        def expect(at: Array) -> tuple[Array, Array]:
            plain, by_rate = means.expect(marginals, at, partial(static.at, shock_sets=shock_sets))
            return plain[0], by_rate[0]

        schedule = JointSchedule(drivers.whole)
        return present_values(means.flows, means.amounts, expect, schedule, discount)

    cost = means.cost(tree, len(times.values), 1, f"use one recovery, or {PRICE_ON_PATHS}")
    line = f"sum over {tree.n_paths} states of the factors and shocks"
    return solve(solver, times, lambda: [cost], tree.n_paths * len(compiled.names), line)


def _survivable(compiled: CompiledModel, contracts: Sequence[Contract], most: int) -> Array | None:
    """By set and shock: the sets that some swap outlives; or None, if they are over `most`."""
    swaps = [(each.names, each.stopping.bound) for each in contracts if each.stopping]

    def is_survivable(shocks: _ShockSet) -> bool:
        return any(compiled.count_obligors(names & shocks.hit) < k for names, k in swaps)

    sets = [_ShockSet((), frozenset())]
    for shock in compiled.shocks:
        without = [_ShockSet((*has_come, False), hit) for has_come, hit in sets]
        wider = [_ShockSet((*has_come, True), hit.union(shock.members)) for has_come, hit in sets]
        sets = [*without, *filter(is_survivable, wider)]
        if len(sets) > most:
            return None
    return np.array([each.has_come for each in sets], dtype=bool)
