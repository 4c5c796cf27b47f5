"""Finding a rating's grade on a scale that is coarser, or is spelt by another agency."""

from collections.abc import Hashable, Sequence

from markovcredit.errors import InputError, listed
from markovcredit.ratings.labels import is_default, label_key, rank, ranks


def matching_grade(label: Hashable, scale: Sequence[Hashable]) -> Hashable:
    """The one grade of `scale` that is `label`, or that takes in all the notches of `label`."""
    if label in scale:
        return scale[scale.index(label)]
    found = [x for x in scale if (label_key(x), ranks(x)) == (label_key(label), ranks(label))]
    if not found and is_default(label):
        found = list(filter(is_default, scale))
    if not found and ranks(label):
        found = [x for x in scale if set(ranks(label)) <= set(_covered(x, scale))]

    if len(found) != 1:
        raise InputError(
            f"the rating {label!r} is not plainly one of the grades {listed(scale)}",
            cure="give it as one of them",
        )
    return found[0]


def _covered(grade: Hashable, scale: Sequence[Hashable]) -> range:
    """A letter with no notch beside it stands for all three; and a last CCC, for CC and C too."""
    own = rank(grade)
    if own is None or label_key(grade).endswith(("+", "-", "1", "2", "3", "high", "low")):
        return ranks(grade)

    others = [x for x in (rank(other) for other in scale if other != grade) if x is not None]
    if own - 1 in others or own + 1 in others:
        return range(own, ranks(grade).stop)

    is_last_of_cs = own >= ranks("CCC").start and all(x < own for x in others)
    worst = "C" if is_last_of_cs else grade
    return range(own - 1, max(own + 2, ranks(worst).stop))
