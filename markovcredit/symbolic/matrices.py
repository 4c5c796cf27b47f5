"""Formulas for the generator and for functions of it."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import sympy

from markovcredit import rates
from markovcredit._lib.validation import as_count, as_number, is_symbolic
from markovcredit.analysis.single_name import single_name_submodel
from markovcredit.analysis.transition import Eigendecomposition, require_constant
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import independent_groups
from markovcredit.statespace.transitions import all_states
from markovcredit.symbolic import piecewise, spectral
from markovcredit.symbolic.deadline import Deadline, no_closed_form
from markovcredit.symbolic.defaults import alive_share
from markovcredit.symbolic.laplace import System
from markovcredit.symbolic.piecewise import Ordering, as_time, by_cases
from markovcredit.symbolic.propagation import (
    State,
    SymbolicPropagator,
    constants,
    explore,
    starting_weights,
)

_MAX_STATES = 512
_MAX_TERMS = 20_000


def _states(compiled: CompiledModel) -> list[State]:
    if compiled.size > _MAX_STATES:
        raise no_closed_form(
            f"a matrix of formulas may have {_MAX_STATES} states, and this has more"
        )
    return list(map(tuple, all_states(compiled).tolist()))


def _matrix(states: Sequence[State], rows: Sequence[Any], convert: Callable[[Any], Any]) -> Any:
    number = {state: i for i, state in enumerate(states)}
    entries = {(i, number[j]): convert(x) for i, row in enumerate(rows) for j, x in row.items()}
    return sympy.Matrix(sympy.SparseMatrix(len(states), len(states), entries))


def _joined(
    compiled: CompiledModel,
    parts: list[CompiledModel],
    matrices: Sequence[Any],
    deadline: Deadline,
    join: Any = sympy.Mul,
) -> Any:
    """The Kronecker product of the parts' matrices, in the form's state order."""
    if len(parts) == 1:
        return matrices[0]
    entries: dict[tuple[int, int], list[Any]] = {(0, 0): []}
    for part, matrix in zip(parts, matrices):
        strides = [compiled.strides[name] for name in part.names]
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
    joined = sympy.zeros(compiled.size)
    for cell, factors in entries.items():
        deadline.check()
        joined[cell] = join(*factors)
    return joined


def generator(chain_or_model: Chain | Model, t: Any = piecewise.t) -> Any:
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
    compiled, time, deadline = compile_chain_or_model(chain_or_model), as_time(t), Deadline()
    states = _states(compiled)

    def dated(rate: Any) -> Any:
        return rate.xreplace({x: time for x in rate.free_symbols if x.name == rates.TIME_NAME})

    def formula(plan: Ordering) -> Any:
        rows = explore(compiled.exact_at(plan[0][1][-1][0]), states, deadline)
        return _matrix(states, list(rows.values()), dated)

    return by_cases([time], 0, compiled.breaks, deadline, formula)


def transition_matrix(
    chain_or_model: Chain | Model, t: Any = piecewise.t, *, start: Any = 0
) -> Any:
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
    compiled, time, deadline = compile_chain_or_model(chain_or_model), as_time(t), Deadline()
    _states(compiled)
    parts = independent_groups(compiled)
    walks = [SymbolicPropagator(part, deadline) for part in parts]

    def solved(walk: SymbolicPropagator, plan: Ordering) -> Any:
        states = _states(walk.compiled)
        laws = walk.carry([constants({state: 1}) for state in states], plan[0][1])
        return _matrix(states, laws, lambda formula: formula.expression(deadline))

    def formula(plan: Ordering) -> Any:
        return _joined(compiled, parts, [solved(walk, plan) for walk in walks], deadline)

    return by_cases([time], start, compiled.breaks, deadline, formula)


def _system(compiled: CompiledModel, deadline: Deadline) -> System:
    return System(explore(compiled.exact_at(0.0), _states(compiled), deadline), deadline)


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
    compiled, deadline = compile_chain_or_model(chain_or_model), Deadline()
    require_constant(compiled, "an eigendecomposition")
    _states(compiled)
    parts = independent_groups(compiled)
    pieces = zip(*(spectral.diagonalize(_system(part, deadline)) for part in parts))
    joins = (sympy.Mul, sympy.Add, sympy.Mul)
    return Eigendecomposition(
        *(_joined(compiled, parts, m, deadline, j) for m, j in zip(pieces, joins))
    )


def resolvent(chain_or_model: Chain | Model, s: Any = piecewise.s) -> Any:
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
    compiled = compile_chain_or_model(chain_or_model)
    require_constant(compiled, "a resolvent")
    if not is_symbolic(s):
        s = as_number(s, "s")
    if s == 0:
        raise InputError("the resolvent has a pole at s = 0; use another value, or a symbol")
    if is_symbolic(s) and {str(x) for x in s.free_symbols} & set(map(str, compiled.parameters)):
        raise InputError(f"{s} is also a parameter of the model; pass another symbol as s")
    try:
        return spectral.resolvent(_system(compiled, Deadline()), rates.exact(s))
    except TooLargeError:
        matrix = generator(chain_or_model)
        return sympy.Inverse(
            sympy.ImmutableMatrix(rates.exact(s) * sympy.eye(matrix.rows) - matrix)
        )


def series(
    chain_or_model: Chain | Model, order: int = 3, t: Any = piecewise.t, *, name: Hashable = None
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
    top, time, deadline = as_count(order, "the order", minimum=0), as_time(t), Deadline()
    compiled, own = (
        (compile_chain_or_model(chain_or_model), None)
        if name is None
        else single_name_submodel(chain_or_model, name)
    )
    require_constant(compiled, "a Taylor series")
    if own is None:
        system, states = _system(compiled, deadline), _states(compiled)
        return _matrix(
            states, [_taylor(system, {state: 1}, top, time) for state in states], sympy.sympify
        )
    start = starting_weights(compiled)
    rows = explore(
        compiled.exact_at(0.0), start, deadline, lambda x: alive_share(compiled, own, x) > 0, top
    )
    system = System(rows, deadline, lambda state: {None: alive_share(compiled, own, state)})
    return _taylor(system, start, top, time).get(None, sympy.S.Zero)


def _taylor(system: System, start: dict[State, Any], top: int, time: Any) -> dict[Hashable, Any]:
    ring, deadline = system.algebra.ring, system.algebra.deadline
    vector = {state: ring(weight) for state, weight in start.items() if state in system.rows}
    terms = defaultdict(list)
    for k in range(top + 1):
        read: dict[Any, Any] = defaultdict(lambda: ring.zero)
        moved: dict[Any, Any] = defaultdict(lambda: ring.zero)
        for state, value in vector.items():
            deadline.check()
            if len(value) > _MAX_TERMS:
                raise no_closed_form(f"the coefficient of order {k} has over {_MAX_TERMS:,} terms")
            for table, row in (
                (read, system.outputs[state]),
                (moved, system.rows[state] if k < top else {}),
            ):
                for key, weight in row.items():
                    table[key] += value * weight
        for key, value in read.items():
            deadline.check()
            factors = system.algebra.of(value / math.factorial(k)).factors()
            terms[key].append(sympy.Mul(*factors, time**k))
        vector = moved
    return {key: sympy.Add(*summands) for key, summands in terms.items()}
