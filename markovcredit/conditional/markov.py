"""Whether some names are a Markov chain on their own.

They are if the chain is strongly lumpable onto their states: for each of their states a and each
other b, the total rate from a joint state x in a to all those in b is the same for every x in a
(Kemeny and Snell, 1960, "Finite Markov Chains"). Only the states x that can be reached are tested,
and any one of them then represents a.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
lazy import sympy

from markovcredit import rates
from markovcredit._lib.typing import Array, Name, Names, Scalar
from markovcredit._lib.validation import is_collection, is_symbolic
from markovcredit.errors import InputError, listed
from markovcredit.model.chain import Chain
from markovcredit.model.entities import as_names
from markovcredit.model.joint_chain import chain_on, joint_rates, require_chain_room, state_labels
from markovcredit.model.model import Model, as_compiled
from markovcredit.rates import Rate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.reachability import known_pieces, reachable
from markovcredit.statespace.transitions import (
    Step,
    all_states,
    at_least_zero,
    component_steps,
    shock_steps,
    starting_states,
)

# Two sums of rates that differ by less than this share differ only by rounding.
_ROUNDING = 1e-13

type _Outflow = dict[tuple[int, bytes, Scalar], float]
"""The rates out of one joint state: by period, the group's next state, and term of a formula."""


def _representatives(compiled: CompiledModel, group: tuple[Name, ...]) -> dict[bytes, Array] | None:
    """A reachable joint state for each state of the group; None if its rates differ among them."""
    if len(compiled.names) == len(group):
        return {}

    # Only the rates that read a name outside the group can differ.
    driven = [name for name in group if set(compiled.by_name[name].sources) - set(group)]
    dates, pieces = zip(*known_pieces(compiled))
    only_driven = _with_driven_rates(compiled, group, driven)
    periods = [_in_period(only_driven, date) for date in dates]

    columns = [compiled.names.index(name) for name in group]
    representatives: dict[bytes, Array] = {}
    first_outflows: dict[bytes, _Outflow] = {}
    task = f"deciding whether {listed(group)} is Markov"
    for states in reachable(list(pieces), task, "ask about a smaller model"):
        for state, outflow in zip(states, _outflows(periods, driven, states, columns)):
            group_state = state[columns].tobytes()
            representatives.setdefault(group_state, state)
            if not _agree(first_outflows.setdefault(group_state, outflow), outflow):
                return None
    return representatives


def _with_driven_rates(
    compiled: CompiledModel, group: tuple[Name, ...], driven: list[Name]
) -> CompiledModel:
    """The model with only the `driven` names' rates, and the group's shocks that others drive."""
    components = tuple(
        component if component.name in driven else _without_rates(component)
        for component in compiled.components
    )
    shocks = tuple(
        shock
        for shock in compiled.shocks
        if set(shock.members) & set(group) and set(shock.rate.sources) - set(group)
    )
    return CompiledModel(components, shocks, ())


def _without_rates(component: Component) -> Component:
    """A component whose own rates do not matter here, and so need no values."""
    return component.convert(lambda values, *_: np.zeros(values.shape))


def _in_period(compiled: CompiledModel, t: float) -> CompiledModel:
    """The model in the period that holds `t`, with a symbol for each Python function."""
    if not compiled.parameters and not compiled.is_time_varying_at(t):
        return compiled.at(t)

    symbols: dict[int, sympy.Dummy] = defaultdict(sympy.Dummy)

    def expression(rate: Rate, *_: object) -> sympy.Expr:
        rate = rates.step_at(rate, t)
        is_python_function = callable(rate) and not is_symbolic(rate)
        return symbols[id(rate)] if is_python_function else rates.exact(rate)

    return compiled.map_rates(expression, object)


