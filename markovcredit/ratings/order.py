"""The one ordering of grades, for tables, histories and a chain's downgrades."""

import re
from collections.abc import Collection, Hashable
from typing import Any

from markovcredit._lib.validation import is_number
from markovcredit.errors import InputError, listed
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


def _days_late(label: Hashable) -> float | None:
    """Where a loan's status stands among the stages of arrears."""
    key = label_key(label)
    if key in ("current", "performing"):
        return -1
    words = r"(days?)?(late|delinquent|(in)?arrears|pastdue|overdue|dpd)"
    if not re.fullmatch(words + "(days?)?", re.sub(r"[-+()\d]", "", key)):
        return None
    return int(days[0]) if (days := re.search(r"\d+", key)) else 0


def _ascending(labels: set[Any]) -> list[Hashable]:
    if all(map(is_number, labels)):
        return sorted(labels)
    stages: dict[Any, Hashable] = {_days_late(x): x for x in labels}
    if None not in stages and len(stages) == len(labels):
        return [stages[days] for days in sorted(stages)]
    unranked = sorted((x for x in labels if rank(x) is None), key=str)
    if unranked and not all(isinstance(x, str) and len(x) == 1 for x in labels):
        raise InputError(
            f"the ratings {listed(unranked)} are on no known scale; mend them, or list every "
            "grade, best first, with scale="
        )
    return sorted(labels, key=str.upper)
