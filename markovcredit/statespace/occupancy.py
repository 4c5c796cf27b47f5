"""Exchangeable names as one component, whose state is their occupancy vector.

That is n = (n_1, ..., n_K), the number of them in each of their own K states. It goes to
n - e_i + e_j at the rate n_i q_ij(n), and there are C(N + K - 1, N) such vectors for N names.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from markovcredit._lib.arrays import runs
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.effects import Effect, Group, singled_out

MAX_OCCUPANCIES = 10**6


def n_occupancies(size: int, grades: int) -> int:
    """In how many ways `size` names can be spread over `grades`."""
    return math.comb(size + grades - 1, size)


def occupancy_vectors(size: int, grades: int) -> Array:
    """Those ways, a row for each, in an order in which every downgrade leads further on."""
    below = np.full((1, 1), size)
    for _ in range(grades - 1):
        rows, following = runs(below[:, -1] + 1)
        below = np.column_stack([below[rows], following])
    return -np.diff(below, append=0)


def occupancy_index(counts: Array) -> Array:
    """Where each row stands among the `occupancy_vectors` of as many names."""
    size, positions = int(counts[:1].sum()), np.zeros(len(counts), dtype=np.int64)
    below, skipped = np.zeros_like(positions), np.arange(size + 1)
    for column in counts.T[:0:-1]:
        below += column
        positions += skipped[below]
        skipped = np.cumsum(skipped)
    return positions


def _alike_states(effect: Effect) -> Iterator[tuple[Array, Array]]:
    """How often an effect acts in each state of its source, apart for each of its amounts."""
    left = effect.multiplicity != 0
    while left.any():
        amount = effect.amounts if effect.kind == "swap" else effect.amounts[[left.argmax()]]
        same = left if effect.kind == "swap" else left & [x == amount[0] for x in effect.amounts]
        yield effect.multiplicity * same, amount
        left = left & ~same


def _acting(effect: Effect, times: Array, chosen: Array, amount: Array) -> Effect:
    amounts = amount if effect.kind == "swap" else amount.repeat(len(times))
    return Effect(effect.kind, effect.source, times, chosen, amounts)


def counted(
    components: Sequence[Component], member: Component, size: int, mutual: Sequence[Effect]
) -> tuple[Component, ...]:
    """The components, with `size` names like `member` under its name.

    Each of them acts on the other components as `member` does, and on each other by `mutual`.
    """
    counts, name = occupancy_vectors(size, member.size), member.name

    def felt(effect: Effect) -> list[Effect]:
        if effect.source != name:
            return [effect]
        return [_acting(effect, counts @ n, effect.move_mask, x) for n, x in _alike_states(effect)]

    def changed(c: Component) -> Component:
        links = singled_out(c.links, {name}, c.name, rests)
        if not any(link.source == name for link in links):
            return c if links == c.links else replace(c, links=links)
        return replace(c, links=tuple(x for link in links for x in felt(link)))

    rests: dict[Group, Any] = {}
    return tuple(
        _group(member, counts, mutual) if c.name == name else changed(c) for c in components
    )


def _group(member: Component, counts: Array, mutual: Sequence[Effect]) -> Component:
    rows, moves = np.nonzero((counts > 0)[:, member.origin])
    require_memory(
        8 * math.prod(member.base_rates.values.shape[:-1]) * len(moves),
        f"the table of the rates of pool {member.name!r}",
        "use a smaller pool, or RatedFirms",
    )
    left, change = member.origin[moves], np.eye(member.size, dtype=np.int32)
    entered = counts.astype(np.int32)[rows] - change[left] + change[member.destination[moves]]
    effects = []
    for among, given in (
        (False, singled_out(member.links, {member.name}, member.name, {})),
        (True, mutual),
    ):
        for effect in given:
            amounts = effect.amounts[moves] if effect.kind == "swap" else effect.amounts
            spread = replace(effect, move_mask=effect.move_mask[moves], amounts=amounts)
            if not among and effect.source != member.name:
                effects.append(spread)
                continue
            # The name that moves is not among the others, and is all that acts on itself.
            for times, amount in _alike_states(spread):
                for own in np.unique(times[member.origin]):
                    acting = counts @ times - own if among else np.full(len(counts), own)
                    chosen = spread.move_mask * (times[left] == own)
                    if chosen.any() and acting.any():
                        on_itself = replace(spread, source=member.name)
                        effects.append(_acting(on_itself, acting.clip(0), chosen, amount))
    return Component(
        name=member.name,
        states=tuple(map(tuple, counts.tolist())),
        n_obligors=member.n_obligors * int(counts[0].sum()),
        defaults=counts @ member.defaults,
        origin=rows,
        destination=occupancy_index(entered),
        multiplicity=counts[rows, left] * member.multiplicity[moves],
        base_rates=Table(member.base_rates.sources, member.base_rates.values[..., moves]),
        links=tuple(effects),
        shocked=occupancy_index(counts @ change[member.after_shock]) if member.has_exits else None,
        horizon=member.horizon,
    )


def occupancy_distribution(starts: Sequence[Array]) -> Array:
    """The distribution of the occupancy vector of independent names, from that of each."""
    grades = len(starts[0])
    table = np.array(starts)
    is_sure = np.count_nonzero(table, axis=1) == 1
    counts = np.count_nonzero(table[is_sure], axis=0)[None]
    mass: Array = np.ones(1)
    for start in table[~is_sure]:
        steps = np.eye(grades, dtype=np.int64)[start > 0]
        counts = (counts[:, None] + steps).reshape(-1, grades)
        _, first, same = np.unique(occupancy_index(counts), return_index=True, return_inverse=True)
        counts, mass = counts[first], np.bincount(same, np.outer(mass, start[start > 0]).ravel())
    return np.bincount(occupancy_index(counts), mass, n_occupancies(len(starts), grades))
