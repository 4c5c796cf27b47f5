"""Valuing many single-name contracts at once.

Their legs are linear in the names' state probabilities. So each distinct flow is valued once, for
all the names together; and the names' own small models are solved as one block-diagonal chain.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import ONE, Contract, Flow, Increase
from markovcredit.pricing.engines.leg_integrals import discounted, flow_values, read_amount
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.results import Legs
from markovcredit.pricing.valuation import price
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Edges, Schedule
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.curve import forward_rates
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.generator import JointGenerator
from markovcredit.statespace.initial import start_vector

_OWN_STATES, _BATCH_STATES = 256, 2048


class FlowTable:
    """The legs of contracts, as a matrix on the values of each distinct flow of each amount."""

    def __init__(self, contracts: Sequence[Contract]) -> None:
        self._legs = [list(contract.legs) for contract in contracts]
        self.amounts: list[Any] = []
        self._flows: list[Flow] = []
        columns: dict[Hashable, int] = {}
        places: dict[Hashable, int] = {}
        seen: dict[int, int] = {}
        entries = []
        for row, leg in enumerate(leg for x in contracts for leg in x.legs.values()):
            for flow in leg:
                if id(amount := read_amount(flow)) not in seen:
                    is_table = isinstance(amount, Table)
                    key: Any = (amount.sources, amount.values.tobytes()) if is_table else amount
                    seen[id(amount)] = columns.setdefault(key, len(columns))
                    self.amounts += [amount] * (len(columns) - len(self.amounts))
                unit = ONE if amount is flow.amount else _INCREASE
                terms: dict[str, Any] = vars(flow) | {"amount": unit, "scale": 1}
                if (key := tuple(terms.values())) not in places:
                    places[key] = len(places)
                    self._flows.append(Flow(**terms))
                entries.append((flow.scale, row, places[key], seen[id(amount)]))
        scales, rows, place, column = map(np.array, zip(*entries))
        self._matrix = sparse.csr_array(
            (scales.astype(float), (rows, place * len(columns) + column)),
            (sum(map(len, self._legs)), len(places) * len(columns)),
        )

    def legs(
        self,
        means: Callable[[Array], Array],
        discount: Discount,
        breaks: Sequence[float],
        fastest: float,
        noise: float = 1e-100,
        cases: int = 1,
    ) -> list[dict[Any, Array]]:
        """Each contract's legs in each case, from the means by time, amount and case.

        Those are smooth between the `breaks`, decay at a rate of about `fastest` at most, and are
        wrong by `noise`.
        """

        def expect(times: Array) -> tuple[Array, Array]:
            return discounted(means(times).reshape(len(times), -1), 0.0, times, discount)

        def decay(times: Array) -> Array:
            return np.abs(forward_rates(discount.curve, times)) + fastest

        steps = sorted({*breaks, *rates.breaks_of(discount.curve.short_rate)})
        width = len(self.amounts) * cases
        values = flow_values(self._flows, [ONE], expect, None, steps, decay, noise, width=width)
        found = iter(self._matrix @ np.reshape(values, (-1, cases)))
        return [{leg: next(found) for leg in legs} for legs in self._legs]


_INCREASE = Increase(ONE)


class _Blocks:
    """The generator with those of several small chains on its diagonal."""

    tiers = None

    def __init__(self, blocks: Sequence[Edges]) -> None:
        ends = np.cumsum([0, *(x.size for x in blocks)])
        shifted = [(x.origin + k, x.destination + k, x.rate) for x, k in zip(blocks, ends)]
        self.edges = Edges(int(ends[-1]), *map(np.concatenate, zip(*shifted)))
        self.size, self.entries = self.edges.size, len(self.edges.rate)
        self.fastest = self.exit_bound = self.largest_exit = float(self.edges.exits.max())


class _BlockSchedule:
    """Small models with stepwise rates, side by side. `known` has the blocks already built."""

    def __init__(self, parts: Sequence[CompiledModel], known: dict[Hashable, Edges]) -> None:
        self.size = sum(part.size for part in parts)
        self.breaks = tuple(sorted({t for part in parts for t in part.breaks}))
        blocks = [_edges(part, (0.0, *self.breaks), known) for part in parts]
        self.steps = list(map(_Blocks, zip(*blocks)))

    def is_time_varying_at(self, t: float) -> bool:
        return False

    def at(self, t: float) -> _Blocks:
        return self.steps[np.searchsorted(self.breaks, t, side="right")]


def _edges(
    part: CompiledModel, times: Sequence[float], known: dict[Hashable, Edges]
) -> Iterator[Edges]:
    """A model's generator at each time. From one repricing to the next, most are as they were."""
    arrays = list(part._rate_arrays())
    fixed = part.names, *(x.tobytes() if x.dtype == float else x.size for x in arrays)
    stepwise = [rate for x in arrays if x.dtype != float for rate in x.flat]
    for t in times:
        if (key := (fixed, *(rates.step_at(x, t) for x in stepwise))) not in known:
            known[key] = JointGenerator(part.at(t)).edges
        yield known[key]


