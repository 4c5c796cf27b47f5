"""Mixing over common shocks.

A shock comes independently of the firms, and default absorbs. So if its members influence nobody
outside it, only whether it has come by t matters, and not when. With q its chance of having come,

    P(S = s) = q P(S' = s - a) + (1 - q) P(S = s | it never comes),

where a is what its members add in default, and S' is the sum over the other names. Both q and
1 - q are solved for, so nothing is subtracted. The widest shock is taken first. What is left then
falls into independent pieces, which are convolved, and a piece that recurs is worked out once.

The time does matter to a member with another exit, which may leave first. Its shocks are not mixed.

Reference: Lindskog and McNeil (2003), Common Poisson shock models, ASTIN Bulletin 33.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.typing import Name
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution
from markovcredit.reduction.sums.convolution import Convolution, Extent, mixture, nothing
from markovcredit.reduction.terms import plan_terms
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, Table
from markovcredit.statespace.dependencies import children, independent_groups, submodel
from markovcredit.statespace.effects import Group

# How many shocks and pieces are looked at before the outcomes are found to be too many.
_MAX_VISITS = 400_000

type _Case = tuple[int, tuple[int, ...]]
"""The cells that no shock has struck, a bit for each; and the shocks still to be decided."""


class _Step(NamedTuple):
    """A case is the sum of those it `needs`; or their mixture, as a `shock` comes or does not."""

    needs: tuple[_Case, ...]
    shock: int | None = None


def without_timeless_shocks(compiled: CompiledModel) -> tuple[CompiledModel, list[CompiledShock]]:
    """The model without the shocks whose times do not matter, and those shocks."""
    if not compiled.shocks:
        return compiled, []
    feeling, timeless, kept = children(compiled), list[CompiledShock](), list[CompiledShock]()
    for shock in compiled.shocks:
        reached = {x for name in shock.members for x in feeling[name]}
        reached |= {name for x in reached if isinstance(x, Group) for name in feeling[x]}
        outside = any(not isinstance(x, Group) for x in reached.difference(shock.members))
        competing = any(compiled.by_name[name].has_exits for name in shock.members)
        (kept if outside or competing or shock.rate.sources else timeless).append(shock)
    return replace(compiled, shocks=tuple(kept)), timeless


def mix_shocks(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Mix over which shocks have come, if only they tie some groups together."""
    if not isinstance(question, Sum):
        return None
    calm, shocks = without_timeless_shocks(compiled)
    if not shocks or len(groups := independent_groups(calm)) == 1:
        return None
    cells = _Cells(groups, shocks)
    # Where the outcomes are about as many as the joint states, solving those is quicker.
    if (steps := cells.steps(min(_MAX_VISITS, max(compiled.size // 4, 1000)))) is None:
        return None
    mixed = _Mixture(question, cells, steps)
    require_affordable([cost := mixed.cost()])
    term = replace(question, tolerance=question.tolerance / len(groups))
    arrivals = Sum(dict.fromkeys(range(len(shocks)), np.arange(2)), question.times, "auto")
    plans = [
        plan_terms(mixed.parts, term, plan),
        plan_terms([_arrival(*x) for x in enumerate(shocks)], arrivals, plan),
    ]
    line = (
        f"mix over {len(shocks)} common shock{'s' * (len(shocks) > 1)}, given which "
        f"{len(groups)} groups are independent"
    )
    return Node(plans, lambda answers: mixed.run(*answers), line, [cost].copy)


def _arrival(name: int, shock: CompiledShock) -> CompiledModel:
    """A firm that defaults when the shock comes."""
    zero, one = np.arange(2).reshape(2, 1)
    firm = Component(name, ("N", "D"), 1, np.arange(2), zero, one, one, shock.rate)
    return CompiledModel((firm,), (), (Table((name,), np.array([1.0, 0.0])),))


class _Cells:
    """Names that share their fate under the shocks. A set of cells is an integer, a bit for each.

    A *block* is the groups that the same sets of shocks hit, and a *cell* is the names of a block
    that one of those sets hits. Only a shock that takes part of a group gives it several cells.
    """

    def __init__(self, groups: list[CompiledModel], shocks: list[CompiledShock]) -> None:
        self.shocks, hits = shocks, defaultdict[Name, list[int]](list)
        for number, shock in enumerate(shocks):
            for name in shock.members:
                hits[name].append(number)
        alike = defaultdict(list)
        for group in groups:
            alike[frozenset(tuple(hits[c.name]) for c in group.components)].append(group)
        self.blocks: dict[int, list[CompiledModel]] = {}
        self.members: dict[int, list[Component]] = defaultdict(list)
        self.struck = [0] * len(shocks)
        for patterns, block in alike.items():
            bits = {x: 1 << i for i, x in enumerate(sorted(patterns), len(self.members))}
            self.blocks[sum(bits.values())] = block
            for c in (c for group in block for c in group.components):
                self.members[bits[tuple(hits[c.name])]].append(c)
            for pattern, bit in bits.items():
                for number in pattern:
                    self.struck[number] |= bit
        self.block_of = {bit: block for block in self.blocks for bit in _bits(block)}
        self._ties = [block for block in self.blocks if block.bit_count() > 1]

    def steps(self, budget: int) -> dict[_Case, _Step] | None:
        """Every case that matters, each after those it needs; or None if they are too many."""
        waiting = [(sum(self.blocks), tuple(range(len(self.shocks))))]
        opened: dict[_Case, _Step] = {}
        done: dict[_Case, _Step] = {}
        while waiting:
            if (case := waiting[-1]) in opened:
                done.setdefault(waiting.pop(), opened[case])
                continue
            pieces, visits = self._pieces(*case)
            opened[case] = step = _Step(pieces) if len(pieces) > 1 else self._decided(*case)
            waiting += [x for x in step.needs if x not in opened]
            if (budget := budget - visits) < 0:
                return None
        return done

    def _pieces(self, alive: int, shocks: tuple[int, ...]) -> tuple[tuple[_Case, ...], int]:
        """The independent pieces of a case, and the work that it took to find them."""
        joined: list[int] = []
        visits = 4
        for tie in (x & alive for x in (*self._ties, *map(self.struck.__getitem__, shocks))):
            visits += 1 + len(joined) // 8
            if tie:
                whole = tie | sum(x for x in joined if x & tie)
                joined = [*(x for x in joined if not x & tie), whole]
        pieces = [self._case(x, shocks) for x in joined]
        pieces += [(bit, ()) for bit in _bits(alive - sum(joined))]
        return tuple(pieces), visits + len(pieces) + len(joined) * len(shocks) // 8

    def _case(self, alive: int, shocks: tuple[int, ...]) -> _Case:
        return alive, tuple(x for x in shocks if self.struck[x] & alive)

    def _decided(self, alive: int, shocks: tuple[int, ...]) -> _Step:
        if not shocks:
            return _Step(())
        widest = max(shocks, key=lambda x: (self.struck[x] & alive).bit_count())
        rest = tuple(x for x in shocks if x != widest)
        return _Step(((alive, rest), self._case(alive & ~self.struck[widest], rest)), widest)


def _bits(cells: int) -> Iterator[int]:
    while cells:
        yield (lowest := cells & -cells)
        cells -= lowest


class _Mixture:
    """The steps for one sum. `parts` are the submodels whose distributions they start from."""

    def __init__(self, question: Sum, cells: _Cells, steps: dict[_Case, _Step]) -> None:
        self._question, self._cells, self._steps = question, cells, steps
        self._convolution, amounts = Convolution(question), question.names
        self._in_default = {
            bit: sum(amounts[c.name][c.default_state or 0] for c in members if c.name in amounts)
            for bit, members in cells.members.items()
        }
        self.parts: list[CompiledModel] = []
        self._places: dict[_Case, slice] = {}
        for case in (case for case, step in steps.items() if not step.needs):
            first = len(self.parts)
            self.parts += self._unstruck(case[0])
            self._places[case] = slice(first, len(self.parts))
        self._last_use = {need: case for case, step in steps.items() for need in step.needs}

    def _unstruck(self, alive: int) -> list[CompiledModel]:
        """The groups of one block, without their struck names, on which no other depends."""
        if not alive:
            return []
        block = self._cells.block_of[alive & -alive]
        if alive == block:
            return self._cells.blocks[block]
        names = {c.name for bit in _bits(alive) for c in self._cells.members[bit]}
        names.intersection_update(self._question.names)
        kept = ((x, names.intersection(x.names)) for x in self._cells.blocks[block])
        return [submodel(group, own) for group, own in kept if own]

    def run(self, terms: list[SumDistribution], arrivals: list[SumDistribution]) -> SumDistribution:
        found: dict[_Case, SumDistribution] = {}
        for case, (needs, shock) in self._steps.items():
            given = [found.pop(x) if self._last_use[x] == case else found[x] for x in needs]
            if shock is not None:
                struck = _bits(case[0] & self._cells.struck[shock])
                shifts = 0, sum(map(self._in_default.__getitem__, struck))
                found[case] = mixture(self._question, zip(arrivals[shock].values.T, shifts, given))
            elif given := given or terms[self._places[case]]:
                found[case] = self._convolution(given)
            else:
                found[case] = nothing(len(arrivals[0].values))
        return found[case]

    def cost(self) -> Cost:
        convolution, times = self._convolution, len(self._question.times.values)
        extents: dict[_Case, Extent] = {}
        seconds = held = memory = 0.0
        for case, (needs, shock) in self._steps.items():
            given = [extents[x] for x in needs]
            if shock is None:
                parts = () if needs else self.parts[self._places[case]]
                terms = given or [convolution.extent(part.names) for part in parts]
                extents[case], own_seconds, own_memory = convolution.effort(terms)
            else:
                count = sum(x.outcomes for x in given)
                extents[case] = convolution.bounded(count, given[0].span)
                own_seconds = 1e-4 + count * (1e-7 + 1e-8 * times)
                own_memory = count * (64 + 32 * times)
            seconds, memory = seconds + own_seconds, max(memory, held + own_memory)
            freed = sum(extents[x].outcomes for x in needs if self._last_use[x] == case)
            held += 8 * (1 + times) * (extents[case].outcomes - freed)
        return convolution.cost(seconds, memory)
