"""One firm's transition matrix along a path Y of the others.

With L(y) the firm's generator while they are in the states y, the matrix solves dP = P L(Y_t) dt.
It is a product of exponentials, one for each stay of Y.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations, section 2.3.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from itertools import pairwise
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
lazy import sympy

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import is_symbolic, require_flags
from markovcredit.analysis.transition import plan_matrices
from markovcredit.conditional.event_orders import (
    EventOrder,
    all_orders,
    by_order,
    event_orders,
    read_events,
    read_interval,
)
from markovcredit.conditional.transitions import chain_given
from markovcredit.errors import InputError, MethodError
from markovcredit.model.chain import Chain, label_index
from markovcredit.model.model import Model, as_compiled, compile_chain_or_model
from markovcredit.reduction.plan import Node, known, planned
from markovcredit.statespace.paths import one_path
from markovcredit.statespace.state_functions import needs_formulas
lazy from markovcredit import symbolic
lazy from markovcredit.symbolic.deadline import Deadline

# Inverting a matrix with this condition number may leave only six of its sixteen digits.
_MAX_CONDITION = 1e10
# Probabilities are accurate down to here, and a triangular matrix is inverted by dividing by them.
_LEAST_DIAGONAL = 1e-100


class _Stay(NamedTuple):
    """An interval in which the others keep their states, and the firm's chain meanwhile."""

    chain: Chain
    begin: Scalar
    end: Scalar


@planned
def path_matrix(
    model: Model,
    name: Name,
    path: Mapping[Any, object] | pd.DataFrame,
    t: Scalar,
    *,
    start: Scalar = 0.0,
    inverse: bool = False,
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
    compiled = as_compiled(model)
    begin, end = read_interval(start, t)
    component = compiled.component(name)
    sources = compiled.sources(name)
    events = [event for event in read_events(compiled, path) if event.name in sources]
    orders = all_orders(event_orders(events, begin, end, assume_inside=True), events)

    def stays_in(order: EventOrder) -> list[_Stay]:
        table = one_path(compiled, order.events, begin, end, sources).stays(begin, end)
        chains = [
            chain_given(compiled, name, dict(zip(sources, positions)))
            for positions in table.states.tolist()
        ]
        return list(map(_Stay, chains, table.begin.tolist(), table.end.tolist()))

    stays = stays_in(orders[0])
    if needs_formulas(compiled, *(stay.begin for stay in stays), end):
        return known(_formula_by_order(orders, stays_in, inverse))

    def multiply(answers: Iterator[Array]) -> pd.DataFrame:
        matrices = [by_time[0] for by_time in answers]
        if inverse:
            matrices = [_inverted(matrix) for matrix in reversed(matrices)]
        labels = label_index(component.states)
        return pd.DataFrame(reduce(matmul, matrices), labels, labels)

    return Node([_plan_stay(stay) for stay in stays], multiply)


def _plan_stay(stay: _Stay) -> Node[Array]:
    compiled = compile_chain_or_model(stay.chain)
    return plan_matrices(compiled, TimeGrid.read(stay.end, stay.begin), "auto")


def _inverted(matrix: Array) -> Array:
    is_triangular = not np.tril(matrix, -1).any()
    is_safe = is_triangular and matrix.diagonal().min() > _LEAST_DIAGONAL
    if not is_safe and np.linalg.cond(matrix) > _MAX_CONDITION:
        raise MethodError("the matrix is too near singular to invert", cure="use a shorter time")
    return np.linalg.inv(matrix)


def _formula_by_order(
    orders: list[EventOrder], stays_in: Callable[[EventOrder], list[_Stay]], inverse: bool
) -> sympy.Matrix:
    deadline = Deadline()
    matrices = []
    for order in orders:
        deadline.check()
        matrices.append(_formula_along(stays_in(order), inverse))

    def entry(i: int, j: int) -> Scalar:
        return by_order([(matrix[i, j], order) for matrix, order in zip(matrices, orders)])

    return sympy.Matrix(*matrices[0].shape, entry)


def _formula_along(stays: list[_Stay], inverse: bool) -> sympy.Matrix:
    product = sympy.eye(len(stays[0].chain.states))
    for stay in stays:
        for chain, length in _constant_stretches(stay):
            formula = symbolic.transition_matrix(chain)
            if inverse:
                product = formula.subs(symbolic.t, -length) * product
            else:
                product = product * formula.subs(symbolic.t, length)
    return product.applyfunc(lambda entry: sympy.powsimp(sympy.expand_mul(entry), combine="exp"))


def _constant_stretches(stay: _Stay) -> Iterator[tuple[Chain, sympy.Expr]]:
    """A stay cut where its rates step: the chain in each stretch, and the stretch's length."""
    breaks = sorted(set().union(*map(rates.breaks_of, stay.chain.rates.values())))
    if breaks and (is_symbolic(stay.begin) or is_symbolic(stay.end)):
        raise InputError("with stepwise rates, the times of a path must be numbers")

    inside = [date for date in breaks if stay.begin < date < stay.end]
    for begin, end in pairwise([stay.begin, *inside, stay.end]):
        chain = stay.chain.at(begin) if breaks else stay.chain
        yield chain, rates.exact(end) - rates.exact(begin)
