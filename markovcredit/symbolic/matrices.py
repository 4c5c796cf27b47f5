"""Formulas for the generator and for functions of it."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import sympy

from markovcredit import rates
from markovcredit._lib.typing import Name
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
from markovcredit.symbolic.deadline import (
    ALTERNATIVES_FOR_MANY_STATES,
    ASK_FOR_NUMBERS,
    Deadline,
    no_closed_form,
)
from markovcredit.symbolic.defaults import alive_share
from markovcredit.symbolic.laplace import System
from markovcredit.symbolic.piecewise import Ordering, Time, as_time, by_cases
from markovcredit.symbolic.propagation import (
    State,
    SymbolicPropagator,
    constants,
    explore,
    starting_weights,
)
from markovcredit.symbolic.taylor import taylor_polynomials

# The joint states of nine firms, whose matrix has a quarter of a million entries.
_MAX_STATES = 512


def _require_few_states(compiled: CompiledModel) -> None:
    if compiled.size > _MAX_STATES:
        cause = f"a matrix of formulas may have {_MAX_STATES} states, and this has more"
        raise no_closed_form(cause, ALTERNATIVES_FOR_MANY_STATES)


def _states(compiled: CompiledModel) -> list[State]:
    _require_few_states(compiled)
    return list(map(tuple, all_states(compiled).tolist()))


def _system(compiled: CompiledModel, deadline: Deadline) -> System:
    """The whole generator of a model whose rates are constant."""
    rows = explore(compiled.exact_at(0.0), _states(compiled), deadline)
    return System(rows, deadline)


def _matrix[Entry](
    states: Sequence[State],
    rows: Sequence[Mapping[Any, Entry]],
    convert: Callable[[Entry], sympy.Expr],
) -> sympy.Matrix:
    """A dense matrix, from rows whose entries are by state."""
    column = {state: j for j, state in enumerate(states)}
    entries = {
        (i, column[state]): convert(entry)
        for i, row in enumerate(rows)
        for state, entry in row.items()
    }
    return sympy.Matrix(sympy.SparseMatrix(len(states), len(states), entries))


def _kronecker(
    whole: CompiledModel,
    groups: list[CompiledModel],
    matrices: Sequence[sympy.Matrix],
    deadline: Deadline,
    *,
    join: Callable[..., sympy.Expr] = sympy.Mul,
) -> sympy.Matrix:
    """The groups' Kronecker product in state order; with `sympy.Add`, the sum of diagonal ones."""
    if len(groups) == 1:
        return matrices[0]

    # For each entry of the result, the entries that it takes from the groups so far.
    operands: dict[tuple[int, int], list[sympy.Expr]] = {(0, 0): []}
    for group, matrix in zip(groups, matrices):
        strides = [whole.strides[name] for name in group.names]
        offsets = (all_states(group) @ strides).tolist()
        if join is sympy.Add:
            entries = {(i, i): entry for i, entry in enumerate(matrix.diagonal())}
        else:
            entries = matrix.todok()
        operands = {
            (row + offsets[i], column + offsets[j]): [*earlier, entry]
            for (row, column), earlier in operands.items()
            for (i, j), entry in entries.items()
        }

    joined = sympy.zeros(whole.size)
    for place, values in operands.items():
        deadline.check()
        joined[place] = join(*values)
    return joined


def generator(chain_or_model: Chain | Model, t: Time = piecewise.t) -> sympy.Matrix:
    """The generator in force at `t`, in state order.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states.
    t : sympy expression or float, default `symbolic.t`
        The time in years, for rates that change.

    Returns
    -------
    sympy Matrix
        Exact rates per year: a row for each state left, a column for each state entered.

    Examples
    --------
    >>> generator(Chain({("N", "D"): 0.02})).tolist()
    [[-1/50, 1/50], [0, 0]]
    """
    compiled = compile_chain_or_model(chain_or_model)
    time = as_time(t)
    deadline = Deadline()
    states = _states(compiled)

    def at_time(rate: sympy.Expr) -> sympy.Expr:
        return rate.xreplace({x: time for x in rate.free_symbols if x.name == rates.TIME_NAME})

    def formula(ordering: Ordering) -> sympy.Matrix:
        (arrival,) = ordering
        rows = explore(compiled.exact_at(arrival.date), states, deadline)
        return _matrix(states, list(rows.values()), at_time)

    return by_cases([time], 0, compiled.breaks, deadline, formula)


