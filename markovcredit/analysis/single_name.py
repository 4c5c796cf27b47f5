"""The law of one name's default time."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import require_known
from markovcredit.errors import InputError, MethodError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.model import CHAIN_NAME, Model, compile_chain_or_model
from markovcredit.reduction.finite_state_projection import as_tolerance, with_bound
from markovcredit.reduction.lumping import reduced
from markovcredit.reduction.planner import plan_sum
from markovcredit.solvers.absorption import total_reward
from markovcredit.solvers.forward import check_method, evolve
from markovcredit.solvers.protocols import Observable, TimeDependentObservable
from markovcredit.solvers.quadrature import integrate_panels
from markovcredit.statespace import observables
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.initial import start_vector

_SMALLEST_SURVIVAL = 1e-100
_SMALLEST_INTEGRATED_SURVIVAL = 1e-15
_FIRST_HORIZON = 32.0
_SETTLED_HORIZON = 1e3
_LAST_HORIZON = 1e7


def single_name_submodel(model: Any, name: Any) -> tuple[CompiledModel, Name]:
    """The part of a model that decides the default of `name`; for a chain, `name` is a rating."""
    compiled = compile_chain_or_model(model)
    if isinstance(model, Model):
        return reduced(compiled, [compiled.obligor(name).name]), name
    return compile_chain_or_model(rated_chain(model, name), name), CHAIN_NAME


def rated_chain(given: Any, rating: Any) -> Chain:
    """A chain that has `rating` among its states, and a default state."""
    chain = as_chain(given, "the chain")
    require_known("rating", rating, chain.states)
    if chain.default is None:
        raise InputError("this chain has no default state; name one with Chain(..., default=)")
    return chain


def _status(
    model: Any, name: Any, times: TimeGrid, method: str, tolerance: Any, defaulted: bool
) -> Any:
    (compiled, own), allowed = single_name_submodel(model, name), as_tolerance(tolerance)
    component = compiled.by_name[own]
    cap = 1 if component.n_obligors == 1 else None
    law = plan_sum(compiled, {own: component.defaults}, cap, allowed).solve(times, method)
    shares = (
        law.outcomes if defaulted else component.n_obligors - law.outcomes
    ) / component.n_obligors
    return with_bound(times.numbers(probability(law.values @ shares), name), law.lost, allowed)


def survival(
    model: Model | Chain,
    name: Hashable,
    t: Any,
    *,
    start: float = 0.0,
    method: str = "auto",
    tolerance: float | None = None,
) -> Any:
    """The probability that `name` is alive at `t`.

    Parameters
    ----------
    model : Model or Chain
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : float or sequence of float
        In years, on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state.
    method : {"auto", "expm", "eigen", "uniformization"}
    tolerance : float, optional
        Leave out unlikely states that carry at most this much. The answer then has an
        ``error_bound``, by which its probabilities together may be too low.

    Returns
    -------
    float or Series
        A Series by time, if several times are given.

    Examples
    --------
    >>> round(survival(Chain({("A", "B"): 0.1, ("B", "D"): 0.2}), "A", 5), 6)
    0.845182
    """
    return _status(model, name, TimeGrid.read(t, start), method, tolerance, defaulted=False)


def default_probability(
    model: Model | Chain,
    name: Hashable,
    t: Any,
    *,
    start: float = 0.0,
    method: str = "auto",
    tolerance: float | None = None,
) -> Any:
    """The probability that `name` has defaulted by `t`, accurate however small.

    Parameters
    ----------
    model, name, t, start, method, tolerance
        As for `survival`.

    Returns
    -------
    float or Series

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(default_probability(model, "A", 5), 6)
    0.11003
    """
    return _status(model, name, TimeGrid.read(t, start), method, tolerance, defaulted=True)


def hazard_rate(
    model: Model | Chain, name: Hashable, t: Any, *, start: float = 0.0, method: str = "auto"
) -> Any:
    """The rate at which `name` defaults at `t`, given only that it is alive then.

    At a break of a stepwise rate, it is the rate just after.

    Parameters
    ----------
    model, name, t, start, method
        As for `survival`.

    Returns
    -------
    float or Series

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> hazard_rate(model, "A", [0, 5]).round(5).tolist()
    [0.02, 0.02625]
    """
    times = TimeGrid.read(t, start)
    compiled, own = single_name_submodel(model, name)
    observables.require_flow_room(compiled, [own])
    schedule = JointSchedule(compiled)

    def read_at(time: float) -> Observable:
        flow = observables.default_rate(schedule.at(time).compiled, own)
        weights = np.column_stack([observables.alive_share(compiled, own), flow])
        return lambda values: values @ weights

    alive, density = times.solve(compiled, method, TimeDependentObservable(read_at)).T
    floor = _SMALLEST_INTEGRATED_SURVIVAL if compiled.has_functions else _SMALLEST_SURVIVAL
    if alive.min() < floor:
        raise InputError(
            f"{name!r} has no hazard rate at t = {times.values[alive.argmin()]:g}: its chance of "
            f"being alive then is below {floor:g}"
        )
    return times.numbers(density / alive, name)


def expected_default_time(
    model: Model | Chain, name: Hashable, *, start: float = 0.0, method: str = "auto"
) -> float:
    """The mean of the time at which `name` defaults.

    Parameters
    ----------
    model, name, start, method
        As for `survival`. The method serves up to the last break; a linear solve does the rest.

    Returns
    -------
    float
        On the model's clock, so at least `start`. Infinite if the name may never default.

    Examples
    --------
    >>> expected_default_time(Chain({("A", "B"): 0.1, ("B", "D"): 0.2}), "A")
    15.0
    """
    check_method(method)
    compiled, own = single_name_submodel(model, name)
    schedule, vector = JointSchedule(compiled), start_vector(compiled)
    alive = observables.alive_share(compiled, own)
    now = mean = TimeGrid.read(start, start).start

    def advance(end: float) -> tuple[float, Array]:
        finals = []

        def survivals(times: Array) -> Array:
            found = evolve(
                schedule, vector, now, np.append(times, end), method, lambda v: v @ alive
            )
            finals.append(found.final)
            return found.readings[:-1]

        return mean + integrate_panels(survivals, schedule, [now, end]).item(), finals[0]

    if compiled.breaks and compiled.breaks[-1] > now:
        (mean, vector), now = advance(compiled.breaks[-1]), compiled.breaks[-1]
    if not schedule.is_time_varying_at(now):
        return mean + total_reward(schedule.at(now).edges, vector, alive)
    while (left := float(vector @ alive)) * max(now, 1.0) > 1e-12 * mean:
        if now > _LAST_HORIZON:
            raise MethodError(
                f"{name!r} is still alive after {now:.0e} years with probability {left:.3g}, so "
                "its mean default time may be infinite; end its rates with a constant in Steps"
            )
        end = now + max(_FIRST_HORIZON, 7 * now)
        (mean, vector), now = advance(end), end
        if now > _SETTLED_HORIZON and vector @ alive >= left * (1 - 1e-10):
            return math.inf
    return mean
