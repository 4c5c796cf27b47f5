"""Contracts that users describe for themselves."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Name, Names, Scalar
from markovcredit._lib.validation import as_amount, bounded, is_collection
from markovcredit.analysis.loss_table import amounts_by_name
from markovcredit.errors import InputError
from markovcredit.model.entities import as_names
from markovcredit.pricing.cashflows import Amount, ByTotal, Contract, Flow, Increase, Transfer
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.instruments.terms import ByName
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States, Table, rate_array
from markovcredit.statespace.paths import as_date, is_before
from markovcredit.statespace.state_functions import is_function_of_state, payoff_table, tabulate

# A Mapping is invariant in its keys, so no narrower type would take both text and numbers.
type _Payoff = Scalar | Mapping[Any, object] | Callable[..., Scalar] | Total

_ON_MOVE = "OnMove calls its function with two dicts of states, before and after the transition"


@public("pricing")
@dataclass(frozen=True)
class Total:
    """An amount that depends on the portfolio's loss, however many names there are.

    Parameters
    ----------
    function : callable
        Of the loss so far.
    losses : float, sequence or dict, default 1
        What each default adds, as for `loss_distribution`. With 1, the loss is the count.
    """

    function: Callable[[float], float]
    losses: ByName = 1

    def _at(self, loss: float) -> float:
        try:
            return float(self.function(loss))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a Total needs a function from the loss to a number: {error}"
            ) from error


class _Payment:
    """What `OnDate`, `WhileIn` and `OnMove` share."""

    amount: _Payoff
    depends_on: Names | None

    def _flow(self, compiled: CompiledModel) -> Flow:
        raise NotImplementedError

    def _sources(self, compiled: CompiledModel) -> tuple[Name, ...]:
        """The names whose states a function is given."""
        if self.depends_on is None:
            return compiled.names
        return as_names(self.depends_on, "depends_on")

    def _by_state(self, compiled: CompiledModel) -> Amount:
        if not isinstance(self.amount, Total):
            return payoff_table(compiled, self.amount, self._sources(compiled))
        losses = amounts_by_name(self.amount.losses, compiled.require_obligors(), compiled, "loss")
        return ByTotal(losses, np.vectorize(self.amount._at, otypes=[float]), compiled)


def _period(start: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
    """The two times, checked."""
    start = as_date(start, "the start of a payment")
    end = as_date(end, "the end of a payment")
    if is_before(end, start):
        raise InputError(f"a payment ends at {end}, before it starts at {start}")
    return start, end


@public("pricing")
@dataclass(frozen=True)
class OnDate(_Payment):
    """An amount paid on one date.

    Parameters
    ----------
    amount : float, dict, callable or Total
        ``{name: state}`` for 1 in those states; ``{name: {state: amount}}``, multiplied over the
        names; or a function of ``{name: state}``.
    date : float
        When it is paid, in years from now.
    depends_on : list of names, optional
        What the function reads. Left out, it is given every name.
    """

    amount: _Payoff
    date: Scalar
    _: KW_ONLY
    depends_on: Names | None = None

    def _flow(self, compiled: CompiledModel) -> Flow:
        amount = self._by_state(compiled)
        return Flow("date", amount, 0.0, as_date(self.date, "the date of a payment"))


@public("pricing")
@dataclass(frozen=True)
class WhileIn(_Payment):
    """An amount a year, paid continuously from `start` to `end`.

    Parameters
    ----------
    amount : float, dict, callable or Total
        What is paid per year in each state, in any of the forms of `OnDate`.
    end : float
        When the payments stop, in years from now.
    start : float, default 0
        When the payments begin, in years from now.
    depends_on : list of names, optional
        The names whose states the function reads. Left out, it is given every name.
    """

    amount: _Payoff
    end: Scalar
    _: KW_ONLY
    start: Scalar = 0.0
    depends_on: Names | None = None

    def _flow(self, compiled: CompiledModel) -> Flow:
        return Flow("rate", self._by_state(compiled), *_period(self.start, self.end))


@public("pricing")
@dataclass(frozen=True)
class OnMove(_Payment):
    """An amount paid at each transition between `start` and `end`.

    Parameters
    ----------
    amount : callable, dict or Total
        A function of two dicts of states, before and after a transition of the names that it
        depends on. Or a level, as for `OnDate`: each transition then pays what it adds to that.
    end : float
        When the payments stop, in years from now.
    start : float, default 0
        When the payments begin, in years from now.
    depends_on : list of names, optional
        The names whose states the function reads. Left out, it is given every name.
    """

    amount: _Payoff
    end: Scalar
    _: KW_ONLY
    start: Scalar = 0.0
    depends_on: Names | None = None

    def _flow(self, compiled: CompiledModel) -> Flow:
        payment: Increase | Transfer
        if callable(self.amount) and is_function_of_state(self.amount):
            payment = _tabulated(self.amount, self._sources(compiled), compiled)
        else:
            payment = Increase(self._by_state(compiled))
            if not payment.sources:
                raise InputError(
                    "a constant level never rises", cure="give a function of (before, after)"
                )
        return Flow("transition", payment, *_period(self.start, self.end))


def _tabulated(
    function: Callable[..., Scalar], names: tuple[Name, ...], compiled: CompiledModel
) -> Transfer:
    """A user's function of a transition, called once for each pair of states of `names`."""

    def paid(states: Sequence[Hashable]) -> Scalar:
        before = dict(zip(names, states[: len(names)]))
        after = dict(zip(names, states[len(names) :]))
        if before == after:
            return 0
        # The function may return a truth value, which the product makes a number.
        return 1 * function(before, after)

    by_pair = tabulate(compiled, paid, [*names, *names], _ON_MOVE, as_dict=False)
    amounts = rate_array([as_amount(amount, "a payment") for amount in by_pair])
    shape = [compiled.by_name[name].size for name in names]
    table = Table(names, amounts.reshape(*shape, *shape))

    def between(before: States, after: States) -> Array:
        return table.at(before, *(after[name] for name in names))

    return Transfer(names, between)


type _Leg = _Payment | Iterable[_Payment]


@public("pricing")
@dataclass(frozen=True)
class Claim(Instrument):
    """A contract of your own, for `price`.

    Parameters
    ----------
    legs : list or dict
        `OnDate`, `WhileIn` and `OnMove` payments; or ``{leg name: payments}``.

    Examples
    --------
    One for each downgrade, for five years:

    >>> import markovcredit as mc
    >>> chain = mc.Chain({("A", "B"): 0.1, ("B", "A"): 0.3})
    >>> downgrade = OnMove(lambda before, after: after["X"] == "B", 5)
    >>> mc.price(Claim([downgrade]), mc.Model([mc.RatedFirm("X", chain, "A")]), 0).value
    0.42904...
    """

    legs: _Leg | Mapping[Any, _Leg]

    def __post_init__(self) -> None:
        given = self.legs if isinstance(self.legs, Mapping) else {"payments": self.legs}
        legs = {}
        for name, leg in given.items():
            drawn = bounded(leg, "a leg")
            legs[name] = tuple(drawn) if is_collection(drawn) else (drawn,)

        payments = [payment for leg in legs.values() for payment in leg]
        if not payments or not all(isinstance(payment, _Payment) for payment in payments):
            raise InputError("a Claim is made of one or more OnDate, WhileIn and OnMove payments")
        self._set(legs=legs)

    def _contract(self, compiled: CompiledModel) -> Contract:
        legs = cast("dict[Hashable, tuple[_Payment, ...]]", self.legs)
        return Contract(
            {name: [payment._flow(compiled) for payment in leg] for name, leg in legs.items()}
        )
