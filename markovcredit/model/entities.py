"""What all parts of a model share, and the parts that are its names."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from numbers import Integral
from typing import Any, Self, cast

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
from markovcredit.model.chain import Chain, as_chain, holds_chain, map_chain_rates
from markovcredit.rates import Rate, Steps

type RateMap = Callable[[Rate], Rate]
type RateField = Rate | Chain | Mapping[Hashable, Rate] | Iterable[Rate]
"""What one of a part's `_rate_fields` may hold."""

# A list of more than this many names or rates prints as its first few.
_PRINTED_ITEMS = 30
_FIRST_ITEMS = 3
# A factor's starting probabilities may miss one by rounding, and no more.
_SUM_TOLERANCE = 1e-12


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
    """The fields that hold rates, which `subs` and `observe` rewrite."""

    def _set(self, **values: object) -> None:
        """Set fields of a frozen part, while it is being made."""
        vars(self).update(values)

    def _map_rates(self, function: RateMap) -> Self:
        changed = {name: mapped_rates(getattr(self, name), function) for name in self._rate_fields}
        return replace(self, **changed)  # type: ignore[type-var]

    def __repr__(self) -> str:
        shown = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.default is MISSING:
                shown.append(_short_repr(value))
            elif value is not None and value != field.default:
                shown.append(f"{field.name}={_short_repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _short_repr(value: object) -> str:
    """The value of a part's field, on one line."""
    if isinstance(value, Chain):
        return f"<Chain of {len(value.states)} states>"
    if isinstance(value, Steps) and "\n" in repr(value):  # chains that print as tables
        return f"<Steps of {len(value.values)} chains>"
    if not isinstance(value, tuple):
        return repr(value)
    if len(value) <= _PRINTED_ITEMS:
        return repr(list(value))
    first = ", ".join(map(repr, value[:_FIRST_ITEMS]))
    return f"[{first}, ... and {len(value) - _FIRST_ITEMS:,} more]"


def mapped_rates(value: RateField | None, function: RateMap) -> RateField | None:
    """A rate, a chain or a collection of rates, with `function` applied to each rate."""
    if value is None:
        return None
    if isinstance(value, Steps) and isinstance(value.values[0], Chain):
        value = as_chain(value, "the chain")
    if isinstance(value, Chain):
        return map_chain_rates(value, function)
    if isinstance(value, Mapping):
        return {state: function(amount) for state, amount in value.items()}
    if is_collection(value):
        return [function(rate) for rate in cast("Iterable[Rate]", value)]
    return function(cast("Rate", value))


def as_name(name: object) -> Name:
    """Validate the name of a firm, pool or factor."""
    if isinstance(name, str) and name:
        return str(name)
    if isinstance(name, Integral) and not isinstance(name, bool):
        return int(name)
    raise InputError(f"a name must be a non-empty string or a whole number, not {name!r}")


def as_names(names: object, what: str) -> tuple[Name, ...]:
    """One name or several, as a tuple without repeats."""
    if isinstance(names, set | frozenset):
        names = sorted(names, key=repr)
    given = bounded(names, what) if is_collection(names) else [names]
    found = tuple(map(as_name, given))
    if not found:
        raise InputError(f"{what} is empty", cure="give at least one name")
    require_distinct(f"in {what}, the name", found)
    return found


def as_pair(names: object) -> tuple[Name, ...]:
    """Exactly two names."""
    found = as_names(names, "names")
    if len(found) != 2:
        raise InputError(f"this takes two names, not {len(found)}")
    return found


def _require_state(name: Name, chain: object, state: object, what: str) -> None:
    """Raise unless a name's starting `state` is one of its chain's."""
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
        _require_state(self.name, self.chain, self.rating, "rating")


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

    def __post_init__(self) -> None:
        name = as_name(self.name)
        size = as_count(self.size, f"the size of pool {name!r}")
        if self.rating is not None or holds_chain(self.intensity):
            self._check_ratings(size)
        elif is_collection(self.intensity):
            self._set(intensity=self._intensities_by_defaults(name, size))
        else:
            self._set(intensity=rates.as_rate(self.intensity, f"the intensity of {name!r}"))
        self._set(name=name, size=size)

    def _intensities_by_defaults(self, name: Name, size: int) -> tuple[Rate, ...]:
        what = f"the intensity of {name!r}"
        intensities = tuple(
            rates.as_rate(rate, f"{what} after {defaults} defaults")
            for defaults, rate in enumerate(bounded(self.intensity, what))
        )
        if len(intensities) != size:
            raise InputError(
                f"pool {name!r} has {size} names but {len(intensities)} intensities",
                cure=f"give one for each number of defaults from 0 to {size - 1}",
            )
        return intensities

    def _check_ratings(self, size: int) -> None:
        if self.rating is None:
            raise InputError(
                f"pool {self.name!r} has a chain",
                cure="it needs rating=, the grade in which its names start",
            )

        if isinstance(self.rating, Mapping | pd.Series):
            what = f"a number of names in pool {self.name!r}"
            counts = {grade: as_count(n, what, minimum=0) for grade, n in self.rating.items()}
            total = sum(counts.values())
            if total != size:
                raise InputError(
                    f"pool {self.name!r} has {size} names, and rating= places {total}",
                    cure=f"make its numbers add up to {size}",
                )
            self._set(rating=Amounts({grade: n for grade, n in counts.items() if n}))

        grades = list(self.rating) if isinstance(self.rating, Mapping) else [self.rating]
        for grade in grades:
            _require_state(self.name, self.intensity, grade, "rating")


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
            masses = {state: as_number(p, what, minimum=0.0) for state, p in self.state.items()}
            total = sum(masses.values())
            if abs(total - 1) > _SUM_TOLERANCE:
                raise InputError(
                    f"the starting probabilities of {self.name!r} sum to {total:.14g}",
                    cure="divide them by their sum",
                )
            self._set(state=Amounts(masses))

        states = list(self.state) if isinstance(self.state, Mapping) else [self.state]
        for state in states:
            _require_state(self.name, self.chain, state, "state")


def map_part_rates[P: Part](part: P, function: RateMap) -> P:
    """The part with `function` applied to each of its rates."""
    return part._map_rates(function)
