"""Compiling a model's parts into components, their transitions, and shocks."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from markovcredit import rates
from markovcredit._lib.limits import count_text
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_collection, require_distinct, require_known
from markovcredit.errors import InputError, TooLargeError, unknown
from markovcredit.model.chain import Chain, aligned, as_chain
from markovcredit.model.dependence import Contagion, Rule, Shock
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm
from markovcredit.rates import Rate
from markovcredit.ratings.labels import rank
from markovcredit.ratings.order import order_grades
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, Effect, Table, rate_array
from markovcredit.statespace.occupancy import (
    MAX_OCCUPANCIES,
    counted,
    n_occupancies,
    occupancy_index,
    occupancy_vectors,
)

Transition: TypeAlias = tuple[int, int]
Entity: TypeAlias = Firm | RatedFirm | Pool | Factor

FIRM_STATES = ("N", "D")
_RULE_CALLS = 2**20


def compile_parts(parts: Sequence[Part]) -> CompiledModel:
    """The compiled model that `parts` describe."""
    entities = [part for part in parts if isinstance(part, Entity)]
    if not entities:
        raise InputError("a model needs at least one Firm, RatedFirm, Pool or Factor")
    require_distinct("the name", (entity.name for entity in entities))
    drafts = _Drafts({entity.name: _Draft(entity) for entity in entities})
    shocks, pools = [], {entity.name for entity in entities if isinstance(entity, Pool)}
    for part in parts:
        if isinstance(part, Contagion):
            _add_contagion(part, drafts, pools)
        elif isinstance(part, Rule):
            drafts[part.target].set_rule(part, [drafts[name] for name in part.depends_on])
        elif isinstance(part, Shock):
            for name in part.names:
                drafts[name].require_default("a shock cannot hit it")
            shocks.append(CompiledShock(part.names, _shock_rates(part, drafts)))
    order = {name: i for i, name in enumerate(drafts)}
    components = tuple(draft.finish(order) for draft in drafts.values())
    for name, draft in drafts.items():
        if draft.rated_names:
            member = next(c for c in components if c.name == name)
            mutual = [effect for effect in member.effects if effect.source == name]
            others = tuple(effect for effect in member.effects if effect.source != name)
            components = counted(
                components, replace(member, effects=others), draft.rated_names, mutual
            )
    return CompiledModel(components, tuple(shocks), tuple(draft.start for draft in drafts.values()))


class _Drafts(dict[Name, "_Draft"]):
    def __missing__(self, name: Name) -> "_Draft":
        raise unknown("name", name, self)


@dataclass
class _PendingEffect:
    """An effect that waits for its target's list of transitions."""

    kind: Any
    source: Name
    multiplicity: Array
    transitions: Any
    """The positions of the transitions changed; for a swap, mapped to their rates."""
    amounts: Array | None = None


