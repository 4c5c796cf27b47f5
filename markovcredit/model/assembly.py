"""Turning finished drafts into components, which share every table that they can.

Sharing keeps a book of homogeneous firms small, and later steps rely on it: they recognise such
firms by the identity of their tables.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.model.chain import Chain, as_chain, exits_of, rates_by_position
from markovcredit.model.drafts import (
    FIRM_STATES,
    BaseRates,
    Draft,
    PendingEffect,
    Transition,
    TransitionRates,
    UniformPoolRates,
)
from markovcredit.model.entities import Factor, Firm, Pool, RatedFirm
from markovcredit.statespace.component import Component, Table, rate_array
from markovcredit.statespace.effects import Effect, EffectKind, Group
from markovcredit.statespace.occupancy import n_occupancies, occupancy_index


class Assembler:
    """Makes the components and starting tables of one model, whose names have the given `order`."""

    def __init__(self, order: Mapping[Name, int]) -> None:
        self._order = order
        self._templates: dict[Hashable, Component] = {}
        self._links: dict[Hashable, tuple[Effect, ...]] = {}
        self._base_rates: dict[bytes, Table] = {}
        self._sure_starts: dict[tuple[int, int], Array] = {}
        self._chain_numbers: dict[Hashable, int] = {}
        # By identity. Each chain is held too, so that no other can take over its identity.
        self._chains_seen: dict[int, tuple[int, Chain]] = {}

    def component(self, draft: Draft) -> Component:
        """The component of a draft."""
        entity = draft.entity
        if isinstance(entity, (Pool, Factor)):
            return self._new_component(draft)

        # Firms with the same chain, rule and effects differ only in name, and perhaps intensity.
        chain = None
        if isinstance(entity, RatedFirm):
            chain = self._chain_number(as_chain(entity.chain, "a chain"))
        key = (chain, id(draft.rule), *draft.effects)
        if key not in self._templates:
            self._templates[key] = self._new_component(draft)
        template = self._templates[key]

        base_rates = template.base_rates
        if isinstance(entity, Firm) and draft.rule is None:
            base_rates = self._shared_table(rate_array([entity.intensity]))
        return Component(
            name=entity.name,
            states=template.states,
            n_obligors=1,
            defaults=template.defaults,
            origin=template.origin,
            destination=template.destination,
            multiplicity=template.multiplicity,
            base_rates=base_rates,
            links=template.links,
            shocked=template.shocked,
            horizon=template.horizon,
        )

    def start(self, draft: Draft) -> Table:
        """The distribution in which a draft's component starts."""
        entity = draft.entity
        if isinstance(entity, Factor) and isinstance(entity.state, Mapping):
            masses = [entity.state.get(state, 0.0) for state in draft.states]
            return Table((entity.name,), np.array(masses))

        size, position = _sure_start(draft)
        if (size, position) not in self._sure_starts:
            self._sure_starts[size, position] = np.eye(1, size, position)[0]
        return Table((entity.name,), self._sure_starts[size, position])

    def _chain_number(self, chain: Chain) -> int:
        """One number for all chains that are equal, though a user made one for each firm."""
        if id(chain) not in self._chains_seen:
            transitions = tuple(
                (transition, rate if isinstance(rate, float) else id(rate))
                for transition, rate in rates_by_position(chain).items()
            )
            content = (chain.states, chain.default, transitions)
            number = self._chain_numbers.setdefault(content, len(self._chain_numbers))
            self._chains_seen[id(chain)] = number, chain
        number, _ = self._chains_seen[id(chain)]
        return number

    def _shared_table(self, values: Array) -> Table:
        # The bytes of an array of objects are their identities.
        return self._base_rates.setdefault(values.tobytes(), Table((), values))

    def _new_component(self, draft: Draft) -> Component:
        entity = draft.entity
        base = draft.rule or _own_rates(draft)
        # An add or a swap can give a rate to a transition that has none of its own.
        added = {id(e.transitions): e.transitions for e in draft.effects if e.kind != "multiply"}
        transitions, values = _rate_table(base.cases, added.values())
        values = values.reshape(*base.shape, len(transitions))
        origin, destination = np.array(transitions, dtype=np.int64).reshape(-1, 2).T

        if draft.chain is None:
            # Its state is the number of defaults, and any survivor can be the next.
            n_obligors = len(draft.states) - 1
            multiplicity = n_obligors - origin
        else:
            n_obligors = 0 if isinstance(entity, Factor) else 1
            multiplicity = np.ones_like(origin)

        return Component(
            name=entity.name,
            states=draft.states,
            n_obligors=n_obligors,
            defaults=draft.defaults,
            origin=origin,
            destination=destination,
            multiplicity=multiplicity,
            base_rates=Table(base.sources, values) if base.sources else self._shared_table(values),
            links=self._shared_links(draft.effects, transitions),
            shocked=_after_shock(draft, origin),
            horizon=draft.horizon,
        )

    def _shared_links(
        self, pending: Sequence[PendingEffect], transitions: list[Transition]
    ) -> tuple[Effect, ...]:
        key = (tuple(transitions), *pending)
        if key not in self._links:
            links = list(_effects(pending, transitions))
            if not any(isinstance(link.source, Group) for link in links):
                # In state order, a sum over the grid grows by one axis at a time.
                links.sort(key=lambda link: self._order[cast("Name", link.source)])
            self._links[key] = tuple(links)
        return self._links[key]


