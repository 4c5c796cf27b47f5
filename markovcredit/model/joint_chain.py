"""A compiled model as one chain on its joint states."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.typing import Array, Scalar
from markovcredit.model.chain import Chain, label_index
from markovcredit.rates import Rate, SharedRates, Steps
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule, count_entries, too_many_states_cure
from markovcredit.statespace.transitions import all_states, at_least_zero, steps

type Columns = Array | Sequence[int] | slice
"""A choice among the components, as an index into a row of positions."""

# Each transition is an entry in several dicts, keyed by tuples of labels.
_BYTES_A_TRANSITION = 2000


def state_labels(compiled: CompiledModel, states: Array) -> list[tuple[Hashable, ...]]:
    """Joint states, given as rows of positions, as tuples of labels."""
    return [tuple(c.states[i] for c, i in zip(compiled.components, row)) for row in states.tolist()]


def state_index(compiled: CompiledModel, *, joint: bool = True) -> pd.Index:
    """The states in order, with a level for each component; or a lone component's own labels."""
    if not joint:
        return label_index(compiled.components[0].states)

    # pandas takes an Index and an array here, though its stubs ask for sequences.
    levels: list[Any] = []
    codes: list[Any] = []
    for name, positions in compiled.grid().items():
        component = compiled.by_name[name]
        smallest_signed = np.min_scalar_type(-component.size)
        levels.append(pd.Index(component.states, tupleize_cols=False))
        codes.append(np.broadcast_to(positions.astype(smallest_signed), compiled.shape).ravel())
    return pd.MultiIndex(levels, codes, names=compiled.names, verify_integrity=False)


def require_chain_room(compiled: CompiledModel) -> None:
    """Raise for a model whose joint chain would not fit."""
    task = f"a chain of {count_text(compiled.size)} states"
    require_memory(
        _BYTES_A_TRANSITION * (count_entries(compiled) + compiled.size),
        task,
        too_many_states_cure(),
    )


def joint_chain(compiled: CompiledModel) -> Chain:
    """The chain of the joint states."""
    require_chain_room(compiled)
    states = all_states(compiled)
    labels = state_labels(compiled, states)
    return chain_on(compiled, states, labels, joint_rates(compiled, states))


def chain_on(
    compiled: CompiledModel,
    states: Array,
    labels: Sequence[Hashable],
    transitions: Mapping[tuple[int, int], Rate],
) -> Chain:
    """The chain with these `transitions`, by position, among all the `states` of a model."""
    # The default of the joint chain is that of every name, wherever each one's own stands.
    ends = [c.size - 1 if c.default_state is None else c.default_state for c in compiled.components]
    end = int((states == ends).all(axis=1).argmax())
    absorbs = all(origin != end for origin, _ in transitions)
    all_can_default = all(c.default_state is not None for c in compiled.components if c.n_obligors)

    by_label = {(labels[i], labels[j]): rate for (i, j), rate in transitions.items()}
    return Chain(by_label, labels, default=labels[end] if absorbs and all_can_default else False)


def joint_rates(
    compiled: CompiledModel, states: Array, t: float | None = None, seen: Columns = slice(None)
) -> dict[tuple[int, int], Any]:
    """The transitions among the rows of `states`: with rates as typed, or as they are at `t`.

    States are told apart by their `seen` columns alone.
    """
    if t is None:
        breaks = [date for date in compiled.breaks if date > 0]
        pieces = [_rates_in_step(compiled, states, seen, x, frozen=False) for x in (0.0, *breaks)]
    else:
        breaks = []
        pieces = [_rates_in_step(compiled, states, seen, t, frozen=True)]

    transitions: dict[tuple[int, int], Rate] = {}
    for transition in sorted(pieces[0]):
        values = [piece[transition] for piece in pieces]
        if any(value != values[0] for value in values):
            transitions[transition] = Steps(breaks, values)
        elif values[0] != 0:
            transitions[transition] = values[0]
    return transitions


def _summed(compiled: CompiledModel, states: Array, seen: Columns) -> dict[tuple[int, int], Scalar]:
    """The rate of each transition that the model's structure allows among `states`, zero or not."""
    number = {row.tobytes(): i for i, row in enumerate(states[:, seen])}
    total: dict[tuple[int, int], Scalar] = {}
    for step in steps(compiled, states):
        for i, entered, rate in zip(step.rows.tolist(), step.entered[:, seen], step.rates.tolist()):
            j = number.get(entered.tobytes())
            if j is not None and j != i:
                total[i, j] = total.get((i, j), 0) + at_least_zero(rate)
    return total


def _rates_in_step(
    compiled: CompiledModel, states: Array, seen: Columns, t: float, *, frozen: bool
) -> Mapping[tuple[int, int], Rate]:
    """The rates in the step that holds at `t`. Functions of time stay so, unless `frozen`."""
    if compiled.parameters:
        return _summed(compiled.exact_at(t), states, seen)
    snapshot = SharedRates(partial(_summed_at, JointSchedule(compiled), states, seen))
    if frozen or not compiled.is_time_varying_at(t):
        return snapshot.at(t)
    return {transition: snapshot.rate(transition) for transition in snapshot.at(t)}


def _summed_at(
    schedule: JointSchedule, states: Array, seen: Columns, t: float
) -> dict[tuple[int, int], Scalar]:
    """`_summed` at time `t`. Released pickles hold this function by its name."""
    return _summed(schedule.at(t).compiled, states, seen)