def transition_matrix(
    chain_or_model: Chain | Model, t: Time = piecewise.t, *, start: Time = 0
) -> sympy.Matrix:
    r"""The formulas for P(start, t), in state order.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states.
    t : sympy expression or float, default `symbolic.t`
        The horizon, in years on the same clock as `start`.
    start : sympy expression or float, default 0
        When the model is in its starting state. With stepwise rates it must be a number.

    Returns
    -------
    sympy Matrix
        Groups of firms that are independent are solved apart, and their formulas multiplied.

    Notes
    -----
    P solves the Kolmogorov forward equation. For a constant generator,

    .. math:: P(s, t) = \exp(Q (t - s)).

    Examples
    --------
    >>> transition_matrix(Chain({("N", "D"): sympy.Symbol("a")})).tolist()
    [[exp(-a*t), 1 - exp(-a*t)], [0, 1]]
    """
    compiled = compile_chain_or_model(chain_or_model)
    time = as_time(t)
    deadline = Deadline()
    _require_few_states(compiled)
    groups = independent_groups(compiled)
    solvers = [SymbolicPropagator(group, deadline) for group in groups]

    def solved(solver: SymbolicPropagator, ordering: Ordering) -> sympy.Matrix:
        (arrival,) = ordering
        states = _states(solver.compiled)
        identity = [constants({state: 1}) for state in states]
        rows = solver.carry(identity, arrival.stretches)
        return _matrix(states, rows, lambda formula: formula.expression(deadline))

    def formula(ordering: Ordering) -> sympy.Matrix:
        matrices = [solved(solver, ordering) for solver in solvers]
        return _kronecker(compiled, groups, matrices, deadline)

    return by_cases([time], start, compiled.breaks, deadline, formula)


def eigendecomposition(chain_or_model: Chain | Model) -> Eigendecomposition:
    r"""The generator as Q = B D B_inv, in formulas.

    D follows the state order. Where no state can be returned to, B has a unit diagonal.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states. Its rates must be constant.

    Returns
    -------
    B, D, B_inv : sympy Matrix
        The right eigenvectors as columns, the diagonal matrix of eigenvalues, and the inverse of B.

    Raises
    ------
    MethodError
        If the generator is defective. `transition_matrix` still works then.

    Notes
    -----
    The transition matrix follows at any time:

    .. math:: P(t) = B \exp(D t) B^{-1}.

    Examples
    --------
    >>> B, D, B_inv = eigendecomposition(Chain({("N", "D"): sympy.Symbol("a")}))
    >>> B.tolist(), D.tolist()
    ([[1, 1], [0, 1]], [[-a, 0], [0, 0]])
    """
    compiled = compile_chain_or_model(chain_or_model)
    deadline = Deadline()
    require_constant(compiled, "an eigendecomposition")
    _require_few_states(compiled)

    groups = independent_groups(compiled)
    by_group = [spectral.diagonalize(_system(group, deadline)) for group in groups]
    right_vectors, eigenvalues, left_vectors = zip(*by_group)

    # Over independent groups, the eigenvectors multiply and the eigenvalues add.
    B = _kronecker(compiled, groups, right_vectors, deadline)
    D = _kronecker(compiled, groups, eigenvalues, deadline, join=sympy.Add)
    B_inv = _kronecker(compiled, groups, left_vectors, deadline)
    return Eigendecomposition(B, D, B_inv)