def _own_rates(draft: Draft) -> BaseRates:
    """The rates of a component that has no rule."""
    entity = draft.entity
    own = entity.intensity if isinstance(entity, Firm | Pool) else draft.chain
    return BaseRates(sources=(), shape=(), cases=[draft.base_transitions(own, "the intensity")])


def _sure_start(draft: Draft) -> tuple[int, int]:
    """The number of states of the finished component, and the position in which it starts."""
    entity = draft.entity
    if isinstance(entity, Firm):
        return len(FIRM_STATES), 0
    if isinstance(entity, RatedFirm):
        states = as_chain(entity.chain, "a chain").states
        return len(states), states.index(entity.rating)
    if isinstance(entity, Factor):
        return len(draft.states), draft.states.index(entity.state)
    if not draft.rated_names:
        return len(draft.states), 0

    by_grade = entity.rating if isinstance(entity.rating, Mapping) else {entity.rating: entity.size}
    counts = np.array([[by_grade.get(grade, 0) for grade in draft.states]])
    return n_occupancies(entity.size, len(draft.states)), occupancy_index(counts)[0]


def _after_shock(draft: Draft, origin: Array) -> Array | None:
    """Where a shock takes each state, if there are exits that no transition leaves."""
    if draft.chain is None or not draft.defaults.any():
        return None
    absorbing = list(exits_of(draft.chain).difference(origin.tolist()))
    if not absorbing:
        return None
    after = np.full(len(draft.states), draft.defaults.argmax())
    after[absorbing] = absorbing
    return after


def _effects(pending: Iterable[PendingEffect], transitions: list[Transition]) -> Iterator[Effect]:
    """The effects on a component with these transitions, less any that change nothing."""
    masks: dict[int, Array] = {}
    for effect in pending:
        changed = effect.transitions
        if effect.amounts is None:
            # A swap changes every transition: one that its chain lacks gets the rate zero.
            swapped = cast("TransitionRates", changed)
            amounts = rate_array([swapped.get(transition, 0.0) for transition in transitions])
            if id(changed) not in masks:
                masks[id(changed)] = np.ones(len(transitions), dtype=int)
        else:
            amounts = effect.amounts
            if _is_neutral(effect.kind, amounts[effect.multiplicity > 0]):
                continue
            if id(changed) not in masks:
                masks[id(changed)] = np.array([x in changed for x in transitions], dtype=int)

        yield Effect(
            kind=effect.kind,
            source=effect.source,
            multiplicity=effect.multiplicity,
            transition_mask=masks[id(changed)],
            amounts=amounts,
        )


def _is_neutral(kind: EffectKind, amounts: Array) -> bool:
    """Whether contagion changes nothing, so that it need tie nothing together."""
    neutral = 1 if kind == "multiply" else 0
    return all(amount == neutral for amount in amounts.tolist())


def _rate_table(
    cases: Sequence[TransitionRates], added: Iterable[Iterable[Transition]]
) -> tuple[list[Transition], Array]:
    """The transitions of the cases and those `added`, in order; and the rates by case of each."""
    uniform = [case.rate for case in cases if isinstance(case, UniformPoolRates)]
    if len(uniform) == len(cases) > 1:
        # A view: a large pool under a factor would otherwise hold tens of millions of rates.
        transitions = list(cases[0])
        column = rate_array(uniform)[:, None]
        return transitions, np.broadcast_to(column, (len(cases), len(transitions)))

    transitions = sorted(set().union(*cases, *added))
    return transitions, rate_array([case.get(x, 0.0) for case in cases for x in transitions])
