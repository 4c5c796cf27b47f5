"""A model once it is compiled: its components, shocks and starting distribution.

Arrays over joint states have the first component varying fastest, so that as a C-ordered grid
the first component is the last axis.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from markovcredit import rates
from markovcredit._lib.arrays import unbroadcast
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import is_symbolic, require_known
from markovcredit.errors import InputError, listed
from markovcredit.rates import Rate
from markovcredit.statespace.component import (
    CompiledShock,
    Component,
    Convert,
    Converted,
    Horizon,
    Table,
)
from markovcredit.statespace.effects import Group

if TYPE_CHECKING:
    import sympy

CHAIN_NAME = "chain"
"""The name of the one firm that stands for a chain, where a question takes a chain or a model."""

# Time-varying rates ask for the same grids again and again, so they are kept up to this size.
_CACHED_STATES = 4096


def _destinations(sizes: tuple[int, ...], ends: tuple[tuple[int, ...] | None, ...]) -> Array:
    """On the grid: the joint state after each component goes to its `ends`, or stays if None."""
    index = np.zeros((), dtype=np.int64)
    stride = 1
    for size, end in zip(sizes, ends):
        positions = np.arange(size) if end is None else np.array(end)
        index = np.add.outer(stride * positions, index)
        stride *= size
    return index


_cached_destinations = lru_cache(maxsize=1024)(_destinations)


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """A compiled model. Its starting distribution is the product of the tables in `start`."""

    components: tuple[Component, ...]
    shocks: tuple[CompiledShock, ...]
    start: tuple[Table, ...]

    @cached_property
    def by_name(self) -> dict[Name, Component]:
        """The components, by name."""
        return {component.name: component for component in self.components}

    @cached_property
    def names(self) -> tuple[Name, ...]:
        """The components' names, in state order."""
        return tuple(self.by_name)

    @cached_property
    def places(self) -> dict[Name, tuple[int, int, list[int]]]:
        """For each component: its number, that of its starting table, and those of its shocks."""
        tables = {name: i for i, table in enumerate(self.start) for name in table.sources}
        found: dict[Name, tuple[int, int, list[int]]] = {
            name: (i, tables[name], []) for i, name in enumerate(self.names)
        }
        for i, shock in enumerate(self.shocks):
            for name in shock.members:
                *_, shocks = found[name]
                shocks.append(i)
        return found

    @cached_property
    def obligors(self) -> tuple[Name, ...]:
        """The names of the components that are firms or pools."""
        return tuple(component.name for component in self.components if component.n_obligors)

    @cached_property
    def size(self) -> int:
        """The number of joint states."""
        return math.prod(size**n for size, n in Counter(c.size for c in self.components).items())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of joint states."""
        return tuple(component.size for component in reversed(self.components))

    @cached_property
    def strides(self) -> dict[Name, int]:
        """How much the joint index grows when each component goes one state on."""
        strides = {}
        stride = 1
        for component in self.components:
            strides[component.name] = stride
            stride *= component.size
        return strides

    @cached_property
    def parents(self) -> dict[Name, list[Name | Group]]:
        """For each component: the names and groups that its rates, or those of its shocks, read."""
        found = {
            c.name: [*c.base_rates.sources, *(x.source for x in c.links if x.source != c.name)]
            for c in self.components
        }
        for shock in self.shocks:
            if shock.rate.sources:
                for name in shock.members:
                    found[name] += shock.rate.sources
        return found

    def sources(self, name: Name) -> tuple[Name, ...]:
        """The other components on which the rates of one, and those of its shocks, depend."""
        single = (x for x in self.parents[name] if not isinstance(x, Group) and x != name)
        return tuple(dict.fromkeys([*self.by_name[name].sources, *single]))

    def component(self, name: object) -> Component:
        """The component called `name`, or an error that suggests one."""
        require_known("name", name, self.by_name)
        return self.by_name[cast("Name", name)]

    def obligor(self, name: object) -> Component:
        """The firm or pool called `name`, which must be able to default."""
        component = self.component(name)
        if component.default_state is None:
            cause = "its chain has no default state" if component.n_obligors else "it is a factor"
            raise InputError(f"{name!r} never defaults: {cause}")
        return component

    def require_obligors(self) -> tuple[Name, ...]:
        """The names of the firms and pools, of which there must be one."""
        if not self.obligors:
            raise InputError("this model has only factors, which never default", cure="add a firm")
        return self.obligors

    def count_obligors(self, names: Iterable[Name]) -> int:
        """How many obligors the firms and pools named stand for."""
        return sum(self.by_name[name].n_obligors for name in names)

    def axes(self, names: Iterable[object]) -> CompiledModel:
        """The components named and nothing else, which is enough to number their joint states."""
        return CompiledModel(tuple(map(self.component, names)), (), ())

    def along(self, name: Name, values: Array) -> Array:
        """A vector laid along the axis of `name`, to broadcast against the grid."""
        return values.reshape(-1, *[1] * self.names.index(name))

    def starting_position(self, name: Name, need: str) -> int:
        """The position in which a component is sure to start."""
        table = next(table for table in self.start if name in table.sources)
        found = np.unique(np.nonzero(table.values != 0)[table.sources.index(name)])
        if len(found) > 1:
            raise InputError(
                f"{name!r} starts from a distribution, and {need}", cure="use starting_at"
            )
        return int(found[0])

    def grid(self) -> dict[Name, Array]:
        """The position of each component, as arrays that broadcast to the grid."""
        return {c.name: self.along(c.name, np.arange(c.size)) for c in self.components}

    def digits(self, index: Array) -> dict[Name, Any]:
        """The position of each component in the joint states numbered `index`."""
        return {c.name: index // self.strides[c.name] % c.size for c in self.components}

    def shock_destinations(self, shock: CompiledShock) -> Array:
        """On the grid: the number of the joint state to which `shock` takes each state."""
        ends = tuple(
            tuple(c.after_shock.tolist()) if c.name in shock.members else None
            for c in self.components
        )
        sizes = self.shape[::-1]
        if self.size <= _CACHED_STATES:
            return _cached_destinations(sizes, ends)
        return _destinations(sizes, ends)

    def convert(self, function: Convert, *, keeps_numbers: bool = False) -> CompiledModel:
        """The model with its rates rewritten, as by `Component.convert`."""
        shocks = tuple(shock.convert(function) for shock in self.shocks)
        known = Converted({}, {})
        components = tuple(
            component.convert(function, keeps_numbers=keeps_numbers, known=known)
            for component in self.components
        )
        return CompiledModel(components, shocks, self.start)

    def rate_arrays(self) -> Iterator[Array]:
        """Every array of rates: base rates, the amounts of contagion, and the rates of shocks."""
        for component in self.components:
            yield component.base_rates.values
            yield from (effect.amounts for effect in component.links)
        yield from (shock.rate.values for shock in self.shocks)

    @cached_property
    def _object_rates(self) -> list[Rate]:
        """The distinct rates that are held as objects: all that are not plain numbers are here."""
        arrays = {id(array): array for array in self.rate_arrays() if array.dtype == object}
        by_identity = {
            id(rate): rate for array in arrays.values() for rate in unbroadcast(array).flat
        }
        return list(by_identity.values())

    @cached_property
    def breaks(self) -> tuple[float, ...]:
        """The times at which some rate steps."""
        return tuple(sorted(set().union(*map(rates.breaks_of, self._object_rates))))

    @cached_property
    def horizons(self) -> list[Horizon]:
        """Those of its components, earliest first."""
        return sorted({c.horizon for c in self.components if c.horizon})

    @cached_property
    def parameters(self) -> tuple[sympy.Symbol, ...]:
        """The symbols in its rates and its starting distribution, by name."""
        symbols = set().union(*map(rates.parameters_of, self._object_rates))
        for table in self.start:
            if table.values.dtype == object:
                symbols.update(*(getattr(mass, "free_symbols", ()) for mass in table.values.flat))
        return tuple(sorted(symbols, key=str))

    @property
    def has_functions(self) -> bool:
        """Whether some rate changes between the breaks."""
        return any(map(rates.is_function, self._object_rates))

    def is_time_varying_at(self, t: float) -> bool:
        """Whether some rate changes within the step that holds at time `t`."""
        return any(rates.is_function(rates.step_at(rate, t)) for rate in self._object_rates)

    def require_numbers(self) -> None:
        """Raise for a model that still has symbols."""
        if not self.parameters:
            return
        cure = "use model.subs({symbol: value}) first"
        if self.names == (CHAIN_NAME,):
            cure = "make the Chain with numbers in place of its symbols"  # it has no `subs`
        raise InputError(
            f"a numeric answer needs a value for each symbol, and none is given for "
            f"{listed(self.parameters)}",
            cure=cure,
        )

    def map_rates(
        self, function: Callable[[Rate, str, bool], Scalar], dtype: type
    ) -> CompiledModel:
        """The model with `function` applied to each rate that is not already of `dtype`.

        It is given the rate, what to call it, and whether it may be negative. It is called once for
        each distinct rate.
        """
        if dtype is float and not self._object_rates:
            return self
        known: dict[tuple[float | tuple[int], bool], Scalar] = {}

        def convert(values: Array, what: str, signed: bool) -> Array:
            if dtype is float and values.dtype == float:
                return values

            distinct = unbroadcast(values)
            result: Array = np.empty(distinct.size, dtype=dtype)
            for i, rate in enumerate(distinct.ravel().tolist()):
                # An identity goes in a tuple, so that it cannot be taken for an equal float.
                key = (rate if isinstance(rate, float) else (id(rate),), signed)
                if key not in known:
                    known[key] = function(rate, what, signed)
                result[i] = known[key]

            result = result.reshape(distinct.shape)
            return result if result.shape == values.shape else np.broadcast_to(result, values.shape)

        return self.convert(convert, keeps_numbers=dtype is float)

    def at(self, t: float) -> CompiledModel:
        """The model with the numbers in force at time `t` as its rates."""
        self.require_numbers()
        return self.map_rates(
            lambda rate, what, signed: rates.value_at(rate, t, what, signed=signed), float
        )

    def exact_at(self, t: float) -> CompiledModel:
        """The model with the sympy expressions that hold at time `t` as its rates."""

        def expression(rate: Rate, what: str, _: bool) -> sympy.Expr:
            leaf = rates.step_at(rate, t)
            if callable(leaf) and not is_symbolic(leaf):
                raise InputError(
                    f"{what} is a Python function, which has no formula",
                    cure="use Steps or a sympy expression, or give every symbol a value and ask "
                    "for numbers",
                )
            return rates.exact(leaf)

        return self.map_rates(expression, object)
