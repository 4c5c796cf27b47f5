"""The grades of rating histories: their order, their default, and each label's place among them."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import filterfalse
from typing import NamedTuple

from markovcredit import scales
from markovcredit._lib.validation import as_tuple, bounded, is_collection, require_distinct
from markovcredit.errors import InputError, TooLargeError, keyword, unknown
from markovcredit.ratings.labels import (
    is_default,
    is_exit,
    is_withdrawn,
    label_key,
    spellings,
    tidy,
)
from markovcredit.ratings.order import order_grades
from markovcredit.ratings.state_roles import is_letter_d, leaves_room_for_d

type Scale = Iterable[Hashable]
"""Grades, best first."""

type Default = Hashable | Iterable[Hashable]
"""As ``default=``: a label, several, False for none, or None for the usual names."""

WITHDRAWAL = -1
"""The state of a withdrawn rating, in place of a position among the grades."""

MAX_LABELS = 2000
"""A column with more distinct cells holds no ratings, however many spellings each may have."""

# A fit has a rate for each pair of grades.
_MAX_GRADES = 200


class Grades(NamedTuple):
    """The grades of some labels."""

    order: tuple[Hashable, ...]
    places: list[int]
    """Each label's, or `WITHDRAWAL`."""
    default: int | None


def stated_defaults(default: Default) -> list[Hashable]:
    """The labels in the argument ``default=``."""
    if default is None or default is False:
        return []
    given = bounded(default, keyword("default"))
    return list(given) if is_collection(given) else [given]


def require_few_labels(count: int) -> None:
    """Raise for a column of ratings with more distinct cells than any scale could have."""
    if count > MAX_LABELS:
        raise TooLargeError(f"the rating column has {count:,} labels", cure="is it the right one?")


def grades_of(
    labels: Sequence[Hashable], scale: Scale | None, default: Default, letters: bool = False
) -> Grades:
    """The grades, then the other exits, then default. With `letters`, notches are collapsed."""
    require_few_labels(len(labels))
    given = [] if scale is None else list(filterfalse(is_withdrawn, as_tuple(scale, "the scale")))
    require_distinct("in the scale, the grade", given)
    key = _key_on(given)
    on_scale = {key(x): x for x in reversed(given)}

    spelt = spellings(labels)
    if default is not None or leaves_room_for_d(given):
        # Not every name for default is then default, so they are not all spelt D.
        spelt |= {x: tidy(str(x)).upper() for x in labels if is_default(x)}
    defaults = _defaults(spelt, given, default)
    default_keys = set(map(key, defaults))
    default_state = [on_scale.get(key(defaults[0]), defaults[0])] if defaults else []

    # The state of each label but the withdrawals.
    states: dict[Hashable, Hashable] = {}
    for label in labels:
        is_on_scale = key(label) in on_scale
        if key(label) in default_keys or (not is_on_scale and key(spelt[label]) in default_keys):
            states[label] = default_state[0]
        elif not is_withdrawn(label):
            is_listed = is_on_scale or (letters and key(scales.letter_grade(label)) in on_scale)
            if given and not (is_listed or is_exit(label)):
                raise unknown("rating", label, given)
            states[label] = on_scale.get(key(label), spelt[label])

    exits = {x for x in states.values() if is_exit(x)} - set(given)
    grades = given or order_grades(set(states.values()) - set(default_state) - exits)
    grades = [x for x in [*grades, *sorted(exits, key=str)] if key(x) not in default_keys]
    if letters:
        letter = _letter_grades([*grades, *states.values()], default_state)
        grades = list(dict.fromkeys(letter[x] for x in grades))
        states = {label: letter[state] for label, state in states.items()}

    order = (*grades, *default_state)
    if len(order) > _MAX_GRADES:
        raise TooLargeError(f"there are {len(order)} grades, and the limit is {_MAX_GRADES}")
    places = [order.index(states[x]) if x in states else WITHDRAWAL for x in labels]
    return Grades(order, places, default=len(grades) if default_state else None)


def _letter_grades(states: list[Hashable], kept: list[Hashable]) -> dict[Hashable, Hashable]:
    """Each state without its notch, in one agency's spelling. Defaults and those `kept` stay."""
    letter = {x: scales.letter_grade(x) for x in states}
    spelt = spellings(letter.values())
    return {x: x if x in kept or is_default(x) else spelt[letter[x]] for x in letter}


def _key_on(scale: list[Hashable]) -> Callable[[Hashable], str]:
    """`label_key`, but for the marks that tell a scale's own grades apart, as BB* from BB."""

    def marked(label: Hashable) -> str:
        return tidy(str(label)).casefold().replace(" ", "")

    counts = Counter(map(label_key, scale))
    kept = {marked(x) for x in scale if counts[label_key(x)] > 1}
    return lambda label: marked(label) if marked(label) in kept else label_key(label)


def _defaults(
    spelt: dict[Hashable, Hashable], scale: list[Hashable], default: Default
) -> list[Hashable]:
    """The labels that mean default. The first names the state."""
    labels = [*scale, *spelt]
    if default is not None:
        named = stated_defaults(default)
        if named and set(map(label_key, named)).isdisjoint(map(label_key, labels)):
            raise unknown(keyword("default"), named[0], spelt.values())
        return named

    if leaves_room_for_d(scale):
        return [x for x in labels if is_default(x) and not is_letter_d(x)]
    if leaves_room_for_d(labels) and any(map(is_letter_d, labels)):
        raise InputError(
            "cannot tell whether D is a default, since the grades run on past it",
            cure=f"pass {keyword('default', 'D')} if so; or the label that does mean default; or "
            f"{keyword('default', False)} if none does",
        )
    return [*filter(is_default, scale), *(spelt[x] for x in spelt if is_default(x))]
