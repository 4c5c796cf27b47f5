"""Whether some names are a Markov chain on their own."""

from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit.errors import InputError, listed
from markovcredit.model.chain import Chain
from markovcredit.model.flatten import joint_rates, require_chain_room, state_labels
from markovcredit.model.form import Array, Form
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name, as_names
from markovcredit.model.reduction import restrict
from markovcredit.model.signs import known_pieces, reachable
from markovcredit.model.stepping import all_states, at_least_zero, component_steps, starting_states

_DIGITS = 13


def _witnesses(form: Form, group: tuple[Name, ...]) -> dict[bytes, Array] | None:
    """A reachable joint state for each state of the group; None if its rates differ among them."""
    if len(form.names) == len(group):
        return {}
    exposed = [c for c in map(form.component, group) if not set(c.sources) <= set(group)]
    driven = (
        s for s in form.shocks if set(s.members) & set(group) and set(s.rate.sources) - set(group)
    )
    if any(driven) or Form(tuple(exposed), (), ()).has_functions:
        return None
    dates, pieces = zip(*known_pieces(form))
    own = Form(tuple(c if c.name in group else _still(c) for c in form.components), (), ())
    steps = [own.exact_at(t) if own.parameters else own.at(t) for t in dates]
    columns = list(map(form.names.index, group))
    witnesses: dict[bytes, Array] = {}
    known: dict[bytes, Any] = {}
    for states in reachable(
        list(pieces), f"deciding whether {listed(group)} is Markov", "ask about a smaller model"
    ):
        outflows: list[list[Any]] = [[] for _ in states]
        for piece in steps:
            for step in (
                s for c in exposed for s in component_steps(piece, piece.by_name[c.name], states)
            ):
                for row, rate in zip(step.rows, map(at_least_zero, step.rates)):
                    outflows[row].append(
                        rate.expand() if rates.is_symbolic(rate) else f"{rate:.{_DIGITS}g}"
                    )
        for state, outflow in zip(states, outflows):
            key = state[columns].tobytes()
            witnesses.setdefault(key, state)
            if known.setdefault(key, outflow) != outflow:
                return None
    return witnesses


def _still(component: Any) -> Any:
    """A component whose own rates do not matter here, and so need no values."""
    return component.convert(lambda values, *_: np.zeros(values.shape))


def _group(model: Model, names: Any) -> tuple[Form, tuple[Name, ...]]:
    form = form_of(model)
    group = tuple(form.component(name).name for name in as_names(names, "names"))
    return restrict(form, group), group


def is_markov(model: Model, names: Any) -> bool:
    """Whether the names' future depends on the whole state only through their own.

    That is so if their rates are the same in every state of the others that can be reached. Rates
    that are functions of time count as different.

    Parameters
    ----------
    model : Model
    names : name or list of names

    Returns
    -------
    bool

    Examples
    --------
    >>> model = Model.from_matrix([[0.1, 0], [0.5, 0.2]], ["primary", "secondary"])
    >>> is_markov(model, "primary"), is_markov(model, "secondary")
    (True, False)
    """
    return _witnesses(*_group(model, names)) is not None


def marginal_chain(model: Model, names: Any) -> Chain:
    """The chain that names follow on their own.

    Parameters
    ----------
    model : Model
    names : name or list of names

    Returns
    -------
    Chain
        On one name's states; or, for a list, on tuples with the first name varying fastest.

    Raises
    ------
    InputError
        If they are not a Markov chain: see `is_markov`.
    """
    form, group = _group(model, names)
    if (witnesses := _witnesses(form, group)) is None:
        outside = [name for name in form.names if name not in group]
        raise InputError(
            f"{listed(group)} is not a Markov chain on its own: its rates depend on the states of "
            f"others; add {listed(outside)}, or use conditional.generator"
        )
    part, columns = (
        Form(tuple(map(form.component, group)), (), ()),
        list(map(form.names.index, group)),
    )
    require_chain_room(part)
    own, first = all_states(part), starting_states(form)[0][0]
    states = np.array([witnesses.get(row.tobytes(), first) for row in own])
    states[:, columns] = own
    labels = state_labels(part, own) if rates.is_collection(names) else part.components[0].states
    moves = joint_rates(form, states, seen=columns)
    return Chain({(labels[i], labels[j]): rate for (i, j), rate in moves.items()}, labels)
