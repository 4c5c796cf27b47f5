"""The one ordering of grades, for tables, histories and a chain's downgrades."""

from collections.abc import Collection, Hashable
from typing import Any

from markovcredit._lib.validation import is_number
from markovcredit.errors import InputError, listed
from markovcredit.ratings.labels import is_default, is_withdrawn, label_key, rank


def order_grades(labels: Collection[Hashable], *, rated: bool = False) -> list[Hashable]:
    """An agency's grades from best to worst, and then default and withdrawal.

    Labels on no agency's scale keep the order that they came in, and so do grades of equal rank.
    A set holds grades alone, in no order: its numbers or single letters ascend, and other labels
    on no scale raise. A, B and C alone may be anybody's labels, unless known to be `rated`.
    """
    given = _ascending(labels) if isinstance(labels, set) else list(labels)
    grades = [x for x in given if not is_default(x) and not is_withdrawn(x)]
    ambiguous = not rated and all(len(label_key(x)) == 1 for x in grades)
    if ambiguous or None in map(rank, grades):
        return given
    return sorted(grades, key=lambda x: rank(x) or 0) + [x for x in given if x not in grades]


def _ascending(labels: set[Any]) -> list[Hashable]:
    if all(map(is_number, labels)):
        return sorted(labels)
    unranked = sorted((x for x in labels if rank(x) is None), key=str)
    if unranked and not all(isinstance(x, str) and len(x) == 1 for x in labels):
        raise InputError(
            f"the ratings {listed(unranked)} are on no known scale; mend them, or list every "
            "grade, best first, with scale="
        )
    return sorted(labels, key=str.upper)
