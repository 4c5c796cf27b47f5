"""What each name loses in each of its states, from the ways in which users give that."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number, as_tuple, is_collection, require_known
from markovcredit.errors import InputError
from markovcredit.model.book import book_column, book_names
from markovcredit.model.chain import as_chain
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.model.entities import Pool, as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.occupancy import occupancy_vectors

# Sums over a million names must fit in 64 bits.
_MAX_UNITS = 2**42


@dataclass(frozen=True, eq=False)
class LossTable:
    """Losses by name. A name that is left out loses nothing."""

    by_state: dict[Name, Array]
    """The mean loss in each local state; for a pool, that of all its names together."""
    beta: dict[Name, tuple[float, float, float]]
    """(exposure, a, b) for a firm whose loss at default is exposure x an independent Beta(a, b)."""


def read_losses(model: Model, losses: Any, unit: float | None = None) -> LossTable:
    """From a book; or one amount for all, one for each in order, or some by name.

    An amount is the loss at a default, or ``{state: loss}``. With a `unit`, each obligor's loss is
    rounded to a whole number of those, and the table has that number.
    """
    compiled = as_compiled(model)
    if isinstance(losses, pd.DataFrame):
        return _from_book(compiled, losses, unit)
    if isinstance(losses, str | PathLike):
        raise InputError(f"the losses are {losses!r}; to use a file, pass read_portfolio(path)")
    pools = {part.name: part for part in model.parts if isinstance(part, Pool)}

    def checked(amount: Any, what: str) -> Any:
        return amount if isinstance(amount, Mapping | pd.Series) else as_number(amount, what)

    given = amounts_by_name(losses, compiled.require_obligors(), compiled, "loss", checked)
    components = map(compiled.component, given)
    return LossTable(
        {c.name: _by_state(c, given[c.name], pools.get(c.name), unit) for c in components}, {}
    )


def _by_state(component: Component, given: Any, pool: Pool | None, unit: float | None) -> Array:
    if isinstance(given, float):
        return np.asarray(_in_units(given, unit) * component.defaults)
    states: Sequence[Hashable] = component.states
    if pool is not None:
        # As for contagion, a pool's losses are written for one of its names.
        states = FIRM_STATES if pool.rating is None else as_chain(pool.intensity, "a chain").states
    values = np.zeros(len(states))
    for state, amount in given.items():
        require_known(f"state of {component.name!r}:", state, states)
        values[states.index(state)] = as_number(
            amount, f"the loss of {component.name!r} in {state!r}"
        )
    values = _in_units(values, unit)
    return (
        values if pool is None else np.asarray(occupancy_vectors(pool.size, len(states)) @ values)
    )


def _from_book(compiled: CompiledModel, book: pd.DataFrame, unit: float | None) -> LossTable:
    components = list(map(compiled.obligor, book_names(book)))
    exposure, lgd = book_column(book, "exposure"), book_column(book, "lgd", 1.0)
    deviation = book_column(book, "lgd_sd", 1.0, 0.0) if "lgd_sd" in book else 0 * lgd
    beta = {}
    for i in np.flatnonzero(deviation * exposure).tolist():
        name, mean, most = components[i].name, lgd[i], math.sqrt(lgd[i] * (1 - lgd[i]))
        if deviation[i] >= most:
            raise InputError(
                f"the lgd_sd of {name!r} is {deviation[i]:g}; with a mean LGD of {mean:g}, a beta "
                f"distribution needs it to be under {most:.4g}"
            )
        if components[i].n_obligors > 1:
            raise InputError(f"{name!r} is a pool, which takes no lgd_sd; list its names as firms")
        size = (most / deviation[i]) ** 2 - 1
        beta[name] = float(exposure[i]), float(mean * size), float((1 - mean) * size)
    amounts = _in_units(exposure * lgd, unit)
    return LossTable({c.name: x * c.defaults for c, x in zip(components, amounts)}, beta)


def _in_units(amounts: Any, unit: float | None) -> Any:
    if unit is None:
        return amounts
    if (largest := np.abs(amounts).max()) > _MAX_UNITS * unit:
        raise InputError(f"unit={unit:g} is too fine for a loss of {largest:g}; use a larger one")
    return np.rint(amounts / unit).astype(np.int64)


def amounts_by_name(
    given: Any, names: tuple[Name, ...], compiled: CompiledModel, what: str, check: Any = as_number
) -> dict[Name, Any]:
    """One amount for all `names`, one for each in order, or ``{name: amount}`` for some."""
    if isinstance(given, Mapping | pd.Series):
        amounts: dict[Any, Any] = dict(given.items())
        for name in as_names(list(amounts), "names"):
            by_state = isinstance(amounts[name], Mapping | pd.Series)
            (compiled.component if by_state else compiled.obligor)(name)
    elif is_collection(given):
        values = as_tuple(given, what)
        if len(values) != len(names):
            raise InputError(
                f"{len(values)} values of the {what} were given for {len(names)} firms and pools; "
                "give one each, or {name: amount}"
            )
        amounts = dict(zip(names, values))
    else:
        amounts = dict.fromkeys(names, given)
    return {name: check(x, f"the {what} of {name!r}") for name, x in amounts.items()}
