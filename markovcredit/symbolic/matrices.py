"""Formulas for the generator and for functions of it."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import sympy

from markovcredit import rates
from markovcredit.errors import InputError, TooLargeError
from markovcredit.laws.single import subject
from markovcredit.laws.transition import Eigendecomposition, require_constant
from markovcredit.model.chain import Chain
from markovcredit.model.form import Form
from markovcredit.model.model import Model, chain_or_model_form
from markovcredit.model.reduction import independent_parts
from markovcredit.model.stepping import all_states
from markovcredit.symbolic import spectral, timeline
from markovcredit.symbolic.effort import Effort, impractical
from markovcredit.symbolic.laws import alive_share
from markovcredit.symbolic.system import System
from markovcredit.symbolic.timeline import Plan, as_time, by_cases
from markovcredit.symbolic.walks import State, Walk, constants, explore, starting_weights

_MAX_STATES = 512
_MAX_TERMS = 20_000


def _states(form: Form) -> list[State]:
    if form.size > _MAX_STATES:
        raise impractical(f"a matrix of formulas may have {_MAX_STATES} states, and this has more")
    return list(map(tuple, all_states(form).tolist()))


def _matrix(states: Sequence[State], rows: Sequence[Any], convert: Callable[[Any], Any]) -> Any:
    number = {state: i for i, state in enumerate(states)}
    entries = {(i, number[j]): convert(x) for i, row in enumerate(rows) for j, x in row.items()}
    return sympy.Matrix(sympy.SparseMatrix(len(states), len(states), entries))


def _joined(
    form: Form, parts: list[Form], matrices: Sequence[Any], effort: Effort, join: Any = sympy.Mul
) -> Any:
    """The Kronecker product of the parts' matrices, in the form's state order."""
    if len(parts) == 1:
        return matrices[0]
    entries: dict[tuple[int, int], list[Any]] = {(0, 0): []}
    for part, matrix in zip(parts, matrices):
        strides = [form.strides[name] for name in part.names]
        offset = (all_states(part) @ strides).tolist()
        cells = (
            matrix.todok()
            if join is sympy.Mul
            else {(i, i): x for i, x in enumerate(matrix.diagonal())}
        )
        entries = {
            (i + offset[a], j + offset[b]): [*factors, x]
            for (i, j), factors in entries.items()
            for (a, b), x in cells.items()
        }
    joined = sympy.zeros(form.size)
    for cell, factors in entries.items():
        effort.check()
        joined[cell] = join(*factors)
    return joined


def generator(chain_or_model: Chain | Model, t: Any = timeline.t) -> Any:
    """The generator in force at `t`, in state order.

    Parameters
    ----------
    chain_or_model : Chain or Model
    t : sympy expression or float, default `symbolic.t`

    Returns
    -------
    sympy Matrix

    Examples
    --------
    >>> generator(Chain({("N", "D"): 0.02})).tolist()
    [[-1/50, 1/50], [0, 0]]
    """
    form, time, effort = chain_or_model_form(chain_or_model), as_time(t), Effort()
    states = _states(form)

    def dated(rate: Any) -> Any:
        return rate.xreplace({x: time for x in rate.free_symbols if x.name == rates.TIME_NAME})

    def formula(plan: Plan) -> Any:
        rows = explore(form.exact_at(plan[0][1][-1][0]), states, effort)
        return _matrix(states, list(rows.values()), dated)

    return by_cases([time], 0, form.breaks, effort, formula)


def transition_matrix(chain_or_model: Chain | Model, t: Any = timeline.t, *, start: Any = 0) -> Any:
    """The formulas for P(start, t), in state order.

    Parameters
    ----------
    chain_or_model : Chain or Model
    t : sympy expression or float, default `symbolic.t`
    start : sympy expression or float, default 0

    Returns
    -------
    sympy Matrix
        Groups of firms that are independent are solved apart, and their formulas multiplied.

    Examples
    --------
    >>> transition_matrix(Chain({("N", "D"): sympy.Symbol("a")})).tolist()
    [[exp(-a*t), 1 - exp(-a*t)], [0, 1]]
    """
    form, time, effort = chain_or_model_form(chain_or_model), as_time(t), Effort()
    _states(form)
    parts = independent_parts(form)
    walks = [Walk(part, effort) for part in parts]

    def solved(walk: Walk, plan: Plan) -> Any:
        states = _states(walk.form)
        laws = walk.carry([constants({state: 1}) for state in states], plan[0][1])
        return _matrix(states, laws, lambda formula: formula.expression(effort))

    def formula(plan: Plan) -> Any:
        return _joined(form, parts, [solved(walk, plan) for walk in walks], effort)

    return by_cases([time], start, form.breaks, effort, formula)


def _system(form: Form, effort: Effort) -> System:
    return System(explore(form.exact_at(0.0), _states(form), effort), effort)


def eigendecomposition(chain_or_model: Chain | Model) -> Eigendecomposition:
    """The generator as Q = B D B_inv, in formulas.

    D follows the state order. Where no state can be returned to, B has a unit diagonal.

    Parameters
    ----------
    chain_or_model : Chain or Model
        With constant rates.

    Returns
    -------
    B, D, B_inv : sympy Matrix

    Raises
    ------
    MethodError
        If the generator is defective. `transition_matrix` still works then.

    Examples
    --------
    >>> B, D, B_inv = eigendecomposition(Chain({("N", "D"): sympy.Symbol("a")}))
    >>> B.tolist(), D.tolist()
    ([[1, 1], [0, 1]], [[-a, 0], [0, 0]])
    """
    form, effort = chain_or_model_form(chain_or_model), Effort()
    require_constant(form, "an eigendecomposition")
    _states(form)
    parts = independent_parts(form)
    pieces = zip(*(spectral.diagonalize(_system(part, effort)) for part in parts))
    joins = (sympy.Mul, sympy.Add, sympy.Mul)
    return Eigendecomposition(*(_joined(form, parts, m, effort, j) for m, j in zip(pieces, joins)))


def resolvent(chain_or_model: Chain | Model, s: Any = timeline.s) -> Any:
    """The Laplace transform of the transition matrix, (sI - Q)^-1.

    It needs no roots, so it exists where `transition_matrix` has no closed form.

    Parameters
    ----------
    chain_or_model : Chain or Model
        With constant rates.
    s : sympy expression or float, default `symbolic.s`

    Returns
    -------
    sympy Matrix
        Rational in `s`. Determinants too long to expand are left as determinants; and where
        even those are too many, it is the unevaluated `Inverse` of sI - Q.

    Examples
    --------
    >>> resolvent(Chain({("N", "D"): sympy.Symbol("a")})).tolist()
    [[1/(a + s), a/(s*(a + s))], [0, 1/s]]
    """
    form = chain_or_model_form(chain_or_model)
    require_constant(form, "a resolvent")
    if not rates.is_symbolic(s):
        s = rates.as_number(s, "s")
    if s == 0:
        raise InputError("the resolvent has a pole at s = 0; use another value, or a symbol")
    if rates.is_symbolic(s) and {str(x) for x in s.free_symbols} & set(map(str, form.parameters)):
        raise InputError(f"{s} is also a parameter of the model; pass another symbol as s")
    try:
        return spectral.resolvent(_system(form, Effort()), rates.exact(s))
    except TooLargeError:
        matrix = generator(chain_or_model)
        return sympy.Inverse(
            sympy.ImmutableMatrix(rates.exact(s) * sympy.eye(matrix.rows) - matrix)
        )


def series(
    chain_or_model: Chain | Model, order: int = 3, t: Any = timeline.t, *, name: Hashable = None
) -> Any:
    """The Taylor polynomial in `t` of the transition matrix, or of one name's survival.

    Parameters
    ----------
    chain_or_model : Chain or Model
        With constant rates.
    order : int, default 3
        The highest power of `t`.
    t : sympy expression or float, default `symbolic.t`
    name : str, optional
        Expand this name's survival probability instead; for a chain, a starting rating.

    Returns
    -------
    sympy Matrix or expression

    Examples
    --------
    >>> series(Chain({("N", "D"): sympy.Symbol("a")}), 2, name="N")
    a**2*t**2/2 - a*t + 1
    """
    top, time, effort = rates.as_count(order, "the order", minimum=0), as_time(t), Effort()
    form, own = (
        (chain_or_model_form(chain_or_model), None)
        if name is None
        else subject(chain_or_model, name)
    )
    require_constant(form, "a Taylor series")
    if own is None:
        system, states = _system(form, effort), _states(form)
        return _matrix(
            states, [_taylor(system, {state: 1}, top, time) for state in states], sympy.sympify
        )
    start = starting_weights(form)
    rows = explore(form.exact_at(0.0), start, effort, lambda x: alive_share(form, own, x) > 0, top)
    system = System(rows, effort, lambda state: {None: alive_share(form, own, state)})
    return _taylor(system, start, top, time).get(None, sympy.S.Zero)


def _taylor(system: System, start: dict[State, Any], top: int, time: Any) -> dict[Hashable, Any]:
    ring, effort = system.algebra.ring, system.algebra.effort
    vector = {state: ring(weight) for state, weight in start.items() if state in system.rows}
    terms = defaultdict(list)
    for k in range(top + 1):
        read: dict[Any, Any] = defaultdict(lambda: ring.zero)
        moved: dict[Any, Any] = defaultdict(lambda: ring.zero)
        for state, value in vector.items():
            effort.check()
            if len(value) > _MAX_TERMS:
                raise impractical(f"the coefficient of order {k} has over {_MAX_TERMS:,} terms")
            for table, row in (
                (read, system.outputs[state]),
                (moved, system.rows[state] if k < top else {}),
            ):
                for key, weight in row.items():
                    table[key] += value * weight
        for key, value in read.items():
            effort.check()
            factors = system.algebra.of(value / math.factorial(k)).factors()
            terms[key].append(sympy.Mul(*factors, time**k))
        vector = moved
    return {key: sympy.Add(*summands) for key, summands in terms.items()}
