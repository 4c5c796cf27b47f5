"""Which state is default, and which are the other ways out: one rule for every kind of data.

1. What the user states holds.
2. A usual name gives a state its role, if the data agree. So an exit that is left is a grade, and
   so is a D on a scale of letters that runs past it, or that has another default.
3. Where no name says default, it is the last state but for exits, if nothing leaves it. In a table,
   that must also be the only way out, and no agency's grade.

States are given by position. `left` holds those that have a transition out of them.
"""

import math
import re
from collections.abc import Collection, Container, Hashable, Iterable, Sequence
from functools import lru_cache
from itertools import takewhile

from markovcredit.errors import InputError, keyword, listed
from markovcredit.ratings.labels import is_default, is_exit, is_withdrawn, label_key, rank
from markovcredit.ratings.vocabulary import DEFAULT_SYNONYMS

LEAST_DEFAULTED_PD = 0.5
"""An obligor with a smaller PD is more likely to pay than not, which no defaulted one is."""

DEFAULT_BESIDE_D = "Default"
"""How default is spelt where D is a grade."""

_LETTER_GRADE = re.compile(r"([a-m])[-+1-9]?")


# A book may have a chain for each firm, all with the same labels.
@lru_cache(maxsize=1024)
def _meaning(label: str) -> str:
    tests = {"default": is_default, "withdrawal": is_withdrawn, "exit": is_exit}
    return next((meaning for meaning, test in tests.items() if test(label)), "grade")


def meaning(label: Hashable) -> str:
    """What a state's name says that it is: "default", "withdrawal", "exit" or "grade"."""
    return _meaning(label) if isinstance(label, str) else "grade"


def suggests_default(label: Hashable) -> bool:
    """Whether a label is one of the rarer names for default, such as "charged off"."""
    key = re.sub(r"[\W_]", "", label_key(label))
    return key in ("pd", "defaultrate") or re.fullmatch(DEFAULT_SYNONYMS, key) is not None


def is_letter_d(label: Hashable) -> bool:
    """Whether a label is the one name for default that may also be a grade's."""
    return label_key(label) == "d"


def grade_letters(labels: Iterable[Hashable]) -> list[str | None]:
    """The letter of each label such as C, C+ or C4, as a bank's own scale has them."""
    matches = (_LETTER_GRADE.fullmatch(label_key(label)) for label in labels)
    return [match and match[1] for match in matches]


def runs_past_d(labels: Iterable[Hashable]) -> bool:
    """Whether a scale has grades beside or after D, as D- or E are."""
    others = grade_letters(x for x in labels if not is_letter_d(x))
    return not set(others).isdisjoint("defgh")


def leaves_room_for_d(labels: Iterable[Hashable]) -> bool:
    """Whether D may be a grade: the scale runs past it, or is of letters and then a default."""
    given = list(labels)
    if runs_past_d(given):
        return True
    # A word for default, as opposed to an agency's SD or DDD.
    words = [x for x in given if len(label_key(x)) > 3 and (is_default(x) or suggests_default(x))]
    letters = grade_letters(x for x in given if x not in words and not is_exit(x))
    return bool(words) and "c" in letters and None not in letters


def pds_make_d_a_grade(labels: Iterable[Hashable], pds: Iterable[float]) -> bool:
    """Whether a scale is of single letters, and the `pds` of those rated D are all small."""
    others = [x for x in labels if not is_default(x)]
    known = [pd for pd in pds if not math.isnan(pd)]
    is_lettered = all(len(label_key(x)) == 1 for x in others) and None not in grade_letters(others)
    return is_lettered and bool(known) and max(known) < LEAST_DEFAULTED_PD


def named_roles(labels: Sequence[Hashable]) -> list[str | None]:
    """What names alone say: "default", "withdrawal", "exit", "grade" for a letter D, or nothing."""
    is_lettered = leaves_room_for_d(labels)

    def role(label: Hashable) -> str | None:
        if is_default(label):
            return "grade" if is_lettered and is_letter_d(label) else "default"
        if is_withdrawn(label) or (is_exit(label) and "withdraw" in label_key(label)):
            return "withdrawal"
        return "exit" if is_exit(label) else None

    return list(map(role, labels))


def _is_named_exit(label: Hashable, absorbs: bool) -> bool:
    # A "Paid" or "Closed" that can be left is a state like any other.
    return meaning(label) == "withdrawal" or (absorbs and meaning(label) == "exit")


def default_position(labels: Sequence[Hashable], left: Container[int]) -> int | None:
    """An absorbing state named as default; or else the last but for exits, if that absorbs."""
    backwards = range(len(labels) - 1, -1, -1)
    for i in backwards:
        if i not in left and meaning(labels[i]) == "default":
            return i
    for i in backwards:
        if not _is_named_exit(labels[i], absorbs=i not in left):
            return None if i in left else i
    return None


def exit_positions(
    labels: Sequence[Hashable], left: Container[int], default: int | None
) -> frozenset[int]:
    """The ways out but default: those so named, and absorbing states listed after it at the end."""
    exits = {i for i, label in enumerate(labels) if _is_named_exit(label, i not in left)}
    after = [i for i in range(default + 1, len(labels)) if i not in exits] if default else []
    exits.update(takewhile(lambda i: i not in left and rank(labels[i]) is None, reversed(after)))
    return frozenset(exits - {default})


def doubt_about(
    labels: Sequence[Hashable], left: Container[int], entered: Iterable[int], default: int
) -> str | None:
    """What names and places leave open about an unstated `default`, with the cure."""
    named = meaning(labels[default]) == "default"
    for i in sorted(entered):
        label = labels[i]
        if i == default or not isinstance(label, str):
            continue
        if meaning(label) == "default" and i not in left:
            return f"{label!r} is not; to count both, make them one state"
        if meaning(label) == "default" and not named:
            return f"not {label!r}, which can be left; if that is default, set its row to zero"
        if i not in left and rank(label) is None and i not in exit_positions(labels, left, default):
            return (
                f"{label!r}, which nothing leaves either, for a grade; if that is another exit, "
                "list the grades, then default, then it"
            )
    return None


def could_be_exit(labels: Sequence[Hashable], place: int) -> bool:
    """Whether a state that is entered and never left may be other than a grade that all kept."""
    is_best_number = place == 0 and re.search(r"\d", str(labels[0])) is not None
    return rank(labels[place]) is None and not is_best_number


def require_plain_default(
    labels: Sequence[Hashable],
    last: int,
    *,
    absorbing: Collection[int],
    entered: Container[int],
    is_rated: bool,
) -> None:
    """Raise unless the `last` state, which absorbs, may be taken for default by its position.

    `absorbing` has the states that nothing leaves. A single letter counts as a grade's name only if
    the scale `is_rated` by an agency.
    """
    rivals = [
        labels[i]
        for i in absorbing
        if i != last
        and (meaning(labels[i]) == "exit" or (i in entered and could_be_exit(labels, i)))
    ]
    name = labels[last]
    is_grade = rank(name) is not None and (is_rated or len(label_key(name)) > 1)
    if rivals or is_grade:
        doubt = f"nor does anything leave {listed(rivals)}" if rivals else "but it is a grade"
        raise InputError(
            f"cannot tell which state is default: none is named so, and nothing leaves {name!r}, "
            f"{doubt}",
            cure=f"name the one that is, as in {keyword('default', name)}, or pass "
            f"{keyword('default', False)} if none is",
        )