@dataclass
class _Draft:
    """A component while parts are still adding to it. A rated pool is one of its names, so far."""

    entity: Entity
    effects: list[_PendingEffect] = field(default_factory=list)
    rule: tuple[tuple[Name, ...], tuple[int, ...], list[Mapping[Transition, Rate]]] | None = None
    _groups: dict[Any, frozenset[Transition]] = field(default_factory=dict)

    @cached_property
    def rated_names(self) -> int:
        entity = self.entity
        return entity.size if isinstance(entity, Pool) and entity.rating is not None else 0

    @cached_property
    def chain(self) -> Chain | None:
        if isinstance(self.entity, RatedFirm | Factor):
            return as_chain(self.entity.chain, "a chain")
        return as_chain(self.entity.intensity, "a chain") if self.rated_names else None

    @cached_property
    def states(self) -> tuple[Hashable, ...]:
        grades = FIRM_STATES if self.chain is None else self.chain.states
        if not isinstance(self.entity, Pool):
            return grades
        if (count := n_occupancies(self.entity.size, len(grades))) > MAX_OCCUPANCIES + 1:
            raise TooLargeError(
                f"pool {self.entity.name!r} has {self.entity.size:,} names in {count_text(count)} "
                f"states, and the limit is {MAX_OCCUPANCIES:,}; use a smaller pool"
                + ", fewer grades, or simulate RatedFirms"
                * bool(self.rated_names)
            )
        return grades if self.rated_names else tuple(range(count))

    @property
    def final_states(self) -> Sequence[Hashable]:
        if not self.rated_names:
            return self.states
        return list(map(tuple, occupancy_vectors(self.rated_names, len(self.states)).tolist()))

    @cached_property
    def defaults(self) -> Array:
        if self.chain is None:
            return np.arange(len(self.states))
        default = None if isinstance(self.entity, Factor) else self.chain.default
        return np.array([state == default for state in self.states], dtype=int)

    @property
    def start(self) -> Table:
        entity, size, position = self.entity, len(self.states), 0
        if isinstance(entity, RatedFirm | Factor):
            state = entity.rating if isinstance(entity, RatedFirm) else entity.state
            position = self.position(state)
        elif isinstance(entity, Pool) and self.rated_names:
            rating = entity.rating
            given = rating if isinstance(rating, Mapping) else {rating: entity.size}
            position = occupancy_index(np.array([[given.get(x, 0) for x in self.states]]))[0]
            size = n_occupancies(entity.size, size)
        return Table((entity.name,), np.eye(1, size, position)[0])

    def position(self, state: Any) -> int:
        require_known(f"state of {self.entity.name!r}:", state, self.states)
        return self.states.index(state)

    def require_default(self, consequence: str) -> None:
        if not self.defaults.any():
            raise InputError(f"{self.entity.name!r} has no default state, so {consequence}")

    def allows(self, origin: int, destination: int) -> bool:
        """Whether a transition can exist: default absorbs, and a pool loses one name at a time."""
        if self.chain is None:
            return destination == origin + 1
        return not self.defaults[origin]

    def group(self, moves: Any) -> frozenset[Transition]:
        """The transitions that a contagion's ``moves=`` stands for."""
        if moves not in self._groups:
            self._groups[moves] = frozenset(self._group(moves))
        return self._groups[moves]

    def _group(self, moves: Any) -> list[Transition]:
        if not isinstance(moves, str):
            return list(self._checked({(self.position(moves[0]), self.position(moves[1])): 0}))
        if self.chain is None:
            return [(k, k + 1) for k in range(len(self.states) - 1)]
        if moves == "downgrades":
            self._require_order()
        if moves == "default":
            self.require_default("contagion on it needs moves='all', 'downgrades' or (from, to)")
        return [
            (i, j)
            for i, j in product(range(len(self.states)), repeat=2)
            if i != j
            and self.allows(i, j)
            and (moves == "all" or self.defaults[j] or (moves == "downgrades" and j > i))
        ]

    def _require_order(self) -> None:
        ordered = order_grades(self.states)
        grades = [x for x in self.states if rank(x) is not None]
        if [x for x in ordered if x in grades] != grades:
            raise InputError(
                f"the grades of {self.entity.name!r} are not best first, so its downgrades would "
                f"be the wrong moves; give its Chain states={ordered}"
            )

    def _checked(self, transitions: Mapping[Transition, Rate]) -> Mapping[Transition, Rate]:
        for i, j in transitions:
            if not self.allows(i, j):
                raise InputError(
                    f"{self.entity.name!r} cannot move from {self.states[i]!r} to "
                    f"{self.states[j]!r}: default absorbs, and a pool loses one name at a time"
                )
        return transitions

    def chain_transitions(self, chain: Any, what: str) -> Mapping[Transition, Rate]:
        """The transitions of a chain that stands in for this component's own."""
        return self._checked(aligned(as_chain(chain, what), self.states, what)._moves)

    def base_transitions(self, given: Any, what: str) -> Mapping[Transition, Rate]:
        """The transitions that an intensity or a chain gives this component."""
        if isinstance(next(rates.leaves(given)), Chain) or self.chain is not None:
            return self.chain_transitions(given, what)
        size = len(self.states) - 1
        if isinstance(self.entity, Pool) and is_collection(given):
            steps: Any = Pool(self.entity.name, size, given).intensity
        else:
            steps = [rates.as_rate(given, what)] * size
        return {(k, k + 1): rate for k, rate in enumerate(steps)}

    def set_rule(self, rule: Rule, sources: list["_Draft"]) -> None:
        if self.rule is not None:
            raise InputError(f"{rule.target!r} has two rules; merge them into one function")
        shape = tuple(len(source.final_states) for source in sources)
        if math.prod(shape) > _RULE_CALLS:
            raise TooLargeError(
                f"the rule for {rule.target!r} depends on {math.prod(shape):,} combinations of "
                f"states, and the limit is {_RULE_CALLS:,}; use Contagion, or depend on fewer names"
            )
        cases = []
        for combination in product(*(source.final_states for source in sources)):
            states = dict(zip(rule.depends_on, combination))
            try:
                cases.append(self.base_transitions(rule.function(dict(states)), "what it returns"))
            except KeyError as error:
                raise InputError(
                    f"the rule for {rule.target!r}, given {states}, looked up {error}; is it "
                    "missing from depends_on?"
                ) from error
            except TypeError as error:
                raise InputError(
                    f"the rule for {rule.target!r} is called with one dict, and given {states} it "
                    f"failed: {error}"
                ) from error
            except InputError as error:
                raise InputError(
                    f"the rule for {rule.target!r}, given {states}: {error}"
                ) from error
        self.rule = (rule.depends_on, shape, cases)

    def finish(self, order: Mapping[Name, int]) -> Component:
        entity = self.entity
        own = entity.intensity if isinstance(entity, Firm | Pool) else self.chain
        sources, shape, cases = self.rule or ((), (), [self.base_transitions(own, "the intensity")])
        added = {id(e.transitions): e.transitions for e in self.effects if e.kind != "multiply"}
        transitions = sorted(set().union(*cases, *added.values()))
        origin, destination = np.array(transitions, dtype=np.int64).reshape(-1, 2).T
        values = rate_array([case.get(x, 0.0) for case in cases for x in transitions])
        names = len(self.states) - 1 if self.chain is None else int(not isinstance(entity, Factor))
        return Component(
            name=entity.name,
            states=self.states,
            n_obligors=names,
            defaults=self.defaults,
            origin=origin,
            destination=destination,
            multiplicity=names - origin if self.chain is None else np.ones_like(origin),
            base_rates=Table(sources, values.reshape(*shape, len(transitions))),
            # In state order, a sum over the grid grows by one axis at a time.
            effects=tuple(
                sorted(self._effects(transitions), key=lambda effect: order[effect.source])
            ),
        )

    def _effects(self, transitions: list[Transition]) -> Iterator[Effect]:
        masks: dict[int, Array] = defaultdict(lambda: np.ones(len(transitions), dtype=int))
        for effect in self.effects:
            changed, amounts = effect.transitions, effect.amounts
            if amounts is None:
                amounts = rate_array([changed.get(x, 0.0) for x in transitions])
            elif id(changed) not in masks:
                masks[id(changed)][:] = [x in changed for x in transitions]
            kind, multiplicity = effect.kind, effect.multiplicity
            if kind == "swap" or not _is_neutral(kind, amounts[multiplicity > 0]):
                yield Effect(kind, effect.source, multiplicity, masks[id(changed)], amounts)


