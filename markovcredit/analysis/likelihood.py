"""The likelihood of paths that are watched without a gap.

A stay in state x from s to t contributes exp(-integral from s to t of the exit rate of x), times
the rate at t of the jump that ends it.
"""

from itertools import pairwise

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.quadrature import integrate_panels
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.paths import Stays
from markovcredit.statespace.transitions import at_least_zero, steps


def stay_rates(compiled: CompiledModel, states: Array, entered: Array) -> tuple[Array, Array]:
    """Under constant rates: the exit rate of each of `states`, and its rate into `entered`.

    Both arguments have a row for each stay, with the position of each component.
    """
    # Many stays make the same jump, so each distinct one is looked at once.
    jumps, jump_of_stay = np.unique(np.hstack([states, entered]), axis=0, return_inverse=True)
    origins, destinations = np.hsplit(jumps, 2)

    is_exact = any(component.base_rates.values.dtype == object for component in compiled.components)
    exit_rates, jump_rates = np.zeros((2, len(jumps)), dtype=object if is_exact else float)
    for step in steps(compiled, origins):
        if is_exact:
            rates = np.frompyfunc(at_least_zero, 1, 1)(step.rates)
        else:
            rates = np.maximum(step.rates, 0)
        is_taken = (step.entered == destinations[step.rows]).all(axis=1)
        np.add.at(exit_rates, step.rows, rates)
        np.add.at(jump_rates, step.rows[is_taken], rates[is_taken])
    return exit_rates[jump_of_stay.ravel()], jump_rates[jump_of_stay.ravel()]


def stay_terms(
    compiled: CompiledModel, stays: Stays, *, exact: bool = False
) -> tuple[Array, Array]:
    """For each stay: its integrated exit rate, and the rate of its jump (1 if it has none).

    If `exact`, they are formulas.
    """
    dtype = object if exact else float
    hazards = np.zeros(len(stays.path), dtype=dtype)
    jump_rates = np.ones(len(stays.path), dtype=dtype)
    ends_in_jump = (stays.states != stays.entered).any(axis=1)
    schedule = None if exact else JointSchedule(compiled)

    breaks = sorted({0.0, *compiled.breaks})
    for date, next_date in pairwise([*breaks, np.inf]):
        # The part of each stay between these two breaks in the rates.
        begin = stays.begin
        end = stays.end
        jumps_here = ends_in_jump
        if compiled.breaks:
            begin = np.clip(begin, date, next_date)
            end = np.clip(end, date, next_date)
            jumps_here = ends_in_jump & (stays.end >= date) & (stays.end < next_date)

        if schedule is not None and compiled.is_time_varying_at(date):
            hazards += _integrated_exit_rates(schedule, stays.states, begin, end)
            for stay in np.flatnonzero(jumps_here).tolist():
                jump_rates[stay] = _rate_at_jump(schedule, stays, stay)
        else:
            constant = compiled.exact_at(date) if schedule is None else schedule.at(date).compiled
            exit_rates, rates_into_next = stay_rates(constant, stays.states, stays.entered)
            hazards += exit_rates * (end - begin)
            jump_rates[jumps_here] = rates_into_next[jumps_here]
    return hazards, jump_rates


def _rate_at_jump(schedule: JointSchedule, stays: Stays, stay: int) -> float:
    """The rate of the jump that ends one stay, at the time when it does."""
    in_force = schedule.at(stays.end[stay]).compiled
    _, (rate,) = stay_rates(in_force, stays.states[[stay]], stays.entered[[stay]])
    return float(rate)


def _integrated_exit_rates(
    schedule: JointSchedule, states: Array, begin: Array, end: Array
) -> Array:
    """For each stay: the integral from `begin` to `end` of the exit rate of its state."""
    cuts = np.unique(np.concatenate([begin, end]))
    if len(cuts) < 2:
        return np.zeros(len(states))
    distinct, state_of_stay = np.unique(states, axis=0, return_inverse=True)

    def exit_rates(times: Array) -> Array:
        in_force = (schedule.at(t).compiled for t in times)
        return np.array([stay_rates(compiled, distinct, distinct)[0] for compiled in in_force])

    # By cut and distinct state: the integral from the first cut.
    between_cuts = integrate_panels(exit_rates, schedule, cuts.tolist())
    integrals = np.vstack([np.zeros(len(distinct)), between_cuts]).cumsum(axis=0)
    at_begin = integrals[np.searchsorted(cuts, begin), state_of_stay.ravel()]
    at_end = integrals[np.searchsorted(cuts, end), state_of_stay.ravel()]
    return np.asarray(at_end - at_begin)
