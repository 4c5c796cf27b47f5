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

# The search gives up when the successors of the states seen could hold this many positions in all.
_MAX_POSITIONS = 2 * 10**7


def known_pieces(compiled: CompiledModel) -> list[tuple[float, CompiledModel]]:
    """When each step begins, and the model in it with NaN for the rates that are not known yet."""

    def known(t: float, rate: rates.Rate, *_: object) -> float:
        leaf = rates.step_at(rate, t)
        return math.nan if rates.is_function(leaf) or rates.parameters_of(leaf) else float(leaf)

    return [
        (t, compiled.map_rates(partial(known, t), float)) for t in sorted({0.0, *compiled.breaks})
    ]


def successors(states: Array, compiled: CompiledModel) -> Iterator[Array]:
    """The states that one transition can lead to. A rate that is NaN counts as positive."""
    return (step.entered[~(step.rates <= 0)] for step in steps(compiled, states))


def reachable(pieces: list[CompiledModel], task: str, cure: str) -> Iterator[Array]:
    """Batches of the states that can be reached through the successive `pieces`."""
    compiled = pieces[0]
    n_names = len(compiled.names)
    positions_a_state = n_names * (n_names + len(compiled.shocks))

    starts, _ = starting_states(compiled)
    batches = [starts]
    seen = {row.tobytes() for row in starts}
    yield starts

    for piece in pieces:
        # New rates may open a way out of any state seen so far.
        frontier = np.concatenate(batches)
        while len(frontier):
            if len(seen) * positions_a_state > _MAX_POSITIONS:
                raise TooLargeError(
                    f"{task} needs a search of over {len(seen):,} states", cure=cure
                )
            entered = {row.tobytes() for batch in successors(frontier, piece) for row in batch}
            new = entered - seen
            seen |= new
            frontier = np.frombuffer(b"".join(sorted(new)), np.int32).reshape(-1, n_names)
            batches.append(frontier)
            yield frontier
