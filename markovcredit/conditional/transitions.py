"""One firm's generator and transition matrices, given the others."""

from collections.abc import Iterable, Mapping
from functools import reduce
from itertools import pairwise
from operator import matmul
from typing import Any

import numpy as np
import pandas as pd

from markovcredit.conditional.expectation import expectation, needs_formulas
from markovcredit.errors import InputError, MethodError, listed, require_flags
from markovcredit.laws import transition
from markovcredit.laws.times import Times, probability
from markovcredit.model.chain import Chain, label_index
from markovcredit.model.component import Table
from markovcredit.model.flatten import joint_rates
from markovcredit.model.form import Form
from markovcredit.model.histories import as_date, is_before, one_path, read_path
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name
from markovcredit.model.reduction import restrict
from markovcredit.model.start import with_start
from markovcredit.model.stepping import all_states
from markovcredit.model.surgery import holding
from markovcredit.solvers.system import Array

_MAX_CONDITION = 1e10


def _positions(form: Form, name: Name, given: Any, needed: Iterable[Name]) -> dict[Name, int]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"give the others' states as {{name: state}}, not {given!r}")
    positions = {other: form.component(other).position(state) for other, state in given.items()}
    if missing := [other for other in needed if other != name and other not in positions]:
        raise InputError(f"{name!r} depends on {listed(missing)}; add the state of each to given")
    return positions


def _chain_given(form: Form, name: Name, positions: Mapping[Name, int]) -> Chain:
    """The chain that a component follows while its sources stay where they are."""
    alone = holding(form, {x: positions.get(x, 0) for x in form.names if x != name})
    alone, states = (
        Form(alone.components, alone.shocks, (_point(alone, name, 0),)),
        form.by_name[name].states,
    )
    moves = joint_rates(alone, all_states(alone))
    return Chain({(states[i], states[j]): rate for (i, j), rate in moves.items()}, states)


def _point(form: Form, name: Name, position: int) -> Table:
    return Table((name,), np.eye(1, form.by_name[name].size, position)[0])


def generator(model: Model, name: Name, given: Mapping[Name, Any], t: Any = 0.0) -> Any:
    """The generator of `name` while the others are in given states (Propositions 2.5 and 2.7).

    Parameters
    ----------
    model : Model
    name : str
    given : dict
        ``{name: state}``, for at least those on which its rates depend.
    t : float or sympy expression, default 0
        The time, where rates change.

    Returns
    -------
    DataFrame or sympy Matrix
        A shock that names it adds to its default rates.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> generator(model, "A", {"B": "D"})
          N     D
    N -0.07  0.07
    D  0.00  0.00
    """
    form = form_of(model)
    chain = _chain_given(
        form, name, _positions(form, name, given, form.sources[form.component(name).name])
    )
    if needs_formulas(form, t):
        from markovcredit import symbolic

        return symbolic.generator(chain, t)
    return chain.at(t).generator.astype(float)


def transition_matrix(
    model: Model,
    name: Name,
    given: Mapping[Name, Any],
    t: Any,
    *,
    start: Any = 0.0,
    method: str = "auto",
) -> Any:
    """The law of the state of `name` at `t`, given its own and the others' states at `start`.

    The others move on meanwhile. These are the matrices of sections 2.2.1 and 2.2.2.

    Parameters
    ----------
    model : Model
    name : str
    given : dict
        ``{name: state}``, for at least all that can influence it.
    t : float, sequence of float, or sympy expression
    start : float or sympy expression, default 0
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    DataFrame or sympy Matrix
        A row for each of its own states at `start`. Several times are stacked.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> transition_matrix(model, "A", {"B": "N"}, 5).round(5)
             N        D
    N  0.88997  0.11003
    D  0.00000  1.00000
    """
    whole = form_of(model)
    component = whole.component(name)
    form, exact = restrict(whole, [name]), needs_formulas(whole, t, start)
    positions = _positions(whole, name, given, form.names)
    rows = []
    for own in range(component.size):
        points = [_point(form, x, own if x == name else positions[x]) for x in form.names]
        rows.append(
            expectation(with_start(form, points), [name], None, t, start, method, exact=exact)
        )
    matrices = np.stack(rows, axis=1)
    if exact:
        import sympy

        return sympy.Matrix(matrices[0].tolist())
    return Times.read(t, start).matrices(probability(matrices), label_index(component.states))


def path_matrix(
    model: Model, name: Name, path: Any, t: Any, *, start: Any = 0.0, inverse: bool = False
) -> Any:
    """The solution of dP = P L dt from `start` to `t`, where L follows one path of the others.

    L is the conditional `generator`. Where `name` influences nobody, the mean of this matrix over
    the others' paths is the conditional `transition_matrix`; where it does, that is false.

    Parameters
    ----------
    model : Model
    name : str
    path : dict or DataFrame
        ``{name: default time}`` or ``{name: [(time, state), ...]}``, or the events of one
        simulated path. Those not named stay in their starting states. Symbolic times are taken to
        come in the order listed, between `start` and `t`.
    t : float or sympy expression
    start : float or sympy expression, default 0
    inverse : bool, default False
        Give the inverse, which solves dQ = -L Q dt.

    Returns
    -------
    DataFrame or sympy Matrix

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> print(np.log(path_matrix(model, "A", {"B": 3}, 5).loc["N", "N"]).round(12))
    -0.2
    """
    require_flags(inverse=inverse)
    form, begin, end = form_of(model), as_date(start, "the start time"), as_date(t, "t")
    if is_before(end, begin):
        raise InputError(f"the time {end} is before start={begin}")
    component, events = form.component(name), read_path(form, path)
    stays = one_path(form, events, begin, end, form.sources[name]).stays(begin, end)
    pieces = [
        (_chain_given(form, name, dict(zip(form.sources[name], states))), since, until)
        for states, since, until in zip(
            stays.states.tolist(), stays.begin.tolist(), stays.end.tolist()
        )
    ]
    if needs_formulas(form, *stays.begin, end):
        return _formula_along(pieces, inverse)
    matrices = [
        transition.transition_matrices(c, until, start=since)[0] for c, since, until in pieces
    ]
    product = reduce(matmul, map(_inverted, matrices[::-1]) if inverse else matrices)
    return pd.DataFrame(product, *[label_index(component.states)] * 2)


def _inverted(matrix: Array) -> Array:
    triangular = not np.tril(matrix, -1).any() and matrix.diagonal().min() > 1e-100
    if not triangular and np.linalg.cond(matrix) > _MAX_CONDITION:
        raise MethodError("the matrix is too near singular to invert; use a shorter time")
    return np.linalg.inv(matrix)


def _formula_along(pieces: list[tuple[Chain, Any, Any]], inverse: bool) -> Any:
    import sympy

    from markovcredit import rates, symbolic

    product = sympy.eye(len(pieces[0][0].states))
    for chain, since, until in pieces:
        breaks = sorted(set().union(*map(rates.breaks_of, chain.rates.values())))
        if breaks and any(map(rates.is_symbolic, (since, until))):
            raise InputError("with stepwise rates, the times of a path must be numbers")
        cuts = [since, *(date for date in breaks if since < date < until), until]
        for date, after in pairwise(cuts):
            length = rates.exact(after) - rates.exact(date)
            step = symbolic.transition_matrix(chain.at(date) if breaks else chain)
            step = step.subs(symbolic.t, -length if inverse else length)
            product = step * product if inverse else product * step
    return product.applyfunc(lambda entry: sympy.powsimp(sympy.expand_mul(entry), combine="exp"))
