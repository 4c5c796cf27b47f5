"""The role of each column of a book, from the caller and from its heading."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Literal

from markovcredit.data.headings import loan_role
from markovcredit.errors import InputError, keyword, listed, unknown
from markovcredit.io.books.words import ASIDE, KEYWORDS, NAMES, PHRASES, RECOVERY, SYNONYMS
from markovcredit.io.tabular.cells import Row
from markovcredit.io.tabular.headings import Heading, positions_of, read_heading

ROLES = ("name", "rating", "pd", "exposure", "lgd", "lgd_sd")

type Given = Mapping[str, str | float | Literal[False] | None]
"""By role, the caller's argument: a heading, a number for every row, False or nothing."""

type RoleColumns = dict[str, int]
"""The position of each role's column."""

# How plainly a heading names a role: by the role's own word, or by a synonym.
KEYWORD, SYNONYM = 2, 1

_LONGEST_HEADING = 80


def _read(heading: str) -> Heading:
    """In "PD 12 M", the M is no million."""
    return read_heading(re.sub(r"(?i)(?<!\d)12[ _-]m(?![a-z])", "12m", heading))


@lru_cache(maxsize=4096)
def book_words(heading: str) -> tuple[str, ...]:
    """A heading's words without its unit, with phrases shortened as "loss given default" to lgd."""
    text = " ".join(_read(heading).words)
    for phrase, short in PHRASES.items():
        text = re.sub(rf"\b(?:{phrase})\b", short, text)
    return tuple(x for x in text.split() if x != "of")


def book_key(heading: str) -> str:
    """Those words, run together."""
    return "".join(book_words(heading))


def is_recovery(heading: str) -> bool:
    """Whether it heads one minus the LGD."""
    words = book_words(heading)
    return book_key(heading) in RECOVERY or ("recovery" in words and "lgd" not in words)


def fit(heading: str, role: str) -> int:
    """How plainly a heading names a role: 0 for not at all."""
    words = set(book_words(heading))
    key = book_key(heading)
    if role == "name":
        return len(NAMES) - NAMES.index(key) if key in NAMES else 0
    if role == "lgd_sd":
        return int(key == "lgdsd" or ("sd" in words and bool(words & {"lgd", "recovery"})))

    read = _read(heading)
    wrong_unit = read.share if role == "exposure" else read.money
    if wrong_unit or any(map(ASIDE.fullmatch, words)):
        return 0
    if words & KEYWORDS[role]:
        # "PD grade" holds grades, and "EAD x LGD" is neither of the two.
        has_other = any(words & x for other, x in KEYWORDS.items() if other != role)
        return 0 if has_other and role != "rating" else KEYWORD

    plain = words - {"current", "total", "loan", "value"}
    is_synonym = key in SYNONYMS[role] or (plain and plain <= SYNONYMS[role])
    return SYNONYM if is_synonym else 0


def likeness(given: Given, row: Row) -> int:
    """How many roles a row seems to head, each in a cell of its own."""
    texts = {j: x for j, x in enumerate(row) if isinstance(x, str) and len(x) < _LONGEST_HEADING}
    places = set()
    for role in ROLES:
        if isinstance(name := given[role], str):
            places.update(positions_of(name, row)[:1])
        else:
            places.update([j for j, x in texts.items() if fit(x, role)][:1])
    return len(places)


def named_column(argument: str, name: str, header: Sequence[str]) -> int:
    """The position of the column that an argument names."""
    places = positions_of(name, header)
    if not places:
        raise unknown(f"column for {keyword(argument)}:", name, filter(None, header))
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are headed {name!r}", cure="rename all but one")
    return places[0]


def find_roles(header: Sequence[str], given: Given) -> RoleColumns:
    """A role that is given, but not as text, has no column. All doubts are one question."""
    found: RoleColumns = {}
    for role, name in given.items():
        if isinstance(name, str):
            place = named_column(role, name, header)
            if place in found.values():
                raise InputError(f"the column {name!r} is given two roles")
            found[role] = place

    has_loans = "maturity" in given
    rivals = {}
    for role in (role for role in ROLES if given[role] is None):
        fits = {
            j: fit(heading, role)
            for j, heading in enumerate(header)
            if j not in found.values() and not (has_loans and loan_role(heading))
        }
        best = [j for j, x in fits.items() if x == max(fits.values()) > 0]
        if len(best) > 1 and role != "name":
            rivals[role] = [header[j] for j in best]
        elif best:
            found[role] = best[0]

    spare = [j for j in range(len(header)) if j not in found.values()]
    if "name" not in found and given["name"] is None and spare and not header[spare[0]]:
        found["name"] = spare.pop(0)
    _require_settled(given, found, rivals, [header[j] for j in spare if header[j]], header)
    return found


def _require_settled(
    given: Given,
    found: RoleColumns,
    rivals: dict[str, list[str]],
    spare: list[str],
    header: Sequence[str],
) -> None:
    """Ask for each role that has `rivals`, and each that is needed and has no column."""
    unknown_roles = [x for x in ROLES if given[x] is None and x not in found and x not in rivals]
    otherwise = {
        "exposure": "",
        "lgd": f", or give one for every row, as {keyword('lgd', 0.45)}",
        "rating": f", or the PD with {keyword('pd')}",
        "name": f", or number the rows with {keyword('name', False)}",
    }
    lacking = [role for role in otherwise if role in unknown_roles]
    if "pd" not in unknown_roles and "rating" in lacking:
        lacking.remove("rating")
    # If no column is left for a name, the rows are numbered. The LGD may do without a column.
    needing_columns = [role for role in [*lacking, *rivals] if role in rivals or role != "lgd"]
    if "name" in lacking and len(spare) < len(needing_columns):
        lacking.remove("name")

    doubts = [f"which of {listed(among)} is the {role}" for role, among in rivals.items()]
    if lacking:
        doubts.append(f"which of {listed(spare or header)} is the {' or the '.join(lacking)}")
    cures = [_naming(role) for role in rivals] + [_naming(x, otherwise[x]) for x in lacking]
    if doubts:
        raise InputError(f"cannot tell {', nor '.join(doubts)}", cure="; and ".join(cures))


def _naming(role: str, otherwise: str = "") -> str:
    return f"name the {role} with {keyword(role)}{otherwise}"


def which(role: str, among: Iterable[str], otherwise: str = "") -> InputError:
    """The question that only the user can answer."""
    return InputError(
        f"cannot tell which of {listed(among)} is the {role}", cure=_naming(role, otherwise)
    )