def _outflows(
    periods: list[CompiledModel], names: list[Name], states: Array, columns: list[int]
) -> list[_Outflow]:
    """The outflow of each of `states`, as seen in the group's `columns`.

    Transitions that look the same to the group are summed: a shock may make up for an own rate.
    """
    outflows: list[_Outflow] = [defaultdict(float) for _ in states]
    for period, compiled in enumerate(periods):
        for step in _steps(compiled, names, states):
            entered = step.entered[:, columns]
            seen = (entered != states[step.rows][:, columns]).any(axis=1)
            for row, to, rate in zip(step.rows[seen], entered[seen], step.rates[seen]):
                for term, size in _terms(at_least_zero(rate)).items():
                    outflows[row][period, to.tobytes(), term] += float(size)
    return outflows


def _steps(compiled: CompiledModel, names: list[Name], states: Array) -> Iterator[Step]:
    for name in names:
        yield from component_steps(compiled, compiled.by_name[name], states)
    yield from shock_steps(compiled, states)


def _terms(rate: Scalar) -> dict[Scalar, Scalar]:
    """The number that multiplies each product of symbols in a rate."""
    return sympy.expand(rate).as_coefficients_dict() if is_symbolic(rate) else {1: rate}


def _agree(first: _Outflow, second: _Outflow) -> bool:
    return first == second or all(
        math.isclose(first.get(key, 0), second.get(key, 0), rel_tol=_ROUNDING)
        for key in first.keys() | second.keys()
    )


def _group(model: Model, names: Names) -> tuple[CompiledModel, tuple[Name, ...]]:
    compiled = as_compiled(model)
    group = tuple(compiled.component(name).name for name in as_names(names, "names"))
    return submodel(compiled, group), group


def is_markov(model: Model, names: Names) -> bool:
    r"""Whether the names' future depends on the whole state only through their own.

    That is so if the total rate of each of their transitions, shocks included, is the same in every
    state of the others that can be reached. Distinct Python functions of time count as different.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    names : name or list of names
        The firms, pools or factors to test, taken together.

    Returns
    -------
    bool
        True if they are a Markov chain on their own.

    Notes
    -----
    The test is strong lumpability [1]_. For each two different states a and b of the names, and all
    reachable joint states x and x' in a,

    .. math:: \sum_{y \in b} Q(x, y) = \sum_{y \in b} Q(x', y).

    References
    ----------
    .. [1] Kemeny, J. G. and Snell, J. L. (1960). *Finite Markov Chains*. Van Nostrand.

    Examples
    --------
    >>> model = Model.from_matrix([[0.1, 0], [0.5, 0.2]], ["primary", "secondary"])
    >>> is_markov(model, "primary"), is_markov(model, "secondary")
    (True, False)
    """
    return _representatives(*_group(model, names)) is not None


def marginal_chain(model: Model, names: Names) -> Chain:
    """The chain that names follow on their own.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    names : name or list of names
        The firms, pools or factors to keep, taken together.

    Returns
    -------
    Chain
        On one name's states; or, for a list, on tuples with the first name varying fastest.

    Raises
    ------
    InputError
        If they are not a Markov chain: see `is_markov`.
    """
    compiled, group = _group(model, names)
    representatives = _representatives(compiled, group)
    if representatives is None:
        outside = [name for name in compiled.names if name not in group]
        raise InputError(
            f"{listed(group)} is not a Markov chain on its own: its rates depend on the states of "
            "others",
            cure=f"add {listed(outside)}, or use conditional.generator",
        )

    alone = CompiledModel(tuple(map(compiled.component, group)), (), ())
    require_chain_room(alone)
    group_states = all_states(alone)

    # A state of the group that is never reached takes the others' states from the start.
    starts, _ = starting_states(compiled)
    joint_states = np.array([representatives.get(x.tobytes(), starts[0]) for x in group_states])
    columns = [compiled.names.index(name) for name in group]
    joint_states[:, columns] = group_states

    transitions = joint_rates(compiled, joint_states, seen=columns)
    if is_collection(names):
        return chain_on(alone, group_states, state_labels(alone, group_states), transitions)
    return chain_on(alone, group_states, alone.components[0].states, transitions)
