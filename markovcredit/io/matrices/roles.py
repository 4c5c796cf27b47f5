"""A role for every state of a table, from its name and from what enters and leaves it."""

import re

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.transition_table import entered_states
from markovcredit.errors import InputError, keyword
from markovcredit.io.matrices.headings import STATE_ROLES
from markovcredit.io.matrices.numbers import NEGLIGIBLE
from markovcredit.io.tabular.cells import Cell
from markovcredit.ratings.labels import label_key, rank
from markovcredit.ratings.state_roles import (
    could_be_exit,
    named_roles,
    require_plain_default,
    runs_past_d,
    suggests_default,
)


def state_roles(
    labels: list[Cell],
    square: Array,
    has_row: list[bool],
    stated: list[str | None],
    *,
    is_settled: bool,
    relabelled: bool,
) -> list[str]:
    """What each state is: a grade, default, a withdrawal, another exit, or unused.

    `stated` has the user's roles. `is_settled` says that they include every default, if any, and
    `relabelled` that the labels are the user's too.
    """
    roles = _found_roles(labels, square, has_row, is_settled)
    _find_paid_off_withdrawals(labels, roles, has_row)
    roles = [given if given in STATE_ROLES else role for given, role in zip(stated, roles)]

    # The states that are still unknown are those that nothing leaves and no word explains.
    entered = {j for j in entered_states(square) if could_be_exit(labels, j)}
    if is_settled or "default" in stated:
        _find_exits(labels, roles, has_row, entered)
    else:
        _find_default(labels, roles, has_row, entered, relabelled)

    for label, role, is_in_rows in zip(labels, roles, has_row):
        if role is None and not is_in_rows:
            raise InputError(
                f"the column {label!r} has no row",
                cure="if it is a grade, add its row. Otherwise pass "
                f"{keyword('roles', {label: 'exit'})} for a way out, or give it the role "
                "'withdrawal', 'default' or 'ignore'",
            )
    return [role or "grade" for role in roles]


def _found_roles(
    labels: list[Cell], square: Array, has_row: list[bool], is_settled: bool
) -> list[str | None]:
    """The roles that names and numbers agree on; None for an absorbing state of unknown name."""
    leaving = np.abs(square - np.diag(np.diag(square))).sum(axis=1)
    absorbs = leaving <= NEGLIGIBLE * np.abs(square).sum(axis=1)

    roles = named_roles(labels)
    if not runs_past_d(labels):
        # Beside another default, D is a grade only if it is left.
        roles = ["default" if x == "grade" and absorbs[j] else x for j, x in enumerate(roles)]
    named_defaults = [j for j, role in enumerate(roles) if role == "default"]

    for j, label in enumerate(labels):
        # Beside a usual name, a rarer one may head a statistic, or follow a default that is cured.
        is_credible = not named_defaults or (has_row[j] and absorbs[named_defaults].all())
        if roles[j] is None and absorbs[j] and is_credible and suggests_default(label):
            roles[j] = "default"
        if roles[j] == "default" and is_settled:
            roles[j] = "exit" if absorbs[j] else "grade"

        # A last state of unknown name may be a default that nobody reached.
        is_empty = not square[j].any() and not square[:, j].any()
        if roles[j] is None and is_empty and (rank(label) is not None or j < len(labels) - 1):
            roles[j] = "unused"
        if roles[j] in (None, "exit") and not absorbs[j]:
            roles[j] = "grade"
    return roles


def _find_paid_off_withdrawals(
    labels: list[Cell], roles: list[str | None], has_row: list[bool]
) -> None:
    """An agency's table under Rule 17g-7 splits its withdrawals by their reason."""
    grades = [label for label, role in zip(labels, roles) if role == "grade"]
    if "withdrawal" not in roles or None in map(rank, grades):
        return
    for j, label in enumerate(labels):
        if re.sub(r"\W", "", label_key(label)) == "paidoff" and not has_row[j]:
            roles[j] = "withdrawal"


def _possible_grades(roles: list[str | None]) -> list[int]:
    return [j for j, role in enumerate(roles) if role in (None, "grade")]


def _find_exits(
    labels: list[Cell], roles: list[str | None], has_row: list[bool], entered: set[int]
) -> None:
    """Where default is settled, unknown states that follow every grade are the other ways out."""
    # With no default, the last needs no further evidence.
    needs_evidence = "default" in roles
    for j in reversed(_possible_grades(roles)):
        if roles[j] is not None or rank(labels[j]) is not None:
            break
        if needs_evidence and not (j in entered and has_row[j]):
            break
        roles[j] = "exit"
        needs_evidence = True


def _find_default(
    labels: list[Cell],
    roles: list[str | None],
    has_row: list[bool],
    entered: set[int],
    relabelled: bool,
) -> None:
    """Where no name says default, it is an unknown state that follows every grade; or ask."""
    grades = _possible_grades(roles)
    if "default" in roles or not grades or roles[grades[-1]] is not None:
        return

    last = grades[-1]
    name = labels[last]
    if not (has_row[last] or relabelled or isinstance(name, int)):
        raise InputError(
            f"cannot tell whether {name!r} is default",
            cure=f"if so, pass {keyword('default', name)}. If it is another way out, pass "
            f"{keyword('roles', {name: 'exit'})}; if it is no state, "
            f"{keyword('roles', {name: 'ignore'})}",
        )

    absorbing = [j for j, role in enumerate(roles) if role in (None, "exit")]
    is_rated = all(rank(labels[j]) is not None for j in grades)
    require_plain_default(labels, last, absorbing=absorbing, entered=entered, is_rated=is_rated)
    roles[last] = "default"
