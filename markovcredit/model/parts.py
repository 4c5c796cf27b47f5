"""The parts from which a model is put together."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from itertools import product
from numbers import Integral
from typing import Any, Self, TypeAlias

import pandas as pd

from markovcredit import rates
from markovcredit.errors import InputError, require_distinct, require_known
from markovcredit.model.chain import Chain, as_chain
from markovcredit.rates import Rate, Steps

Name: TypeAlias = str | int
RateMap: TypeAlias = Callable[[Rate], Rate]

MOVE_GROUPS = ("default", "downgrades", "all")


class Amounts(Mapping[Hashable, Rate]):
    """A read-only mapping from a source's states to amounts."""

    def __init__(self, amounts: Mapping[Hashable, Rate]) -> None:
        self._amounts = dict(amounts)

    def __getitem__(self, state: Hashable) -> Rate:
        return self._amounts[state]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._amounts)

    def __len__(self) -> int:
        return len(self._amounts)

    def __hash__(self) -> int:
        return hash(frozenset(self._amounts))

    def __repr__(self) -> str:
        return repr(self._amounts)


class Part:
    """What the parts share: a short repr, and rewriting of their rates."""

    _rate_fields: tuple[str, ...] = ()

    def _set(self, **values: Any) -> None:
        for field, value in values.items():
            object.__setattr__(self, field, value)

    def _map_rates(self, function: RateMap) -> Self:
        changed = {field: _mapped(getattr(self, field), function) for field in self._rate_fields}
        return replace(self, **changed)  # type: ignore[type-var]

    def __repr__(self) -> str:
        shown = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Chain):
                text = f"<Chain of {len(value.states)} states>"
            else:
                text = repr(list(value) if isinstance(value, tuple) else value)
            if field.default is MISSING:
                shown.append(text)
            elif value is not None and value != field.default:
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _mapped(value: Any, function: RateMap) -> Any:
    if value is None:
        return None
    if isinstance(value, Steps) and isinstance(value.values[0], Chain):
        value = as_chain(value, "the chain")
    if isinstance(value, Chain):
        return value._map_rates(function)
    if isinstance(value, Mapping):
        return {state: function(amount) for state, amount in value.items()}
    if rates.is_collection(value):
        return [function(rate) for rate in value]
    return function(value)


def as_name(name: Any) -> Name:
    """Validate the name of a firm, pool or factor."""
    if isinstance(name, str) and name:
        return str(name)
    if isinstance(name, Integral) and not isinstance(name, bool):
        return int(name)
    raise InputError(f"a name must be a non-empty string or a whole number, not {name!r}")


def as_names(names: Any, what: str) -> tuple[Name, ...]:
    """One name or several, as a tuple without repeats."""
    if isinstance(names, set | frozenset):
        names = sorted(names, key=repr)
    found = tuple(map(as_name, names if rates.is_collection(names) else [names]))
    if not found:
        raise InputError(f"{what} is empty; give at least one name")
    require_distinct(f"in {what}, the name", found)
    return found


def as_pair(names: Any) -> tuple[Name, ...]:
    """Exactly two names."""
    if len(found := as_names(names, "names")) != 2:
        raise InputError(f"this takes two names, not {len(found)}")
    return found


def _check_start(name: Name, chain: Any, state: Hashable, what: str) -> None:
    states = as_chain(chain, f"the chain of {name!r}").states
    require_known(f"{what} of {name!r}:", state, states)


@dataclass(frozen=True, repr=False)
class Firm(Part):
    """A firm that is either alive, ``"N"``, or in default, ``"D"``.

    Parameters
    ----------
    name : str
    intensity : rate
        Its own default intensity, per year.

    Examples
    --------
    >>> Firm("A", 0.02)
    Firm('A', 0.02)
    """

    name: Name
    intensity: Rate
    _rate_fields = ("intensity",)

    def __post_init__(self) -> None:
        name = as_name(self.name)
        self._set(name=name, intensity=rates.as_rate(self.intensity, f"the intensity of {name!r}"))


@dataclass(frozen=True, repr=False)
class RatedFirm(Part):
    """A firm that migrates between ratings.

    Parameters
    ----------
    name : str
    chain : Chain or Steps of chains
        Its own migration rates. Firms may have different scales.
    rating : label
        The grade that it starts in.
    """

    name: Name
    chain: Chain | Steps
    rating: Hashable
    _rate_fields = ("chain",)

    def __post_init__(self) -> None:
        self._set(name=as_name(self.name))
        _check_start(self.name, self.chain, self.rating, "rating")


