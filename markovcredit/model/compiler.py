"""Compiling parts into components, effects and shocks.

The result is as large as the description, and no larger. A contagion between two lists is one
effect, whose source is a `Group`; and firms with the same chain and links share their tables.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import require_distinct
from markovcredit.errors import InputError, unknown
from markovcredit.model.assembly import Assembler
from markovcredit.model.dependence import (
    Contagion,
    RateByState,
    Rule,
    Shock,
    contagion_title,
    horizon_of,
    names_in,
    when_states,
)
from markovcredit.model.drafts import BaseRates, Draft, Entity, PendingEffect
from markovcredit.model.entities import Factor, Part, Pool
from markovcredit.model.rule_tables import tabulate_rule
from markovcredit.rates import Rate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, Table, rate_array
from markovcredit.statespace.effects import EffectKind, Group
from markovcredit.statespace.occupancy import counted


def compile_parts(parts: Sequence[Part]) -> CompiledModel:
    """The compiled model that `parts` describe."""
    entities = [part for part in parts if isinstance(part, Entity)]
    if not entities:
        raise InputError("a model needs at least one Firm, RatedFirm, Pool or Factor")
    require_distinct("the name", (entity.name for entity in entities))

    compiler = _Compiler(entities)
    for part in parts:
        if isinstance(part, Contagion):
            compiler.add_contagion(part)
        elif isinstance(part, Rule):
            compiler.add_rule(part)
        elif isinstance(part, Shock):
            compiler.add_shock(part)
    return compiler.finish()


class _Compiler:
    """A draft of each name, to which the parts that tie them together are added one by one."""

    def __init__(self, entities: Sequence[Entity]) -> None:
        self._drafts = {entity.name: Draft(entity) for entity in entities}
        self._order = {name: i for i, name in enumerate(self._drafts)}
        self._shocks: list[CompiledShock] = []
        # Parts with the same sources share a group, and those with the same rule its table.
        self._groups: dict[tuple[Name, ...], Group] = {}
        self._rule_tables: dict[Hashable, BaseRates] = {}

    def _draft(self, name: Name) -> Draft:
        if name not in self._drafts:
            raise unknown("name", name, self._drafts)
        return self._drafts[name]

    def _by_scale(self, names: Iterable[Name]) -> list[list[Draft]]:
        """The drafts of `names`, in lists of those on which a part compiles the same."""
        by_scale = defaultdict(list)
        for name in names:
            draft = self._draft(name)
            by_scale[draft.scale].append(draft)
        return list(by_scale.values())

    def _as_source(self, drafts: Sequence[Draft]) -> Name | Group:
        names = tuple(draft.entity.name for draft in drafts)
        if len(names) == 1:
            return names[0]
        if names not in self._groups:
            self._groups[names] = Group(names, self._order)
        return self._groups[names]

    def add_contagion(self, part: Contagion) -> None:
        source_names = names_in(part.source)
        target_names = names_in(part.target)
        source_lists = self._by_scale(source_names)
        target_lists = self._by_scale(target_names)

        is_one_pair = len(source_names) == len(target_names) == 1
        if is_one_pair and source_names == target_names and part.when is None:
            _require_pool(self._draft(source_names[0]))

        for sources, targets in product(source_lists, target_lists):
            first = sources[0]
            # In lists, only a pool acts on itself. A group passes over its target by itself.
            if len(sources) == 1 and not is_one_pair and not isinstance(first.entity, Pool):
                targets = [target for target in targets if target is not first]
            if targets:
                effects = list(_effects(part, first, self._as_source(sources), targets[0]))
                for target in targets:
                    target.effects += effects

    def add_rule(self, rule: Rule) -> None:
        target = self._draft(rule.target)
        sources = [self._draft(name) for name in rule.depends_on]
        if target.rule is not None:
            raise InputError(f"{rule.target!r} has two rules", cure="merge them into one function")

        key = (id(rule.function), rule.depends_on, target.scale)
        if key not in self._rule_tables:
            self._rule_tables[key] = tabulate_rule(rule, target, sources)
        target.rule = self._rule_tables[key]
        target.horizon = horizon_of(rule)

    def add_shock(self, shock: Shock) -> None:
        for members in self._by_scale(shock.names):
            members[0].require_default("a shock cannot hit it, so leave it out")

        if isinstance(shock.rate, Mapping):
            factors = [self._draft(name) for name in names_in(shock.given)]
            rate = _shock_rates_by_state(shock.rate, shock.given, factors)
        else:
            rate = Table((), rate_array([cast("Rate", shock.rate)]))
        self._shocks.append(CompiledShock(shock.names, rate))

    def finish(self) -> CompiledModel:
        drafts = self._drafts.values()
        assembler = Assembler(self._order)
        components = tuple(map(assembler.component, drafts))
        for number, draft in enumerate(drafts):
            if isinstance(draft.entity, Pool) and draft.rated_names:
                components = _with_rated_pool(components, components[number], draft.rated_names)
        return CompiledModel(components, tuple(self._shocks), tuple(map(assembler.start, drafts)))


def _require_pool(draft: Draft) -> None:
    if not isinstance(draft.entity, Pool):
        raise InputError(
            f"{draft.entity.name!r} is both the source and the target of a contagion",
            cure="without when=, only a pool can act on itself",
        )


def _with_rated_pool(
    components: Sequence[Component], member: Component, size: int
) -> tuple[Component, ...]:
    """The components, with a pool of `size` names in place of the `member` that stood for it."""
    mutual = [link for link in member.links if link.source == member.name]
    others = tuple(link for link in member.links if link.source != member.name)
    return counted(components, replace(member, links=others), size, mutual)


def _shock_rates_by_state(
    by_state: Mapping[Hashable, Rate], given: Name | tuple[Name, ...], factors: Sequence[Draft]
) -> Table:
    """A shock's rate in each joint state of the factors that it is `given`."""
    if not all(isinstance(factor.entity, Factor) for factor in factors):
        raise InputError(
            f"given= of a shock must name factors, and {given!r} does not",
            cure="name a Factor there",
        )

    shape = [len(factor.states) for factor in factors]
    values = np.full([*shape, 1], 0.0, dtype=object)
    for key, rate in by_state.items():
        states = key if isinstance(given, tuple) else (key,)
        if not isinstance(states, tuple) or len(states) != len(factors):
            raise InputError(f"the key {key!r} must have a state for each of {given}")
        positions = [factor.position(state) for factor, state in zip(factors, states)]
        values[*positions, 0] = rate
    return Table(names_in(given), rate_array(list(values.flat)).reshape(values.shape))


