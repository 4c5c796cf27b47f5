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
from markovcredit.model.entities import Amounts, Part, RateMap, as_name, as_names, mapped_rates
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.component import Horizon

type RateByState = Rate | Mapping[Any, Rate] | pd.Series

MOVE_GROUPS = ("default", "downgrades", "all")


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
        for end in ("source", "target"):
            given = getattr(self, end)
            names = as_names(given, f"the {end} of a Contagion")
            self._set(**{end: names if is_collection(given) else names[0]})
        if self.add is None and self.multiply is None and self.chain is None:
            raise InputError(f"{self._title} changes nothing; give add=, multiply= or chain=")
        self._set(add=self._amount("add"), multiply=self._amount("multiply"))
        if self.chain is not None:
            as_chain(self.chain, f"chain= of {self._title}")
        if is_collection(self.when):
            self._set(when=as_tuple(self.when, "when"))
            if not self.when:
                raise InputError(f"when= of {self._title} is empty; name at least one state")
        if isinstance(self.moves, str):
            require_known(f"moves= of {self._title}:", self.moves, MOVE_GROUPS)
        else:
            self._set(moves=as_tuple(self.moves, f"moves= of {self._title}"))
            if len(self.moves) != 2:
                raise InputError(
                    f"moves= of {self._title} is {self.moves!r}; a transition is a pair (from, to) "
                    "of two different states"
                )
            rule = f"a transition is between two different states, and in {self._title},"
            require_distinct(rule, self.moves)

    @property
    def _title(self) -> str:
        return f"the contagion from {_shown(self.source)} to {_shown(self.target)}"

    def _pairs(self, pools: Container[Name]) -> list[tuple[Name, Name]]:
        """Each source and target on which it acts."""
        ends = [end if isinstance(end, tuple) else (end,) for end in (self.source, self.target)]
        pairs = list(product(*ends))
        return [(a, b) for a, b in pairs if a != b or a in pools or len(pairs) == 1]

    def _when(self, states: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """The states that ``when`` lists. A tuple may be one state of a joint chain."""
        several = isinstance(self.when, tuple) and self.when not in states
        return self.when if several else (self.when,)

    def _amount(self, field: str) -> Any:
        amount, signed = getattr(self, field), field == "add"
        if amount is None:
            return None
        what = f"{field}= of {self._title}"
        if not isinstance(amount, Mapping | pd.Series):
            return rates.as_rate(amount, what, signed=signed)
        if len(amount) == 0:
            raise InputError(f"{what} is empty; give an amount for at least one state")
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
        names = as_names(self.names, "a Shock")
        what = f"the rate of the shock to {_shown(names)}"
        if isinstance(self.rate, Mapping) != (self.given is not None):
            raise InputError(f"{what} is by state if, and only if, given= names a factor")
        if not isinstance(self.rate, Mapping):
            self._set(names=names, rate=rates.as_rate(self.rate, what))
            return
        factors = as_names(self.given, "given")
        self._set(names=names, given=factors if is_collection(self.given) else factors[0])
        self._set(rate=Amounts({x: rates.as_rate(rate, what) for x, rate in self.rate.items()}))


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
        target = as_name(self.target)
        names = bounded(self.depends_on, "depends_on")
        empty = is_collection(names) and not (names := list(names))
        self._set(target=target, depends_on=() if empty else as_names(names, "depends_on"))
        if not callable(self.function):
            raise InputError(f"the rule for {target!r} needs a function, not {self.function!r}")

    def _map_rates(self, function: RateMap) -> Self:
        return replace(self, function=_MappedRule(self.function, function))

    @property
    def _horizon(self) -> Horizon | None:
        """That of a function which the library made to hold up to some time."""
        function = self.function
        while isinstance(function, _MappedRule):
            function = function.rule
        horizon = getattr(function, "horizon", None)
        return horizon if isinstance(horizon, Horizon) else None


@dataclass(frozen=True)
class _MappedRule:
    rule: Callable[[dict[Name, Hashable]], Any]
    function: RateMap

    def __call__(self, states: dict[Name, Hashable]) -> Any:
        return mapped_rates(self.rule(states), self.function)


def _shown(names: Any) -> str:
    return f"({listed(names)})" if isinstance(names, tuple) and len(names) > 1 else repr(names)


def contagion_pairs(contagion: Contagion, pools: Container[Name]) -> list[tuple[Name, Name]]:
    """Each source and target between which it acts, given which names are `pools`."""
    return contagion._pairs(pools)


def when_states(contagion: Contagion, states: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """The states that its ``when=`` lists, given all the `states` of its source."""
    return contagion._when(states)
