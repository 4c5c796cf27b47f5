"""The one description of a contract that every way of pricing reads.

A leg is a list of flows: an amount paid at a rate while in a state, on a transition, or on a date.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, cast

import numpy as np

from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit.cox.intensity import Intensity
from markovcredit.rates import Rate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States, Table
from markovcredit.statespace.curve import Curve
from markovcredit.statespace.enumerated import StoppingRule
from markovcredit.statespace.observables import status_weights

type DiscountLike = Rate | Curve | Intensity | Mapping[Any, Mapping[Any, Rate]]
"""What flows are discounted at: a short rate, a curve, or ``{factor: {state: short rate}}``."""

# A maturity this close to a whole number of periods is one, but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ByTotal:
    """An amount that is a function of a weighted sum of the numbers in default."""

    weights: Mapping[Name, float]
    function: Callable[[Array], Array]
    compiled: CompiledModel
    counted: Mapping[Name, Array] | None = None
    """What each state counts for, if that is not its number in default."""

    def counts(self, name: Name) -> Array:
        """What each state of `name` counts for."""
        return self.compiled.by_name[name].defaults if self.counted is None else self.counted[name]

    @property
    def sources(self) -> tuple[Name, ...]:
        """The names that it reads."""
        return tuple(self.weights)

    @cached_property
    def by_state(self) -> dict[Name, Array]:
        """What each state of each name adds to the sum."""
        return {name: weight * self.counts(name) for name, weight in self.weights.items()}

    @cached_property
    def key(self) -> Hashable:
        """The same for all amounts that depend on the same sum."""
        return tuple((name, adds.astype(float).tobytes()) for name, adds in self.by_state.items())

    def at(self, states: States) -> Array:
        """The amount in the given states."""
        return self.function(np.asarray(self.total(states)))

    def total(self, states: States) -> Array:
        """The sum in the given states."""
        if hasattr(states, "running_total"):
            # Simulated paths keep the sum as they go, which is cheaper than adding every name.
            return states.running_total(self)
        terms = (weight * self.counts(name)[states[name]] for name, weight in self.weights.items())
        return cast(Array, sum(terms))


Amount = Table | ByTotal


@dataclass(frozen=True, eq=False)
class Increase:
    """Pays what a transition adds to a level. It needs no rates, only the distribution."""

    level: Amount

    @property
    def sources(self) -> tuple[Name, ...]:
        """The names that it reads."""
        return self.level.sources

    def between(self, before: States, after: States) -> Array:
        """The amount paid on the given transitions."""
        return self.level.at(after) - self.level.at(before)


@dataclass(frozen=True, eq=False)
class Transfer:
    """Pays any function of the states before and after a transition of `sources`."""

    sources: tuple[Name, ...]
    between: Callable[[States, States], Array]
    sums: tuple[ByTotal, ...] = ()
    """If it reads the states only through the totals of these, which paths keep running."""


@dataclass(frozen=True, eq=False)
class Flow:
    """`scale` times an amount, from `begin` to `end`."""

    kind: Literal["rate", "transition", "date"]
    """Paid continuously, a year; on each transition; or once, at `end`."""
    amount: Any
    """On a transition, an `Increase` or a `Transfer`. Otherwise an `Amount`."""
    begin: Scalar
    end: Scalar
    scale: Scalar = 1
    accrues: bool = False
    """Whether a payment on a transition is multiplied by the time since `begin`."""

    @property
    def is_due_at_start(self) -> bool:
        """Whether a transition at time 0 pays it."""
        return self.kind == "transition" and self.begin == 0 and not self.accrues


@dataclass(frozen=True)
class Contract:
    """Legs by name, and the two ways in which a contract can bear on the model."""

    legs: Mapping[Any, Sequence[Flow]]
    stopping: StoppingRule | None = None
    """The event that ends it, so that only the states before that are solved.

    It is only for a contract whose leg ``protection`` pays at that event, and whose other amounts
    are all 1 until then.
    """
    payoffs: Mapping[Name, Scalar] | None = None
    """With `stopping`: all that the protection pays, by the name that ends the contract.

    The stopped chain reads these in place of that leg's amount and scale. Where several names end
    it at once, it pays their mean.
    """
    market_recovery: tuple[Name, Scalar] | None = None
    """A name whose default pays this share of the value just before it."""

    def __post_init__(self) -> None:
        if (self.stopping is None) != (self.payoffs is None):
            raise TypeError("a contract needs both `stopping` and `payoffs`, or neither")
        if self.stopping and any(flow.kind != "transition" for flow in self.legs["protection"]):
            raise TypeError("a contract with `stopping` must pay its protection at the event")

    def flows(self) -> Iterator[Flow]:
        """Every flow of every leg."""
        return (flow for leg in self.legs.values() for flow in leg)

    @property
    def names(self) -> set[Name]:
        """The names on whose states it depends."""
        return {name for flow in self.flows() for name in flow.amount.sources}


ONE = Table((), np.ones(()))


def alive(compiled: CompiledModel, names: Sequence[Name]) -> Table:
    """1 while all the names are alive. A pool stands for any one of its names."""
    values = np.ones(())
    for component in map(compiled.obligor, names):
        values = np.multiply.outer(values, status_weights(component)[:, 0])
    return Table(tuple(names), values)


def defaulted(compiled: CompiledModel, name: Name) -> Table:
    """1 once a name is in default. Not 1 - `alive`, so that a small probability stays right."""
    return Table((name,), status_weights(compiled.obligor(name))[:, 1])


def indicator(condition: Array) -> Array:
    """1.0 where a condition holds, and 0.0 elsewhere."""
    return np.asarray(condition, dtype=float)


def payment_dates(maturity: Scalar, frequency: float | None) -> list[float]:
    """0, and the dates counted back from maturity, so that only the first period can be short."""
    if frequency is None:
        return [0.0, maturity]
    periods = max(1, int(np.ceil(maturity * frequency - _ROUNDING)))
    if abs(maturity * frequency - periods) < _ROUNDING:
        # Dividing whole numbers gives the same float as the date that a user would type.
        dates = [k / frequency for k in range(1, periods)]
    else:
        dates = [maturity - (periods - k) / frequency for k in range(1, periods)]
    return [0.0, *dates, maturity]


def premium(
    notional: Amount,
    maturity: Scalar,
    frequency: float | None,
    scale: Scalar = 1,
    accrued: bool = True,
) -> list[Flow]:
    """A unit spread on an outstanding notional, in arrears; if `accrued`, also up to a loss."""
    if frequency is None:
        return [Flow("rate", notional, 0.0, maturity, scale=scale)]
    change = Increase(notional)
    flows = []
    for begin, end in pairwise(payment_dates(maturity, frequency)):
        flows.append(Flow("date", notional, begin, end, scale=scale * (end - begin)))
        if accrued:
            flows.append(Flow("transition", change, begin, end, scale=-scale, accrues=True))
    return flows
