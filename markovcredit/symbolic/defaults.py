"""Formulas for default times and the number of defaults."""

from collections.abc import Callable, Hashable, Mapping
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
from markovcredit.symbolic.exponentials import ExponentialSum
from markovcredit.symbolic.laplace import Weights
from markovcredit.symbolic.piecewise import Ordering, as_time, by_cases
from markovcredit.symbolic.propagation import (
    Law,
    State,
    SymbolicPropagator,
    constants,
    explore,
    starting_weights,
)


def alive_share(compiled: CompiledModel, name: Name, state: State) -> Any:
    """The chance that a given name of a component is alive in `state`."""
    component = compiled.by_name[name]
    return 1 - sympy.Rational(
        int(component.defaults[state[compiled.names.index(name)]]), component.n_obligors
    )


def _surviving(
    walk: SymbolicPropagator, name: Name, date: float, state: State
) -> Mapping[Any, Any]:
    return {state: alive_share(walk.compiled, name, state)}


def defaulting(
    walk: SymbolicPropagator, name: Name, date: float, state: State
) -> Mapping[Any, Any]:
    """The states that the default of a given name leads to from `state`, and its rate to each."""
    row = explore(walk.exact(date), [state], walk.deadline, depth=0)[state]
    before = alive_share(walk.compiled, name, state)
    return {j: rate * (before - alive_share(walk.compiled, name, j)) for j, rate in row.items()}


Event = Callable[[SymbolicPropagator, Name, float, State], Mapping[Any, Any]]


def _joint_part(
    compiled: CompiledModel, times: dict[Name, Any], start: Any, event: Event, deadline: Deadline
) -> Any:
    walk, names = SymbolicPropagator(compiled, deadline), list(times)

    @cache
    def alive(waiting: frozenset[Name]) -> Callable[[State], bool]:
        return lambda state: all(alive_share(compiled, name, state) for name in waiting)

    @cache
    def weights(name: Name, date: float, last: bool) -> Callable[[State], Mapping[Any, Any]]:
        moved = partial(event, walk, name, date)
        return (lambda state: {None: sympy.Add(*moved(state).values())}) if last else moved

    def formula(plan: Ordering) -> Any:
        law, waiting = constants(starting_weights(compiled)), frozenset(names)
        for number, stretches in plan:
            read = weights(names[number], stretches[-1][0], len(waiting) == 1)
            (law,) = walk.carry([law], stretches, alive(waiting), read)
            waiting -= {names[number]}
        return law.get(None, ExponentialSum()).expression(deadline)

    return by_cases(list(times.values()), start, compiled.breaks, deadline, formula)


def _joint(compiled: CompiledModel, times: dict[Name, Any], start: Any, event: Event) -> Any:
    deadline, factors = Deadline(), []
    for part in independent_groups(submodel(compiled, times)):
        if own := {name: time for name, time in times.items() if name in part.by_name}:
            factors.append(_joint_part(part, own, start, event, deadline))
    return sympy.Mul(*factors)


def _times_by_name(compiled: CompiledModel, times: Any) -> dict[Name, Any]:
    if not isinstance(times, Mapping):
        names = compiled.require_obligors() if times is None else times
        times = dict.fromkeys(as_names(names, "the names"), piecewise.t)
    return {
        compiled.obligor(name).name: as_time(times[name]) for name in as_names(list(times), "times")
    }


def survival(model: Model | Chain, name: Hashable, t: Any = piecewise.t, *, start: Any = 0) -> Any:
    """The formula for the probability that `name` is alive at `t`.

    Parameters
    ----------
    model : Model or Chain
    name : str
        A firm; a pool, for any one of its names; or, for a chain, the starting rating.
    t : sympy expression or float, default `symbolic.t`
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
    model: Model | Chain, name: Hashable, t: Any = piecewise.t, *, start: Any = 0
) -> Any:
    """The formula for the probability that `name` has defaulted by `t`.

    Parameters
    ----------
    model, name, t, start
        As for `survival`.

    Returns
    -------
    sympy expression
    """
    alive = survival(model, name, t, start=start)
    if isinstance(alive, sympy.Piecewise):
        return sympy.Piecewise(*((1 - value, when) for value, when in alive.args), evaluate=False)
    return 1 - alive


def joint_survival(model: Model, times: Any = None, *, start: Any = 0) -> Any:
    """The formula for the probability that each name is alive at its own time.

    Parameters
    ----------
    model : Model
    times : dict or list, optional
        ``{name: time}``; or names, all at `symbolic.t`. Left out, every firm and pool.
    start : sympy expression or float, default 0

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


def joint_density(model: Model, times: Any = None, *, start: Any = 0) -> Any:
    """The formula for the density of the names' default times.

    Parameters
    ----------
    model, times, start
        As for `joint_survival`. Equal times give the limit in the order named.

    Returns
    -------
    sympy expression
    """
    compiled = as_compiled(model)
    chosen = _times_by_name(compiled, times)
    require_density(compiled, list(chosen.items()))
    return _joint(compiled, chosen, start, defaulting)


def default_count(model: Model, t: Any = piecewise.t, *, start: Any = 0) -> Any:
    """The formulas for the law of the number of defaults by `t`.

    Parameters
    ----------
    model, t, start
        As for `survival`.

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
    compiled, deadline = as_compiled(model), Deadline()
    compiled = submodel(compiled, compiled.require_obligors())
    walks = [
        (SymbolicPropagator(part, deadline), partial(_counted, part))
        for part in independent_groups(compiled)
    ]

    def formula(plan: Ordering) -> Any:
        laws = [
            walk.carry([constants(starting_weights(walk.compiled))], plan[0][1], weights=count)[0]
            for walk, count in walks
        ]
        total = laws[0]
        for law in laws[1:]:
            total = walks[0][0].combine(total, partial(_shifted, law))
        counts = range(1 + sum(component.n_obligors for component in compiled.components))
        return sympy.Matrix([total.get(k, ExponentialSum()).expression(deadline) for k in counts])

    return by_cases([as_time(t)], start, compiled.breaks, deadline, formula)


def _counted(compiled: CompiledModel, state: State) -> dict[Hashable, int]:
    return {sum(int(c.defaults[i]) for c, i in zip(compiled.components, state)): 1}


def _shifted(law: Law, count: int) -> Law:
    return {count + more: formula for more, formula in law.items()}


def expectations(compiled: CompiledModel, weights: Weights, count: int, t: Any, start: Any) -> Any:
    """A column of formulas: the mean at `t` of what `weights` gives outputs 0 to `count` - 1."""
    deadline = Deadline()
    walk = SymbolicPropagator(compiled, deadline)

    def formula(plan: Ordering) -> Any:
        (law,) = walk.carry([constants(starting_weights(compiled))], plan[0][1], weights=weights)
        return sympy.Matrix(
            [law.get(k, ExponentialSum()).expression(deadline) for k in range(count)]
        )

    return by_cases([as_time(t)], start, compiled.breaks, deadline, formula)
