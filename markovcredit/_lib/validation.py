"""Checking arguments, with errors that name the offender."""

import math
import sys
from collections.abc import Collection, Iterable, Mapping, Sized
from decimal import Decimal
from importlib import import_module
from itertools import islice
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from markovcredit.errors import InputError, MissingExtraError, TooLargeError, unknown

if TYPE_CHECKING:
    import sympy

# So many members of a range or an iterator can be drawn in a fraction of a second and 200 MB.
_MAX_DRAWN = 5_000_000


def is_symbolic(value: object) -> TypeGuard[sympy.Expr]:
    """Whether `value` is a sympy expression. Never imports sympy."""
    loaded = sys.modules.get("sympy")
    return loaded is not None and isinstance(value, loaded.Expr) and not value.is_Matrix


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is a plain real number: not a truth value and not from sympy."""
    if isinstance(value, float):
        return True
    return (
        isinstance(value, Real | Decimal)
        and not isinstance(value, bool | np.timedelta64)
        and not is_symbolic(value)
    )


def is_collection(value: object) -> bool:
    """Whether `value` holds several values in an order, as opposed to being one."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def bounded(values: object, what: str) -> Any:
    """The argument, with an iterator drawn into a list; or an error if it may never end.

    A list or an array is in memory already, so it may be of any length. Whatever is no iterator
    comes back as it is, for the caller to check.
    """
    if isinstance(values, range):
        drawn: Sized = values[: _MAX_DRAWN + 1]
    elif isinstance(values, Iterable) and not isinstance(values, Sized):
        drawn = list(islice(values, _MAX_DRAWN + 1))
    else:
        return values

    if len(drawn) > _MAX_DRAWN:
        raise TooLargeError(
            f"over {_MAX_DRAWN:,} values were given for {what}, and perhaps they have no end",
            cure="give fewer",
        )
    return drawn


def bounded_rows(values: object, what: str) -> Any:
    """The same for what is to become an array, whose rows NumPy would draw too."""
    rows = bounded(values, what)
    if isinstance(rows, list | tuple):
        return [bounded(row, f"a row of {what}") for row in rows]
    return rows


def as_tuple(values: object, what: str) -> tuple[Any, ...]:
    """The members of a collection, with NumPy scalars made plain."""
    if not is_collection(values):
        raise InputError(f"{what} must be a list, not {values!r}")
    return tuple(_plain(x) if isinstance(x, np.generic) else x for x in bounded(values, what))


def _plain(value: np.generic) -> object:
    # A time in nanoseconds or months would become a bare count of them, and pass for years.
    item = value.item()
    return value if value.dtype.kind in "mM" and isinstance(item, int) else item


def by_symbol(values: object, what: str) -> dict[str, Any]:
    """A mapping whose keys are symbols or their names, by name."""
    if not hasattr(values, "items"):
        raise InputError(f"{what} takes a dict from symbols to values, not {values!r}")
    return {str(key): value for key, value in values.items()}


def as_number(
    value: object, what: str, *, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """A finite float within bounds, or an error that names `what`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not (is_number(value) or (is_symbolic(value) and value.is_number and value.is_real)):
        raise InputError(f"{what} must be a finite real number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf

    if not math.isfinite(number):
        raise InputError(f"{what} is {number}", cure="it must be a finite number")
    if number < minimum or number > maximum:
        raise InputError(f"{what} is {number:g}", cure=_range_rule(minimum, maximum))
    return number


def _range_rule(minimum: float, maximum: float) -> str:
    if math.isfinite(maximum):
        return f"it must be between {minimum:g} and {maximum:g}"
    if minimum == 0:
        return "it must not be negative"
    return f"it must be at least {minimum:g}"


def as_level(value: object) -> float:
    """A level of confidence."""
    level = as_number(value, "the level")
    if not 0 < level < 1:
        raise InputError(f"the level is {level:g}", cure="give it between 0 and 1, as 0.99 for 99%")
    return level


def as_amount(value: object, what: str, **bounds: float) -> float | sympy.Expr:
    """A number within bounds, or an expression with symbols in it."""
    if is_symbolic(value) and not value.is_number:
        return value
    return as_number(float(value) if isinstance(value, np.bool_) else value, what, **bounds)


def as_count(value: object, what: str, *, minimum: int = 1) -> int:
    """A whole number of at least `minimum`, or an error that names `what`."""
    if isinstance(value, Integral | float) and not isinstance(value, bool):
        is_whole = isinstance(value, Integral) or value.is_integer()
        if is_whole and int(value) >= minimum:
            return int(value)
    raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}")


def require_known(what: str, given: object, known: Collection[object]) -> None:
    """Raise for a label that is not among `known`."""
    if not (is_label(given) and given in known):
        raise unknown(what, given, known)


def is_label(value: object) -> bool:
    """Whether `value` can be looked up among others. An array cannot, nor can pandas' NA."""
    try:
        hash(value)
        bool(value == value)
    except TypeError:
        return False
    return True


def require_flags(**options: object) -> None:
    """Raise for options that are not truth values: the text "no" would count as true."""
    for name, value in options.items():
        if not (is_label(value) and value in (True, False)):
            raise InputError(f"{name}= must be True or False, not {value!r}")


def require_distinct(what: str, labels: Iterable[object]) -> None:
    """Raise for labels that repeat."""
    seen = set()
    for label in labels:
        if not is_label(label):
            raise InputError(f"{what} {label!r} is not a label", cure="use text or a number")
        if label in seen:
            raise InputError(f"{what} {label!r} is repeated", cure="give each one once")
        seen.add(label)


def require_extra(module: str, extra: str, task: str) -> None:
    """Raise for a job whose optional dependency is not installed."""
    try:
        import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{task} needs {module}",
            cure=f"install markovcredit with its extra, as markovcredit[{extra}]",
        ) from error
