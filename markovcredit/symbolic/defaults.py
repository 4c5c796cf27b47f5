"""Formulas for default times and the number of defaults."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import sympy

from markovcredit._lib.typing import Name
from markovcredit.analysis.joint_defaults import require_density
from markovcredit.analysis.single_name import single_name_submodel
from markovcredit.model.chain import Chain
from markovcredit.model.entities import as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import independent_groups, submodel
from markovcredit.symbolic import piecewise
from markovcredit.symbolic.deadline import Deadline
from markovcredit.symbolic.laplace import Weights
from markovcredit.symbolic.piecewise import Ordering, Time, as_time, by_cases
from markovcredit.symbolic.propagation import (
    Formulas,
    Keep,
    Row,
    State,
    SymbolicPropagator,
    explore,
)

_Times = Mapping[Any, Time] | Iterable[Name] | Name | None

type _Outcome = Callable[[SymbolicPropagator, Name, float, State], Row]
"""What is asked of a name at its time: the states that follow from one, and their weights."""


def alive_share(compiled: CompiledModel, name: Name, state: State) -> sympy.Expr:
    """The probability that a given name of a component is alive in `state`."""
    component = compiled.by_name[name]
    position = state[compiled.names.index(name)]
    return 1 - sympy.Rational(int(component.defaults[position]), component.n_obligors)


def _surviving(solver: SymbolicPropagator, name: Name, date: float, state: State) -> Row:
    return {state: alive_share(solver.compiled, name, state)}


def _defaulting(solver: SymbolicPropagator, name: Name, date: float, state: State) -> Row:
    """The states that the default of a given name leads to from `state`, and its rate to each."""
    row = explore(solver.exact(date), [state], solver.deadline, depth=0)[state]
    alive = partial(alive_share, solver.compiled, name)
    return {entered: rate * (alive(state) - alive(entered)) for entered, rate in row.items()}


def _joint(
    compiled: CompiledModel, times: dict[Name, sympy.Expr], start: Time, outcome: _Outcome
) -> sympy.Expr:
    """The probability or density of the outcome for each name at its time, group by group."""
    deadline = Deadline()
    factors = []
    for group in independent_groups(submodel(compiled, times)):
        own_times = {name: time for name, time in times.items() if name in group.by_name}
        if own_times:
            solver = SymbolicPropagator(group, deadline)
            factors.append(_joint_in_group(solver, own_times, start, outcome))
    return sympy.Mul(*factors)


def _joint_in_group(
    solver: SymbolicPropagator, times: dict[Name, sympy.Expr], start: Time, outcome: _Outcome
) -> sympy.Expr:
    compiled = solver.compiled
    names = list(times)

    # The solver knows a system by these two functions, so equal arguments must give the same one.
    @cache
    def all_alive(waiting: frozenset[Name]) -> Keep:
        return lambda state: all(alive_share(compiled, name, state) for name in waiting)

    @cache
    def weights(name: Name, date: float, is_last: bool) -> Weights:
        by_state: Callable[[State], Mapping[Any, sympy.Expr]] = partial(outcome, solver, name, date)
        if is_last:
            return lambda state: {0: sympy.Add(*by_state(state).values())}
        return by_state

    def formula(ordering: Ordering) -> sympy.Expr:
        vector = solver.initial()
        waiting = frozenset(names)
        for arrival in ordering:
            name = names[arrival.number]
            read = weights(name, arrival.date, len(waiting) == 1)
            (vector,) = solver.carry([vector], arrival.stretches, all_alive(waiting), read)
            waiting -= {name}
        return solver.column(vector, 1)[0]

    return by_cases(list(times.values()), start, compiled.breaks, solver.deadline, formula)


def _times_by_name(compiled: CompiledModel, times: _Times) -> dict[Name, sympy.Expr]:
    if not isinstance(times, Mapping):
        names = compiled.require_obligors() if times is None else times
        times = dict.fromkeys(as_names(names, "the names"), piecewise.t)
    given = as_names(list(times), "times")
    return {compiled.obligor(name).name: as_time(times[name]) for name in given}


def survival(
    model: Model | Chain, name: Hashable, t: Time = piecewise.t, *, start: Time = 0
) -> sympy.Expr:
    """The formula for the probability that `name` is alive at `t`.

    Parameters
    ----------
    model : Model or Chain
        The names and their dependence, or one rating chain.
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : sympy expression or float, default `symbolic.t`
        The horizon, in years on the same clock as `start`.
    start : sympy expression or float, default 0
        When the model is in its starting state. With stepwise rates it must be a number.

    Returns
    -------
    sympy expression
        Collected by exponential; a `Piecewise` for stepwise rates.

    Raises
    ------
    MethodError, TooLargeError
        Within seconds, where no closed form is practical.

    Examples
    --------
    >>> survival(Chain({("A", "B"): 0.1, ("B", "D"): 0.2}), "A")
    -exp(-t/5) + 2*exp(-t/10)
    """
    compiled, own = single_name_submodel(model, name)
    return _joint(compiled, {own: as_time(t)}, start, _surviving)


def default_probability(
    model: Model | Chain, name: Hashable, t: Time = piecewise.t, *, start: Time = 0
) -> sympy.Expr:
    """The formula for the probability that `name` has defaulted by `t`.

    Parameters
    ----------
    model : Model or Chain
        The names and their dependence, or one rating chain.
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : sympy expression or float, default `symbolic.t`
        The horizon, in years on the same clock as `start`.
    start : sympy expression or float, default 0
        When the model is in its starting state. With stepwise rates it must be a number.

    Returns
    -------
    sympy expression
        The cumulative PD; a `Piecewise` for stepwise rates.
    """
    alive = survival(model, name, t, start=start)
    if isinstance(alive, sympy.Piecewise):
        return sympy.Piecewise(*((1 - value, when) for value, when in alive.args), evaluate=False)
    return 1 - alive


def joint_survival(model: Model, times: _Times = None, *, start: Time = 0) -> sympy.Expr:
    """The formula for the probability that each name is alive at its own time.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    times : dict or list, optional
        ``{name: time}``; or names, all at `symbolic.t`. Left out, every firm and pool.
    start : sympy expression or float, default 0
        When the model is in its starting state. With stepwise rates it must be a number.

    Returns
    -------
    sympy expression
        A `Piecewise` where the order of the times is open.

    Examples
    --------
    >>> joint_survival(Model.from_matrix([[0.02, 0.05], [0.08, 0.03]]))
    exp(-t/20)
    """
    compiled = as_compiled(model)
    return _joint(compiled, _times_by_name(compiled, times), start, _surviving)


def joint_density(model: Model, times: _Times = None, *, start: Time = 0) -> sympy.Expr:
    """The formula for the density of the names' default times.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    times : dict or list, optional
        As for `joint_survival`. Equal times give the limit in the order named.
    start : sympy expression or float, default 0
        When the model is in its starting state. With stepwise rates it must be a number.

    Returns
    -------
    sympy expression
        The joint density, as defined in `markovcredit.joint_density`.
    """
    compiled = as_compiled(model)
    chosen = _times_by_name(compiled, times)
    require_density(compiled, list(chosen.items()))
    return _joint(compiled, chosen, start, _defaulting)


def default_count(model: Model, t: Time = piecewise.t, *, start: Time = 0) -> sympy.Matrix:
    """The formulas for the distribution of the number of defaults by `t`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    t : sympy expression or float, default `symbolic.t`
        The horizon, in years on the same clock as `start`.
    start : sympy expression or float, default 0
        When the model is in its starting state. With stepwise rates it must be a number.

    Returns
    -------
    sympy Matrix
        A column whose entry k is the probability of k defaults.

    Examples
    --------
    >>> import markovcredit as mc
    >>> list(default_count(Model([mc.Pool("pair", 2, 1)])))
    [exp(-2*t), 2*exp(-t) - 2*exp(-2*t), 1 - 2*exp(-t) + exp(-2*t)]
    """
    whole = as_compiled(model)
    compiled = submodel(whole, whole.require_obligors())
    n_obligors = sum(component.n_obligors for component in compiled.components)

    deadline = Deadline()
    solvers = [SymbolicPropagator(group, deadline) for group in independent_groups(compiled)]
    counters = [partial(_n_defaults, solver.compiled) for solver in solvers]

    def formula(ordering: Ordering) -> sympy.Matrix:
        # The counts of independent groups add, so their distributions are convolved.
        counts = [solver.from_start(ordering, count) for solver, count in zip(solvers, counters)]
        total = counts[0]
        for other in counts[1:]:
            total = solvers[0].combine(total, partial(_shifted, other))
        return solvers[0].column(total, n_obligors + 1)

    return by_cases([as_time(t)], start, compiled.breaks, deadline, formula)


def _n_defaults(compiled: CompiledModel, state: State) -> dict[Hashable, int]:
    """The weights that make a state's number of defaults its output."""
    positions = zip(compiled.components, state)
    count = sum(int(component.defaults[position]) for component, position in positions)
    return {count: 1}


def _shifted(vector: Formulas, count: int) -> Formulas:
    return {count + more: formula for more, formula in vector.items()}
