"""A chain on enumerated joint states only, with two sinks for whatever leaves them.

A state is a row of local positions. The local states of all the components, end to end, are called
*slots*, so a joint state occupies one slot of each component. It is found again by its *key*: a
64-bit sum of random numbers, one for each slot. Two among a million states share a key with
probability 3e-8.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit.solvers.protocols import Edges
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States
from markovcredit.statespace.generator import JointSchedule, require_finite
from markovcredit.statespace.initial import count_starts
from markovcredit.statespace.transitions import starting_states
from markovcredit.statespace.two_state_rates import TwoStateRates, is_plain_firm

STOPPED = -2
"""The sink for what reaches the limit, counted from the end of the states."""
LOST = -1
"""The sink for what enters a state that is not listed."""

_N_SINKS = 2
# The columns of a flow to the limit: plain, times its payoff, and by the last component alone.
_N_FLOWS = 3
# A batch of two-state firms covers about this many pairs of a state and a component.
_PLAIN_BATCH = 2**17
# A batch of any other component covers about this many transitions.
_OTHER_BATCH = 2**20
# Listing the starts takes a few 64-bit arrays by state and component.
_BYTES_A_POSITION = 32
# Counts of states are cut off here, far above any limit, so that they cannot overflow.
_COUNTLESS = 1e200


@dataclass(frozen=True)
class StoppingRule:
    """The event that the summed `counts` of the names' states reach `bound`."""

    counts: Mapping[Name, Array]
    """For each name, of shape (its states,)."""
    bound: float

    def is_short_of(self, states: States) -> Array:
        """Whether the given states are short of it."""
        total = sum(counts[states[name]] for name, counts in self.counts.items())
        return np.less(total, self.bound)

    def count_states(self, compiled: CompiledModel) -> float:
        """How many states are short of it."""
        if math.isinf(self.bound):
            return math.inf

        # ways[n] is the number of states, of the components so far, whose counts add up to n.
        bound = int(self.bound)
        ways: Array = np.ones(1)
        for c in compiled.components:
            by_count = np.bincount(self.counts.get(c.name, np.zeros(c.size, dtype=int)))
            ways = np.convolve(ways, by_count[:bound])[:bound].clip(max=_COUNTLESS)
        return float(ways.sum())


NEVER_STOP = StoppingRule({}, math.inf)


class TransitionBatch(NamedTuple):
    """Transitions out of listed states. Each array has the shape (transitions,)."""

    rows: Array
    """The number of the state left."""
    movers: Array
    """The number of the component that changes. Shocks are numbered on from the components."""
    positions: Array
    """The position that the component enters; 0 for a shock."""
    keys: Array
    """The key of the state entered."""
    rates: Array


class StoppingFlow(NamedTuple):
    """The rates at which some listed states reach the limit."""

    rows: Array | slice
    flows: Array
    """Shape (rows, 3): plain, times the payoff, and by the last component alone."""


type Batch = tuple[TransitionBatch, StoppingFlow | None]


