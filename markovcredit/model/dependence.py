"""The parts that tie names together."""

from collections.abc import Callable, Container, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product
from typing import Any, Self

import pandas as pd

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import (
    as_tuple,
    bounded,
    is_collection,
    require_distinct,
    require_known,
)
from markovcredit.errors import InputError, listed
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.entities import (
    Amounts,
    Part,
    RateField,
    RateMap,
    as_name,
    as_names,
    mapped_rates,
)
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.component import Horizon

type RuleFunction = Callable[[dict[Name, Hashable]], RateField | None]
type RateByState = Rate | Mapping[Any, Rate] | pd.Series

_TRANSITION_GROUPS = ("default", "downgrades", "all")


@public()
@dataclass(frozen=True, repr=False)
class Contagion(Part):
    r"""While `source` is in certain states, change the rates of `target`.

    Parameters
    ----------
    source, target : name or list of names
        Each source acts on each target. In lists, only a pool acts on itself.
    add : rate or dict, optional
        Added to each chosen transition, also where its own rate is zero. It may be negative while
        no reachable rate is. A dict maps states of the source to amounts.
    multiply : rate or dict, optional
        Multiplies each chosen transition.
    chain : Chain or Steps of chains, optional
        Swaps the target's generator, by adding this one's difference from the target's own.
    when : state or list of states, optional
        The states of the source in which this acts. Left out, it is the source's default, and a
        pool acts once for each default in it. With `when` or a dict, a pool acts once.
    moves : {"default", "downgrades", "all"} or (from, to)
        The target's transitions that `add` and `multiply` change. Downgrades include default.

    Notes
    -----
    With q the target's own rate, and :math:`a_k` and :math:`m_k` the `add` and `multiply` of each
    contagion that is acting, the rate is

    .. math:: (q + \sum_k a_k) \prod_k m_k.

    Additive contagion on default is the counterparty risk model of [1]_.

    References
    ----------
    .. [1] Jarrow, R. A. and Yu, F. (2001). Counterparty risk and the pricing of defaultable
       securities. *Journal of Finance* 56(5), 1765-1799.

    Examples
    --------
    >>> Contagion("economy", ["A", "B"], multiply=2, when="recession", moves="downgrades")
    Contagion('economy', ['A', 'B'], multiply=2.0, when='recession', moves='downgrades')
    """

    source: Any
    target: Any
    _: KW_ONLY
    add: RateByState | None = None
    multiply: RateByState | None = None
    chain: Chain | Steps | None = None
    when: Any = None
    moves: Any = "default"
    _rate_fields = ("add", "multiply", "chain")

    def __post_init__(self) -> None:
        self._set(source=_name_or_names(self.source, "the source of a Contagion"))
        self._set(target=_name_or_names(self.target, "the target of a Contagion"))

        if self.add is None and self.multiply is None and self.chain is None:
            raise InputError(
                f"{self._title} changes nothing", cure="give add=, multiply= or chain="
            )
        self._set(add=self._checked_amount("add"), multiply=self._checked_amount("multiply"))
        if self.chain is not None:
            as_chain(self.chain, f"chain= of {self._title}")

        if is_collection(self.when):
            self._set(when=as_tuple(self.when, "when"))
            if not self.when:
                raise InputError(f"when= of {self._title} is empty", cure="name at least one state")
        self._check_moves()

    def _check_moves(self) -> None:
        what = f"moves= of {self._title}"
        if isinstance(self.moves, str):
            require_known(f"{what}:", self.moves, _TRANSITION_GROUPS)
            return

        self._set(moves=as_tuple(self.moves, what))
        if len(self.moves) != 2:
            raise InputError(
                f"{what} is {self.moves!r}",
                cure="a transition is a pair (from, to) of two different states",
            )
        rule = f"a transition is between two different states, and in {self._title},"
        require_distinct(rule, self.moves)

    @property
    def _title(self) -> str:
        return contagion_title(self)

    def _checked_amount(self, field: str) -> Rate | Amounts | None:
        amount = getattr(self, field)
        if amount is None:
            return None

        what = f"{field}= of {self._title}"
        signed = field == "add"
        if not isinstance(amount, Mapping | pd.Series):
            return rates.as_rate(amount, what, signed=signed)
        if len(amount) == 0:
            raise InputError(f"{what} is empty", cure="give an amount for at least one state")
        return Amounts(
            {
                state: rates.as_rate(value, f"{what} in state {state!r}", signed=signed)
                for state, value in amount.items()
            }
        )


