"""The tables, lists and labels of a model file, each checked for its form."""

import json
from collections.abc import Callable, Collection, Container, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from markovcredit._lib.validation import as_tuple, require_known
from markovcredit.errors import InputError, spelling_keywords
from markovcredit.rates import Steps

STEP_KEYS = ("breaks", "values")


def as_table(
    value: object, required: Collection[str] = (), optional: Collection[str] | None = None
) -> dict[str, Any]:
    """A table with the required keys; if `optional` is given, with no others but those."""
    if not isinstance(value, dict):
        raise InputError(f"a table is needed here, not {value!r}")

    if optional is not None:
        allowed = [*required, *optional]
        for key in value:
            require_known("key", key, allowed)
    for key in required:
        if key not in value:
            raise InputError(f"the key {key!r} is missing")
    return value


def as_rows(value: object, what: str, layout: str, length: int | None) -> list[list[Any]]:
    """A list of lists, each of `length` if that is given. `layout` describes one, for the error."""
    rows: list[Any] = value if isinstance(value, list) else [value]
    for row in rows:
        if not isinstance(row, list) or length not in (None, len(row)):
            raise InputError(f"{what} must be a list of {layout}, but has {row!r}")
    return rows


def as_label(value: object) -> Any:
    """A state or a name, or several. TOML has no tuples, so they are written as lists."""
    if isinstance(value, list):
        return tuple(map(as_label, value))
    if not isinstance(value, str | int | float):
        raise InputError(f"a name or a state must be text or a number, not {value!r}")
    return value


def as_dict[K, V](pairs: Iterable[tuple[K, V]], what: str) -> dict[K, V]:
    """Pairs whose keys must be distinct."""
    found: dict[K, V] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"{key!r} is repeated in {what}", cure="give it once")
        found[key] = value
    return found


def by_label(value: object, what: str, layout: str) -> dict[Hashable, Any]:
    """A list of pairs, each a label and its value."""
    pairs = as_rows(value, what, layout, 2)
    return as_dict([(as_label(label), x) for label, x in pairs], what)


def as_steps(table: dict[str, Any], read: Callable[[object], object]) -> Steps:
    """A table of breaks and values, with each value passed through `read`."""
    as_table(table, STEP_KEYS, ())
    return Steps(table["breaks"], [read(step) for step in as_tuple(table["values"], "values")])


def spelling_keys(keys: Container[str]) -> AbstractContextManager[None]:
    """A block whose messages write options as the keys of a TOML table, which has these `keys`."""

    def spell(name: str, value: object) -> str:
        if name not in keys:
            option = f"{name}=" if value is ... else f"{name}={value!r}"
            return f"{option} (in Python, since a model file has no such key)"
        return f"{name}=" if value is ... else f"{name} = {_inline(value)}"

    return spelling_keywords(spell)


def _inline(value: object) -> str:
    """A value as TOML on one line. JSON writes text, numbers and truth values in the same way."""
    if isinstance(value, Mapping):
        pairs = (f"{_inline(str(key))} = {_inline(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    return json.dumps(value, ensure_ascii=False, default=str)
