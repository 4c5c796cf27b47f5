"""What the states of some components do to the rates of another."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, cast

import numpy as np

from markovcredit._lib.typing import Array, Name, Positions
from markovcredit.errors import listed

type EffectKind = Literal["add", "multiply", "swap"]

# A message names this many members of a group.
_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Group:
    """Sources with the same states, and the same effect. All their targets share this object."""

    names: tuple[Name, ...]
    order: Mapping[Name, int]
    """Where each of the model's components stands."""

    @cached_property
    def members(self) -> frozenset[Name]:
        """The names, as a set."""
        return frozenset(self.names)

    def __repr__(self) -> str:
        shown = listed(self.names[:_SHOWN])
        return f"{shown} and others" if len(self.names) > _SHOWN else shown


@dataclass(frozen=True, eq=False)
class Effect:
    """What one source, or each member of a group but the target itself, does to a target."""

    kind: EffectKind
    source: Name | Group
    multiplicity: Array
    """Shape (source's states,): how many times it acts in each."""
    transition_mask: Array
    """Shape (target's transitions,): 1 for those that it changes, and 0 for the others."""
    amounts: Array
    """Shape (target's transitions,) for a swap; otherwise (source's states,)."""

    def __setstate__(self, state: dict[str, object]) -> None:
        # Released pickles have the mask under its old name.
        if "move_mask" in state:
            state["transition_mask"] = state.pop("move_mask")
        vars(self).update(state)

    def at(self, states: Mapping[Name, Positions], transitions: Positions) -> tuple[Array, Array]:
        """How many times it acts on `transitions`, and by what amount. Its source is no group."""
        state = states[cast("Name", self.source)]
        times = self.multiplicity[state] * self.transition_mask[transitions]
        amount = self.amounts[transitions if self.kind == "swap" else state]
        return times, amount

    @cached_property
    def by_member(self) -> list[Effect]:
        """An effect for each single source."""
        if not isinstance(self.source, Group):
            return [self]
        return [
            Effect(
                kind=self.kind,
                source=name,
                multiplicity=self.multiplicity,
                transition_mask=self.transition_mask,
                amounts=self.amounts,
            )
            for name in self.source.names
        ]


type SplitGroup = tuple[list[Name], Group]
"""The members that were taken out of a group, and the group of those that remain."""


def _split(group: Group, names: Set[Name]) -> SplitGroup:
    taken = [name for name in group.names if name in names]
    if not taken:
        return taken, group
    rest = tuple(name for name in group.names if name not in names)
    return taken, Group(rest, group.order)


def singled_out(
    links: tuple[Effect, ...],
    names: Set[Name],
    target: Name,
    splits: dict[Group, SplitGroup],
    *,
    dropped: bool = False,
) -> tuple[Effect, ...]:
    """The links of `target`, with each of `names` taken out of its groups to act by itself.

    If they are `dropped`, they do not act at all. `splits` remembers what is left of each group, so
    that its targets go on sharing that.
    """
    found: list[Effect] = []
    for link in links:
        source = link.source
        if not isinstance(source, Group):
            if not (dropped and source in names):
                found.append(link)
            continue

        if source not in splits:
            splits[source] = _split(source, names)
        taken, rest = splits[source]
        if not dropped:
            found += [replace(link, source=name) for name in taken if name != target]
        if rest.names:
            found.append(replace(link, source=rest) if taken else link)
    return tuple(found)


def stacked_effects(
    effects: Sequence[Effect], states: Array, transitions: Array
) -> tuple[Array, Array]:
    """`Effect.at` for many effects of one kind and one size of source, along a new first axis."""
    multiplicity = np.array([effect.multiplicity for effect in effects])
    masks = np.array([effect.transition_mask for effect in effects])
    amounts = np.array([effect.amounts for effect in effects])

    times = multiplicity[:, states] * masks[:, None, transitions]
    if effects[0].kind == "swap":
        return times, amounts[:, transitions[None]]
    return times, amounts[:, states]
