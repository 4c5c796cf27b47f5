"""One firm's generator and transition matrices, given the others.

Given the others' states y, a firm has the generator L(y). Along a path Y of theirs, its transition
matrix solves dP = P L(Y_t) dt: a product of exponentials, one for each stay of Y.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations, sections 2.2
and 2.3.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import matmul
from typing import Any, Unpack, cast, overload

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Array, FloatSeries, Method, Name, SolverOptions, Times
from markovcredit._lib.validation import is_symbolic, require_flags
from markovcredit.analysis.transition import plan_matrices
from markovcredit.conditional.event_orders import (
    EventOrder,
    all_orders,
    by_order,
    event_orders,
    read_events,
)
from markovcredit.conditional.expectation import expectation
from markovcredit.errors import InputError, MethodError, listed
from markovcredit.model.chain import Chain, label_index
from markovcredit.model.joint_chain import joint_rates, state_index
from markovcredit.model.model import Model, as_compiled, compile_chain_or_model
from markovcredit.reduction.plan import Node, known, planned, solve
from markovcredit.reduction.pruning import prune
from markovcredit.reduction.questions import Question
from markovcredit.solvers.backward import backward_costs, solve_backward
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.fixed_states import fix_states
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.initial import with_start
from markovcredit.statespace.observables import status_weights
from markovcredit.statespace.paths import as_date, is_before, one_path
from markovcredit.statespace.state_functions import needs_formulas
from markovcredit.statespace.transitions import all_states

_MAX_CONDITION = 1e10


def _positions(
    compiled: CompiledModel, name: Name, given: Any, needed: Iterable[Name]
) -> dict[Name, int]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"give the others' states as {{name: state}}, not {given!r}")
    positions: dict[Any, int] = {
        other: compiled.component(other).position(state) for other, state in given.items()
    }
    if missing := [other for other in needed if other != name and other not in positions]:
        raise InputError(f"{name!r} depends on {listed(missing)}; add the state of each to given")
    return positions


def _chain_given(compiled: CompiledModel, name: Name, positions: Mapping[Name, int]) -> Chain:
    """The chain that a component follows while its sources stay where they are."""
    alone = fix_states(compiled, {x: positions.get(x, 0) for x in compiled.names if x != name})
    alone, states = replace(alone, start=(_point(alone, name, 0),)), compiled.by_name[name].states
    moves = joint_rates(alone, all_states(alone))
    by_label = {(states[i], states[j]): rate for (i, j), rate in moves.items()}
    return Chain(by_label, states, default=False)


def _point(compiled: CompiledModel, name: Name, position: int) -> Table:
    return Table((name,), np.eye(1, compiled.by_name[name].size, position)[0])


def generator(model: Model, name: Name, given: Mapping[Name, Any], t: Any = 0.0) -> pd.DataFrame:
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
    chain = _chain_given(
        compiled,
        name,
        _positions(compiled, name, given, compiled.sources(compiled.component(name).name)),
    )
    if needs_formulas(compiled, t):
        from markovcredit import symbolic

        return cast(Any, symbolic.generator(chain, t))
    return chain.at(t).generator.astype(float)


@planned
def transition_matrix(
    model: Model,
    name: Name,
    given: Mapping[Any, Any],
    t: float | Times,
    *,
    start: Any = 0.0,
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
    compiled, exact = submodel(whole, [name]), needs_formulas(whole, t, start)
    positions = _positions(whole, name, given, compiled.names)

    def row(own: int) -> Node[Array]:
        points = [_point(compiled, x, own if x == name else positions[x]) for x in compiled.names]
        started = with_start(compiled, points)
        return expectation(started, [name], None, t, start, method, exact=exact)

    def label(rows: Iterator[Array]) -> Any:
        matrices = np.stack(list(rows), axis=1)
        if exact:
            import sympy

            return sympy.Matrix(matrices[0].tolist())
        return TimeGrid.read(t, start).matrices(
            probability(matrices), label_index(component.states)
        )

    return Node(list(map(row, range(component.size))), label)


@planned
def path_matrix(
    model: Model, name: Name, path: Any, t: Any, *, start: Any = 0.0, inverse: bool = False
) -> Node[pd.DataFrame]:
    r"""The solution of dP = P L dt from `start` to `t`, where L follows one path of the others.

    L is the conditional `generator`. Where `name` influences nobody, the mean of this matrix over
    the others' paths is the conditional `transition_matrix`; where it does, that is false.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    name : str
        The firm or pool in question.
    path : dict or DataFrame
        ``{name: default time}`` or ``{name: [(time, state), ...]}``, or the events of one
        simulated path. Those not named stay in their starting states. An event is taken to lie
        between `start` and `t` if symbols leave that open, and one name's pairs to come as listed.
    t : float or sympy expression
        The end of the path, in years on the same clock as `start`.
    start : float or sympy expression, default 0
        When the path begins, in years.
    inverse : bool, default False
        Give the inverse, which solves dQ = -L Q dt.

    Returns
    -------
    DataFrame or sympy Matrix
        A row for each state of `name` at `start`, and a column for each at `t`. An entry is a
        `Piecewise` where it depends on an order of times that the symbols' assumptions leave open.

    Notes
    -----
    If the others stay in the states :math:`y_1, ..., y_n` for times :math:`d_1, ..., d_n`, and
    rates are constant (section 2.3 of [1]_),

    .. math:: P = \exp(L(y_1) d_1) \cdots \exp(L(y_n) d_n).

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> print(np.log(path_matrix(model, "A", {"B": 3}, 5).loc["N", "N"]).round(12))
    -0.2
    """
    require_flags(inverse=inverse)
    compiled, begin, end = as_compiled(model), as_date(start, "the start time"), as_date(t, "t")
    if is_before(end, begin):
        raise InputError(f"the time {end} is before start={begin}")
    component, sources = compiled.component(name), compiled.sources(name)
    events = [event for event in read_events(compiled, path) if event.name in sources]
    orders = all_orders(event_orders(events, begin, end, assume_inside=True), events)

    def pieces_of(order: EventOrder) -> list[tuple[Chain, Any, Any]]:
        stays = one_path(compiled, order.events, begin, end, sources).stays(begin, end)
        chains = (
            _chain_given(compiled, name, dict(zip(sources, x))) for x in stays.states.tolist()
        )
        return list(zip(chains, stays.begin.tolist(), stays.end.tolist()))

    pieces = pieces_of(orders[0])
    if needs_formulas(compiled, *(since for _, since, _ in pieces), end):
        return known(_formula_by_order(orders, pieces_of, inverse))

    def multiply(answers: Iterator[Array]) -> pd.DataFrame:
        matrices, labels = [x[0] for x in answers], label_index(component.states)
        product = reduce(matmul, map(_inverted, matrices[::-1]) if inverse else matrices)
        return pd.DataFrame(product, labels, labels)

    steps = ((compile_chain_or_model(x), TimeGrid.read(until, since)) for x, since, until in pieces)
    return Node([plan_matrices(*step, "auto") for step in steps], multiply)


def _inverted(matrix: Array) -> Array:
    triangular = not np.tril(matrix, -1).any() and matrix.diagonal().min() > 1e-100
    if not triangular and np.linalg.cond(matrix) > _MAX_CONDITION:
        raise MethodError("the matrix is too near singular to invert; use a shorter time")
    return np.linalg.inv(matrix)


def _formula_by_order(
    orders: list[EventOrder],
    pieces_of: Callable[[EventOrder], list[tuple[Chain, Any, Any]]],
    inverse: bool,
) -> Any:
    import sympy

    from markovcredit.symbolic.deadline import Deadline

    deadline = Deadline()
    matrices = []
    for order in orders:
        deadline.check()
        matrices.append(_formula_along(pieces_of(order), inverse))

    def entry(i: int, j: int) -> Any:
        return by_order([(matrix[i, j], order) for matrix, order in zip(matrices, orders)])

    return sympy.Matrix(*matrices[0].shape, entry)


def _formula_along(pieces: list[tuple[Chain, Any, Any]], inverse: bool) -> Any:
    import sympy

    from markovcredit import symbolic

    product = sympy.eye(len(pieces[0][0].states))
    for chain, since, until in pieces:
        breaks = sorted(set().union(*map(rates.breaks_of, chain.rates.values())))
        if breaks and any(map(is_symbolic, (since, until))):
            raise InputError("with stepwise rates, the times of a path must be numbers")
        cuts = [since, *(date for date in breaks if since < date < until), until]
        for date, after in pairwise(cuts):
            length = rates.exact(after) - rates.exact(date)
            step = symbolic.transition_matrix(chain.at(date) if breaks else chain)
            step = step.subs(symbolic.t, -length if inverse else length)
            product = step * product if inverse else product * step
    return product.applyfunc(lambda entry: sympy.powsimp(sympy.expand_mul(entry), combine="exp"))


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
    question = _Backward([compiled.obligor(name).name], TimeGrid.read(t, start), method)
    # Every starting state is asked about, so no reduction but pruning holds.
    pruned = prune(compiled, question, lambda part, _: question.solve(part))
    return (pruned or question.solve(compiled)).with_warning(question.warning(compiled))


class _Backward(Question):
    def solve(self, compiled: CompiledModel) -> Node[Any]:
        schedule, (name,) = JointSchedule(compiled), self.names

        def solver(times: TimeGrid) -> Any:
            defaulted = compiled.along(name, status_weights(compiled.by_name[name])[:, 1])
            payoff = np.broadcast_to(defaulted, compiled.shape).flatten()
            values = solve_backward(schedule, payoff, times, self.method)
            return times.distributions(probability(values), state_index(compiled))

        def costs() -> Iterator[Cost]:
            yield joint_memory(compiled)
            yield from backward_costs(schedule, self.times, self.method)

        return solve(solver, self.times, costs, compiled.size)
