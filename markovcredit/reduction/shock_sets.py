"""The order in which to decide common shocks, so that few cases have to be told apart.

The widest shock is decided first. What is left then falls into independent pieces, and a piece that
recurs is worked out once. A flat list of the 2^n sets of n shocks would not see that.

A *block* is the independent groups that the same sets of shocks hit. A *cell* is the names of a
block that one of those sets hits, so only a shock that takes part of a group gives a block several
cells. A set of cells is an integer, with a bit for each.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from markovcredit._lib.typing import Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component

# The work of finding a case's pieces is counted in visits. It takes so many to begin,
_FIRST_VISITS = 4
# and so many comparisons of two sets of cells count as one.
_COMPARISONS_A_VISIT = 8


class ShockCase(NamedTuple):
    """A sum that has to be found."""

    cells: int
    """Those that no shock has hit so far."""
    shocks: tuple[int, ...]
    """The numbers of those still to be decided."""


class ShockStep(NamedTuple):
    """A case is the sum of those it `needs`; or their mixture, by whether a `shock` comes."""

    needs: tuple[ShockCase, ...]
    shock: int | None = None


def bits(cells: int) -> Iterator[int]:
    """Each cell of a set."""
    while cells:
        lowest = cells & -cells
        yield lowest
        cells -= lowest


class ShockSets:
    """The cells of some independent groups, and the shocks that hit each.

    Attributes
    ----------
    blocks : dict
        The groups of each block, by its set of cells.
    block_of : dict
        For each cell, the cells of its block.
    members : dict
        The components of each cell.
    hit : list of int
        The cells that each shock hits.
    """

    def __init__(self, groups: Sequence[CompiledModel], shocks: Sequence[CompiledShock]) -> None:
        shocks_of: dict[Name, tuple[int, ...]] = defaultdict(tuple)
        for number, shock in enumerate(shocks):
            for name in shock.members:
                shocks_of[name] += (number,)
        by_patterns = defaultdict(list)
        for group in groups:
            by_patterns[frozenset(shocks_of[name] for name in group.names)].append(group)

        self.blocks: dict[int, list[CompiledModel]] = {}
        self.members: dict[int, list[Component]] = defaultdict(list)
        self.hit = [0] * len(shocks)
        for patterns, block in by_patterns.items():
            numbered = enumerate(sorted(patterns), len(self.members))
            cell_of = {pattern: 1 << number for number, pattern in numbered}
            self.blocks[sum(cell_of.values())] = block
            for component in (component for group in block for component in group.components):
                self.members[cell_of[shocks_of[component.name]]].append(component)
            for pattern, cell in cell_of.items():
                for number in pattern:
                    self.hit[number] |= cell

        self.block_of = {cell: block for block in self.blocks for cell in bits(block)}
        self._divided_blocks = [block for block in self.blocks if block.bit_count() > 1]

    def steps(self, most_visits: int) -> dict[ShockCase, ShockStep] | None:
        """Every case that matters, each after those it needs; or None if they are too many."""
        waiting = [ShockCase(sum(self.blocks), tuple(range(len(self.hit))))]
        opened: dict[ShockCase, ShockStep] = {}
        done: dict[ShockCase, ShockStep] = {}
        visits = 0
        while waiting:
            case = waiting[-1]
            if case in opened:
                done.setdefault(waiting.pop(), opened[case])
                continue

            pieces, work = self._pieces(case)
            step = ShockStep(pieces) if len(pieces) > 1 else self._deciding_widest(case)
            opened[case] = step
            waiting += [need for need in step.needs if need not in opened]
            visits += work
            if visits > most_visits:
                return None
        return done

    def _pieces(self, case: ShockCase) -> tuple[tuple[ShockCase, ...], int]:
        """The independent pieces of a case, and the visits that it took to find them."""
        joined: list[int] = []
        visits = _FIRST_VISITS
        for cells in (*self._divided_blocks, *(self.hit[number] for number in case.shocks)):
            visits += 1 + len(joined) // _COMPARISONS_A_VISIT
            if tied := cells & case.cells:
                merged = tied | sum(piece for piece in joined if piece & tied)
                joined = [*(piece for piece in joined if not piece & tied), merged]

        pieces = [self._case(piece, case.shocks) for piece in joined]
        pieces += [ShockCase(cell, ()) for cell in bits(case.cells - sum(joined))]
        visits += len(pieces) + len(joined) * len(case.shocks) // _COMPARISONS_A_VISIT
        return tuple(pieces), visits

    def _case(self, cells: int, shocks: tuple[int, ...]) -> ShockCase:
        """That of some cells, with only those of `shocks` that can hit them."""
        return ShockCase(cells, tuple(number for number in shocks if self.hit[number] & cells))

    def _deciding_widest(self, case: ShockCase) -> ShockStep:
        cells, shocks = case
        if not shocks:
            return ShockStep(())
        widest = max(shocks, key=lambda number: (self.hit[number] & cells).bit_count())
        rest = tuple(number for number in shocks if number != widest)
        stays_away = ShockCase(cells, rest)
        comes = self._case(cells & ~self.hit[widest], rest)
        return ShockStep((stays_away, comes), widest)
