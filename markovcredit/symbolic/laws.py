"""Formulas for default times and the number of defaults."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache, partial
from typing import Any

import sympy

from markovcredit.laws.joint import require_density
from markovcredit.laws.single import subject
from markovcredit.model.chain import Chain
from markovcredit.model.form import Form
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name, as_names
from markovcredit.model.reduction import independent_parts, restrict
from markovcredit.symbolic import timeline
from markovcredit.symbolic.effort import Effort
from markovcredit.symbolic.exponentials import ExponentialSum
from markovcredit.symbolic.system import Weights
from markovcredit.symbolic.timeline import Plan, as_time, by_cases
from markovcredit.symbolic.walks import Law, State, Walk, constants, explore, starting_weights


def alive_share(form: Form, name: Name, state: State) -> Any:
    """The chance that a given name of a component is alive in `state`."""
    component = form.by_name[name]
    return 1 - sympy.Rational(
        int(component.defaults[state[form.names.index(name)]]), component.names
    )


def _surviving(walk: Walk, name: Name, date: float, state: State) -> Mapping[Any, Any]:
    return {state: alive_share(walk.form, name, state)}


def defaulting(walk: Walk, name: Name, date: float, state: State) -> Mapping[Any, Any]:
    """The states that the default of a given name leads to from `state`, and its rate to each."""
    row = explore(walk.exact(date), [state], walk.effort, depth=0)[state]
    before = alive_share(walk.form, name, state)
    return {j: rate * (before - alive_share(walk.form, name, j)) for j, rate in row.items()}


Event = Callable[[Walk, Name, float, State], Mapping[Any, Any]]


def _joint_part(
    form: Form, times: dict[Name, Any], start: Any, event: Event, effort: Effort
) -> Any:
    walk, names = Walk(form, effort), list(times)

    @cache
    def alive(waiting: frozenset[Name]) -> Callable[[State], bool]:
        return lambda state: all(alive_share(form, name, state) for name in waiting)

    @cache
    def weights(name: Name, date: float, last: bool) -> Callable[[State], Mapping[Any, Any]]:
        moved = partial(event, walk, name, date)
        return (lambda state: {None: sympy.Add(*moved(state).values())}) if last else moved

    def formula(plan: Plan) -> Any:
        law, waiting = constants(starting_weights(form)), frozenset(names)
        for number, stretches in plan:
            read = weights(names[number], stretches[-1][0], len(waiting) == 1)
            (law,) = walk.carry([law], stretches, alive(waiting), read)
            waiting -= {names[number]}
        return law.get(None, ExponentialSum()).expression(effort)

    return by_cases(list(times.values()), start, form.breaks, effort, formula)


def _joint(form: Form, times: dict[Name, Any], start: Any, event: Event) -> Any:
    effort, factors = Effort(), []
    for part in independent_parts(restrict(form, times)):
        if own := {name: time for name, time in times.items() if name in part.by_name}:
            factors.append(_joint_part(part, own, start, event, effort))
    return sympy.Mul(*factors)


def _times_by_name(form: Form, times: Any) -> dict[Name, Any]:
    if not isinstance(times, Mapping):
        names = form.require_obligors() if times is None else times
        times = dict.fromkeys(as_names(names, "the names"), timeline.t)
    return {
        form.obligor(name).name: as_time(times[name]) for name in as_names(list(times), "times")
    }


def survival(model: Model | Chain, name: Hashable, t: Any = timeline.t, *, start: Any = 0) -> Any:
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
    form, own = subject(model, name)
    return _joint(form, {own: as_time(t)}, start, _surviving)


def default_probability(
    model: Model | Chain, name: Hashable, t: Any = timeline.t, *, start: Any = 0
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
    form = form_of(model)
    return _joint(form, _times_by_name(form, times), start, _surviving)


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
    form = form_of(model)
    chosen = _times_by_name(form, times)
    require_density(form, list(chosen.items()))
    return _joint(form, chosen, start, defaulting)


def default_count(model: Model, t: Any = timeline.t, *, start: Any = 0) -> Any:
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
    form, effort = form_of(model), Effort()
    form = restrict(form, form.require_obligors())
    walks = [(Walk(part, effort), partial(_counted, part)) for part in independent_parts(form)]

    def formula(plan: Plan) -> Any:
        laws = [
            walk.carry([constants(starting_weights(walk.form))], plan[0][1], weights=count)[0]
            for walk, count in walks
        ]
        total = laws[0]
        for law in laws[1:]:
            total = walks[0][0].combine(total, partial(_shifted, law))
        counts = range(1 + sum(component.names for component in form.components))
        return sympy.Matrix([total.get(k, ExponentialSum()).expression(effort) for k in counts])

    return by_cases([as_time(t)], start, form.breaks, effort, formula)


def _counted(form: Form, state: State) -> dict[Hashable, int]:
    return {sum(int(c.defaults[i]) for c, i in zip(form.components, state)): 1}


def _shifted(law: Law, count: int) -> Law:
    return {count + more: formula for more, formula in law.items()}


def expectations(form: Form, weights: Weights, count: int, t: Any, start: Any) -> Any:
    """A column of formulas: the mean at `t` of what `weights` gives outputs 0 to `count` - 1."""
    effort = Effort()
    walk = Walk(form, effort)

    def formula(plan: Plan) -> Any:
        (law,) = walk.carry([constants(starting_weights(form))], plan[0][1], weights=weights)
        return sympy.Matrix([law.get(k, ExponentialSum()).expression(effort) for k in range(count)])

    return by_cases([as_time(t)], start, form.breaks, effort, formula)