@dataclass(frozen=True, repr=False)
class Pool(Part):
    """Alike names, of which only the number in default, or in each grade, is tracked.

    Its states are the numbers 0 to `size`; or, if its names are rated, tuples of the numbers in
    each grade. Contagion from and to rated names is written in grades, as for one `RatedFirm`.

    Parameters
    ----------
    name : str
    size : int
        The number of names.
    intensity : rate, sequence of rates or Chain
        Per surviving name: one rate, or one for each number of defaults from 0 to ``size - 1``.
        For rated names, the chain by which each migrates.
    rating : label or dict, optional
        For rated names: the grade in which all start, or ``{grade: number of names}``.

    Examples
    --------
    >>> Pool("index", 3, [0.01, 0.03, 0.05])
    Pool('index', 3, [0.01, 0.03, 0.05])
    """

    name: Name
    size: int
    intensity: Any
    rating: Any = None
    _rate_fields = ("intensity",)

    def _check_ratings(self, size: int) -> None:
        if self.rating is None:
            raise InputError(f"pool {self.name!r} has a chain, so it needs rating=")
        if isinstance(self.rating, Mapping | pd.Series):
            what = f"a number of names in pool {self.name!r}"
            counts = {x: rates.as_count(n, what) for x, n in self.rating.items() if n != 0}
            if (total := sum(counts.values())) != size:
                raise InputError(f"pool {self.name!r} has {size} names, and rating= places {total}")
            self._set(rating=Amounts(counts))
        for grade in self.rating if isinstance(self.rating, Mapping) else [self.rating]:
            _check_start(self.name, self.intensity, grade, "rating")

    def __post_init__(self) -> None:
        name = as_name(self.name)
        size = rates.as_count(self.size, f"the size of pool {name!r}")
        what = f"the intensity of {name!r}"
        if self.rating is not None or isinstance(next(rates.leaves(self.intensity)), Chain):
            self._check_ratings(size)
            intensity = self.intensity
        elif rates.is_collection(self.intensity):
            intensity = tuple(
                rates.as_rate(rate, f"{what} after {defaults} defaults")
                for defaults, rate in enumerate(self.intensity)
            )
            if len(intensity) != size:
                raise InputError(
                    f"pool {name!r} has {size} names but {len(intensity)} intensities; give one "
                    f"for each number of defaults from 0 to {size - 1}"
                )
        else:
            intensity = rates.as_rate(self.intensity, what)
        self._set(name=name, size=size, intensity=intensity)


@dataclass(frozen=True, repr=False)
class Factor(Part):
    """The economy, or any background chain. It never defaults.

    Parameters
    ----------
    name : str
    chain : Chain or Steps of chains
    state : label
        The state that it starts in.
    """

    name: Name
    chain: Chain | Steps
    state: Hashable
    _rate_fields = ("chain",)

    def __post_init__(self) -> None:
        self._set(name=as_name(self.name))
        _check_start(self.name, self.chain, self.state, "state")


