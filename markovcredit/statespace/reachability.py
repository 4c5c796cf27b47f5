"""The joint states that a model can reach, by breadth-first search."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit.errors import TooLargeError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.transitions import starting_states, steps

_SEARCH_CELLS = 2 * 10**7


def known_pieces(compiled: CompiledModel) -> list[tuple[float, CompiledModel]]:
    """When each step begins, and the model in it with NaN for the rates that are not known yet."""

    def known(t: float, rate: rates.Rate, *_: object) -> float:
        rate = rates.step_at(rate, t)
        return math.nan if rates.is_function(rate) or rates.parameters_of(rate) else float(rate)

    return [
        (t, compiled.map_rates(partial(known, t), float)) for t in sorted({0.0, *compiled.breaks})
    ]


def successors(states: Array, compiled: CompiledModel) -> Iterator[Array]:
    """The states that one transition can lead to."""
    return (step.entered[~(step.rates <= 0)] for step in steps(compiled, states))


def reachable(pieces: list[CompiledModel], task: str, hint: str) -> Iterator[Array]:
    """Batches of the states that can be reached through the successive `pieces`."""
    compiled = pieces[0]
    fan_out = len(compiled.names) * (len(compiled.names) + len(compiled.shocks))
    batches = [starting_states(compiled)[0]]
    seen = {row.tobytes() for row in batches[0]}
    yield batches[0]
    for piece in pieces:
        frontier = np.concatenate(batches)
        while len(frontier):
            if len(seen) * fan_out > _SEARCH_CELLS:
                raise TooLargeError(f"{task} needs a search of over {len(seen):,} states; {hint}")
            found = {row.tobytes() for moved in successors(frontier, piece) for row in moved} - seen
            seen |= found
            frontier = np.frombuffer(b"".join(sorted(found)), np.int32).reshape(
                -1, len(compiled.names)
            )
            batches.append(frontier)
            yield frontier