def resolvent(chain_or_model: Chain | Model, s: sympy.Expr | float = piecewise.s) -> sympy.Matrix:
    r"""The Laplace transform of the transition matrix, (sI - Q)^-1.

    It needs no roots, so it exists where `transition_matrix` has no closed form.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states. Its rates must be constant.
    s : sympy expression or float, default `symbolic.s`
        The Laplace variable, per year.

    Returns
    -------
    sympy Matrix
        Rational in `s`. Determinants too long to expand are left as determinants; and where
        even those are too many, it is the unevaluated `Inverse` of sI - Q.

    Notes
    -----
    For s with a positive real part,

    .. math:: \int_0^\infty \exp(-s t) P(t) dt = (s I - Q)^{-1}.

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
        raise InputError("the resolvent has a pole at s = 0", cure="use another value, or a symbol")
    point = rates.exact(s)
    if set(map(str, point.free_symbols)) & set(map(str, compiled.parameters)):
        raise InputError(f"{s} is also a parameter of the model", cure="pass another symbol as s")

    try:
        return spectral.resolvent(_system(compiled, Deadline()), point)
    except TooLargeError:
        Q = generator(chain_or_model)
        return sympy.Inverse(sympy.ImmutableMatrix(point * sympy.eye(Q.rows) - Q))


def series(
    chain_or_model: Chain | Model, order: int = 3, t: Time = piecewise.t, *, name: Hashable = None
) -> sympy.Matrix | sympy.Expr:
    r"""The Taylor polynomial in `t` of the transition matrix, or of one name's survival.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states. Its rates must be constant.
    order : int, default 3
        The highest power of `t`.
    t : sympy expression or float, default `symbolic.t`
        The time in years, about 0.
    name : str, optional
        Expand this name's survival probability instead; for a chain, a starting rating.

    Returns
    -------
    sympy Matrix or expression
        The polynomials in state order; with `name`, one polynomial.

    Notes
    -----
    To the order n,

    .. math:: P(t) \approx \sum_{k = 0}^n (Q t)^k / k!.

    Examples
    --------
    >>> series(Chain({("N", "D"): sympy.Symbol("a")}), 2, name="N")
    a**2*t**2/2 - a*t + 1
    """
    order = as_count(order, "the order", minimum=0)
    time = as_time(t)
    if name is None:
        return _matrix_series(compile_chain_or_model(chain_or_model), order, time)
    compiled, own_name = single_name_submodel(chain_or_model, name)
    return _survival_series(compiled, own_name, order, time)


def _matrix_series(compiled: CompiledModel, order: int, time: sympy.Expr) -> sympy.Matrix:
    require_constant(compiled, "a Taylor series")
    states = _states(compiled)
    with _advising_a_lower_order():
        system = _system(compiled, Deadline())
        rows = [taylor_polynomials(system, {state: 1}, order, time) for state in states]
    return _matrix(states, rows, sympy.sympify)


def _survival_series(
    compiled: CompiledModel, name: Name, order: int, time: sympy.Expr
) -> sympy.Expr:
    # The states of model.to_chain() are joint states, so it would not know the name.
    cure = "make them constant, as chain.at(t) does, or use symbolic.survival, which takes Steps"
    require_constant(compiled, "a Taylor series", cure)
    deadline = Deadline()
    start = starting_weights(compiled)
    alive = partial(alive_share, compiled, name)
    with _advising_a_lower_order():
        # A state that is over `order` transitions away cannot matter.
        exact = compiled.exact_at(0.0)
        rows = explore(exact, start, deadline, keep=lambda state: alive(state) > 0, depth=order)
        system = System(rows, deadline, weights=lambda state: {0: alive(state)})
        return taylor_polynomials(system, start, order, time).get(0, sympy.S.Zero)


@contextmanager
def _advising_a_lower_order() -> Iterator[None]:
    """The usual cure offers a Taylor series, which is no help to one who has asked for that."""
    try:
        yield
    except TooLargeError as error:
        raise TooLargeError(error.problem, cure=f"lower the order, or {ASK_FOR_NUMBERS}") from None
