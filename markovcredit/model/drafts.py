"""A component while the parts of a model are still adding to it."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple, cast

import numpy as np

from markovcredit import rates
from markovcredit._lib.limits import count_text
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_collection, require_known
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.chain import (
    Chain,
    aligned,
    as_chain,
    exits_of,
    holds_chain,
    rates_by_position,
)
from markovcredit.model.entities import Factor, Firm, Pool, RatedFirm
from markovcredit.rates import Rate
from markovcredit.ratings.labels import rank
from markovcredit.ratings.order import order_grades
from markovcredit.statespace.component import Horizon
from markovcredit.statespace.effects import EffectKind, Group
from markovcredit.statespace.occupancy import (
    MAX_OCCUPANCIES,
    n_occupancies,
    occupancy_vectors,
)

type Transition = tuple[int, int]
"""The positions of the state left and the state entered."""

type TransitionRates = Mapping[Transition, Rate]

Entity = Firm | RatedFirm | Pool | Factor

FIRM_STATES = ("N", "D")


@dataclass(eq=False)
class PendingEffect:
    """An effect that waits for its target's list of transitions."""

    kind: EffectKind
    source: Name | Group
    multiplicity: Array
    """Shape (source's states,): how many times it acts in each."""
    transitions: frozenset[Transition] | TransitionRates
    """Those that it changes; for a swap, with their new rates."""
    amounts: Array | None = None
    """Shape (source's states,), unless it is a swap."""


class BaseRates(NamedTuple):
    """A component's own rates, for each joint state of the sources of its rule."""

    sources: tuple[Name, ...]
    shape: tuple[int, ...]
    """The number of states of each source."""
    cases: list[TransitionRates]
    """With the last source varying fastest. Without a rule there is one."""


@dataclass(frozen=True, eq=False)
class UniformPoolRates(Mapping[Transition, Rate]):
    """The transitions of a pool whose names have one rate, however many have defaulted."""

    size: int
    rate: Rate

    def __getitem__(self, transition: Transition) -> Rate:
        origin, destination = transition
        if destination != origin + 1 or not 0 <= origin < self.size:
            raise KeyError(transition)
        return self.rate

    def __iter__(self) -> Iterator[Transition]:
        return pairwise(range(self.size + 1))

    def __len__(self) -> int:
        return self.size


