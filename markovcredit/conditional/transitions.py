"""One firm's generator and transition probabilities, given the others' states.

Given the others' states y, a firm has the generator L(y). Its transition probabilities from those
states also allow for the transitions that the others go on to make.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations, sections 2.2
and 2.3.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd
lazy import sympy

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import (
    Array,
    FloatSeries,
    Method,
    Name,
    Scalar,
    SolverOptions,
    Times,
)
from markovcredit.conditional.expectation import expectation
from markovcredit.conditional.filtering import point_mass
from markovcredit.errors import InputError, listed
from markovcredit.model.chain import Chain, label_index
from markovcredit.model.joint_chain import joint_rates, state_index
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, planned, solve
from markovcredit.reduction.pruning import prune
from markovcredit.reduction.questions import Question
from markovcredit.solvers.backward import backward_costs, solve_backward
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.fixed_states import fix_states
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.initial import with_start
from markovcredit.statespace.observables import status_weights
from markovcredit.statespace.state_functions import needs_formulas
from markovcredit.statespace.transitions import all_states
lazy from markovcredit import symbolic


def _given_positions(
    compiled: CompiledModel, name: Name, given: object, needed: Iterable[Name]
) -> dict[Name, int]:
    """The positions of the states in `given`, which must cover the others that are `needed`."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{given!r} does not say which name is in which state",
            cure="give the others' states as {name: state}",
        )

    positions = {}
    for other, state in given.items():
        component = compiled.component(other)
        positions[component.name] = component.position(state)
    missing = [other for other in needed if other != name and other not in positions]
    if missing:
        raise InputError(
            f"{name!r} depends on {listed(missing)}", cure="add the state of each to given"
        )
    return positions


def chain_given(compiled: CompiledModel, name: Name, positions: Mapping[Name, int]) -> Chain:
    """The chain that a component follows while its sources stay where they are."""
    # A name with no position is no source, so any position will do.
    others = {other: positions.get(other, 0) for other in compiled.names if other != name}
    alone = replace(fix_states(compiled, others), start=(point_mass(compiled, name, 0),))

    states = compiled.by_name[name].states
    by_position = joint_rates(alone, all_states(alone))
    by_label = {(states[i], states[j]): rate for (i, j), rate in by_position.items()}
    return Chain(by_label, states, default=False)


def generator(model: Model, name: Name, given: Mapping[Name, Any], t: Scalar = 0.0) -> pd.DataFrame:
    """The generator of `name` while the others are in given states.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    name : str
        The firm or pool in question.
    given : dict
        ``{name: state}``, for at least those on which its rates depend.
    t : float or sympy expression, default 0
        The time in years, for rates that change.

    Returns
    -------
    DataFrame or sympy Matrix
        Rates per year, a row for each state left. A shock that names it adds to its default rates.

    Notes
    -----
    Each firm is a Markov chain conditionally on the others: Propositions 2.5 and 2.7 of [1]_.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> generator(model, "A", {"B": "D"})
          N     D
    N -0.07  0.07
    D  0.00  0.00
    """
    compiled = as_compiled(model)
    sources = compiled.sources(compiled.component(name).name)
    chain = chain_given(compiled, name, _given_positions(compiled, name, given, sources))
    if needs_formulas(compiled, t):
        return symbolic.generator(chain, t)
    return chain.at(t).generator.astype(float)


@planned
def transition_matrix(
    model: Model,
    name: Name,
    given: Mapping[Any, Any],
    t: float | Times,
    *,
    start: Scalar = 0.0,
    method: Method = "auto",
) -> Node[pd.DataFrame]:
    r"""The distribution of `name` at `t`, given its own and the others' states at `start`.

    The others go on making transitions meanwhile.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    name : str
        The firm or pool in question.
    given : dict
        ``{name: state}``, for at least all that can influence it.
    t : float, sequence of float, or sympy expression
        The horizon, in years on the same clock as `start`.
    start : float or sympy expression, default 0
        When the states are as `given`, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    DataFrame or sympy Matrix
        A row for each of its own states at `start`. Several times are stacked.

    Notes
    -----
    With X the name's state and Y the others', as in sections 2.2.1 and 2.2.2 of [1]_,

    .. math:: P_{ij}(s, t) = P(X_t = j \mid X_s = i, Y_s = y).

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> transition_matrix(model, "A", {"B": "N"}, 5).round(5)
             N        D
    N  0.88997  0.11003
    D  0.00000  1.00000
    """
    whole = as_compiled(model)
    component = whole.component(name)
    compiled = submodel(whole, [name])
    exact = needs_formulas(whole, t, start)
    others = _given_positions(whole, name, given, compiled.names)

    def row(own_position: int) -> Node[Array]:
        positions = {**others, name: own_position}
        points = [point_mass(compiled, each, positions[each]) for each in compiled.names]
        started = with_start(compiled, points)
        return expectation(started, [name], None, t, start, method, exact=exact)

    def label(rows: Iterator[Array]) -> pd.DataFrame:
        matrices = np.stack(list(rows), axis=1)
        if exact:
            return sympy.Matrix(matrices[0].tolist())
        times = TimeGrid.read(t, start)
        return times.matrices(probability(matrices), label_index(component.states))

    return Node([row(position) for position in range(component.size)], label)


@overload
def default_probability(
    model: Model, name: Name, t: float, **options: Unpack[SolverOptions]
) -> FloatSeries: ...
@overload
def default_probability(
    model: Model, name: Name, t: Times, **options: Unpack[SolverOptions]
) -> pd.DataFrame: ...
@planned
def default_probability(
    model: Model, name: Name, t: float | Times, *, start: float = 0.0, method: Method = "auto"
) -> Node[FloatSeries | pd.DataFrame]:
    """The probability that `name` defaults by `t`, given each state at `start`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    name : str
        The firm or pool in question.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    start : float, default 0
        The time of the states on which it is conditioned, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    Series or DataFrame
        By the joint state of `name` and of all that can influence it. For several times, a row
        for each.

    Notes
    -----
    The vector u(s) of these PDs solves the Kolmogorov backward equation, from the indicator of
    default at `t`:

    .. math:: u'(s) = -Q(s) u(s).

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> default_probability(model, "A", 5).round(4).tolist()
    [0.11, 1.0, 0.2953, 1.0]
    """
    compiled = as_compiled(model)
    question = _DefaultByState([compiled.obligor(name).name], TimeGrid.read(t, start), method)

    # Every starting state is asked about, so no reduction but pruning holds.
    pruned = prune(compiled, question, lambda part, _: question.solve(part))
    return (pruned or question.solve(compiled)).with_warning(question.warning(compiled))


class _DefaultByState(Question):
    """One name's PD from every joint state, by the backward equation."""

    def solve(self, compiled: CompiledModel) -> Node[FloatSeries | pd.DataFrame]:
        schedule = JointSchedule(compiled)
        (name,) = self.names

        def solver(times: TimeGrid) -> FloatSeries | pd.DataFrame:
            defaulted = compiled.along(name, status_weights(compiled.by_name[name])[:, 1])
            payoff = np.broadcast_to(defaulted, compiled.shape).flatten()
            values = solve_backward(schedule, payoff, times, self.method)
            return times.distributions(probability(values), state_index(compiled))

        def costs() -> Iterator[Cost]:
            yield joint_memory(compiled)
            yield from backward_costs(schedule, self.times, self.method)

        return solve(solver, self.times, costs, compiled.size)
