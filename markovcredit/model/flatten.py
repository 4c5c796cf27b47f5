"""A form as one chain on its joint states."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from markovcredit.model.chain import Chain, label_index
from markovcredit.model.form import Form
from markovcredit.model.generator import SMALLER, JointSchedule, count_entries, joint_edges
from markovcredit.rates import Rate, Steps
from markovcredit.solvers.budget import count_text, require_memory

_BYTES_A_MOVE = 2000


def joint_labels(form: Form) -> list[tuple[Any, ...]]:
    """The joint states, in order."""
    return [state[::-1] for state in product(*(c.states for c in reversed(form.components)))]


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


def summed_edges(form: Form) -> dict[tuple[int, int], Any]:
    """The rate of each joint move that the form's structure allows, zero or not."""
    total: dict[tuple[int, int], Any] = {}
    for _, origin, destination, values in joint_edges(form):
        for move, rate in zip(zip(origin.tolist(), destination.tolist()), values.tolist()):
            total[move] = total.get(move, 0) + rate
    return total


def joint_chain(form: Form) -> Chain:
    """The chain of the joint states, with rates of the same kinds as the form's."""
    job = f"a chain of {count_text(form.size)} states"
    require_memory(_BYTES_A_MOVE * (count_entries(form) + form.size), job, SMALLER)
    breaks = [t for t in form.breaks if t > 0]
    steps = [_rates_from(form, t) for t in (0.0, *breaks)]
    labels = joint_labels(form)
    moves = {}
    for i, j in steps[0]:
        values = [step[i, j] for step in steps]
        same = all(value == values[0] for value in values)
        moves[labels[i], labels[j]] = values[0] if same else Steps(breaks, values)
    return Chain(moves, labels)


def _rates_from(form: Form, t: float) -> dict[tuple[int, int], Rate]:
    if form.parameters:
        exact = summed_edges(form.exact_at(t))
        return {move: 0 if rate.is_negative else rate for move, rate in exact.items()}
    numbers = summed_edges(form.at(t))
    if not form.flows_at(t):
        return numbers
    snapshot = _Snapshot(JointSchedule(form))
    return {move: _JointRate(snapshot, move) for move in numbers}


@dataclass(eq=False)
class _Snapshot:
    """The joint rates at the time last asked for, which every move will ask for in turn."""

    schedule: JointSchedule
    _last: tuple[float, Any] = field(default=(-1.0, None))

    def at(self, t: float) -> Any:
        last = self._last
        if last[0] != t:
            last = self._last = (t, summed_edges(self.schedule.at(t).form))
        return last[1]


@dataclass(frozen=True, repr=False)
class _JointRate:
    snapshot: _Snapshot
    move: tuple[int, int]

    def __call__(self, t: float) -> float:
        return float(self.snapshot.at(t)[self.move])

    def __repr__(self) -> str:
        return "<function of time>"
