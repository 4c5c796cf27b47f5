"""Mixing over common shocks.

A shock comes independently of the firms, and default absorbs. So if its members influence nobody
outside it, only whether it has come by t matters, and not when. With q its chance of having come,

    P(S = s) = q P(S' = s - a) + (1 - q) P(S = s | it never comes),

where a is what its members add in default, and S' is the sum over the other names. Both q and
1 - q are solved for, so nothing is subtracted. `shock_sets.py` chooses the order of the shocks.

The time does matter to a member with another exit, which may leave first. Its shocks are not mixed.

Reference: Lindskog and McNeil (2003), Common Poisson shock models, ASTIN Bulletin 33.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit.independence.drivers import without_order_independent_shocks
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution
from markovcredit.reduction.shock_sets import ShockCase, ShockSets, ShockStep, bits
from markovcredit.reduction.sums.convolution import Convolution, Extent, empty_sum, mixture
from markovcredit.reduction.terms import plan_terms
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, Table
from markovcredit.statespace.dependencies import independent_groups, submodel

# How much work is spent on listing the cases before they are found to be too many.
_VISITS = 1000, 400_000
# Where that work is about that of the joint states, solving those is quicker.
_STATES_A_VISIT = 4

# What mixing two distributions takes: to begin, for each outcome, and for each outcome and time.
_MIXING_SECONDS = 1e-4, 1e-7, 1e-8
_BYTES_AN_OUTCOME = 64
_BYTES_A_PROBABILITY = 32


def mix_shocks(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Mix over which shocks have come, if only they tie some groups together."""
    if not isinstance(question, Sum):
        return None
    without_shocks, shocks = without_order_independent_shocks(compiled)
    if not shocks:
        return None
    groups = independent_groups(without_shocks)
    if len(groups) == 1:
        return None

    sets = ShockSets(groups, shocks)
    fewest, most = _VISITS
    steps = sets.steps(min(max(compiled.size // _STATES_A_VISIT, fewest), most))
    if steps is None:
        return None
    mixed = _ShockMixture(question, sets, steps)
    cost = mixed.cost()
    require_affordable([cost])

    term = replace(question, tolerance=question.tolerance / len(groups))
    arrivals = [_arrival(number, shock) for number, shock in enumerate(shocks)]
    has_come = Sum(dict.fromkeys(range(len(shocks)), np.arange(2)), question.times, "auto")
    children = [plan_terms(mixed.parts, term, plan), plan_terms(arrivals, has_come, plan)]
    noun = "shocks" if len(shocks) > 1 else "shock"
    line = f"mix over {len(shocks)} common {noun}, given which {len(groups)} groups are independent"
    return Node(children, lambda answers: mixed.run(*answers), line, lambda: [cost])


def _arrival(name: int, shock: CompiledShock) -> CompiledModel:
    """A firm that defaults when the shock comes."""
    firm = Component(
        name=name,
        states=("N", "D"),
        n_obligors=1,
        defaults=np.arange(2),
        origin=np.array([0]),
        destination=np.array([1]),
        multiplicity=np.array([1]),
        base_rates=shock.rate,
    )
    return CompiledModel((firm,), (), (Table((name,), np.array([1.0, 0.0])),))


class _ShockMixture:
    """The steps for one sum. `parts` are the submodels whose distributions they start from."""

    def __init__(self, question: Sum, sets: ShockSets, steps: dict[ShockCase, ShockStep]) -> None:
        self._question = question
        self._sets = sets
        self._steps = steps
        self._convolution = Convolution(question)
        self._last_use = {need: case for case, step in steps.items() for need in step.needs}

        amounts = question.names
        self._added_in_default = {
            cell: sum(amounts[x.name][x.default_state or 0] for x in members if x.name in amounts)
            for cell, members in sets.members.items()
        }

        self.parts: list[CompiledModel] = []
        self._places: dict[ShockCase, slice] = {}
        for case, step in steps.items():
            if not step.needs:
                first = len(self.parts)
                self.parts += self._groups_of(case.cells)
                self._places[case] = slice(first, len(self.parts))

    def _groups_of(self, cells: int) -> list[CompiledModel]:
        """The groups of one block, without the names that were hit, on which no other depends."""
        if not cells:
            return []
        block = self._sets.block_of[next(bits(cells))]
        groups = self._sets.blocks[block]
        if cells == block:
            return groups
        names = {member.name for cell in bits(cells) for member in self._sets.members[cell]}
        names.intersection_update(self._question.names)
        kept = ((group, names.intersection(group.names)) for group in groups)
        return [submodel(group, own) for group, own in kept if own]

    def run(self, terms: list[SumDistribution], arrivals: list[SumDistribution]) -> SumDistribution:
        """The whole sum, from that of each of `parts` and from whether each shock has come."""
        found: dict[ShockCase, SumDistribution] = {}
        for case, (needs, shock) in self._steps.items():
            given = [found[need] for need in needs] if needs else terms[self._places[case]]
            for need in needs:
                if self._last_use[need] == case:
                    del found[need]

            if shock is not None:
                hit = bits(case.cells & self._sets.hit[shock])
                shifts = 0, sum(self._added_in_default[cell] for cell in hit)
                found[case] = mixture(self._question, zip(arrivals[shock].values.T, shifts, given))
            elif given:
                found[case] = self._convolution(given)
            else:
                found[case] = empty_sum(len(arrivals[0].values))
        return found[case]

    def cost(self) -> Cost:
        """That of `run`."""
        times = len(self._question.times.values)
        extents: dict[ShockCase, Extent] = {}
        seconds = memory = held = 0.0
        for case, step in self._steps.items():
            given = [extents[need] for need in step.needs]
            extents[case], own_seconds, own_memory = self._effort(case, given, times)
            seconds += own_seconds
            memory = max(memory, held + own_memory)

            used_up = (need for need in step.needs if self._last_use[need] == case)
            freed = sum(extents[need].outcomes for need in used_up)
            held += 8 * (1 + times) * (extents[case].outcomes - freed)
        return self._convolution.cost(seconds, memory)

    def _effort(
        self, case: ShockCase, given: list[Extent], times: int
    ) -> tuple[Extent, float, float]:
        """The extent of one case's sum, and the seconds and bytes that it takes."""
        convolution = self._convolution
        if not given:
            parts = self.parts[self._places[case]]
            return convolution.effort([convolution.extent(part.names) for part in parts])
        if self._steps[case].shock is None:
            return convolution.effort(given)

        outcomes = sum(extent.outcomes for extent in given)
        to_begin, an_outcome, a_probability = _MIXING_SECONDS
        seconds = to_begin + outcomes * (an_outcome + a_probability * times)
        memory = outcomes * (_BYTES_AN_OUTCOME + _BYTES_A_PROBABILITY * times)
        return convolution.bounded(outcomes, given[0].span), seconds, memory
