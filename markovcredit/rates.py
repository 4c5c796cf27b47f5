"""Constant, stepwise and time-varying rates.

A rate is a number, a sympy expression, a `Steps` of rates or a function of time. In a sympy
expression the symbol named ``t`` is time, and every other symbol is a parameter.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any, SupportsFloat, cast

import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.typing import Scalar
from markovcredit._lib.validation import as_number, as_tuple, is_number, is_symbolic
from markovcredit.errors import InputError

if TYPE_CHECKING:
    import sympy

TIME_NAME = "t"


@public()
@dataclass(frozen=True, init=False, repr=False)
class Steps[Value]:
    """A value that changes at fixed times.

    Parameters
    ----------
    breaks : sequence of float
        Increasing times, in years. A new value holds from its break on.
    values : sequence
        One more than there are breaks. Rates, or chains for a `RatedFirm` or a `Factor`.

    Examples
    --------
    >>> curve = Steps([1, 3], [0.01, 0.02, 0.04])
    >>> curve(0.5), curve(1), curve(10)
    (0.01, 0.02, 0.04)
    """

    breaks: tuple[float, ...]
    values: tuple[Value, ...]

    def __init__(self, breaks: Iterable[float], values: Iterable[Value]) -> None:
        times = tuple(
            as_number(time, "a break of Steps", minimum=0.0)
            for time in as_tuple(breaks, "the breaks of Steps")
        )
        levels = as_tuple(values, "the values of Steps")
        if len(levels) != len(times) + 1:
            raise InputError(
                f"Steps has {len(times)} breaks and {len(levels)} values",
                cure="it needs one more value than breaks: the first holds before the first break",
            )
        for earlier, later in pairwise(times):
            if later <= earlier:
                raise InputError(f"the breaks of Steps must increase: {later} follows {earlier}")
        vars(self).update(breaks=times, values=tuple(map(_step_value, levels)))

    def __call__(self, t: float) -> Value:
        """The value in force at time `t`.

        Parameters
        ----------
        t : float
            The time, in years. At a break, the new value holds.

        Returns
        -------
        rate or Chain
            The one of `values` whose interval holds `t`.
        """
        time = t if isinstance(t, float) else as_number(t, "t")
        return self.values[bisect_right(self.breaks, time)]

    def __getstate__(self) -> dict[str, object]:
        # What `derived_once` has kept is made again when it is needed.
        return {"breaks": self.breaks, "values": self.values}

    def __repr__(self) -> str:
        return f"Steps({list(self.breaks)}, {list(self.values)})"


def derived_once[T](steps: Steps[Any], key: str, derive: Callable[[], T]) -> T:
    """What `derive` makes of `steps`, kept on that object so that it is made only once."""
    kept = vars(steps)
    if key not in kept:
        kept[key] = derive()
    return cast("T", kept[key])


Rate = SupportsFloat | Steps[Any] | Callable[[float], SupportsFloat]
"""A number or a sympy expression, which both have ``__float__``; `Steps`; or a function of time."""


def _step_value[Value](value: Value) -> Value | float:
    # Chains are defined a layer up, so only what is plainly meant as a number is checked here.
    if value is None or isinstance(value, str | complex) or is_number(value):
        number = as_number(value, "a value of Steps")
        return value if isinstance(value, Fraction) else number
    return value


def as_rate(value: object, what: str, *, signed: bool = False) -> Any:
    """Validate a rate. Only a `signed` one may be negative."""
    minimum = -math.inf if signed else 0.0
    if isinstance(value, Steps):
        return Steps(value.breaks, [as_rate(step, what, signed=signed) for step in value.values])
    if isinstance(value, Fraction):
        import sympy

        value = sympy.Rational(value)
    if is_symbolic(value):
        if value.is_number:
            as_number(value, what, minimum=minimum)
        elif not signed and value.is_negative:
            raise InputError(f"{what} is {value}", cure="it must not be negative")
        return value
    if callable(value):
        return value
    if is_number(value) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return as_number(value, what, minimum=minimum)
    raise InputError(
        f"{what} is {value!r}",
        cure="a rate is a number, a sympy expression, Steps or a function of time",
    )


def leaves(rate: Rate) -> Iterator[Any]:
    """The rates that `rate` steps through, or itself."""
    if isinstance(rate, Steps):
        for value in rate.values:
            yield from leaves(value)
    else:
        yield rate


def map_leaves(rate: Rate, function: Callable[[Any], Rate]) -> Rate:
    """Apply `function` to every value that `rate` steps through."""
    if isinstance(rate, Steps):
        return Steps(rate.breaks, [map_leaves(value, function) for value in rate.values])
    return function(rate)


def breaks_of(rate: Rate) -> set[float]:
    """The times at which `rate` steps."""
    if not isinstance(rate, Steps):
        return set()
    return set(rate.breaks).union(*map(breaks_of, rate.values))


def parameters_of(rate: Rate) -> set[sympy.Symbol]:
    """The symbols in `rate`, other than time."""
    return {
        symbol
        for leaf in leaves(rate)
        if is_symbolic(leaf)
        for symbol in leaf.free_symbols
        if symbol.name != TIME_NAME
    }


def is_function(rate: Rate) -> bool:
    """Whether `rate` changes between its breaks."""
    return any(map(_depends_on_time, leaves(rate)))


def _depends_on_time(leaf: Rate) -> bool:
    if is_symbolic(leaf):
        return any(symbol.name == TIME_NAME for symbol in leaf.free_symbols)
    return callable(leaf)


def varies(rate: Rate) -> bool:
    """Whether `rate` changes over time at all."""
    return isinstance(rate, Steps) or is_function(rate)


def step_at(rate: Rate, t: float) -> Any:
    """The number, expression or function that holds at time `t`."""
    while isinstance(rate, Steps):
        rate = rate(t)
    return rate


def value_at(rate: Rate, t: float, what: str, *, signed: bool = False) -> float:
    """The value at time `t` of a rate without parameters."""
    leaf = step_at(rate, t)
    if is_symbolic(leaf):
        leaf = _as_function(leaf) if leaf.free_symbols else float(leaf)
    if not callable(leaf):
        return float(leaf)

    try:
        value = leaf(t)
    except (ArithmeticError, NameError, TypeError, ValueError) as error:
        raise InputError(f"{what}, a function of time, failed at t = {t:g}: {error}") from error
    return as_number(value, f"{what} at t = {t:g}", minimum=-math.inf if signed else 0.0)


@lru_cache(maxsize=1024)
def _as_function(expression: sympy.Expr) -> Callable[[float], float]:
    """An expression whose only symbol is time, as a Python function."""
    import sympy

    time = sympy.Dummy()
    timed = expression.xreplace(dict.fromkeys(expression.free_symbols, time))
    return sympy.lambdify(time, timed, "math")


@dataclass(frozen=True)
class Substitution:
    """Gives parameters their values in a rate. Symbols are matched by name."""

    values: Mapping[str, Rate]

    def __call__(self, rate: Rate) -> Rate:
        """The rate with the values put in."""
        return map_leaves(rate, self._leaf)

    def _leaf(self, rate: Rate) -> Rate:
        if not is_symbolic(rate):
            return rate
        found = {
            symbol: self.values[symbol.name]
            for symbol in parameters_of(rate)
            if symbol.name in self.values
        }
        if not found:
            return rate
        if rate in found:
            return found[rate]
        for symbol, value in found.items():
            if not (is_number(value) or is_symbolic(value)):
                raise InputError(
                    f"{symbol} is part of the rate {rate}, so its value must be a number or an "
                    f"expression, not {value!r}"
                )

        # Exact decimals, so that alpha - lambda at 0.5 and 0.1 is the 0.4 that was meant.
        result = rate.xreplace({symbol: exact(value) for symbol, value in found.items()})
        typed_as_floats = all(map(is_number, found.values()))
        if typed_as_floats and result.is_number and result.is_real:
            return float(result)
        return result


def exact(rate: Scalar) -> sympy.Expr:
    """A number or expression in sympy, with floats read as the decimals typed."""
    import sympy

    if is_symbolic(rate):
        floats = {number: exact(float(number)) for number in rate.atoms(sympy.Float)}
        return rate.xreplace(floats) if floats else rate
    return sympy.Rational(*Decimal(repr(float(rate))).as_integer_ratio())


@dataclass(frozen=True)
class Affine:
    """Rewrites a rate as `scale` x rate + `shift`."""

    scale: Scalar = 1
    shift: Scalar = 0

    def __call__(self, rate: Rate) -> Rate:
        """The rewritten rate."""
        return map_leaves(rate, self._leaf)

    def _leaf(self, rate: Scalar | Callable[[float], Scalar]) -> Scalar | _AffineRate:

        if is_symbolic(rate):
            return exact(self.scale) * rate + exact(self.shift)
        if callable(rate):
            return _AffineRate(rate, self)
        return self.scale * rate + self.shift


@dataclass(frozen=True)
class _AffineRate:
    function: Callable[[float], Scalar]
    rewrite: Affine

    def __call__(self, t: float) -> Scalar:
        return cast("Scalar", self.rewrite(self.function(t)))


@dataclass(frozen=True)
class TimeShift:
    """Rewrites a rate so that time is measured from `origin`."""

    origin: Scalar

    def __call__(self, rate: Rate) -> Rate:
        """The rate that is at time t what `rate` was at `origin` + t."""
        if isinstance(rate, Steps):
            passed = bisect_right(rate.breaks, self.origin)
            values = list(map(self, rate.values[passed:]))
            breaks = [date - float(self.origin) for date in rate.breaks[passed:]]
            return Steps(breaks, values) if breaks else values[0]
        if is_symbolic(rate):
            times = (symbol for symbol in rate.free_symbols if symbol.name == TIME_NAME)
            return rate.xreplace({time: time + exact(self.origin) for time in times})
        return _ShiftedRate(rate, float(self.origin)) if callable(rate) else rate


@dataclass(frozen=True)
class _ShiftedRate:
    function: Callable[[float], SupportsFloat]
    origin: float

    def __call__(self, t: float) -> SupportsFloat:
        return self.function(self.origin + t)


@dataclass(eq=False)
class SharedRates[Key: Hashable]:
    """Rates that are worked out all at once for a time, and then asked for one by one."""

    compute: Callable[[float], Mapping[Key, float]]
    _last: tuple[float, Mapping[Key, float] | None] = (-1.0, None)
    """The latest time asked for, and its rates. As one value, they change together for threads."""

    def at(self, t: float) -> Mapping[Key, float]:
        """All of them at time `t`."""
        time, values = self._last
        if values is None or time != t:
            values = self.compute(t)
            self._last = (t, values)
        return values

    def rate(self, key: Key) -> Callable[[float], float]:
        """One of them, as a function of time."""
        return _OneOf(self, key)


@dataclass(frozen=True, repr=False)
class _OneOf[Key: Hashable]:
    source: SharedRates[Key]
    key: Key

    def __call__(self, t: float) -> float:
        return float(self.source.at(t).get(self.key, 0.0))

    def __repr__(self) -> str:
        return "<function of time>"