class EnumeratedChain:
    """A schedule on enumerated states. At first they are those in which the model may start.

    Stopping pays the mean of `payoffs`, over the names whose counts have just risen.

    Attributes
    ----------
    states : int array of shape (listed states, components)
        The positions in each.
    totals : array of shape (listed states,)
        The sum of the rule's counts in each.
    size : int
        The number of listed states, and two for the sinks.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        rule: StoppingRule,
        payoffs: Mapping[Name, Scalar] | None = None,
    ) -> None:
        self.compiled = compiled
        self.rule = rule
        self.breaks = compiled.breaks
        self.is_time_varying_at = compiled.is_time_varying_at
        self._joint = JointSchedule(compiled)
        self._payoffs = payoffs or {}

        # The first slot of each component; and each slot's share of a key, and its count.
        sizes = [component.size for component in compiled.components]
        self._offsets = offsets_of(sizes)
        self._codes = np.random.default_rng(0).integers(2**64, size=sum(sizes), dtype=np.uint64)
        self._counts = np.concatenate(
            [rule.counts.get(c.name, np.zeros(c.size, dtype=int)) for c in compiled.components]
        )

        self._plain = np.flatnonzero([is_plain_firm(c) for c in compiled.components])
        self._plain_tables: TwoStateRates | None = None
        self._list_starts(np.min_scalar_type(max(sizes)))

    def _list_starts(self, dtype: np.dtype) -> None:
        n_starts = count_starts(self.compiled)
        require_memory(
            _BYTES_A_POSITION * n_starts * len(self.compiled.components),
            f"listing {count_text(n_starts)} starting states",
            "start more names from one state",
        )
        states, masses_by_table = starting_states(self.compiled)
        masses = np.prod(masses_by_table, axis=0)
        slots = states + self._offsets[:-1]
        totals = self._counts[slots].sum(axis=1)

        short = totals < self.rule.bound
        self._start_masses = masses[short]
        self._stopped_at_start = masses[~short].sum()
        self.states = states[short].astype(dtype)
        self.totals = totals[short]
        self._keys = self._codes[slots[short]].sum(axis=1)
        self._index()

    def _index(self) -> None:
        """Bring up to date all that depends on which states are listed."""
        self.size = len(self.states) + _N_SINKS
        self._order = np.argsort(self._keys)
        self._sorted_keys = self._keys[self._order]
        self._last: tuple[int, EnumeratedGenerator] | None = None

    def find(self, keys: Array) -> Array:
        """The numbers of the states with these keys; that of `LOST` for one not listed."""
        at = np.searchsorted(self._sorted_keys, keys).clip(max=len(self._sorted_keys) - 1)
        return np.where(self._sorted_keys[at] == keys, self._order[at], self.size + LOST)

    def start_vector(self) -> Array:
        """The starting distribution."""
        vector = np.zeros(self.size)
        vector[: len(self._start_masses)] = self._start_masses
        vector[STOPPED] = self._stopped_at_start
        return vector

    def sums(self, amounts: Mapping[Name, Array]) -> Array:
        """In each listed state: the sum of amounts by local state."""
        columns = zip(self.compiled.names, self.states.T)
        return np.asarray(sum(amounts[name][at] for name, at in columns if name in amounts))

    def add(self, batches: list[TransitionBatch]) -> int:
        """List the states that some transitions enter, and say how many are new."""
        # One transition is enough to make each new state.
        every = TransitionBatch(*map(np.concatenate, zip(*batches)))
        keys, first = np.unique(every.keys, return_index=True)
        is_new = self.find(keys) == self.size + LOST
        entering = TransitionBatch(*(column[first[is_new]] for column in every))

        # Each begins as a copy of the state left, and then takes its changes.
        states = self.states[entering.rows]
        totals = self.totals[entering.rows]
        for changed, column, position in self._changes(entering):
            first_slot = self._offsets[column]
            totals[changed] += self._counts[first_slot + position]
            totals[changed] -= self._counts[first_slot + states[changed, column]]
            states[changed, column] = position

        self.states = np.vstack([self.states, states])
        self.totals = np.append(self.totals, totals)
        self._keys = np.append(self._keys, entering.keys)
        self._index()
        return len(states)

    def _changes(self, transitions: TransitionBatch) -> Iterator[tuple[Array, Array | int, Array]]:
        """In batches: some of the transitions, the columns they change, and the new positions."""
        n_components = len(self.compiled.components)
        own = np.flatnonzero(transitions.movers < n_components)
        yield own, transitions.movers[own], transitions.positions[own]

        for number, shock in enumerate(self.compiled.shocks, n_components):
            hit = np.flatnonzero(transitions.movers == number)
            for column, positions in self._after_shock(shock.members, transitions.rows[hit]):
                yield hit, column, positions

    def complete(self) -> EnumeratedChain:
        """List every state that can be reached short of the limit."""
        n_explored = 0
        while n_explored < len(self.states):
            found = [transitions for transitions, _ in self.transitions(None, n_explored)]
            n_explored = len(self.states)
            if found:
                self.add(found)
        return self

    def _after_shock(self, members: tuple[Name, ...], rows: Array) -> Iterator[tuple[int, Array]]:
        """For each member of a shock: its column, and where that goes in each of `rows`."""
        for column in map(self.compiled.names.index, members):
            yield column, self.compiled.components[column].after_shock[self.states[rows, column]]

    def transitions(self, numeric: CompiledModel | None, first: int = 0) -> Iterator[Batch]:
        """In batches: the transitions that stay short of the limit, from the `first` state on.

        Given the model with `numeric` rates, they have their rates, and come with the flow to the
        limit. Without it, their rates are zero.
        """
        compiled = numeric or self.compiled
        weights = None if numeric is None else self._flow_weights()
        if len(self._plain):
            yield from self._plain_batches(compiled, first, weights)

        others = np.setdiff1d(np.arange(len(compiled.components)), self._plain).tolist()
        fan_out = max(len(c.origin) // c.size + 1 for c in compiled.components)
        batch_size = _OTHER_BATCH // fan_out
        for begin in range(first, len(self.states), batch_size):
            rows = np.arange(begin, min(begin + batch_size, len(self.states)))
            for column in others:
                yield self._component_batch(compiled, column, rows, weights)
            for number in range(len(compiled.shocks)):
                yield self._shock_batch(compiled, number, rows, weights)

    def _flow_weights(self) -> Array:
        """Shape (components, 3): how each one's rate of stopping counts in the three flows."""
        names = self.compiled.names
        weights = [[1, self._payoffs.get(name, 0), name == names[-1]] for name in names]
        return np.array(weights, dtype=float)

    def _plain_rates(self, numeric: CompiledModel) -> Callable[[Array], Array]:
        """From slots by state and component, to rates by state and plain firm."""
        firms = [numeric.components[column] for column in self._plain]
        if self._plain_tables is None or not self._plain_tables.has_links_of(firms):
            self._plain_tables = TwoStateRates(numeric, self._plain, self._offsets)
        base_rates = np.array([firm.base_rates.values[0] for firm in firms])
        return partial(self._plain_tables.rates, base_rates)

    def _plain_batches(
        self, compiled: CompiledModel, first: int, weights: Array | None
    ) -> Iterator[Batch]:
        """The defaults of all the two-state firms at once."""
        plain = self._plain
        alive_slots = self._offsets[plain]
        gains = self._counts[alive_slots + 1] - self._counts[alive_slots]
        key_changes = self._codes[alive_slots + 1] - self._codes[alive_slots]
        if weights is not None:
            rates_in = self._plain_rates(compiled)

        n_components = self.states.shape[1]
        # A slice saves a copy where every component is plain.
        columns = plain if len(plain) < n_components else slice(None)
        batch_size = _PLAIN_BATCH // n_components + 1
        for begin in range(first, len(self.states), batch_size):
            states = self.states[begin : begin + batch_size]
            batch = slice(begin, begin + len(states))
            room = self.rule.bound - self.totals[batch]
            alive = states[:, columns] == 0

            # The defaults that stay short of the limit.
            if room.max() > gains.min():
                rows, firms = np.nonzero(alive & (gains < room[:, None]))
            elif weights is not None:
                rows, firms = np.empty((2, 0), dtype=np.int64)
            else:
                continue

            # Every other default reaches it.
            values = np.zeros(len(rows))
            stopping = None
            if weights is not None:
                table = rates_in(states + self._offsets[:-1])
                values = table[rows, firms]
                table[rows, firms] = 0.0
                table *= alive
                stopping = StoppingFlow(batch, table @ weights[plain])

            transitions = TransitionBatch(
                rows=begin + rows,
                movers=plain[firms],
                positions=np.ones_like(rows),
                keys=self._keys[begin + rows] + key_changes[firms],
                rates=values,
            )
            yield transitions, stopping

    def _positions(self, names: tuple[Name, ...], rows: Array) -> States:
        return {name: self.states[rows, self.compiled.names.index(name)] for name in names}

    def _component_batch(
        self, compiled: CompiledModel, column: int, rows: Array, weights: Array | None
    ) -> Batch:
        """The transitions of one component out of the states `rows`."""
        component = compiled.components[column]
        which, local = component.leaving(self.states[rows, column])
        rows = rows[which]
        slots_left = self._offsets[column] + component.origin[local]
        slots_entered = self._offsets[column] + component.destination[local]

        values = np.zeros(len(rows))
        if weights is not None:
            values = values + component.rates(self._positions(component.sources, rows), local)
        transitions = TransitionBatch(
            rows=rows,
            movers=np.full(len(rows), column),
            positions=component.destination[local],
            keys=self._keys[rows] + self._codes[slots_entered] - self._codes[slots_left],
            rates=values,
        )

        gains = self._counts[slots_entered] - self._counts[slots_left]
        return self._split_at_limit(
            transitions, gains, None if weights is None else weights[column]
        )

    def _shock_batch(
        self, compiled: CompiledModel, number: int, rows: Array, weights: Array | None
    ) -> Batch:
        """One shock in the states `rows`."""
        shock = compiled.shocks[number]
        keys = self._keys[rows]
        gains = np.zeros(len(rows), dtype=int)
        summed_weights = np.zeros((len(rows), _N_FLOWS))
        for column, positions in self._after_shock(shock.members, rows):
            slots_left = self._offsets[column] + self.states[rows, column]
            slots_entered = self._offsets[column] + positions
            keys += self._codes[slots_entered] - self._codes[slots_left]
            gain = self._counts[slots_entered] - self._counts[slots_left]
            gains += gain
            if weights is not None:
                summed_weights += gain[:, None] * weights[column]

        values = np.zeros(len(rows))
        mean_weights = None
        if weights is not None:
            values += shock.at(self._positions(shock.rate.sources, rows))
            # A shock that changes nothing is no transition.
            values[keys == self._keys[rows]] = 0.0
            mean_weights = summed_weights / gains.clip(1)[:, None]

        transitions = TransitionBatch(
            rows=rows,
            movers=np.full(len(rows), len(compiled.names) + number),
            positions=np.zeros_like(rows),
            keys=keys,
            rates=values,
        )
        return self._split_at_limit(transitions, gains, mean_weights)

    def _split_at_limit(
        self, transitions: TransitionBatch, gains: Array, weights: Array | None
    ) -> Batch:
        """The transitions that stay short of the limit, and the flow of those that reach it."""
        short = self.totals[transitions.rows] + gains < self.rule.bound
        kept = TransitionBatch(*(column[short] for column in transitions))
        if weights is None or short.all():
            return kept, None

        flows = (transitions.rates[:, None] * weights)[~short]
        rows, begins = np.unique(transitions.rows[~short], return_index=True)
        return kept, StoppingFlow(rows, np.add.reduceat(flows, begins))

    def numeric(self, t: float) -> CompiledModel:
        """The model with the rates in force at `t`."""
        return self._joint.at(t).compiled

    def at(self, t: float) -> EnumeratedGenerator:
        """The generator in force at `t`."""
        step = bisect_right(self.breaks, t)
        if self._last is not None:
            last_step, generator = self._last
            if last_step == step and not self.is_time_varying_at(t):
                return generator

        generator = EnumeratedGenerator(self, self.numeric(t))
        self._last = step, generator
        return generator


