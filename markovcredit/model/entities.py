"""What all parts of a model share, and the parts that are its names."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import pandas as pd

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import (
    as_count,
    as_number,
    bounded,
    is_collection,
    require_distinct,
    require_known,
)
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain, as_chain
from markovcredit.rates import Rate, Steps

type RateMap = Callable[[Rate], Rate]

_PRINTED_ITEMS = 30


class Amounts(Mapping[Hashable, Any]):
    """A read-only mapping from a source's states to amounts."""

    def __init__(self, amounts: Mapping[Hashable, Rate]) -> None:
        self._amounts = dict(amounts)

    def __getitem__(self, state: Hashable) -> Any:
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
    """A part of a `Model`: a firm, a pool, a factor, or a dependence between them."""

    _rate_fields: tuple[str, ...] = ()

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _map_rates(self, function: RateMap) -> Self:
        changed = {x: mapped_rates(getattr(self, x), function) for x in self._rate_fields}
        return replace(self, **changed)  # type: ignore[type-var]

    def __repr__(self) -> str:
        shown = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Chain):
                text = f"<Chain of {len(value.states)} states>"
            elif isinstance(value, tuple) and len(value) > _PRINTED_ITEMS:
                text = f"[{', '.join(map(repr, value[:3]))}, ... and {len(value) - 3:,} more]"
            elif isinstance(value, Steps) and "\n" in repr(value):  # chains that print as tables
                text = f"<Steps of {len(value.values)} chains>"
            else:
                text = repr(list(value) if isinstance(value, tuple) else value)
            if field.default is MISSING:
                shown.append(text)
            elif value is not None and value != field.default:
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


def mapped_rates(value: Any, function: RateMap) -> Any:
    """A rate, a chain or a collection of rates, with `function` applied to each rate."""
    if value is None:
        return None
    if isinstance(value, Steps) and isinstance(value.values[0], Chain):
        value = as_chain(value, "the chain")
    if isinstance(value, Chain):
        return value._map_rates(function)
    if isinstance(value, Mapping):
        return {state: function(amount) for state, amount in value.items()}
    if is_collection(value):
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
    found = tuple(map(as_name, bounded(names, what) if is_collection(names) else [names]))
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


@public()
@dataclass(frozen=True, repr=False)
class Firm(Part):
    r"""A firm that is either alive, ``"N"``, or in default, ``"D"``.

    Parameters
    ----------
    name : str
        Its label, unique in the model, by which other parts and results refer to it.
    intensity : rate
        Its own default intensity, per year.

    Notes
    -----
    With no contagion or shock, an intensity :math:`\lambda` gives

    .. math:: P(\tau > t) = \exp(-\int_0^t \lambda(u) du).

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


@public()
@dataclass(frozen=True, repr=False)
class RatedFirm(Part):
    """A firm that migrates between ratings.

    Parameters
    ----------
    name : str
        Its label, unique in the model, by which other parts and results refer to it.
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


@public()
@dataclass(frozen=True, repr=False)
class Pool(Part):
    r"""Exchangeable names, of which only the number in default, or in each grade, is tracked.

    Its states are the numbers 0 to `size`; or, if its names are rated, tuples of the numbers in
    each grade. Contagion from and to rated names is written in grades, as for one `RatedFirm`.

    Parameters
    ----------
    name : str
        Its label, unique in the model, by which other parts and results refer to it.
    size : int
        The number of names.
    intensity : rate, sequence of rates or Chain
        Per surviving name: one rate, or one for each number of defaults from 0 to ``size - 1``.
        For rated names, the chain by which each migrates.
    rating : label or dict, optional
        For rated names: the grade in which all start, or ``{grade: number of names}``.

    Notes
    -----
    A homogeneous pool is its names' joint chain, lumped [1]_. With n unrated names, of which k have
    defaulted, the next default comes at the rate

    .. math:: q_{k, k + 1} = (n - k) \lambda_k.

    References
    ----------
    .. [1] Kemeny, J. G. and Snell, J. L. (1960). *Finite Markov Chains*. Van Nostrand.

    Examples
    --------
    >>> Pool("index", 3, [0.01, 0.03, 0.05])
    Pool('index', 3, [0.01, 0.03, 0.05])
    """

    name: Name
    size: int
    intensity: Rate | Iterable[Rate] | Chain
    rating: Any = None
    _rate_fields = ("intensity",)

    def _check_ratings(self, size: int) -> None:
        if self.rating is None:
            raise InputError(f"pool {self.name!r} has a chain, so it needs rating=")
        if isinstance(self.rating, Mapping | pd.Series):
            what = f"a number of names in pool {self.name!r}"
            counts = {x: as_count(n, what, minimum=0) for x, n in self.rating.items()}
            counts = {x: n for x, n in counts.items() if n}
            if (total := sum(counts.values())) != size:
                raise InputError(f"pool {self.name!r} has {size} names, and rating= places {total}")
            self._set(rating=Amounts(counts))
        for grade in self.rating if isinstance(self.rating, Mapping) else [self.rating]:
            _check_start(self.name, self.intensity, grade, "rating")

    def __post_init__(self) -> None:
        name = as_name(self.name)
        size = as_count(self.size, f"the size of pool {name!r}")
        what = f"the intensity of {name!r}"
        intensity: Any = self.intensity
        if self.rating is not None or isinstance(next(rates.leaves(intensity)), Chain):
            self._check_ratings(size)
        elif is_collection(intensity):
            intensity = tuple(
                rates.as_rate(rate, f"{what} after {defaults} defaults")
                for defaults, rate in enumerate(bounded(intensity, what))
            )
            if len(intensity) != size:
                raise InputError(
                    f"pool {name!r} has {size} names but {len(intensity)} intensities; give one "
                    f"for each number of defaults from 0 to {size - 1}"
                )
        else:
            intensity = rates.as_rate(intensity, what)
        self._set(name=name, size=size, intensity=intensity)


@public()
@dataclass(frozen=True, repr=False)
class Factor(Part):
    """The economy, or any background chain. It never defaults.

    Parameters
    ----------
    name : str
        Its label, unique in the model, by which other parts and results refer to it.
    chain : Chain or Steps of chains
        Its states, such as expansion and recession, and the rates between them.
    state : label or dict
        The state that it starts in, or ``{state: probability}``.
    """

    name: Name
    chain: Chain | Steps
    state: Hashable | Mapping[Any, float]
    _rate_fields = ("chain",)

    def __post_init__(self) -> None:
        self._set(name=as_name(self.name))
        if isinstance(self.state, Mapping):
            what = f"a starting probability of {self.name!r}"
            masses = {x: as_number(p, what, minimum=0.0) for x, p in self.state.items()}
            if abs((total := sum(masses.values())) - 1) > 1e-12:
                raise InputError(
                    f"the starting probabilities of {self.name!r} sum to {total:.14g}; divide "
                    "them by their sum"
                )
            self._set(state=Amounts(masses))
        for state in self.state if isinstance(self.state, Mapping) else [self.state]:
            _check_start(self.name, self.chain, state, "state")


def map_part_rates[P: Part](part: P, function: RateMap) -> P:
    """The part with `function` applied to each of its rates."""
    return part._map_rates(function)
