"""Pricing many single-name contracts at once, again and again.

Their legs are linear in the names' state probabilities. So the names' own small models are solved
side by side, and each distinct flow is valued once for all the names.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from markovcredit import rates
from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.side_by_side import BlockSchedule
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import Contract, DiscountLike
from markovcredit.pricing.engines.flow_table import FlowTable
from markovcredit.pricing.engines.leg_integrals import read_amount
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.results import Legs, Price
from markovcredit.pricing.valuation import price
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Edges
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.initial import start_vector

# A name whose own model is larger may gain more from the planner's reductions.
_OWN_STATES = 256
# The names that are solved side by side have so many states in all, which keeps the chain small.
_BATCH_STATES = 2048


class _Batch(NamedTuple):
    names: list[Name]
    places: list[int]
    """Those of the instruments on these names."""
    table: FlowTable
    reading: sparse.csr_array
    """Takes the states of the names' models, end to end, to each of the table's amounts."""


class SingleNamePricer:
    """Prices a list of instruments again and again, on models that differ only in their rates.

    Those on one name whose own model is small are valued together, and the rest by `price`.
    """

    def __init__(
        self, instruments: Sequence[Instrument], model: Model, discount: DiscountLike
    ) -> None:
        compiled = as_compiled(model)
        self._instruments = instruments
        self._given_discount = discount
        self._discount = Discount.read(discount, compiled)
        self._known_blocks: dict[Hashable, Edges] = {}
        self._batches: list[_Batch] = []
        if self._discount.killing or rates.parameters_of(self._discount.curve.short_rate):
            return

        contracts = [instrument._contract(compiled) for instrument in instruments]
        places_by_name: dict[Name, list[int]] = defaultdict(list)
        for place, name in enumerate(map(_only_name, contracts)):
            if name is not None:
                places_by_name[name].append(place)
        for names in _in_batches(compiled, list(places_by_name)):
            places = [place for name in names for place in places_by_name[name]]
            table = FlowTable([contracts[place] for place in places])
            reading = _reading(compiled, names, cast(list[Table], table.amounts))
            self._batches.append(_Batch(names=names, places=places, table=table, reading=reading))

    def __call__(self, model: Model) -> list[Price]:
        """The price of each instrument."""
        compiled = as_compiled(model)
        prices = {}
        for batch in self._batches:
            for place, legs in zip(batch.places, self._legs(compiled, batch)):
                values = {name: float(value[0]) for name, value in legs.items()}
                prices[place] = self._instruments[place]._price(Legs(values))

        others = [place for place in range(len(self._instruments)) if place not in prices]
        if others:
            instruments = [self._instruments[place] for place in others]
            prices.update(zip(others, price(instruments, model, self._given_discount)))
        return [prices[place] for place in range(len(self._instruments))]

    def _legs(self, compiled: CompiledModel, batch: _Batch) -> list[dict[Hashable, Array]]:
        models = [submodel(compiled, [name]) for name in batch.names]
        schedule = BlockSchedule(models, self._known_blocks)
        start = np.concatenate([start_vector(model) for model in models])

        def means(times: Array) -> Array:
            return np.asarray(evolve(schedule, start, TimeGrid(times, 0.0)).values @ batch.reading)

        fastest = max(step.fastest for step in schedule.steps)
        return batch.table.legs(means, self._discount, schedule.breaks, fastest)


def _only_name(contract: Contract) -> Name | None:
    """The name on whose state alone a contract's amounts depend, if there is one."""
    names = contract.names
    if contract.stopping or contract.market_recovery or len(names) != 1:
        return None
    amounts = map(read_amount, contract.flows())
    is_plain = all(isinstance(amount, Table) and amount.sources for amount in amounts)
    return names.pop() if is_plain else None


def _in_batches(compiled: CompiledModel, names: list[Name]) -> Iterator[list[Name]]:
    """The names whose own models are small and stepwise, in groups to be solved side by side."""
    batch: list[Name] = []
    states = 0
    for name in names:
        part = submodel(compiled, [name])
        if part.size > _OWN_STATES or part.has_functions or part.parameters:
            continue
        if states + part.size > _BATCH_STATES:
            yield batch
            batch = []
            states = 0
        batch.append(name)
        states += part.size
    # Names that share all their states, as under mutual contagion, are best priced in one pass.
    if len(batch) > 1 and states < submodel(compiled, batch).size * len(batch):
        yield batch


def _reading(compiled: CompiledModel, names: list[Name], amounts: list[Table]) -> sparse.csr_array:
    models = {name: submodel(compiled, [name]) for name in names}
    offsets = offsets_of([model.size for model in models.values()])
    first_state = dict(zip(names, offsets))
    matrix = np.zeros((offsets[-1], len(amounts)))
    for column, amount in enumerate(amounts):
        name = amount.sources[0]
        states = np.arange(models[name].size)
        matrix[first_state[name] + states, column] = amount.at(models[name].digits(states))
    return sparse.csr_array(matrix)
