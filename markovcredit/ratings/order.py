"""The one ordering of grades, for tables, histories and a chain's downgrades."""

import re
from collections.abc import Collection, Hashable
from typing import Any

from markovcredit._lib.validation import is_number
from markovcredit.errors import InputError, keyword, listed
from markovcredit.ratings.labels import is_default, is_exit, label_key, rank


def order_grades(labels: Collection[Hashable], *, rated: bool = False) -> list[Hashable]:
    """An agency's grades from best to worst, and then default and the other exits.

    Labels on no agency's scale keep the order that they came in, and so do grades of equal rank.
    A set holds grades alone, in no order: its numbers, single letters or stages of arrears ascend,
    and other labels on no scale raise. A, B and C alone may be anybody's labels, unless known to
    be `rated`.
    """
    given = _ascending(labels) if isinstance(labels, set) else list(labels)
    grades = [x for x in given if not is_default(x) and not is_exit(x)]
    ambiguous = not rated and all(len(label_key(x)) == 1 for x in grades)
    if ambiguous or None in map(rank, grades):
        return given
    return sorted(grades, key=lambda x: rank(x) or 0) + [x for x in given if x not in grades]


def _days_late(label: Hashable) -> int | None:
    """Where a loan's status stands among the stages of arrears."""
    key = label_key(label)
    if key in ("current", "performing"):
        return -1
    words = r"(days?)?(late|delinquent|(in)?arrears|pastdue|overdue|dpd)(days?)?"
    if not re.fullmatch(words, re.sub(r"[-+()\d]", "", key)):
        return None
    days = re.search(r"\d+", key)
    return int(days[0]) if days else 0


def _ascending(labels: set[Any]) -> list[Hashable]:
    """Numbers, stages of arrears or letters in their own order."""
    if all(map(is_number, labels)):
        return sorted(labels)

    by_days = {days: x for x in labels if (days := _days_late(x)) is not None}
    if len(by_days) == len(labels):
        return [by_days[days] for days in sorted(by_days)]

    unranked = sorted((x for x in labels if rank(x) is None), key=str)
    are_letters = all(isinstance(x, str) and len(x) == 1 for x in labels)
    if unranked and not are_letters:
        raise InputError(
            f"the ratings {listed(unranked)} are on no known scale",
            cure=f"mend them, or list every grade, best first, with {keyword('scale')}",
        )
    return sorted(labels, key=str.upper)
