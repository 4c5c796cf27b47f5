"""Discounted means of amounts on sums, over the cases of the drivers.

Given a case the names are independent, so the distribution of a sum is a convolution. A short rate
that depends on the state is known along a path, and so is its discount.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import MethodError
from markovcredit.independence.batches import name_batches
from markovcredit.independence.cases import CaseBlock, Cases, PathTree
from markovcredit.independence.drivers import Drivers
from markovcredit.independence.marginals import (
    CHUNK_NUMBERS,
    Marginals,
    cases_a_chunk,
    mean_over_cases,
)
from markovcredit.pricing.cashflows import ByTotal, Contract, Transfer
from markovcredit.pricing.engines.kth_default import payment_rates
from markovcredit.pricing.engines.leg_integrals import discounted, distinct_amounts, read_amount
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.engines.tabulated_sums import TabulatedSum, by_sum, tabulate_sum
from markovcredit.reduction.given_paths import sum_given_cases
from markovcredit.reduction.questions import Sum
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.killing import KILLING, with_killing

# Calibration and hedging come here too, and take no Simulation.
PRICE_ON_PATHS = (
    "use Monte Carlo: price takes the paths of mc.simulate, though calibration and hedging do not"
)

# For each state of each name in a case: to add it to a sum, and for each of that sum's points.
_SECONDS_A_STATE = 1e-8
_SECONDS_A_POINT = 2e-10
# A number of a chunk is held in about six arrays; and a segment of the tree takes so much.
_BYTES_A_NUMBER = 48
_BYTES_A_SEGMENT = 400

type GivenCases = Callable[[Sequence[CaseBlock], Mapping[Name, Array], int], Array]
"""By case and column, from some blocks, the names' probabilities, and how many such calls come."""


def is_basket(contract: Contract) -> bool:
    """Whether it is a k-th-to-default swap whose payment depends on which name that is."""
    return _basket_payment(contract) is not None


def _basket_payment(contract: Contract) -> Transfer | None:
    amounts = (flow.amount for flow in contract.flows())
    return next((each for each in amounts if isinstance(each, Transfer) and each.sums), None)


def is_on_sums(contract: Contract) -> bool:
    """Whether it reads the names only through sums, as tranches and baskets do."""
    amounts = map(read_amount, contract.flows())
    return is_basket(contract) or all(isinstance(amount, ByTotal) for amount in amounts)


def discounted_model(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
) -> CompiledModel:
    """The part of a model that some contracts need, killed at any discount by state."""
    part = submodel(compiled, needed_names(compiled, contracts, discount))
    return with_killing(part, discount.killing) if discount.killing else part


class Reading(Protocol):
    """What is worked out for each amount in each case. An executor may need to pickle it."""

    @property
    def width(self) -> int | None:
        """How many figures it has for each amount, if not one."""

    @property
    def effort(self) -> float:
        """Its work, as a multiple of that of the amounts' means."""

    def on(self, marginals: Marginals) -> GivenCases:
        """The function that does so on one tree of paths."""


class _Basket(NamedTuple):
    losses: dict[Name, float]
    ranks: list[int]
    """Each k for which there is a swap on these losses."""


@dataclass(frozen=True, eq=False)
class _AmountMeans:
    """The `Reading` of each amount's mean: those on sums, and then the baskets' payments."""

    compiled: CompiledModel
    sums: list[TabulatedSum]
    baskets: list[_Basket]
    width = None
    effort = 1.0

    def on(self, marginals: Marginals) -> GivenCases:
        return partial(self._means, marginals)

    def _means(
        self,
        marginals: Marginals,
        blocks: Sequence[CaseBlock],
        probabilities: Mapping[Name, Array],
        calls: int,
    ) -> Array:
        columns = []
        for each in self.sums:
            last_point = len(each.table) - 1
            question = Sum(each.steps, TimeGrid.read(0, 0), "auto", cap=last_point, repeats=calls)
            columns.append(each.means(sum_given_cases(question, probabilities)))

        if self.baskets:
            default_rates = marginals.default_rates(probabilities, blocks)
            shock_rates = [marginals.shock_rates(shock, blocks) for shock in self.compiled.shocks]
            given = probabilities, default_rates, shock_rates
            for losses, ranks in self.baskets:
                columns.append(payment_rates(self.compiled, losses, ranks, *given))
        return np.hstack(columns)


