"""A book's ratings, and which of them is default, as its scale and its PDs bear out."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.grades import Default, stated_defaults
from markovcredit.errors import DataWarning, InputError, keyword, located, unknown
from markovcredit.io.books.rows import Obligors
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column
from markovcredit.ratings.labels import (
    DEFAULT,
    is_default,
    is_exit,
    is_withdrawn,
    label_key,
    rank,
    spellings,
)
from markovcredit.ratings.matching import matching_grade
from markovcredit.ratings.state_roles import (
    DEFAULT_BESIDE_D,
    LEAST_DEFAULTED_PD,
    grade_letters,
    is_letter_d,
    leaves_room_for_d,
    pds_make_d_a_grade,
    runs_past_d,
)


@dataclass(frozen=True)
class Grading:
    """How a book's ratings are read."""

    scale: Sequence[Hashable] | None
    stated: frozenset[str] | None
    """The keys of the labels that mean default, if the caller has said."""
    default: str | Literal[False]
    """How the book spells default: D, unless that is a grade. False if no rating is default."""

    def means_default(self, label: Hashable) -> bool:
        """Whether a label in the file does."""
        if self.stated is not None:
            return label_key(label) in self.stated
        return is_default(label) and (self.default == DEFAULT or not is_letter_d(label))


def find_grading(
    obligors: Obligors,
    scale: Sequence[Hashable] | None,
    default: Default,
    pds: Array,
    is_marked: Array,
) -> Grading:
    """`pds` is NaN where there is none, and `is_marked` has the rows in default by their status."""
    ratings = obligors["rating"]
    labels = list(_labels(ratings).values())
    if default is not None:
        return _stated_grading(labels, scale, default)

    origination = _labels(obligors["origination_rating"]).values()
    is_d = ratings.where(is_letter_d)
    known = [*labels, *origination, *(scale or ())]
    # A second name for default is no proof in a book, where D may have a PD of 1.
    has_room = runs_past_d(known) or (leaves_room_for_d(known) and not (pds[is_d] == 1).any())
    if has_room or _lists_grades_below_d(scale or ()):
        return Grading(scale, None, DEFAULT_BESIDE_D)

    # A status that agrees with the rating shows that the PD is stale.
    doubted = np.flatnonzero(ratings.where(is_default) & (pds < LEAST_DEFAULTED_PD) & ~is_marked)
    if not len(doubted):
        return Grading(scale, None, DEFAULT)

    row = doubted[0]
    is_grade = is_d[doubted].any() and pds_make_d_a_grade(labels, pds[is_d])
    reading = "as a grade, with that PD" if is_grade else "as default, whatever the PD"
    warn(
        f"{obligors.place(row)} has the rating {ratings[row]!r} and a PD of {pds[row]:.4g}, so one "
        f"of them misleads; the rating is read {reading}. Pass {keyword('default', ratings[row])} "
        f"if it means default, or {keyword('default', False)} if no rating does",
        DataWarning,
    )
    return Grading(scale, None, DEFAULT_BESIDE_D if is_grade else DEFAULT)


def _stated_grading(
    labels: list[Hashable], scale: Sequence[Hashable] | None, default: Default
) -> Grading:
    named = stated_defaults(default)
    if not named:
        return Grading(scale, frozenset(), False)

    keys = frozenset(map(label_key, named))
    known = [*labels, *(scale or ())]
    if keys.isdisjoint(map(label_key, known)) and not any(map(is_default, named)):
        raise unknown(keyword("default"), named[0], known)
    d_is_grade = "d" not in keys and any(map(is_letter_d, known))
    return Grading(scale, keys, DEFAULT_BESIDE_D if d_is_grade else DEFAULT)


def _lists_grades_below_d(scale: Sequence[Hashable]) -> bool:
    """In a scale that runs from worst to best, an agency's grades follow D."""
    at = next((i for i, x in enumerate(scale) if is_letter_d(x)), 0)
    below = scale[at + 1 :] if at else ()
    return any(rank(x) is None and not (is_default(x) or is_exit(x)) for x in below)


def _labels(column: Column) -> dict[Cell, Hashable]:
    """The label in each cell that has a rating."""
    return {
        x: cells.label(x) for x in column.values if not (cells.is_missing(x) or is_withdrawn(x))
    }


def read_ratings(obligors: Obligors, role: str, grading: Grading) -> Array:
    """Each row's grade, as its scale spells it; None where it has none."""
    column = obligors[role]
    labels = _labels(column)
    grades = [x for x in labels.values() if not grading.means_default(x)]
    spelt = spellings(grades)

    # With no agency's grade among them, they are the bank's own, and its chain will judge them.
    letters = grade_letters(grades)
    is_lettered = None not in letters and "d" in letters
    is_agency = not is_lettered and any(rank(x) is not None for x in grades)

    read: dict[Cell, Hashable] = {}
    for place, written in enumerate(column.values):
        if written not in labels:
            continue
        label = labels[written]
        where = obligors.place(column.first_row(place))

        if grading.means_default(label):
            read[written] = grading.default
        elif grading.scale is not None:
            with located(where):
                read[written] = matching_grade(label, grading.scale)
        elif is_default(label) and grading.default and not is_letter_d(label):
            raise InputError(
                f"{where} has the rating {written!r}, which {keyword('default')} leaves out",
                cure="list it there too",
            )
        elif is_lettered or is_default(label):
            read[written] = str(label).upper()
        elif is_agency and rank(label) is None:
            raise InputError(
                f"{where} has the unknown grade {written!r}",
                cure=f"mend it, or list your own grades with {keyword('scale')}",
            )
        else:
            read[written] = spelt[label]
    return column.by_row(read.get)
