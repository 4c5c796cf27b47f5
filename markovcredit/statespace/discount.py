"""A rate of discount that depends on the state, as the terms that kill the chain.

By the Feynman-Kac formula, discounting at the rate r is killing at that rate (`killing.py`). A
negative rate is first lifted by a constant, which comes back as a factor.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import bounded, is_collection, is_number
from markovcredit.errors import InputError, listed
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, States, Table, rate_array
from markovcredit.statespace.curve import Curve, forward_rates
from markovcredit.statespace.effects import Effect
from markovcredit.statespace.fixed_states import fix_sources
from markovcredit.statespace.killing import exit_killing, killing_component
from markovcredit.statespace.state_functions import (
    OF_STATES,
    by_state,
    is_function_of_state,
    tabulate,
)

if TYPE_CHECKING:
    import sympy

_NOT_OF_TIME = f"{OF_STATES}; pass a function of time as Curve(function)"


@public("results")
@dataclass(frozen=True, repr=False)
class StateRate:
    """A rate of some names in one model, as `intensity` and `exit_rate` return it."""

    _title: str
    _clocks: tuple[Component, ...]
    _states: Mapping[Name, Sequence[Hashable]]

    def __repr__(self) -> str:
        return f"<{self._title}>"


def transition_killing(
    compiled: CompiledModel, positions: Mapping[Name, int | None], *, defaults_only: bool
) -> tuple[Component, ...]:
    """Killing at the first transition of some names, each from a position or from where it is."""
    fixed = {name: position for name, position in positions.items() if position is not None}
    terms = []
    for name, position in positions.items():
        component = compiled.component(name)
        chosen = component.defaulting if defaults_only else np.ones(len(component.origin), bool)
        terms.append(fix_sources(exit_killing(component, chosen, position), fixed))

    exposed = {
        name
        for name, position in positions.items()
        if position is None or compiled.by_name[name].exposed[position]
    }
    for shock in compiled.shocks:
        members = [compiled.by_name[name] for name in shock.members if name in exposed]
        if all(member.has_exits and member.name not in fixed for member in members):
            terms += _unless_all_left(shock.rate, members)
        else:
            terms.append(killing_component(shock.rate))
    return tuple(terms)


def _unless_all_left(rate: Table, members: Sequence[Component]) -> Iterator[Component]:
    """Killing at a shock's rate, in a term for each member that may be the first still there."""

    def zero_in(member: Component, states: Array) -> Effect:
        return Effect(
            kind="multiply",
            source=member.name,
            multiplicity=states.astype(int),
            transition_mask=np.ones(1, int),
            amounts=np.zeros(member.size),
        )

    earlier_have_left: list[Effect] = []
    for member in members:
        has_left = ~member.exposed & (member.defaults < member.n_obligors)
        yield killing_component(rate, effects=[*earlier_have_left, zero_in(member, has_left)])
        earlier_have_left.append(zero_in(member, ~has_left))


def default_killing(compiled: CompiledModel, *names: Name) -> tuple[Component, ...]:
    """Terms that together kill at the intensity of the first default among `names`."""
    alive = {
        c.name: int(c.defaults.argmin()) if c.size == 2 else None
        for c in map(compiled.obligor, names)
    }
    return transition_killing(compiled, alive, defaults_only=True)


def discount_killing(
    compiled: CompiledModel, rate: object, depends_on: Sequence[Name]
) -> Iterator[tuple[Component, float]]:
    """The terms of a rate of discount, each with the constant that lifts it to zero or more."""
    if isinstance(rate, StateRate):
        if any(compiled.component(name).states != states for name, states in rate._states.items()):
            raise InputError(f"{rate} comes from a model with other states than this one's")
        yield from ((term, 0.0) for term in rate._clocks)
    elif isinstance(rate, Mapping):
        for name, amounts in rate.items():
            values = by_state(compiled.component(name), amounts, "the rates")
            yield _lifted(compiled, (name,), values)
    elif is_collection(rate):
        for term in bounded(rate, "the rate"):
            yield from discount_killing(compiled, term, depends_on)
    elif isinstance(rate, Curve):
        yield _lifted(compiled, (), [rate.short_rate])
    elif is_function_of_state(rate):
        values = tabulate(compiled, rate, depends_on, _NOT_OF_TIME)
        yield _lifted(compiled, tuple(depends_on), values)
    else:
        yield _lifted(compiled, (), [rate])


def _lifted(
    compiled: CompiledModel, names: tuple[Name, ...], given: Sequence[object]
) -> tuple[Component, float]:
    """Killing at the rates `given` by joint state of `names`, plus a lift; and that lift."""
    values = [rates.as_rate(value, "a rate of discount", signed=True) for value in given]
    numbers = [
        float(leaf)
        for rate in values
        for leaf in rates.leaves(rate)
        if is_number(leaf) or getattr(leaf, "is_number", False)
    ]
    lift = -min([0.0, *numbers])
    if lift:
        values = list(map(rates.Affine(shift=lift), values))

    shape = [compiled.by_name[name].size for name in names]
    table = Table(names, rate_array(values).reshape(*shape, 1))
    return killing_component(table), lift


@dataclass(frozen=True)
class Discount:
    """A curve, and killing components whose rates add to its short rate."""

    curve: Curve
    killing: tuple[Component, ...] = ()

    @property
    def names(self) -> list[Name]:
        """Those on whose states the short rate depends."""
        return [name for term in self.killing for name in term.sources]

    @property
    def parameters(self) -> set[sympy.Symbol]:
        """The symbols in its rates."""
        by_state = CompiledModel(self.killing, (), ()).parameters
        return {*by_state, *rates.parameters_of(self.curve.short_rate)}

    def short_rate(self, states: States, t: float) -> Array:
        """The short rate at time `t`, in the given states of `names`."""
        total = forward_rates(self.curve, np.array([t]))[0]
        for term in CompiledModel(self.killing, (), ()).at(t).components:
            given = {name: states[name] for name in term.sources}
            total = total + sum(term.rates(given, number) for number in range(len(term.origin)))
        return np.asarray(total)

    def require_numbers(self) -> None:
        """Raise if it has symbols."""
        symbols = sorted(self.parameters, key=str)
        if symbols:
            raise InputError(
                f"the discount depends on {listed(symbols)}", cure="give it in numbers"
            )

    @classmethod
    def read(cls, given: object, compiled: CompiledModel) -> Discount:
        """From what a user passes as the discount."""
        if isinstance(given, Curve):
            return cls(given)
        if (isinstance(given, Mapping) and not is_by_state(given)) or is_collection(given):
            raise InputError(
                "a table of numbers could hold zero rates or discount factors",
                cure="say which with Curve.from_zero_rates or Curve.from_discount_factors",
            )
        if not isinstance(given, Mapping):
            return cls(Curve(rates.as_rate(given, "the rate of discount", signed=True)))

        for name, rate_by_state in given.items():
            for state in compiled.component(name).states:
                if state not in rate_by_state:
                    raise InputError(f"the short rate is missing for state {state!r} of {name!r}")
        terms = list(discount_killing(compiled, given, ()))
        total_lift = sum(lift for _, lift in terms)
        return cls(Curve(-total_lift), tuple(term for term, _ in terms))


def is_by_state(discount: object) -> bool:
    """Whether a discount is a short rate by a factor's state, which only a model can read."""
    tables = list(discount.values()) if isinstance(discount, Mapping) else []
    return bool(tables) and all(hasattr(x, "items") for x in tables)