class CaseMeans:
    """The amounts of some contracts, on a `discounted_model` that has drivers.

    Attributes
    ----------
    flows : list of Flow
        Those of every contract in turn.
    amounts : list
        What they need the means of.
    batches : list of NameBatch
        The names that those read.
    reading : Reading
        By default, the means themselves.
    """

    def __init__(self, drivers: Drivers, contracts: Sequence[Contract], discount: Discount) -> None:
        self._discount = discount
        compiled = drivers.whole
        read = {KILLING}.union(*(contract.names for contract in contracts))
        self.batches = name_batches(drivers, [name for name in compiled.names if name in read])
        self.flows = [flow for contract in contracts for flow in contract.flows()]

        on_sums = by_sum(distinct_amounts(self.flows))
        payments, baskets = _baskets(contracts)
        self.amounts: list[ByTotal | Transfer] = [*chain.from_iterable(on_sums), *payments]
        self._means = _AmountMeans(compiled, [_tabulated(each) for each in on_sums], baskets)
        self.reading: Reading = self._means

        self._states = sum(component.size for component in compiled.components)
        self._numbers_a_case = self._states + sum(len(each.table) for each in self._means.sums)

    def cost(self, tree: PathTree, times: int, scale: float, cure: str) -> Cost:
        """That of so many times, on `scale` times the paths of `tree`."""
        paths = scale * tree.n_paths
        a_state = sum(_SECONDS_A_STATE + _SECONDS_A_POINT * len(x.table) for x in self._means.sums)
        a_state += sum(_SECONDS_A_STATE * max(basket.ranks) for basket in self._means.baskets)
        marginals = scale * sum(batch.seconds(tree) for batch in self.batches)
        seconds = (marginals + paths * self._states * a_state) * times * self.reading.effort

        chunk_bytes = _BYTES_A_NUMBER * (CHUNK_NUMBERS + self._numbers_a_case)
        memory = _BYTES_A_SEGMENT * scale * len(tree.parent) + chunk_bytes
        return Cost(f"integrating over {int(paths):,} paths", cure, seconds, memory)

    def expect(
        self,
        marginals: Marginals,
        times: Array,
        cases_at: Callable[[Array], Iterable[Cases]],
        executor: Executor | None = None,
    ) -> tuple[Array, Array]:
        """E[D x] and E[r D x], by replicate, time and amount. `cases_at` is given some times."""
        tree = marginals.tree
        distinct = np.unique(times)
        size = cases_a_chunk(self._numbers_a_case)
        blocks = (
            block
            for t, cases in zip(distinct.tolist(), cases_at(distinct))
            for block in tree.blocks(t, cases, size)
        )
        given_cases = partial(_while_not_killed, self.reading.on(marginals), marginals, len(times))
        means = mean_over_cases(given_cases, blocks, size, executor)

        by_replicate = np.stack([means[t] for t in times.tolist()], axis=1)
        plain, by_killing_rate = np.split(by_replicate, 2, axis=2)
        return discounted(plain, by_killing_rate, times, self._discount)


def _while_not_killed(
    given_cases: GivenCases, marginals: Marginals, times: int, blocks: Sequence[CaseBlock]
) -> Array:
    """By case: each figure times the discount by state, and then that times the discount's rate."""
    probabilities = marginals.probabilities(blocks)
    values = given_cases(blocks, probabilities, times // len(blocks) + 1)
    if KILLING not in probabilities:
        return np.hstack([values, np.zeros_like(values)])
    values = values * probabilities[KILLING][0][:, None]
    killing_rate = marginals.default_rates([KILLING], blocks)[KILLING][0]
    return np.hstack([values, values * killing_rate[:, None]])


def _baskets(contracts: Sequence[Contract]) -> tuple[list[Transfer], list[_Basket]]:
    """The payments of the k-th-to-default swaps; and their baskets, in the same order."""
    by_losses = defaultdict(list)
    for contract in contracts:
        if payment := _basket_payment(contract):
            rank = int(contract.stopping.bound) if contract.stopping else 1
            by_losses[tuple((contract.payoffs or {}).items())].append((payment, rank))
    payments = [payment for swaps in by_losses.values() for payment, _ in swaps]
    baskets = [_Basket(dict(losses), [k for _, k in swaps]) for losses, swaps in by_losses.items()]
    return payments, baskets


def _tabulated(amounts: Sequence[ByTotal]) -> TabulatedSum:
    lattice = tabulate_sum(amounts)
    if lattice is None:
        raise MethodError(
            "method='conditional' needs the names' losses to be multiples of a common unit, with "
            "at most a million units in all",
            cure=f"round the recoveries and notionals, or {PRICE_ON_PATHS}",
        )
    return lattice
