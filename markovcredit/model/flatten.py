"""A form as one chain on its joint states."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from markovcredit.model.chain import Chain, label_index
from markovcredit.model.form import Form
from markovcredit.model.generator import SMALLER, JointSchedule, count_entries
from markovcredit.model.stepping import all_states, at_least_zero, steps
from markovcredit.rates import Rate, Steps, Together
from markovcredit.solvers.budget import count_text, require_memory
from markovcredit.solvers.system import Array

_BYTES_A_MOVE = 2000


def state_labels(form: Form, states: Array) -> list[tuple[Any, ...]]:
    """Joint states, given as rows of positions, as tuples of labels."""
    return [tuple(c.states[i] for c, i in zip(form.components, row)) for row in states.tolist()]


def state_index(form: Form, *, joint: bool = True) -> pd.Index:
    """The states in order, with a level for each component; or a lone component's own labels."""
    if not joint:
        return label_index(form.components[0].states)
    levels = [pd.Index(c.states, tupleize_cols=False) for c in form.components]
    grid = form.grid()
    codes = [
        np.broadcast_to(grid[c.name].astype(np.min_scalar_type(-c.size)), form.shape).ravel()
        for c in form.components
    ]
    return pd.MultiIndex(levels, codes, names=form.names, verify_integrity=False)


def require_chain_room(form: Form) -> None:
    """Refuse a form whose joint chain would not fit."""
    job = f"a chain of {count_text(form.size)} states"
    require_memory(_BYTES_A_MOVE * (count_entries(form) + form.size), job, SMALLER)


def joint_chain(form: Form) -> Chain:
    """The chain of the joint states."""
    require_chain_room(form)
    states = all_states(form)
    labels = state_labels(form, states)
    moves = joint_rates(form, states)
    return Chain({(labels[i], labels[j]): rate for (i, j), rate in moves.items()}, labels)


def joint_rates(
    form: Form, states: Array, t: float | None = None, seen: Any = slice(None)
) -> dict[tuple[int, int], Rate]:
    """The moves among the rows of `states`, with rates of the form's own kinds or as at `t`.

    States are told apart by their `seen` columns alone.
    """
    if t is not None:
        pieces, breaks = [_rates_from(form, states, seen, t, frozen=True)], []
    else:
        breaks = [date for date in form.breaks if date > 0]
        pieces = [_rates_from(form, states, seen, date, frozen=False) for date in (0.0, *breaks)]
    moves = {}
    for move in sorted(pieces[0]):
        values = [piece[move] for piece in pieces]
        if any(value != values[0] for value in values):
            moves[move] = Steps(breaks, values)
        elif values[0] != 0:
            moves[move] = values[0]
    return moves


def _summed(form: Form, states: Array, seen: Any) -> dict[tuple[int, int], Any]:
    """The rate of each move that the form's structure allows among `states`, zero or not."""
    number = {row.tobytes(): i for i, row in enumerate(states[:, seen])}
    total: dict[tuple[int, int], Any] = {}
    for step in steps(form, states):
        for i, entered, rate in zip(step.rows.tolist(), step.entered[:, seen], step.rates.tolist()):
            if (j := number.get(entered.tobytes(), i)) != i:
                total[i, j] = total.get((i, j), 0) + at_least_zero(rate)
    return total


def _rates_from(
    form: Form, states: Array, seen: Any, t: float, frozen: bool
) -> dict[tuple[int, int], Rate]:
    if form.parameters:
        return _summed(form.exact_at(t), states, seen)
    snapshot = Together(partial(_summed_at, JointSchedule(form), states, seen))
    if frozen or not form.flows_at(t):
        return dict(snapshot.at(t))
    return {move: snapshot.rate(move) for move in snapshot.at(t)}


def _summed_at(
    schedule: JointSchedule, states: Array, seen: Any, t: float
) -> dict[tuple[int, int], Any]:
    return _summed(schedule.at(t).form, states, seen)