@dataclass(frozen=True, repr=False)
class Contagion(Part):
    """While `source` is in certain states, change the rates of `target`.

    A rate is (own rate + every active `add`) x every active `multiply`.

    Parameters
    ----------
    source, target : name or list of names
        Each source acts on each target. In lists, only a pool acts on itself.
    add : rate or dict, optional
        Added to each chosen move, also where its own rate is zero. It may be negative while no
        reachable rate is. A dict maps states of the source to amounts.
    multiply : rate or dict, optional
        Multiplies each chosen move.
    chain : Chain or Steps of chains, optional
        Swaps the target's generator, by adding this one's difference from the target's own.
    when : state or list of states, optional
        The states of the source in which this acts. Left out, it is the source's default, and a
        pool acts once for each default in it. With `when` or a dict, a pool acts once.
    moves : {"default", "downgrades", "all"} or (from, to)
        The target's moves that `add` and `multiply` change. Downgrades include default.

    Examples
    --------
    >>> Contagion("economy", ["A", "B"], multiply=2, when="recession", moves="downgrades")
    Contagion('economy', ['A', 'B'], multiply=2.0, when='recession', moves='downgrades')
    """

    source: Any
    target: Any
    _: KW_ONLY
    add: Any = None
    multiply: Any = None
    chain: Chain | Steps | None = None
    when: Any = None
    moves: Any = "default"
    _rate_fields = ("add", "multiply", "chain")

    def __post_init__(self) -> None:
        for end in ("source", "target"):
            given = getattr(self, end)
            names = as_names(given, f"the {end} of a Contagion")
            self._set(**{end: names if rates.is_collection(given) else names[0]})
        if self.add is None and self.multiply is None and self.chain is None:
            raise InputError(f"{self._title} changes nothing; give add=, multiply= or chain=")
        self._set(add=self._amount("add"), multiply=self._amount("multiply"))
        if self.chain is not None:
            as_chain(self.chain, f"chain= of {self._title}")
        if rates.is_collection(self.when):
            self._set(when=rates.as_tuple(self.when, "when"))
            if not self.when:
                raise InputError(f"when= of {self._title} is empty; name at least one state")
        if isinstance(self.moves, str):
            require_known(f"moves= of {self._title}:", self.moves, MOVE_GROUPS)
        else:
            self._set(moves=rates.as_tuple(self.moves, f"moves= of {self._title}"))
            if len(self.moves) == 2:
                require_distinct(
                    f"a move is between two different states, and in {self._title},", self.moves
                )
            else:
                raise InputError(
                    f"moves= of {self._title} is {self.moves!r}; a move is a pair (from, to) of "
                    "two different states"
                )

    @property
    def _title(self) -> str:
        return f"the contagion from {self.source!r} to {self.target!r}"

    def _pairs(self, pools: Container[Name]) -> list[tuple[Name, Name]]:
        """Each source and target on which it acts."""
        ends = [end if isinstance(end, tuple) else (end,) for end in (self.source, self.target)]
        pairs = list(product(*ends))
        return [(a, b) for a, b in pairs if a != b or a in pools or len(pairs) == 1]

    def _when(self, states: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """The states that ``when`` lists. A tuple may be one state of a joint chain."""
        return (
            self.when if isinstance(self.when, tuple) and self.when not in states else (self.when,)
        )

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


@dataclass(frozen=True, repr=False)
class Shock(Part):
    """An event at which those named that are still alive default together.

    Contagion leaves its rate alone. A pool that is named loses all its survivors.

    Parameters
    ----------
    names : list of names
    rate : rate, or dict
        With `given`, a dict from that factor's states to rates; zero for a state left out.
    given : name or list of names, optional
        A `Factor` on whose state the rate depends. For several, the dict's keys are tuples.
    """

    names: Any
    rate: Rate
    _: KW_ONLY
    given: Any = None
    _rate_fields = ("rate",)

    def __post_init__(self) -> None:
        names = as_names(self.names, "a Shock")
        what = f"the rate of the shock to {names}"
        if isinstance(self.rate, Mapping) != (self.given is not None):
            raise InputError(f"{what} is by state if, and only if, given= names a factor")
        if self.given is None:
            self._set(names=names, rate=rates.as_rate(self.rate, what))
            return
        factors = as_names(self.given, "given")
        self._set(names=names, given=factors if rates.is_collection(self.given) else factors[0])
        self._set(rate=Amounts({x: rates.as_rate(rate, what) for x, rate in self.rate.items()}))


@dataclass(frozen=True, repr=False)
class Rule(Part):
    """Sets a target's own rates from the states of others: the general case.

    The function is called once for each combination of states, when the model is made.
    Contagion acts on top of what it returns.

    Parameters
    ----------
    target : name
    depends_on : name or list of names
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
        names = self.depends_on
        empty = rates.is_collection(names) and not (names := list(names))
        self._set(target=target, depends_on=() if empty else as_names(names, "depends_on"))
        if not callable(self.function):
            raise InputError(f"the rule for {target!r} needs a function, not {self.function!r}")

    def _map_rates(self, function: RateMap) -> Self:
        return replace(self, function=_MappedRule(self.function, function))


@dataclass(frozen=True)
class _MappedRule:
    rule: Callable[[dict[Name, Hashable]], Any]
    function: RateMap

    def __call__(self, states: dict[Name, Hashable]) -> Any:
        return _mapped(self.rule(states), self.function)