def _effects(
    part: Contagion, source: Draft, source_name: Name | Group, target: Draft
) -> Iterator[PendingEffect]:
    """What a contagion does. `source` and `target` stand for all those of their scales."""
    amounts_by_kind: dict[EffectKind, RateByState | None] = {
        "add": part.add,
        "multiply": part.multiply,
    }
    for kind, amount in amounts_by_kind.items():
        if amount is not None:
            multiplicity, amounts = _by_source_state(part, amount, source)
            yield PendingEffect(
                kind=kind,
                source=source_name,
                multiplicity=multiplicity,
                transitions=target.chosen_transitions(part.moves),
                amounts=amounts,
            )

    if part.chain is not None:
        swapped = target.chain_transitions(part.chain, f"chain= of {contagion_title(part)}")
        yield PendingEffect(
            kind="swap",
            source=source_name,
            multiplicity=_multiplicity(part, source),
            transitions=swapped,
        )


def _multiplicity(part: Contagion, source: Draft) -> Array:
    """How many times the contagion acts in each state of its source."""
    if part.when is None:
        source.require_default("contagion from it needs when=, or amounts by state")
        return source.defaults
    multiplicity = np.zeros(len(source.states), dtype=int)
    multiplicity[[source.position(state) for state in when_states(part, source.states)]] = 1
    return multiplicity


def _by_source_state(part: Contagion, amount: RateByState, source: Draft) -> tuple[Array, Array]:
    """How many times an `amount` acts in each state of the source, and what it is there."""
    size = len(source.states)
    if not isinstance(amount, Mapping):
        return _multiplicity(part, source), rate_array([cast("Rate", amount)]).repeat(size)

    amounts: list[Rate] = [0.0] * size
    multiplicity = np.zeros(size, dtype=int)
    for state, value in amount.items():
        position = source.position(state)
        multiplicity[position] = 1
        amounts[position] = value
    if part.when is not None:
        multiplicity *= _multiplicity(part, source)
    return multiplicity, rate_array(amounts)
