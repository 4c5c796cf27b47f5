"""Which transitions each covariate acts on, and which of them share a coefficient."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TypeGuard

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_tuple, is_collection, require_distinct, require_known
from markovcredit.data.histories import Actions
from markovcredit.errors import InputError
from markovcredit.estimate.covariates.coefficients import Coefficients
from markovcredit.estimate.covariates.design import Design
from markovcredit.solvers.dense import transition_labels

type Covariates = str | Iterable[Hashable]
"""As ``covariates=``: a column, several, or a dict from each to the transitions that it acts on."""

type _Group = tuple[tuple[Hashable, Hashable], Array]
"""A label, and a mask (from, to) of the transitions that share a coefficient."""

_GROUP_NAMES = ("each", "all", "downgrades", "upgrades", "default")


def transitions_by_covariate(
    covariates: Covariates | None, macro: object
) -> dict[Hashable, object]:
    """``covariates=`` as a dict, which is empty if there are none."""
    acts_on: dict[Hashable, object]
    if covariates is None:
        acts_on = {}
    elif isinstance(covariates, Mapping):
        acts_on = dict(covariates)
    else:
        names = as_tuple([covariates] if isinstance(covariates, str) else covariates, "covariates=")
        require_distinct("the covariate", names)
        acts_on = dict.fromkeys(names, "each")

    if macro is not None and not acts_on:
        raise InputError(
            "there are no covariates", cure="name the columns of macro= to use, with covariates="
        )
    return acts_on


def coefficients_of(
    design: Design,
    acts_on: Mapping[Hashable, object],
    *,
    actions: Actions,
    default: Hashable | None,
    allowed: Array,
    seen: Array,
) -> Coefficients:
    """A coefficient for each regressor and each of its groups of transitions.

    `allowed` marks the transitions of the fit by (from, to), and `seen` says which have a rate.
    """
    has_rate = np.zeros_like(allowed)
    has_rate[allowed] = seen
    regressors = [(x.name, label) for x in design.covariates for label in x.labels]

    labels = []
    acts = []
    positions = []
    for position, (covariate, regressor) in enumerate(regressors):
        reader = _GroupReader(covariate, actions, default, has_rate)
        for label, mask in reader.groups(acts_on[covariate]):
            labels.append((regressor, *label))
            acts.append(mask[allowed])
            positions.append(position)
    require_distinct("the coefficient", labels)
    return Coefficients(labels, np.array(acts), np.array(positions))


def _is_pair(value: object) -> TypeGuard[Sequence[Hashable]]:
    """Whether this is (from, to), and not a list of two groups."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    first = value[0]
    is_group = is_collection(first) or (isinstance(first, str) and first in _GROUP_NAMES)
    return not is_group


class _GroupReader:
    """Reads the transitions that one covariate was given in ``covariates=``."""

    def __init__(
        self, covariate: Hashable, actions: Actions, default: Hashable | None, has_rate: Array
    ) -> None:
        self._covariate = covariate
        self._subject = f"transitions of the covariate {covariate!r}"
        self._grades = actions.grades
        self._has_rate = has_rate

        origin, destination = np.indices(has_rate.shape)
        is_rerating = ~np.isin(destination, actions.exits)
        default_state = None if default is None else self._grades.index(default)
        self._named = {
            "all": origin != destination,
            "downgrades": (destination > origin) & is_rerating,
            "upgrades": (destination < origin) & is_rerating,
            "default": destination == default_state,
        }

    def groups(self, given: object) -> Iterator[_Group]:
        """One for each coefficient."""
        is_one_group = isinstance(given, str) or _is_pair(given)
        groups = (given,) if is_one_group else as_tuple(given, f"the {self._subject}")
        if not groups:
            raise InputError(f"the {self._subject} are empty", cure="give at least one")

        for group in groups:
            if isinstance(group, str) and group == "each":
                for pair in transition_labels(self._has_rate, self._grades):
                    yield pair, self._mask_of([pair])
                continue

            label, mask = self._shared(group)
            if not (mask & self._has_rate).any():
                raise InputError(
                    f"the covariate {self._covariate!r} acts on {group!r}, but the data have no "
                    "such transition",
                    cure="choose other transitions",
                )
            yield label, mask

    def _shared(self, group: object) -> _Group:
        """The transitions of one coefficient: a group's name, a pair, or a list of pairs."""
        if isinstance(group, str):
            require_known(f"{self._subject}:", group, _GROUP_NAMES)
            return (group, ""), self._named[group]
        if _is_pair(group):
            return (group[0], group[1]), self._mask_of([group])
        pairs = as_tuple(group, f"a group in the {self._subject}")
        mask = self._mask_of(pairs)
        return (", ".join(f"{left} to {entered}" for left, entered in pairs), ""), mask

    def _mask_of(self, pairs: Iterable[object]) -> Array:
        mask = np.zeros_like(self._has_rate)
        for pair in pairs:
            if not _is_pair(pair):
                raise InputError(f"the {self._subject} have {pair!r}, which is no pair (from, to)")
            for grade in pair:
                require_known(f"grade in the {self._subject}:", grade, self._grades)
            mask[self._grades.index(pair[0]), self._grades.index(pair[1])] = True
        return mask