def _only_name(contract: Contract) -> Name | None:
    """The name on whose state alone a contract's amounts depend, if there is one."""
    if contract.stopping or contract.market_recovery or len(names := contract.names) != 1:
        return None
    is_plain = all(isinstance(x := read_amount(f), Table) and x.sources for f in contract.flows())
    return names.pop() if is_plain else None


class SingleNamePricer:
    """Prices a list of instruments again and again, on models that differ only in their rates.

    Those on one name whose own model is small are valued together, and the rest by `price`.
    """

    def __init__(self, instruments: Sequence[Instrument], model: Model, discount: Any) -> None:
        compiled = as_compiled(model)
        self._instruments, self._given = instruments, discount
        self._discount = Discount.read(discount, compiled)
        contracts = [x._contract(compiled) for x in instruments]
        places: dict[Name, list[int]] = {}
        if not (self._discount.killing or rates.parameters_of(self._discount.curve.short_rate)):
            for i, name in enumerate(map(_only_name, contracts)):
                if name is not None:
                    places.setdefault(name, []).append(i)
        self._known: dict[Hashable, Edges] = {}
        self._batches = []
        for names in _batches(compiled, list(places)):
            rows = [i for name in names for i in places[name]]
            table = FlowTable([contracts[i] for i in rows])
            self._batches.append((names, rows, table, _reading(compiled, names, table.amounts)))

    def __call__(self, model: Model) -> list[Any]:
        """The price of each instrument."""
        compiled, found = as_compiled(model), {}
        for names, rows, table, reading in self._batches:
            parts = [submodel(compiled, [name]) for name in names]
            for i, legs in zip(rows, self._legs(parts, table, reading)):
                values = {leg: float(x[0]) for leg, x in legs.items()}
                found[i] = self._instruments[i]._price(Legs(values))
        if rest := [i for i in range(len(self._instruments)) if i not in found]:
            found.update(zip(rest, price([self._instruments[i] for i in rest], model, self._given)))
        return [found[i] for i in range(len(self._instruments))]

    def _legs(self, parts: list[CompiledModel], table: FlowTable, reading: Any) -> list[Any]:
        blocks = _BlockSchedule(parts, self._known)
        start = np.concatenate(list(map(start_vector, parts)))
        schedule: Schedule = blocks

        def means(times: Array) -> Array:
            return np.asarray(evolve(schedule, start, TimeGrid(times, 0.0)).values @ reading)

        fastest = max(x.fastest for x in blocks.steps)
        return table.legs(means, self._discount, blocks.breaks, fastest)


def _batches(compiled: CompiledModel, names: list[Name]) -> Iterator[list[Name]]:
    """The names whose own models are small and stepwise, in groups to be solved side by side."""
    batch, states = list[Name](), 0
    for name in names:
        part = submodel(compiled, [name])
        if part.size > _OWN_STATES or part.has_functions or part.parameters:
            continue
        if states + part.size > _BATCH_STATES:
            yield batch
            batch, states = [], 0
        batch.append(name)
        states += part.size
    # Names that share all their states, as under mutual contagion, are best priced in one pass.
    if len(batch) > 1 and states < submodel(compiled, batch).size * len(batch):
        yield batch


def _reading(compiled: CompiledModel, names: list[Name], amounts: list[Table]) -> Any:
    """The matrix that takes the states of the names' models, end to end, to each amount."""
    parts = {name: submodel(compiled, [name]) for name in names}
    firsts = dict(zip(names, np.cumsum([0, *(x.size for x in parts.values())])))
    matrix = np.zeros((sum(x.size for x in parts.values()), len(amounts)))
    for column, amount in enumerate(amounts):
        part, first = parts[amount.sources[0]], firsts[amount.sources[0]]
        matrix[first : first + part.size, column] = amount.at(part.digits(np.arange(part.size)))
    return sparse.csr_array(matrix)
