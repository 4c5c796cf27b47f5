"""The joint distribution of default times.

Default absorbs, so for t_1 <= t_2 <= ..., P(tau_1 > t_1, tau_2 > t_2, ...) is
p(0) P(0, t_1) A_1 P(t_1, t_2) A_2 ... 1, where A_i keeps the states in which name i is alive. For
the density, A_i holds the rates at which name i defaults. No factor has a negative entry.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from markovcredit._lib.time_grid import TimeGrid, times_by_name
from markovcredit._lib.typing import Array, FloatSeries, Method, Name
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, planned, solve
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import (
    Planner,
    Product,
    Sum,
    SumDistribution,
    joint_costs,
)
from markovcredit.solvers.forward import evolve
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.initial import first_vector
from markovcredit.statespace.observables import alive_share, default_edges, flow_bytes


@dataclass(frozen=True, eq=False)
class _DefaultTimes(Product):
    """That each name is alive at its time; or, for a `density`, defaults just then."""

    density: bool

    def restatements(self, compiled: CompiledModel, plan: Planner) -> Iterator[Node[float]]:
        """That firms are all alive at one time is that their count of defaults is zero."""
        dates = set(self.names.values())
        has_pools = compiled.count_obligors(self.names) > len(self.names)
        if self.density or len(dates) > 1 or has_pools:
            return

        def no_default(found: SumDistribution) -> float:
            return float(found.values[0, found.outcomes == 0].sum())

        amounts = {name: compiled.by_name[name].defaults for name in self.names}
        count = Sum(amounts, TimeGrid.read(dates, self.times.start), self.method, cap=1)
        yield plan(compiled, count).then(no_default)

    def solve(self, compiled: CompiledModel) -> Node[float]:
        schedule = JointSchedule(compiled)
        dates = [self.times.start, *self.names.values()]
        flows = flow_bytes(compiled, self.names) if self.density else 0

        def solver(_: TimeGrid) -> float:
            vector = first_vector(compiled)
            for name, (now, t) in zip(self.names, pairwise(dates)):
                reached = evolve(schedule, vector, TimeGrid.read(t, now), self.method).final
                if self.density:
                    vector = _flow_into_default(schedule.at(t).compiled, name, reached)
                else:
                    vector = reached * alive_share(compiled, name)
            return float(np.sum(vector))

        whole = TimeGrid.read(dates[1:], dates[0])
        costs = partial(joint_costs, schedule, whole, self.method, flows)
        return solve(solver, whole, costs, compiled.size)


def _flow_into_default(compiled: CompiledModel, name: Name, vector: Array) -> Array:
    """By joint state: the rate at which probability enters it through a default of `name`."""
    flow = np.zeros(len(vector))
    for origin, destination, rate in default_edges(compiled, name):
        flow += np.bincount(destination, vector[origin] * rate, len(vector))
    return flow


def _plan_times(
    model: Model,
    times: Mapping[Any, float] | FloatSeries,
    start: float,
    method: str,
    *,
    density: bool,
) -> Node[float]:
    compiled = as_compiled(model)
    events, begin = times_by_name(times, start)
    if density:
        require_density(compiled, events)
    by_name = {compiled.obligor(name).name: t for name, t in events}
    return plan(compiled, _DefaultTimes(by_name, TimeGrid.read(begin, begin), method, density))


@planned
def joint_survival(
    model: Model,
    times: Mapping[Any, float] | FloatSeries,
    *,
    start: float = 0.0,
    method: Method = "auto",
) -> Node[float]:
    r"""The probability that each name is alive at its own time.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    times : dict
        ``{name: time}``, in years. A pool stands for any one of its names.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    float
        The joint survival probability.

    Notes
    -----
    For times in increasing order, with :math:`A_i` the diagonal matrix that keeps the states in
    which name i is alive, and s the start,

    .. math:: P(\tau_1 > t_1, \tau_2 > t_2) = p(s) P(s, t_1) A_1 P(t_1, t_2) A_2 1,

    and likewise for more names.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(joint_survival(model, {"A": 5, "B": 5}), 6)
    0.778801
    """
    return _plan_times(model, times, start, method, density=False).then(partial(min, 1.0))


@planned
def joint_density(
    model: Model,
    times: Mapping[Any, float] | FloatSeries,
    *,
    start: float = 0.0,
    method: Method = "auto",
) -> Node[float]:
    """The density of the names' default times, at the times given.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    times : dict
        ``{name: time}``, in years. Equal times give the limit in which the names default in the
        order given.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    float
        The joint density, per year for each name.

    Raises
    ------
    InputError
        If two names that share a shock are given the same time: they have no density there.

    Notes
    -----
    For times in increasing order, with :math:`R_i` the matrix of the rates at which name i
    defaults, and s the start,

    .. math:: f(t_1, t_2) = p(s) P(s, t_1) R_1 P(t_1, t_2) R_2 1,

    and likewise for more names.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(joint_density(model, {"A": 1, "B": 2}), 8)
    0.00187472
    """
    return _plan_times(model, times, start, method, density=True)


def require_density(compiled: CompiledModel, events: list[tuple[Name, Any]]) -> None:
    """Raise for equal default times for names that one shock can take together."""
    for (first, t), (second, u) in combinations(events, 2):
        if t == u and any({first, second} <= set(shock.members) for shock in compiled.shocks):
            raise InputError(
                f"{first!r} and {second!r} share a shock, so they default at the same instant with "
                "positive probability and have no density there",
                cure="use joint_survival",
            )
