"""The likelihood of paths that are watched without a gap.

A stay contributes exp(-integral of the exit rate), times the rate of the jump that ends it.
"""

from typing import Any

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.quadrature import integrate_panels
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.paths import Stays
from markovcredit.statespace.transitions import at_least_zero, steps


def stay_rates(compiled: CompiledModel, states: Array, entered: Array) -> tuple[Array, Array]:
    """Under constant rates: the exit rate of each of `states`, and its rate into `entered`."""
    pairs, inverse = np.unique(np.hstack([states, entered]), axis=0, return_inverse=True)
    left, reached = np.hsplit(pairs, 2)
    kind = (
        object if any(c.base_rates.values.dtype == object for c in compiled.components) else float
    )
    exits, into = np.zeros((2, len(pairs)), dtype=kind)
    for step in steps(compiled, left):
        values = (
            np.maximum(step.rates, 0)
            if kind is float
            else np.frompyfunc(at_least_zero, 1, 1)(step.rates)
        )
        match = (step.entered == reached[step.rows]).all(axis=1)
        np.add.at(exits, step.rows, values)
        np.add.at(into, step.rows[match], values[match])
    return exits[inverse.ravel()], into[inverse.ravel()]


def stay_terms(
    compiled: CompiledModel, stays: Stays, *, exact: bool = False
) -> tuple[Array, Array]:
    """For each stay: its integrated exit rate, and the rate of its jump (1 if it has none)."""
    kind: Any = object if exact else float
    hazards, jump = np.zeros(len(stays.path), dtype=kind), np.ones(len(stays.path), dtype=kind)
    jumped = (stays.states != stays.entered).any(axis=1)
    schedule: Any = None if exact else JointSchedule(compiled)
    dates = sorted({0.0, *compiled.breaks})
    for date, until in zip(dates, [*dates[1:], np.inf]):
        begin, end, ends_here = stays.begin, stays.end, jumped
        if compiled.breaks:
            begin, end = np.clip(begin, date, until), np.clip(end, date, until)
            ends_here = jumped & (stays.end >= date) & (stays.end < until)
        if not exact and compiled.is_time_varying_at(date):
            hazards += _integrated_exits(schedule, stays.states, begin, end)
            for i in np.flatnonzero(ends_here):
                now = schedule.at(stays.end[i]).compiled
                jump[i] = stay_rates(now, stays.states[[i]], stays.entered[[i]])[1][0]
            continue
        now = compiled.exact_at(date) if exact else schedule.at(date).compiled
        exits, into = stay_rates(now, stays.states, stays.entered)
        hazards += exits * (end - begin)
        jump[ends_here] = into[ends_here]
    return hazards, jump


def _integrated_exits(schedule: JointSchedule, states: Array, begin: Array, end: Array) -> Array:
    cuts = np.unique(np.concatenate([begin, end]))
    if len(cuts) < 2:
        return np.zeros(len(states))
    distinct, which = np.unique(states, axis=0, return_inverse=True)

    def exits(times: Array) -> Array:
        return np.array([stay_rates(schedule.at(t).compiled, distinct, distinct)[0] for t in times])

    areas = np.vstack(
        [np.zeros(len(distinct)), integrate_panels(exits, schedule, cuts.tolist())]
    ).cumsum(axis=0)
    upper, lower = (areas[np.searchsorted(cuts, times), which.ravel()] for times in (end, begin))
    return np.asarray(upper - lower)
