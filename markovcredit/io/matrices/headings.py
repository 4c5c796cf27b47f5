"""What a table's headings say: their roles, by their words or by the user's, and their units."""

import re
from collections.abc import Hashable, Mapping

from markovcredit._lib.validation import require_known
from markovcredit.data.grades import Default, stated_defaults
from markovcredit.errors import InputError, keyword, unknown
from markovcredit.io.matrices.words import TABLE_WORDS
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.headings import mentions_percent, read_heading
from markovcredit.io.tabular.numbers import is_numeric
from markovcredit.ratings.labels import is_known_state, label_key

STATE_ROLES = ("grade", "default", "withdrawal", "exit")
KEY_ROLES = ("segment", "horizon", "statistic")
LEFT_OUT = ("total", "count", "deviation", "ignore")
_ROLES = (*STATE_ROLES, *KEY_ROLES, *LEFT_OUT, "from", "to", "probability")
BY_POSITION = "default (by position)"
_WITH_DEVIATION = re.compile(r"(.+?) ?(?:\((.+)\)|±(.+))")
_WITH_UNIT = re.compile(
    r"(.*?)[\s,_]*[(\[]?(?:\bin[ _])?(%|(?<![a-z])(?:per ?cent\w*|pct|bps?|basis points))[)\]]?",
    re.IGNORECASE,
)


def names_role(text: Cell, role: str) -> bool:
    """Whether the whole of a heading or a cell is one of the usual words for a role."""
    spelt = str(text).casefold().replace("%", "pct").replace("#", "n")
    return re.fullmatch(TABLE_WORDS[role], re.sub(r"[\W_]", "", spelt)) is not None


def described(axis: str, label: Cell) -> str:
    """A row or a column, as ``.attrs["roles"]`` names it."""
    return f"{axis} {str(label)!r}"


def split_unit(heading: Cell) -> tuple[Cell, str | None]:
    """A heading without its unit; and "percent" or "bp", if it ends in one."""
    match = _WITH_UNIT.fullmatch(heading) if isinstance(heading, str) else None
    if match is None:
        return heading, None
    rest, unit = match.groups()
    bare = cells.label(rest) if rest else heading
    return bare, read_heading(unit).share


def without_units(labels: list[Cell] | None) -> list[Cell] | None:
    """The labels of an axis, if it has any, without their units."""
    return None if labels is None else [split_unit(x)[0] for x in labels]


def heading_key(heading: Cell) -> str:
    """What two spellings of one heading have in common."""
    return label_key(split_unit(cells.label(heading))[0])


def is_state(heading: Cell) -> bool:
    """Whether a heading, less its unit, is an agency's grade or a usual name for a way out."""
    return is_known_state(split_unit(heading)[0])


def without_deviation(value: Cell) -> Cell:
    """A cell such as "88.2 (4.1)" without its deviation."""
    match = _WITH_DEVIATION.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return value
    mean = match[1]
    deviation = (match[2] or match[3]).strip()
    return mean if is_numeric(mean) and is_numeric(deviation) else value


def split_statistics(labels: list[Cell]) -> list[tuple[Cell, str | None]]:
    """Each label's state and statistic, where "A sd" stands beside "A mean" or "A"."""
    split = list(map(_split_statistic, labels))
    means = {heading_key(state) for state, role in split if role != "deviation"}
    deviations = {heading_key(state) for state, role in split if role == "deviation"}
    # One pair may be chance, as in "D" beside "D SD".
    if len(means & deviations) < 2:
        return [(x, None) for x in labels]
    return [
        (state, role) if role == "mean" or heading_key(state) in means else (x, None)
        for x, (state, role) in zip(labels, split)
    ]


def _split_statistic(label: Cell) -> tuple[Cell, str | None]:
    if not isinstance(label, str):
        return label, None
    for gap in re.finditer(r"[\s_,:(\[]+", label):
        before = label[: gap.start()]
        after = label[gap.end() :]
        for role in ("mean", "deviation"):
            if before and names_role(after, role):
                return cells.label(before), role
    return label, None


def units_in(title: str) -> str | None:
    """The units that a title mentions."""
    if mentions_percent(title):
        return "percent"
    return "counts" if re.search(r"\b(counts?|numbers? of)\b", title, re.IGNORECASE) else None


class StatedRoles:
    """The user's ``roles=`` and ``default=``."""

    def __init__(self, roles: object, default: Default) -> None:
        if not isinstance(roles, Mapping | None):
            raise InputError(f"{keyword('roles')} is a dict from headings to roles, not {roles!r}")
        given = {
            x: "default" if isinstance(role, str) and role == BY_POSITION else role
            for x, role in (roles or {}).items()
        }
        for role in given.values():
            require_known("role", role, _ROLES)

        #: Whether the rows are where issuers came "from" or went "to", if the user has said.
        self.rows: str | None = given.pop("rows", None)
        if self.rows is not None:
            require_known("role for the rows", self.rows, ("from", "to"))

        self._given = list(given.items())
        self._given += [(x, "default") for x in stated_defaults(default)]
        self._roles = {self._key(heading): role for heading, role in self._given}
        self.no_default = default is False
        self.gave_default = default is not None

    @staticmethod
    def _key(heading: Cell) -> str:
        # The descriptions in .attrs["roles"] may be handed back.
        described = re.fullmatch(r"(?:row|column|text) '(.*)'", str(heading))
        return heading_key(described[1] if described else heading)

    def role(self, heading: Hashable) -> str | None:
        """The role that the user gave a heading."""
        return self._roles.get(heading_key(heading)) if self._roles else None

    def role_among(self, heading: Hashable, roles: tuple[str, ...]) -> str | None:
        """The user's role for a heading, or else the first of `roles` that its words say."""
        bare = split_unit(heading)[0]
        return self.role(heading) or next((role for role in roles if names_role(bare, role)), None)

    def require_among(self, headings: list[Cell]) -> None:
        """Raise for a heading that the user named and the table lacks."""
        keys = set(map(heading_key, headings))
        for heading, _ in self._given:
            if self._key(heading) not in keys:
                raise unknown("heading", heading, dict.fromkeys(x for x in headings if x != ""))
