"""What each name loses in each of its states, from the ways in which users give that."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, overload

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number, as_tuple, is_collection, require_known
from markovcredit.errors import InputError, keyword
from markovcredit.model.book import book_column, book_names
from markovcredit.model.chain import as_chain
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.model.entities import Pool, as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.occupancy import occupancy_vectors

# The most units that one loss may be: sums over a million names must fit in 64 bits.
_MAX_UNITS = 2**42

type Losses = pd.DataFrame | pd.Series | Mapping[Any, Any] | Iterable[Any] | float
"""The ways in which users give losses: see `read_losses`."""

type _Loss = float | dict[Hashable, object]
"""The loss at a default; or one for each of some states, not yet checked."""


@dataclass(frozen=True, eq=False)
class LossTable:
    """Losses by name. A name that is left out loses nothing."""

    by_state: dict[Name, Array]
    """Shape (local states,): the mean loss in each. For a pool, that of all its names together."""
    beta: dict[Name, tuple[float, float, float]]
    """(exposure, a, b) for a firm whose loss at default is exposure x an independent Beta(a, b)."""


def read_losses(model: Model, losses: object, unit: float | None = None) -> LossTable:
    """From a book; or one amount for all, one for each in order, or some by name.

    An amount is the loss at a default, or ``{state: loss}``. With a `unit`, each obligor's loss is
    rounded to a whole number of those, and the table has that number.
    """
    compiled = as_compiled(model)
    if isinstance(losses, pd.DataFrame):
        return _from_book(compiled, losses, unit)
    if isinstance(losses, str | PathLike):
        raise InputError(
            f"the losses are {losses!r}", cure="to use a file, pass read_portfolio(path)"
        )

    pools = {part.name: part for part in model.parts if isinstance(part, Pool)}
    by_name = amounts_by_name(losses, compiled.require_obligors(), compiled, "loss", _as_loss)
    by_state = {}
    for name, loss in by_name.items():
        component = compiled.component(name)
        if isinstance(loss, dict):
            by_state[component.name] = _from_states(component, loss, pools.get(name), unit)
        else:
            by_state[component.name] = _in_units(np.array(loss), unit) * component.defaults
    return LossTable(by_state, beta={})


def _as_loss(given: object, what: str) -> _Loss:
    if isinstance(given, Mapping | pd.Series):
        return dict(given.items())
    return as_number(given, what)


def _from_states(
    component: Component, given: Mapping[Hashable, object], pool: Pool | None, unit: float | None
) -> Array:
    """The loss in each state of a component, from those `given` for some states."""
    # As for contagion, a pool's losses are written for one of its names.
    states = component.states if pool is None else _states_of_one_name(pool)
    losses = np.zeros(len(states))
    for state, amount in given.items():
        require_known(f"state of {component.name!r}:", state, states)
        what = f"the loss of {component.name!r} in {state!r}"
        losses[states.index(state)] = as_number(amount, what)

    losses = _in_units(losses, unit)
    if pool is None:
        return losses
    return np.asarray(occupancy_vectors(pool.size, len(states)) @ losses)


def _states_of_one_name(pool: Pool) -> Sequence[Hashable]:
    if pool.rating is None:
        return FIRM_STATES
    return as_chain(pool.intensity, "a chain").states


def _from_book(compiled: CompiledModel, book: pd.DataFrame, unit: float | None) -> LossTable:
    components = [compiled.obligor(name) for name in book_names(book)]
    exposure = book_column(book, "exposure")
    lgd = book_column(book, "lgd", 1.0)

    beta = {}
    if "lgd_sd" in book:
        lgd_sd = book_column(book, "lgd_sd", 1.0, 0.0)
        for i in np.flatnonzero(lgd_sd * exposure).tolist():
            a, b = _beta_shapes(components[i], lgd[i], lgd_sd[i])
            beta[components[i].name] = (float(exposure[i]), a, b)

    at_default = _in_units(exposure * lgd, unit)
    by_state = {
        component.name: loss * component.defaults for component, loss in zip(components, at_default)
    }
    return LossTable(by_state, beta)


def _beta_shapes(obligor: Component, mean: float, deviation: float) -> tuple[float, float]:
    """The a and b of the beta distribution that has an obligor's mean LGD and its deviation."""
    # No LGD with this mean varies more than one that is either 0 or 1.
    largest_deviation = math.sqrt(mean * (1 - mean))
    if deviation >= largest_deviation:
        cure = "set it to 0 for a fixed LGD"
        if largest_deviation > 0:
            cure = f"give one under {largest_deviation:.4g}, or {cure}"
        raise InputError(
            f"the lgd_sd of {obligor.name!r} is {deviation:g}, which no beta distribution with a "
            f"mean LGD of {mean:g} has",
            cure=cure,
        )
    if obligor.n_obligors > 1:
        raise InputError(
            f"{obligor.name!r} is a pool, which takes no lgd_sd",
            cure="list its names as firms, or set it to 0 for a fixed LGD",
        )

    a_plus_b = (largest_deviation / deviation) ** 2 - 1
    return float(mean * a_plus_b), float((1 - mean) * a_plus_b)


def _in_units(amounts: Array, unit: float | None) -> Array:
    """The amounts as whole numbers of the `unit`, if there is one."""
    if unit is None:
        return amounts
    largest = np.abs(amounts).max()
    if largest > _MAX_UNITS * unit:
        raise InputError(
            f"{keyword('unit', unit)} is too fine for a loss of {largest:g}",
            cure="use a larger one",
        )
    return np.rint(amounts / unit).astype(np.int64)


@overload
def amounts_by_name(
    given: object, names: tuple[Name, ...], compiled: CompiledModel, what: str
) -> dict[Name, float]: ...


@overload
def amounts_by_name[T](
    given: object,
    names: tuple[Name, ...],
    compiled: CompiledModel,
    what: str,
    check: Callable[[object, str], T],
) -> dict[Name, T]: ...


def amounts_by_name(
    given: object,
    names: tuple[Name, ...],
    compiled: CompiledModel,
    what: str,
    check: Callable[[object, str], object] = as_number,
) -> Mapping[Name, object]:
    """One amount for all `names`, one for each in order, or ``{name: amount}`` for some.

    `check` reads one amount, given what to call it in an error.
    """
    if isinstance(given, Mapping | pd.Series):
        amounts = _by_given_name(given, compiled)
    elif is_collection(given):
        values = as_tuple(given, what)
        if len(values) != len(names):
            raise InputError(
                f"{len(values)} values of the {what} were given for {len(names)} firms and pools",
                cure="give one each, or {name: amount}",
            )
        amounts = dict(zip(names, values))
    else:
        amounts = dict.fromkeys(names, given)
    return {name: check(amount, f"the {what} of {name!r}") for name, amount in amounts.items()}


def _by_given_name(
    given: Mapping[Hashable, object] | pd.Series, compiled: CompiledModel
) -> dict[Name, object]:
    """The amounts as a dict; or an error, for a name that cannot have its amount."""
    unchecked: dict[Hashable, object] = dict(given.items())
    amounts = {}
    for name in as_names(list(unchecked), "names"):
        amounts[name] = unchecked[name]
        # Any component can have amounts by state, but a single amount needs a name that defaults.
        if isinstance(amounts[name], Mapping | pd.Series):
            compiled.component(name)
        else:
            compiled.obligor(name)
    return amounts