@public()
@dataclass(frozen=True, repr=False)
class Shock(Part):
    """An event at which those named that are still alive default together.

    Contagion leaves its rate alone. A pool that is named loses all its survivors. A rated name
    that has left by an absorbing exit, such as ``Prepaid``, ``Matured`` or ``NR``, stays there.

    Parameters
    ----------
    names : list of names
        The firms and pools that it hits.
    rate : rate, or dict
        Its arrivals per year. With `given`, a dict from that factor's states to rates; zero for a
        state left out.
    given : name or list of names, optional
        A `Factor` on whose state the rate depends. For several, the dict's keys are tuples.

    Notes
    -----
    Shocks at constant rates give default times the Marshall-Olkin distribution [1]_.

    References
    ----------
    .. [1] Marshall, A. W. and Olkin, I. (1967). A multivariate exponential distribution. *Journal
       of the American Statistical Association* 62(317), 30-44.
    """

    names: Any
    rate: RateByState
    _: KW_ONLY
    given: Any = None
    _rate_fields = ("rate",)

    def __post_init__(self) -> None:
        self._set(names=as_names(self.names, "a Shock"))
        what = f"the rate of the shock to {_shown(self.names)}"
        if isinstance(self.rate, Mapping) != (self.given is not None):
            raise InputError(
                f"{what} is by state if, and only if, given= names a factor",
                cure="give a dict by state together with given=, or one rate without it",
            )

        if isinstance(self.rate, Mapping):
            self._set(given=_name_or_names(self.given, "given"))
            by_state = {state: rates.as_rate(rate, what) for state, rate in self.rate.items()}
            self._set(rate=Amounts(by_state))
        else:
            self._set(rate=rates.as_rate(self.rate, what))


@public()
@dataclass(frozen=True, repr=False)
class Rule(Part):
    """Sets a target's own rates from the states of others: the general case.

    The function is called once for each combination of states, when the model is made.
    Contagion acts on top of what it returns.

    Parameters
    ----------
    target : name
        The firm, pool or factor whose rates it sets.
    depends_on : name or list of names
        Those whose states the function reads.
    function : callable
        Given ``{name: state}`` for `depends_on`, it returns the target's intensity (a `Firm` or
        a `Pool`) or its chain (a `RatedFirm` or a `Factor`).

    Examples
    --------
    >>> both = Rule("C", ["A", "B"], lambda s: 0.5 if s["A"] == s["B"] == "D" else 0.01)
    """

    target: Name
    depends_on: Any
    function: Callable[[dict[Name, Hashable]], Any]

    def __post_init__(self) -> None:
        self._set(target=as_name(self.target))
        names = bounded(self.depends_on, "depends_on")
        # Unlike other lists of names, this one may be empty.
        is_empty = is_collection(names) and len(names) == 0
        self._set(depends_on=() if is_empty else as_names(names, "depends_on"))
        if not callable(self.function):
            raise InputError(
                f"the rule for {self.target!r} needs a function, not {self.function!r}"
            )

    def _map_rates(self, function: RateMap) -> Self:
        return replace(self, function=_MappedRule(self.function, function))


@dataclass(frozen=True)
class _MappedRule:
    """A rule's function, with another applied to each rate that it returns."""

    rule: RuleFunction
    function: RateMap

    def __call__(self, states: dict[Name, Hashable]) -> RateField | None:
        return mapped_rates(self.rule(states), self.function)


def unmapped_function(rule: Rule) -> RuleFunction:
    """The function that a rule was first made with, before any of its rates were rewritten."""
    function = rule.function
    while isinstance(function, _MappedRule):
        function = function.rule
    return function


def with_unmapped_function(rule: Rule, function: RuleFunction) -> Rule:
    """The rule with another `unmapped_function`, whose rates are rewritten as the first's were."""

    def remapped(outer: RuleFunction) -> RuleFunction:
        if isinstance(outer, _MappedRule):
            return replace(outer, rule=remapped(outer.rule))
        return function

    return replace(rule, function=remapped(rule.function))


def horizon_of(rule: Rule) -> Horizon | None:
    """The horizon of a rule whose function the library made to hold only up to some time."""
    horizon = getattr(unmapped_function(rule), "horizon", None)
    return horizon if isinstance(horizon, Horizon) else None


def _name_or_names(given: object, what: str) -> Name | tuple[Name, ...]:
    """One name as it is, and a list of them as a tuple."""
    names = as_names(given, what)
    return names if is_collection(given) else names[0]


def names_in(field: Name | tuple[Name, ...]) -> tuple[Name, ...]:
    """The names in a part's field that holds one or several."""
    return field if isinstance(field, tuple) else (field,)


def contagion_title(contagion: Contagion) -> str:
    """What a message calls it."""
    return f"the contagion from {_shown(contagion.source)} to {_shown(contagion.target)}"


def _shown(names: Name | tuple[Name, ...]) -> str:
    return f"({listed(names)})" if isinstance(names, tuple) and len(names) > 1 else repr(names)


def contagion_pairs(contagion: Contagion, pools: Container[Name]) -> list[tuple[Name, Name]]:
    """Each source and target between which it acts, given which names are `pools`."""
    pairs = list(product(names_in(contagion.source), names_in(contagion.target)))
    if len(pairs) == 1:
        return pairs
    # In lists, only a pool acts on itself.
    return [(source, target) for source, target in pairs if source != target or source in pools]


def when_states(contagion: Contagion, states: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """The states that its ``when=`` lists, given all the `states` of its source."""
    # A tuple may be several states, or one state of a joint chain.
    if isinstance(contagion.when, tuple) and contagion.when not in states:
        return contagion.when
    return (contagion.when,)
