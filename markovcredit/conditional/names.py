"""Lists of names that may be empty."""

from markovcredit._lib.typing import Name, Names
from markovcredit._lib.validation import bounded, is_collection
from markovcredit.model.entities import as_names


def names_or_none(names: Names, what: str) -> tuple[Name, ...]:
    """One name, several or none, as a tuple without repeats."""
    if not is_collection(names):
        return as_names(names, what)
    given = list(bounded(names, what))
    return as_names(given, what) if given else ()
