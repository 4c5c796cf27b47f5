"""Exchangeable names as one component, whose state is their occupancy vector.

That is n = (n_1, ..., n_K), the number of them in each of their own K states. It goes to
n - e_i + e_j at the rate n_i q_ij(n), and there are C(N + K - 1, N) such vectors for N names.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from markovcredit._lib.arrays import runs
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.effects import Effect, Group, SplitGroup, singled_out

MAX_OCCUPANCIES = 10**6
"""The most states that such a component may have. Each of them is held as a Python tuple."""


def n_occupancies(size: int, grades: int) -> int:
    """In how many ways `size` names can be spread over `grades`."""
    return math.comb(size + grades - 1, size)


def occupancy_vectors(size: int, grades: int) -> Array:
    """Those ways, a row for each, in an order in which every downgrade leads further on."""
    # at_or_below[:, k] is the number of names in grade k or a later one.
    at_or_below = np.full((1, 1), size)
    for _ in range(grades - 1):
        rows, next_column = runs(at_or_below[:, -1] + 1)
        at_or_below = np.column_stack([at_or_below[rows], next_column])
    return -np.diff(at_or_below, append=0)


def occupancy_index(counts: Array) -> Array:
    """Where each row stands among the `occupancy_vectors` of as many names."""
    size = int(counts[:1].sum())
    positions = np.zeros(len(counts), dtype=np.int64)
    at_or_below = np.zeros_like(positions)

    # From the last grade to the second. skipped[n] counts the ways to put fewer than n names in
    # the grades so far, all of which come earlier in the order.
    skipped = np.arange(size + 1)
    for column in counts.T[:0:-1]:
        at_or_below += column
        positions += skipped[at_or_below]
        skipped = np.cumsum(skipped)
    return positions


def _by_amount(effect: Effect) -> Iterator[tuple[Array, Array]]:
    """For each distinct amount of an effect: how often it acts in each state, and that amount.

    A swap is in one piece, since its amounts are by transition and not by state.
    """
    remaining = effect.multiplicity != 0
    if effect.kind == "swap":
        if remaining.any():
            yield effect.multiplicity, effect.amounts
        return

    while remaining.any():
        amount = effect.amounts[[remaining.argmax()]]
        same = remaining & [other == amount[0] for other in effect.amounts]
        yield np.where(same, effect.multiplicity, 0), amount
        remaining = remaining & ~same


def _by_occupancy(effect: Effect, times: Array, mask: Array, amount: Array) -> Effect:
    """The effect with one amount, acting so many `times` in each state of the counted names."""
    amounts = amount if effect.kind == "swap" else amount.repeat(len(times))
    return replace(effect, multiplicity=times, transition_mask=mask, amounts=amounts)


def counted(
    components: Sequence[Component], member: Component, size: int, mutual: Sequence[Effect]
) -> tuple[Component, ...]:
    """The components, with `size` names like `member` under its name.

    Each of them acts on the other components as `member` does, and on each other by `mutual`.
    """
    name = member.name
    counts = occupancy_vectors(size, member.size)
    splits: dict[Group, SplitGroup] = {}

    def from_all_members(effect: Effect) -> list[Effect]:
        if effect.source != name:
            return [effect]
        return [
            _by_occupancy(effect, counts @ times, effect.transition_mask, amount)
            for times, amount in _by_amount(effect)
        ]

    def rewritten(component: Component) -> Component:
        if component.name == name:
            return _counted_component(member, counts, mutual)
        links = singled_out(component.links, {name}, component.name, splits)
        if any(link.source == name for link in links):
            links = tuple(effect for link in links for effect in from_all_members(link))
        return component if links == component.links else replace(component, links=links)

    return tuple(map(rewritten, components))


def _counted_component(member: Component, counts: Array, mutual: Sequence[Effect]) -> Component:
    """The component whose states are the rows of `counts`, of shape (states, grades)."""
    # It has a transition for each state and each of a member's `own` that some name can make there.
    origin, own = np.nonzero((counts > 0)[:, member.origin])
    require_memory(
        8 * math.prod(member.base_rates.values.shape[:-1]) * len(own),
        f"the table of the rates of pool {member.name!r}",
        "use a smaller pool, or RatedFirms",
    )
    grade_left = member.origin[own]
    unit = np.eye(member.size, dtype=np.int32)
    entered = counts.astype(np.int32)[origin] - unit[grade_left] + unit[member.destination[own]]

    shocked = None
    if member.has_exits:
        shocked = occupancy_index(counts @ unit[member.after_shock])
    return Component(
        name=member.name,
        states=tuple(map(tuple, counts.tolist())),
        n_obligors=member.n_obligors * int(counts[0].sum()),
        defaults=counts @ member.defaults,
        origin=origin,
        destination=occupancy_index(entered),
        multiplicity=counts[origin, grade_left] * member.multiplicity[own],
        base_rates=Table(member.base_rates.sources, member.base_rates.values[..., own]),
        links=tuple(_counted_links(member, counts, own, mutual)),
        shocked=shocked,
        horizon=member.horizon,
    )


def _counted_links(
    member: Component, counts: Array, own: Array, mutual: Sequence[Effect]
) -> Iterator[Effect]:
    """The effects on the counted component, each of whose transitions is the member's `own`."""
    grade_left = member.origin[own]

    def spread(effect: Effect) -> Effect:
        amounts = effect.amounts[own] if effect.kind == "swap" else effect.amounts
        return replace(effect, transition_mask=effect.transition_mask[own], amounts=amounts)

    def within_pool(effect: Effect, *, from_others: bool) -> Iterator[Effect]:
        """The name that changes is not among the others, and is all that acts on itself."""
        effect = replace(spread(effect), source=member.name)
        for times, amount in _by_amount(effect):
            # The transitions go apart by how often the name that makes them would itself act.
            for own_times in np.unique(times[member.origin]):
                if from_others:
                    acting = counts @ times - own_times
                else:
                    acting = np.full(len(counts), own_times)
                mask = np.where(times[grade_left] == own_times, effect.transition_mask, 0)
                if mask.any() and acting.any():
                    yield _by_occupancy(effect, acting.clip(0), mask, amount)

    for effect in singled_out(member.links, {member.name}, member.name, {}):
        if effect.source == member.name:
            yield from within_pool(effect, from_others=False)
        else:
            yield spread(effect)
    for effect in mutual:
        yield from within_pool(effect, from_others=True)


def occupancy_distribution(starts: Sequence[Array]) -> Array:
    """The distribution of the occupancy vector of independent names, from that of each."""
    grades = len(starts[0])
    table = np.array(starts)
    is_sure = np.count_nonzero(table, axis=1) == 1

    # The possible vectors so far, and their probabilities. The unsure names join one by one.
    counts = np.count_nonzero(table[is_sure], axis=0)[None]
    mass: Array = np.ones(1)
    for start in table[~is_sure]:
        steps = np.eye(grades, dtype=np.int64)[start > 0]
        counts = (counts[:, None] + steps).reshape(-1, grades)
        _, first, same = np.unique(occupancy_index(counts), return_index=True, return_inverse=True)
        counts = counts[first]
        mass = np.bincount(same, np.outer(mass, start[start > 0]).ravel())
    return np.bincount(occupancy_index(counts), mass, n_occupancies(len(starts), grades))
