"""The roles that a column of rating histories can have, and those that the caller gives."""

from collections.abc import Mapping
from typing import NamedTuple

from markovcredit._lib.validation import bounded, is_collection
from markovcredit.data.years import PER_YEAR
from markovcredit.errors import InputError, keyword, listed, unknown
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.headings import positions_of

type Roles = dict[int, str]
"""By a column's position."""

TIMES = ("time", "date", *(f"time in {unit}" for unit in PER_YEAR))
"""The roles of the column that dates each action. "time" leaves its unit to be found."""

EVENT_ROLES = ("default flag", "exit flag", "status", "days past due")
"""The roles of columns that mark a default or an exit at the time of their row."""

SINGLE = ("rating", "previous rating", "entry", "end", "quarter", "month", "day")
"""The roles that only one column can have."""

# The beginnings of the roles that end in a value: "only Moody's", "rating at month 3".
ONLY = "only "
RATING_AT = "rating at "

LEAVE_OUT = {"ignore": "to leave it out"}
"""The cure that settles any `question`."""

_EVENTS = (*EVENT_ROLES, "default date", "exit date")
_ROLES = ("id", "series", *TIMES, *SINGLE, *_EVENTS, "dated rating", "covariate", "ignore")


class NamedColumn(NamedTuple):
    """A column to which the caller gives a role."""

    name: Cell
    """Its heading or its position."""
    role: str
    argument: str
    """The keyword that named it."""


def having(roles: Roles, *wanted: str) -> list[int]:
    """The columns with any of some roles."""
    return [j for j, role in roles.items() if role in wanted]


def column_for(table: ColumnTable, roles: Roles, *wanted: str) -> Column:
    """The first column with any of some roles. There must be one."""
    return table.columns[having(roles, *wanted)[0]]


def role_option(heading: Cell, role: str) -> str:
    """For a message, the option that gives one column a role."""
    return keyword("roles", {str(heading): role})


def question(
    column: Column, doubt: str, effects: Mapping[str, str], advice: str = ""
) -> InputError:
    """The error for a column that could change the answer.

    `effects` has each role that would settle it, with what it would do. `advice` is a cure that
    comes before those.
    """
    offers = [f"{role_option(column.heading, role)} {x}" for role, x in effects.items()]
    cure = f"pass {'; or '.join(offers)}"
    if advice:
        cure = f"{advice}; or {cure}"
    return InputError(f"the column {str(column.heading)!r} {doubt}", cure=cure)


def given_names(arguments: Mapping[str, object], roles: object) -> list[NamedColumn]:
    """The columns named by `arguments`, whose keys are roles, and by the argument ``roles=``."""
    if roles is not None and not isinstance(roles, Mapping):
        raise InputError(
            f"{keyword('roles')} is {roles!r}", cure="give a dict from a heading to its role"
        )

    named = []
    for role, given in arguments.items():
        if given is not None:
            names = bounded(given, keyword(role)) if is_collection(given) else [given]
            named += [NamedColumn(name, role, argument=role) for name in names]

    for name, role in (roles or {}).items():
        if not isinstance(role, str) or not (role in _ROLES or role.startswith((ONLY, RATING_AT))):
            raise unknown("role", role, _ROLES)
        named.append(NamedColumn(name, role, argument="roles"))
    return named


def stated_roles(header: Row, named: list[NamedColumn]) -> Roles:
    """The roles that the caller gave."""
    roles: Roles = {}
    for name, role, argument in named:
        if type(name) is int and 0 <= name < len(header):
            roles[name] = role
            continue
        found = positions_of(name, header)
        if not found:
            raise unknown(f"column for {keyword(argument)}:", name, header)
        roles[found[0]] = role

    for equivalents in [TIMES, *((role,) for role in SINGLE)]:
        rivals = [header[j] for j in having(roles, *equivalents)]
        if len(rivals) > 1:
            raise InputError(f"only one of {listed(rivals)} can be the {equivalents[0]}")
    return roles
