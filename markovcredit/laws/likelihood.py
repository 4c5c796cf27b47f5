"""The likelihood of paths that are watched without a gap.

A stay contributes exp(-integral of the exit rate), times the rate of the jump that ends it.
"""

from typing import Any

import numpy as np

from markovcredit.model.form import Form
from markovcredit.model.generator import JointSchedule
from markovcredit.model.histories import Stays
from markovcredit.model.stepping import at_least_zero, steps
from markovcredit.solvers.quadrature import integrate
from markovcredit.solvers.system import Array


def stay_rates(form: Form, states: Array, entered: Array) -> tuple[Array, Array]:
    """Under constant rates: the exit rate of each of `states`, and its rate into `entered`."""
    pairs, inverse = np.unique(np.hstack([states, entered]), axis=0, return_inverse=True)
    left, reached = np.hsplit(pairs, 2)
    kind = object if any(c.own.values.dtype == object for c in form.components) else float
    exits, into = np.zeros((2, len(pairs)), dtype=kind)
    for step in steps(form, left):
        values = (
            np.maximum(step.rates, 0)
            if kind is float
            else np.frompyfunc(at_least_zero, 1, 1)(step.rates)
        )
        match = (step.entered == reached[step.rows]).all(axis=1)
        np.add.at(exits, step.rows, values)
        np.add.at(into, step.rows[match], values[match])
    return exits[inverse.ravel()], into[inverse.ravel()]


def stay_terms(form: Form, stays: Stays, *, exact: bool = False) -> tuple[Array, Array]:
    """For each stay: its integrated exit rate, and the rate of its jump (1 if it has none)."""
    kind: Any = object if exact else float
    hazards, jump = np.zeros(len(stays.path), dtype=kind), np.ones(len(stays.path), dtype=kind)
    jumped = (stays.states != stays.entered).any(axis=1)
    schedule: Any = None if exact else JointSchedule(form)
    dates = sorted({0.0, *form.breaks})
    for date, until in zip(dates, [*dates[1:], np.inf]):
        begin, end, ends_here = stays.begin, stays.end, jumped
        if form.breaks:
            begin, end = np.clip(begin, date, until), np.clip(end, date, until)
            ends_here = jumped & (stays.end >= date) & (stays.end < until)
        if not exact and form.flows_at(date):
            hazards += _integrated_exits(schedule, stays.states, begin, end)
            for i in np.flatnonzero(ends_here):
                now = schedule.at(stays.end[i]).form
                jump[i] = stay_rates(now, stays.states[[i]], stays.entered[[i]])[1][0]
            continue
        now = form.exact_at(date) if exact else schedule.at(date).form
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
        return np.array([stay_rates(schedule.at(t).form, distinct, distinct)[0] for t in times])

    areas = np.vstack([np.zeros(len(distinct)), integrate(exits, schedule, cuts.tolist())]).cumsum(
        axis=0
    )
    upper, lower = (areas[np.searchsorted(cuts, times), which.ravel()] for times in (end, begin))
    return np.asarray(upper - lower)
