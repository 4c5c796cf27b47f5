"""Discounted means of amounts on sums, given paths of the primary components.

Given a path the names are independent, so the distribution of a sum is a convolution. A short rate
that depends on the state is known along the path, and so is its discount.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import primary_set
from markovcredit.independence.marginals import Cohort, cohorts
from markovcredit.independence.sampling import Ends, PathTree
from markovcredit.pricing.cashflows import ByTotal, Contract, Transfer
from markovcredit.pricing.engines.kth_default import payment_rates
from markovcredit.pricing.engines.lattice import Lattice, by_sum, lattice_of
from markovcredit.pricing.engines.leg_integrals import discounted, distinct_amounts, read_amount
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.reduction.questions import Sum
from markovcredit.reduction.sums.convolution import Convolution
from markovcredit.reduction.terms import by_amount
from markovcredit.solvers.quadrature import rate_values
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.killing import KILLING, with_killing

PRICE_ON_PATHS = "use method='auto', or price on the paths of mc.simulate (Monte Carlo)"
# How many numbers are held at once, for all the rows of a batch.
_BATCH = 2**20


def is_basket(contract: Contract) -> bool:
    """Whether it is a k-th-to-default swap whose payment depends on which name that is."""
    return any(isinstance(x.amount, Transfer) and x.amount.sums for x in contract.flows())


def is_on_sums(contract: Contract) -> bool:
    """Whether it reads the names only through sums, as tranches and baskets do."""
    amounts = map(read_amount, contract.flows())
    return is_basket(contract) or all(isinstance(x, ByTotal) for x in amounts)


class PathMeans:
    """The amounts of some contracts, on a model that has a primary set."""

    cases: int | None = None
    """How many figures there are for each amount, if not one."""

    def __init__(self, whole: CompiledModel, contracts: Sequence[Contract], discount: Discount):
        names = needed_names(whole, contracts, discount)
        compiled, self._discount = submodel(whole, names), discount
        if discount.killing:
            compiled = with_killing(compiled, discount.killing)
        self.compiled, self.split = compiled, primary_set(compiled, PRICE_ON_PATHS)
        read = {KILLING}.union(*(contract.names for contract in contracts))
        self._cohorts = cohorts(self.split, [x for x in compiled.names if x in read])
        self.flows = [flow for contract in contracts for flow in contract.flows()]
        self.leg_ends = np.cumsum([len(leg) for x in contracts for leg in x.legs.values()])
        self._groups = by_sum(x for x in distinct_amounts(self.flows) if isinstance(x, ByTotal))
        self._lattices = [_lattice(x) for x in self._groups]
        # By the losses of their names: each basket's payment, and its k.
        self._baskets: dict[Any, list[tuple[Transfer, int]]] = defaultdict(list)
        for contract in filter(is_basket, contracts):
            paid = next(x.amount for x in contract.flows() if isinstance(x.amount, Transfer))
            losses, rule = contract.payoffs or {}, contract.stopping
            self._baskets[tuple(losses.items())].append((paid, int(rule.bound) if rule else 1))
        self.amounts: list[Any] = [x for group in self._groups for x in group]
        self.amounts += [paid for alike in self._baskets.values() for paid, _ in alike]
        self._width = sum(c.size for c in compiled.components)
        self._width += sum(len(x.table) for x in self._lattices)

    def cost(self, tree: PathTree, times: int, scale: float, hint: str) -> Cost:
        """That of so many times, on `scale` times the paths of `tree`."""
        rows = scale * len(tree.ends[-1].segment)
        seconds = scale * sum(x.seconds(tree) for x in self._cohorts)
        states = sum(c.size for c in self.compiled.components)
        seconds += rows * states * sum(1e-8 + 2e-10 * len(x.table) for x in self._lattices)
        seconds += rows * states * sum(1e-8 * max(k for _, k in x) for x in self._baskets.values())
        memory = 400 * scale * len(tree.parent) + 48 * _BATCH + 48 * self._width
        return Cost(f"integrating over {int(rows):,} paths", hint, seconds * times, memory)

    def follow(self, tree: PathTree) -> None:
        """Take the paths on which the means are to be found."""
        self._tree, self._cohorts = tree, [x.along(tree) for x in self._cohorts]

    def pace(self, t: float, rows: Ends) -> float:
        """The mean rate at which anything happens at time t, on these rows."""
        total = 0.0
        for cohort in self._cohorts:
            exits = cohort.rates_at(self._tree, rows.segment, t)
            mass = self._probabilities(cohort, [(t, rows.segment)])[cohort.components[0].origin]
            counts = [len(names) for names in cohort.members]
            total += np.einsum("mcr,rmc,c,r->", mass, exits, counts, rows.weight)
        return total / self._tree.replicates

    def expect(self, times: Array, rows: Iterator[Ends]) -> tuple[Array, Array]:
        """E[D x] and E[r D x] by replicate, time and amount, from the paths at each time."""
        replicates = self._tree.replicates
        sums = np.zeros((len(times), replicates, 2, len(self.amounts) * (self.cases or 1)))
        for batch in self._batches(rows):
            values = self._given([(times[i], own) for i, own, _ in batch], len(times))
            first = 0
            for i, own, weights in batch:
                sums[i] += (weights @ values[first : first + len(own)]).reshape(replicates, 2, -1)
                first += len(own)
        plain, by_clock = sums.transpose(2, 1, 0, 3)
        return discounted(plain, by_clock, times, self._discount)

    def _batches(self, rows: Iterator[Ends]) -> Iterator[list[tuple[int, Array, Any]]]:
        """Each has a time's number, distinct segments, and their weights in each replicate."""
        most, batch, held = max(_BATCH // self._width, 32), [], 0
        for i, (segment, weight, replicate) in enumerate(rows):
            distinct, which = np.unique(segment, return_inverse=True)
            shape = self._tree.replicates, len(distinct)
            weights = sparse.csc_array((weight, (replicate, which)), shape)
            for first in range(0, len(distinct), most):
                batch.append((i, distinct[first : first + most], weights[:, first : first + most]))
                if (held := held + len(batch[-1][1])) >= most:
                    yield batch
                    batch, held = [], 0
        if batch:
            yield batch

    def _probabilities(self, cohort: Cohort, batch: Sequence[tuple[float, Array]]) -> Array:
        """By state, class and row."""
        cells = np.arange(cohort.start.size)
        found = np.hstack([cohort.probabilities(self._tree, own, cells, t).T for t, own in batch])
        return found.reshape(*cohort.start.shape, -1)

    def masses(
        self, batch: Sequence[tuple[float, Array]]
    ) -> tuple[dict[Name, Array], dict[Name, Array]]:
        """By name, state and row: the probabilities; and, where needed, the rates of default."""
        masses: dict[Name, Array] = {}
        exits: dict[Name, Array] = {}
        for cohort in self._cohorts:
            mass, first = self._probabilities(cohort, batch), cohort.components[0]
            rates = None
            if self._baskets or any(KILLING in names for names in cohort.members):
                rates = np.vstack([cohort.rates_at(self._tree, own, t) for t, own in batch])
            for c, (component, names) in enumerate(zip(cohort.components, cohort.members)):
                masses |= dict.fromkeys(names, mass[:, c])
                if rates is not None:
                    counted = component.defaulting | (KILLING in names)
                    leaving = (first.origin == np.arange(first.size)[:, None]) & counted
                    exits |= dict.fromkeys(names, leaving @ rates[:, :, c].T)
        return masses, exits

    def _undiscounted(
        self,
        batch: Sequence[tuple[float, Array]],
        masses: dict[Name, Array],
        exits: dict[Name, Array],
        times: int,
    ) -> Array:
        """By row and amount."""
        columns = [_means(x, masses, times // len(batch) + 1) for x in self._lattices]
        shocks = self._shock_rates(batch) if self._baskets else []
        for losses, alike in self._baskets.items():
            ranks = [k for _, k in alike]
            columns.append(payment_rates(self.compiled, dict(losses), ranks, masses, exits, shocks))
        return np.hstack(columns)

    def _given(self, batch: Sequence[tuple[float, Array]], times: int) -> Array:
        """By row: each amount times the clock's discount, and then that times the clock's rate."""
        masses, exits = self.masses(batch)
        values = self._undiscounted(batch, masses, exits, times)
        if KILLING not in masses:
            return np.hstack([values, 0 * values])
        values *= masses[KILLING][0][:, None]
        return np.hstack([values, values * exits[KILLING][0][:, None]])

    def _shock_rates(self, batch: Sequence[tuple[float, Array]]) -> list[Array]:
        """For each shock, by row."""
        times, segments = np.array([t for t, _ in batch]), np.concatenate([x for _, x in batch])
        when, found = np.arange(len(batch)).repeat([len(x) for _, x in batch]), []
        for shock in self.compiled.shocks:
            regimes, regime = self._tree.regimes(shock.rate.sources)
            given = (shock.at(dict(zip(shock.rate.sources, states))) for states in regimes)
            table = np.array([rate_values(x, times, "a shock's rate") for x in given])
            found.append(table[regime[segments], when])
        return found


def _lattice(amounts: Sequence[ByTotal]) -> Lattice:
    if (lattice := lattice_of(amounts)) is None:
        raise MethodError(
            "method='conditional' needs the names' losses to be multiples of a common unit, with "
            "at most a million units in all; round the recoveries and notionals, or price on the "
            "paths of mc.simulate"
        )
    return lattice


def _means(lattice: Lattice, masses: dict[Name, Array], repeats: int) -> Array:
    """By row and amount."""
    terms = [by_amount(cells, masses[name].T) for name, cells in lattice.cells.items()]
    rows = TimeGrid(np.zeros(len(terms[0].values)), 0.0)
    question = Sum(lattice.cells, rows, "auto", len(lattice.table) - 1, repeats=repeats)
    return lattice.means(Convolution(question)(terms))
