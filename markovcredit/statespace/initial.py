"""The distribution that a model starts from."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import singledispatch

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import as_number, bounded, is_collection, is_number
from markovcredit.errors import InputError, listed
from markovcredit.solvers.protocols import SparseVector
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.dependencies import marginal_start

# Probabilities whose sum is this near to one are rescaled, as a solver's answer may need to be.
_SUM_TOLERANCE = 1e-8
# Those whose sum is this near are left alone, so that a saved model comes back bit for bit.
_ROUNDING = 1e-14
# A sparse start is used where there are over this many joint states for each possible start.
_STATES_A_START = 64


def count_starts(compiled: CompiledModel) -> int:
    """In how many joint states a model may start."""
    return math.prod(int(np.count_nonzero(table.values)) for table in compiled.start)


def start_vector(compiled: CompiledModel) -> Array:
    """The starting distribution over the joint states."""
    return np.asarray(_support(compiled))


def sparse_start(compiled: CompiledModel) -> SparseVector | None:
    """The same without its zeros, if the states are so many and the starts so few that it helps."""
    helps = compiled.size > _STATES_A_START * count_starts(compiled)
    return _support(compiled) if helps else None


def first_vector(compiled: CompiledModel) -> Array | SparseVector:
    """The starting distribution, in whichever form suits it."""
    return sparse_start(compiled) or start_vector(compiled)


def _support(compiled: CompiledModel) -> SparseVector:
    """The product of the starting tables, on the joint states where it is not zero."""
    index = np.zeros(1, dtype=np.int64)
    mass = np.ones(1)
    for table in compiled.start:
        support = np.nonzero(table.values)
        offsets = sum(compiled.strides[name] * at for name, at in zip(table.sources, support))
        index = np.add.outer(index, offsets).ravel()
        mass = np.outer(mass, table.values[support]).ravel()
    return SparseVector(compiled.size, index, mass)


def with_start(compiled: CompiledModel, tables: list[Table]) -> CompiledModel:
    """The model with the components of `tables` started from them, independently of the rest."""
    named = [name for table in tables for name in table.sources]
    if len(set(named)) < len(named):
        raise InputError(f"a name is repeated among the starting states: {listed(named)}")
    start = [*marginal_start(compiled, set(compiled.names) - set(named)), *tables]
    order = {name: i for i, name in enumerate(compiled.names)}
    return replace(compiled, start=tuple(sorted(start, key=lambda table: order[table.sources[0]])))


@singledispatch
def as_start(given: object, compiled: CompiledModel) -> object:
    """What `read_start` is to read. A result of a higher layer registers how it becomes a table."""
    return given


def read_start(compiled: CompiledModel, given: object) -> list[Table]:
    """Tables from states by name, or from distributions by name, by group or over joint states."""
    given = as_start(given, compiled)
    if isinstance(given, Table):
        return [given]
    if isinstance(given, Mapping):
        return [_table(compiled, key, distribution) for key, distribution in given.items()]
    if isinstance(given, pd.Series) and all(name in compiled.by_name for name in given.index.names):
        names = tuple(given.index.names)
        return [_table(compiled, names if given.index.nlevels > 1 else names[0], given)]
    if isinstance(given, pd.Series) and isinstance(given.index, pd.MultiIndex):
        return [_table(compiled, compiled.names, given)]

    flat = bounded(given, "the start")
    if isinstance(flat, np.ndarray) or (is_collection(flat) and all(map(is_number, flat))):
        values = np.asarray(flat)
        if values.shape == (compiled.size,) and values.dtype.kind in "fiu":
            return [_normalised(compiled.names, values.astype(float).reshape(compiled.shape).T)]
    raise InputError(
        "a start is {name: state}, {name: {state: probability}}, or a distribution over all "
        f"{count_text(compiled.size)} joint states"
    )


def _table(compiled: CompiledModel, key: Hashable, distribution: object) -> Table:
    """The start of one name or a tuple of names, from a state or from probabilities by state."""
    names = key if isinstance(key, tuple) else (key,)
    components = [compiled.component(name) for name in names]
    shape = [component.size for component in components]
    require_memory(
        8 * np.prod(shape, dtype=float), f"an initial distribution of {key!r}", "split it up"
    )

    masses: Iterable[tuple[object, object]] = [(distribution, 1.0)]
    if isinstance(distribution, Mapping | pd.Series):
        masses = distribution.items()

    values = np.zeros(shape)
    for state, mass in masses:
        at = _positions(components, state if isinstance(key, tuple) else (state,))
        what = f"the starting probability of {state!r} for {key!r}"
        values[at] += as_number(mass, what, minimum=0.0)
    return _normalised(tuple(component.name for component in components), values)


def _positions(components: list[Component], state: object) -> tuple[int, ...]:
    if not isinstance(state, tuple) or len(state) != len(components):
        names = listed(component.name for component in components)
        raise InputError(f"the starting state {state!r} must have one entry for each of {names}")
    return tuple(component.position(local) for component, local in zip(components, state))


def _normalised(names: tuple[Name, ...], values: Array) -> Table:
    total = values.sum()
    if not (values >= 0).all() or not abs(total - 1) <= _SUM_TOLERANCE:
        raise InputError(
            f"the starting probabilities of {listed(names)} sum to {total:.10g}, the least being "
            f"{values.min():g}",
            cure="they must sum to 1, and none may be negative",
        )
    return Table(names, values if abs(total - 1) < _ROUNDING else values / total)


def with_values(table: Table, values: Mapping[str, Scalar]) -> Table:
    """A starting distribution that may hold formulas, with values for their symbols."""
    if table.values.dtype != object:
        return table

    masses = []
    for mass in map(rates.exact, table.values.flat):
        given = {x: rates.exact(values[x.name]) for x in mass.free_symbols if x.name in values}
        masses.append(mass.xreplace(given))
    distribution = np.array(masses, dtype=object).reshape(table.values.shape)
    if not all(mass.is_number for mass in masses):
        return Table(table.sources, distribution)
    if not all(mass.evalf().is_real for mass in masses):
        raise InputError(
            "at these values the formula for the initial distribution divides by zero",
            cure="give the values first, and observe after",
        )
    return _normalised(table.sources, distribution.astype(float))


def describe_start(compiled: CompiledModel, table: Table) -> dict[tuple[Hashable, ...], Scalar]:
    """The states that `table` gives a positive probability, as tuples of labels."""
    components = [compiled.by_name[name] for name in table.sources]
    return {
        tuple(c.states[i] for c, i in zip(components, at)): table.values.item(*at)
        for at in np.argwhere(table.values)
    }
