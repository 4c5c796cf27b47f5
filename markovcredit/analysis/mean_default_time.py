"""The mean of one name's default time.

E[tau] = s + the integral from s of the survival probability S(u). Up to the last break in the rates
that is a quadrature. After it, it is the expected time to absorption, which is one linear solve.

Reference: Neuts (1981), Matrix-Geometric Solutions in Stochastic Models, chapter 2.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.limits import count_text
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Method
from markovcredit.analysis.single_name import find_obligor
from markovcredit.errors import MethodError
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model
from markovcredit.rates import Steps
from markovcredit.reduction.plan import Node, planned, solve
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import (
    Question,
    joint_costs,
)
from markovcredit.solvers.absorption import total_reward
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.quadrature import integrate_panels
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule, count_entries, too_many_states_cure
from markovcredit.statespace.horizons import past_horizon
from markovcredit.statespace.initial import start_vector
from markovcredit.statespace.observables import alive_share

# Where rates never settle, survival is integrated over stretches: the first of so many years,
_FIRST_STRETCH = 32.0
# and each later one so many times as long as all before it.
_GROWTH = 7
# It stops once what is left could add only this share to the mean.
_NEGLIGIBLE = 1e-12
# After so many years, a survival that falls by less than this share in a stretch will never fall.
_SETTLED_YEARS = 1e3
_NO_FALL = 1e-10
# After so many it gives up.
_LAST_YEARS = 1e7

# Measured: the sparse solve keeps several copies of the generator, and some thirty vectors.
_BYTES_AN_ENTRY = 48
_BYTES_A_STATE = 260


@planned
def expected_default_time(
    model: Model | Chain | Steps, name: Hashable, *, start: float = 0.0, method: Method = "auto"
) -> Node[float]:
    r"""The mean of the time at which `name` defaults.

    Parameters
    ----------
    model : Model or Chain
        The names and their dependence, or one rating chain.
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver up to the last break in the rates. A linear solve does the rest.

    Returns
    -------
    float
        In years on the model's clock, so at least `start`. Infinite if it may never default.

    Notes
    -----
    With S the `survival` probability and s the start,

    .. math:: E[\tau] = s + \int_s^\infty S(u) du.

    Examples
    --------
    >>> expected_default_time(Chain({("A", "B"): 0.1, ("B", "D"): 0.2}), "A")
    15.0
    """
    compiled, own = find_obligor(model, name)
    return plan(compiled, _MeanDefaultTime([own], TimeGrid.read(start, start), method, name))


@dataclass(frozen=True, eq=False)
class _MeanDefaultTime(Question):
    label: Hashable
    """What the user calls the name."""

    def warning(self, compiled: CompiledModel) -> str:
        return past_horizon(compiled, self.names, np.inf)

    def solve(self, compiled: CompiledModel) -> Node[float]:
        schedule = JointSchedule(compiled)
        last_break = max([self.times.start, *compiled.breaks])
        costs = partial(self._costs, schedule, last_break)
        return solve(lambda _: self._mean(schedule, last_break), self.times, costs, compiled.size)

    def _costs(self, schedule: JointSchedule, last_break: float) -> Iterator[Cost]:
        compiled = schedule.compiled
        yield from joint_costs(schedule, TimeGrid.read(last_break, self.times.start), self.method)
        if schedule.is_time_varying_at(last_break):
            first = TimeGrid.read(last_break + _FIRST_STRETCH, last_break)
            yield from forward_costs(schedule, first, self.method)
        else:
            yield Cost(
                f"the generator of {count_text(compiled.size)} states",
                too_many_states_cure(),
                memory=_BYTES_AN_ENTRY * count_entries(compiled) + _BYTES_A_STATE * compiled.size,
                states=compiled.size,
                method="a linear solve",
            )

    def _mean(self, schedule: JointSchedule, last_break: float) -> float:
        (name,) = self.names
        alive = alive_share(schedule.compiled, name)
        walk = _SurvivalIntegral(schedule, alive, self.times.start, self.method)
        if last_break > walk.now:
            walk.advance(last_break)
        if not schedule.is_time_varying_at(walk.now):
            return walk.total + total_reward(schedule.at(walk.now).edges, walk.vector, alive)

        while walk.survival * max(walk.now, 1.0) > _NEGLIGIBLE * walk.total:
            before = walk.survival
            if walk.now > _LAST_YEARS:
                raise MethodError(
                    f"{self.label!r} is still alive after {walk.now:.0e} years with probability "
                    f"{before:.3g}, so its mean default time may be infinite",
                    cure="end its rates with a constant in Steps",
                )
            end = walk.now + max(_FIRST_STRETCH, _GROWTH * walk.now)
            require_affordable(forward_costs(schedule, TimeGrid.read(end, walk.now), self.method))
            walk.advance(end)
            if walk.now > _SETTLED_YEARS and walk.survival >= before * (1 - _NO_FALL):
                return math.inf
        return walk.total


class _SurvivalIntegral:
    """The start plus the integral of survival up to `now`, and the distribution `vector` then."""

    def __init__(self, schedule: JointSchedule, alive: Array, start: float, method: str) -> None:
        self._schedule = schedule
        self._alive = alive
        self._method = method
        self.now = start
        self.total = start
        self.vector = start_vector(schedule.compiled)

    @property
    def survival(self) -> float:
        return float(self.vector @ self._alive)

    def advance(self, end: float) -> None:
        at_end = []

        def survivals(times: Array) -> Array:
            grid = TimeGrid(np.append(times, end), self.now)
            found = evolve(
                self._schedule, self.vector, grid, self._method, lambda values: values @ self._alive
            )
            at_end.append(found.final)
            return found.values[:-1]

        self.total += integrate_panels(survivals, self._schedule, [self.now, end]).item()
        self.vector = at_end[0]
        self.now = end
