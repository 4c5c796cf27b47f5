"""Which transitions each covariate acts on, and which of them share a coefficient."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_tuple, is_collection, require_distinct, require_known
from markovcredit.data.histories import Actions
from markovcredit.errors import InputError

_GROUPS = ("each", "all", "downgrades", "upgrades", "default")


def moves_by_covariate(covariates: Any, macro: Any) -> dict[Hashable, Any]:
    """``covariates=`` as a dict, which is empty if there are none."""
    if isinstance(covariates, Mapping):
        chosen = dict(covariates)
    else:
        given = [covariates] if isinstance(covariates, str) else covariates
        names = () if given is None else as_tuple(given, "covariates=")
        require_distinct("the covariate", names)
        chosen = dict.fromkeys(names, "each")
    if macro is not None and not chosen:
        raise InputError("name the columns of macro= to use, with covariates=")
    return chosen


def groups_of(
    name: Hashable, moves: Any, actions: Actions, default: int | None, seen: Array
) -> Iterator[tuple[tuple[Any, Any], Array]]:
    """A label and a mask of transitions for each coefficient. `seen` marks those with a rate."""
    what, grades = f"transitions of the covariate {name!r}", actions.grades
    origin, destination = np.indices(seen.shape)
    rerated = ~np.isin(destination, actions.exits)
    named = {
        "all": origin != destination,
        "downgrades": (destination > origin) & rerated,
        "upgrades": (destination < origin) & rerated,
        "default": destination == default,
    }

    def is_pair(x: Any) -> bool:
        return (
            isinstance(x, tuple | list)
            and len(x) == 2
            and not any(is_collection(y) or (isinstance(y, str) and y in _GROUPS) for y in x[:1])
        )

    def mask(pair: Any) -> Array:
        if not is_pair(pair):
            raise InputError(f"the {what} have {pair!r}, which is no pair (from, to)")
        for grade in pair:
            require_known(f"grade in the {what}:", grade, grades)
        return np.asarray(
            (origin == grades.index(pair[0])) & (destination == grades.index(pair[1]))
        )

    groups = [moves] if isinstance(moves, str) or is_pair(moves) else as_tuple(moves, f"the {what}")
    if not groups:
        raise InputError(f"the {what} are empty; give at least one")
    for group in groups:
        if isinstance(group, str):
            require_known(f"{what}:", group, _GROUPS)
            if group == "each":
                pairs = [(grades[i], grades[j]) for i, j in np.argwhere(seen)]
                yield from ((pair, mask(pair)) for pair in pairs)
                continue
            label, marked = (group, ""), named[group]
        elif is_pair(group):
            label, marked = tuple(group), mask(group)
        else:
            shared = as_tuple(group, f"a group in the {what}")
            marked = np.sum([mask(pair) for pair in shared], axis=0) > 0
            label = ", ".join(f"{a} to {b}" for a, b in shared), ""
        if not (marked & seen).any():
            raise InputError(
                f"the covariate {name!r} acts on {group!r}, but the data have no such transition; "
                "choose other transitions"
            )
        yield label, marked