def _shock_rates(shock: Shock, drafts: _Drafts) -> Table:
    given: Any = shock.rate
    if shock.given is None:
        return Table((), rate_array([given]))
    several = isinstance(shock.given, tuple)
    factors = [drafts[name] for name in (shock.given if several else [shock.given])]
    if not all(isinstance(factor.entity, Factor) for factor in factors):
        raise InputError(f"given= of a shock must name factors, and {shock.given!r} does not")
    values = np.full([*(len(factor.states) for factor in factors), 1], 0.0, dtype=object)
    for key, rate in given.items():
        if several and not (isinstance(key, tuple) and len(key) == len(factors)):
            raise InputError(f"the key {key!r} must have a state for each of {shock.given}")
        values[(*map(_Draft.position, factors, key if several else [key]), 0)] = rate
    names = tuple(factor.entity.name for factor in factors)
    return Table(names, rate_array(list(values.flat)).reshape(values.shape))


def _is_neutral(kind: str, amounts: Array) -> bool:
    """Whether contagion changes nothing, so that it need tie nothing together."""
    return all(amount == (1 if kind == "multiply" else 0) for amount in amounts.tolist())


def _add_contagion(part: Contagion, drafts: _Drafts, pools: set[Name]) -> None:
    for source_name, target_name in part._pairs(pools):
        source, target = drafts[source_name], drafts[target_name]
        if source is target and source_name not in pools and part.when is None:
            raise InputError(
                f"{source_name!r} is both the source and the target of a contagion; without "
                "when=, only a pool can act on itself"
            )
        for kind, amount in (("add", part.add), ("multiply", part.multiply)):
            if amount is not None:
                multiplicity, amounts = _by_source_state(part, amount, source)
                changed = target.group(part.moves)
                target.effects.append(
                    _PendingEffect(kind, source_name, multiplicity, changed, amounts)
                )
        if part.chain is not None:
            swapped = target.chain_transitions(part.chain, f"chain= of {part._title}")
            target.effects.append(
                _PendingEffect("swap", source_name, _multiplicity(part, source), swapped)
            )


def _multiplicity(part: Contagion, source: _Draft) -> Array:
    """How many times the contagion acts in each state of its source."""
    if part.when is None:
        source.require_default("contagion from it needs when=, or amounts by state")
        return source.defaults
    multiplicity = np.zeros(len(source.states), dtype=int)
    multiplicity[[source.position(state) for state in part._when(source.states)]] = 1
    return multiplicity


def _by_source_state(part: Contagion, amount: Any, source: _Draft) -> tuple[Array, Array]:
    size = len(source.states)
    if not isinstance(amount, Mapping):
        return _multiplicity(part, source), rate_array([amount]).repeat(size)
    amounts: list[Rate] = [0.0] * size
    multiplicity = np.zeros(size, dtype=int)
    for state, value in amount.items():
        position = source.position(state)
        multiplicity[position], amounts[position] = 1, value
    if part.when is not None:
        multiplicity *= _multiplicity(part, source)
    return multiplicity, rate_array(amounts)