@dataclass
class Draft:
    """A component while parts are still adding to it. A rated pool is one of its names, so far."""

    entity: Entity
    effects: list[PendingEffect] = field(default_factory=list)
    rule: BaseRates | None = None
    horizon: Horizon | None = None
    _chosen: dict[str | tuple[Hashable, ...], frozenset[Transition]] = field(default_factory=dict)

    @property
    def scale(self) -> Hashable:
        """A key that is equal for firms on which, and from which, contagion compiles the same."""
        if isinstance(self.entity, RatedFirm):
            chain = as_chain(self.entity.chain, "a chain")
            return chain.states, chain.default, exits_of(chain)
        return Firm if isinstance(self.entity, Firm) else id(self)

    @cached_property
    def rated_names(self) -> int:
        """The size of a rated pool, and otherwise 0."""
        entity = self.entity
        return entity.size if isinstance(entity, Pool) and entity.rating is not None else 0

    @cached_property
    def chain(self) -> Chain | None:
        """The chain of one of its names, unless those only default."""
        if isinstance(self.entity, RatedFirm | Factor):
            return as_chain(self.entity.chain, "a chain")
        return as_chain(self.entity.intensity, "a chain") if self.rated_names else None

    @cached_property
    def states(self) -> tuple[Hashable, ...]:
        """The states in which contagion is written."""
        grades = FIRM_STATES if self.chain is None else self.chain.states
        if not isinstance(self.entity, Pool):
            return grades

        count = n_occupancies(self.entity.size, len(grades))
        if count > MAX_OCCUPANCIES + 1:
            cure = "use a smaller pool"
            if self.rated_names:
                cure += ", fewer grades, or Monte Carlo (simulate) with RatedFirms"
            raise TooLargeError(
                f"pool {self.entity.name!r} has {self.entity.size:,} names in {count_text(count)} "
                f"states, and the limit is {MAX_OCCUPANCIES:,}",
                cure=cure,
            )
        return grades if self.rated_names else tuple(range(count))

    @property
    def final_states(self) -> Sequence[Hashable]:
        """The states of the finished component."""
        if not self.rated_names:
            return self.states
        return list(map(tuple, occupancy_vectors(self.rated_names, len(self.states)).tolist()))

    @cached_property
    def defaults(self) -> Array:
        """The number in default, in each state."""
        if self.chain is None:
            return np.arange(len(self.states))
        default = None if isinstance(self.entity, Factor) else self.chain.default
        return np.array([state == default for state in self.states], dtype=int)

    def position(self, state: Hashable) -> int:
        """Where `state` stands among the states."""
        require_known(f"state of {self.entity.name!r}:", state, self.states)
        return self.states.index(state)

    def require_default(self, cure: str) -> None:
        """Raise if it has no default state."""
        if not self.defaults.any():
            raise InputError(f"{self.entity.name!r} has no default state", cure=cure)

    def allows(self, origin: int, destination: int) -> bool:
        """Whether a transition can exist: default absorbs, and a pool loses one name at a time."""
        if self.chain is None:
            return destination == origin + 1
        return not self.defaults[origin]

    def chosen_transitions(self, moves: str | tuple[Hashable, ...]) -> frozenset[Transition]:
        """The transitions that a contagion's ``moves=`` stands for."""
        if moves not in self._chosen:
            if isinstance(moves, str):
                transitions = self._transitions_called(moves)
            else:
                origin, destination = moves
                transitions = [(self.position(origin), self.position(destination))]
                self._require_allowed(transitions)
            self._chosen[moves] = frozenset(transitions)
        return self._chosen[moves]

    def _transitions_called(self, group: str) -> list[Transition]:
        """Those of the group "default", "downgrades" or "all"."""
        if self.chain is None:
            return list(pairwise(range(len(self.states))))
        if group == "downgrades":
            self._require_best_first()
        if group == "default":
            self.require_default("contagion on it needs moves='all', 'downgrades' or (from, to)")

        # An exit competes with default: it is no downgrade, and nothing follows an absorbing one.
        exits = frozenset() if isinstance(self.entity, Factor) else exits_of(self.chain)
        absorbing = exits - {origin for origin, _ in rates_by_position(self.chain)}
        positions = range(len(self.states))
        possible = [
            (i, j)
            for i, j in product(positions, positions)
            if i != j and i not in absorbing and self.allows(i, j)
        ]
        if group == "all":
            return possible

        among_grades = [(i, j) for i, j in possible if i not in exits and j not in exits]
        if group == "default":
            return [(i, j) for i, j in among_grades if self.defaults[j]]
        return [(i, j) for i, j in among_grades if self.defaults[j] or j > i]

    def _require_best_first(self) -> None:
        ordered = order_grades(self.states)
        grades = [state for state in self.states if rank(state) is not None]
        if [state for state in ordered if state in grades] != grades:
            raise InputError(
                f"the grades of {self.entity.name!r} are not best first, so its downgrades would "
                "be the wrong transitions",
                cure=f"give its Chain states={ordered}",
            )

    def _require_allowed(self, transitions: Iterable[Transition]) -> None:
        for i, j in transitions:
            if not self.allows(i, j):
                raise InputError(
                    f"{self.entity.name!r} has no transition from {self.states[i]!r} to "
                    f"{self.states[j]!r}: default absorbs, and a pool loses one name at a time"
                )

    def chain_transitions(self, chain: object, what: str) -> TransitionRates:
        """The transitions of a chain that stands in for this component's own."""
        transitions = rates_by_position(aligned(as_chain(chain, what), self.states, what))
        self._require_allowed(transitions)
        return transitions

    def base_transitions(self, given: object, what: str) -> TransitionRates:
        """The transitions that an intensity or a chain gives this component."""
        if type(given) is float and isinstance(self.entity, Firm) and 0 <= given < math.inf:
            return {(0, 1): given}  # a book's rules may ask this a million times
        if holds_chain(given) or self.chain is not None:
            return self.chain_transitions(given, what)

        size = len(self.states) - 1
        if isinstance(self.entity, Pool) and is_collection(given):
            # A pool made with these intensities checks them.
            pool = Pool(self.entity.name, size, cast("Iterable[Rate]", given))
            checked = cast("tuple[Rate, ...]", pool.intensity)
            return {(k, k + 1): rate for k, rate in enumerate(checked)}
        rate = rates.as_rate(given, what)
        return UniformPoolRates(size, rate) if size > 1 else {(0, 1): rate}