class EnumeratedGenerator:
    """The generator of an `EnumeratedChain` at one time.

    Attributes
    ----------
    stopping : float array of shape (states, 3)
        Each state's flow to the limit, as in `StoppingFlow`.
    """

    tiers = None

    def __init__(self, enumerated: EnumeratedChain, numeric: CompiledModel) -> None:
        size = enumerated.size
        self.size = size
        self.stopping = np.zeros((size, _N_FLOWS))
        lost = np.zeros(size)

        # Each piece has origins, destinations and rates.
        pieces = []
        with np.errstate(all="ignore"):
            for transitions, stopping in enumerated.transitions(numeric):
                if stopping is not None:
                    self.stopping[stopping.rows] += stopping.flows
                entered = enumerated.find(transitions.keys)
                listed = entered != size + LOST
                np.add.at(lost, transitions.rows[~listed], transitions.rates[~listed])
                pieces.append(
                    (transitions.rows[listed], entered[listed], transitions.rates[listed])
                )
        for sink, flow in ((STOPPED, self.stopping[:, 0]), (LOST, lost)):
            pieces.append((np.arange(size), np.full(size, size + sink), flow))

        origin, destination, rate = map(np.concatenate, zip(*pieces))
        require_finite(float(rate.sum()))
        kept = rate > 0
        self.edges = Edges(
            size, origin=origin[kept], destination=destination[kept], rate=rate[kept]
        )
        self.entries = len(self.edges.rate)

        # Every exit rate is known, so there is nothing to estimate.
        self.largest_exit = float(self.edges.exits.max())
        self.exit_bound = self.largest_exit
        self.fastest = self.largest_exit
