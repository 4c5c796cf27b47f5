"""What a heading of rating histories says, before its cells are looked at."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from markovcredit.data import headings
from markovcredit.data.years import PER_YEAR
from markovcredit.io.histories.words import HISTORY_WORDS, RULE_17G7_HEADINGS
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.dates import is_date, month_of, plain_years

_PATTERNS = {role: re.compile(rf"\b(?:{words})\b") for role, words in HISTORY_WORDS.items()}
_WORD = re.compile(r"[^\W\d_]{2,}|^[^\W\d_](?=[ _]?\d{1,3}$)|^[^\W\d_qQ](?=[ _]?\d{4})")
# What else a heading says when it names the thing sought only in passing.
_RIVALS = {
    "id": ("agency",),
    "time": ("agency", "not a time", "default", "exit"),
    "rating": ("agency", "previous rating", "remark", "series"),
}


def words(heading: object) -> list[str]:
    """A heading's words in lower case; for a code of Rule 17g-7, those that it stands for."""
    return headings.words(RULE_17G7_HEADINGS.get(str(heading), heading))


def mentions(text: Cell, *roles: str) -> bool:
    """Whether a heading or a cell has a word for any of the roles."""
    spaced = " ".join(words(text))
    return any(_PATTERNS[role].search(spaced) for role in roles)


def spells(value: Cell, role: str) -> bool:
    """Whether a cell is a word for the role, and nothing more."""
    return bool(re.fullmatch(HISTORY_WORDS[role], cells.folded(value)))


def units(heading: object) -> list[str]:
    """The units of time in a heading. A single letter counts only where no word does."""
    parts = words(re.sub(r"\d", " ", str(heading)))
    spelt = [unit for unit in PER_YEAR if any(len(x) > 1 and mentions(x, unit) for x in parts)]
    return spelt or [unit for unit in PER_YEAR if any(mentions(x, unit) for x in parts)]


def candidates(header: cells.Row, role: str, taken: Collection[int]) -> list[int]:
    """The columns with the most preferred word for an id, a time or a rating."""
    free = {j: words(x) for j, x in enumerate(header) if j not in taken}
    preferred = HISTORY_WORDS[role].split("|")

    # A heading that is the word and nothing more comes first.
    for word in preferred:
        found = [j for j, parts in free.items() if "".join(parts) == word]
        if found:
            return found

    rivals = _RIVALS[role.removeprefix("other ")]
    for word in preferred:
        if len(word) <= 2 and word != "id":
            continue  # among other words, "t" and "to" may mean anything
        found = [j for j in free if word in free[j] and not mentions(header[j], "agency")]
        clear = [j for j in found if not mentions(header[j], *rivals)]
        if clear:
            return clear
        # A default date is never the time of a rating.
        if found and role != "time":
            return found
    return []


class Stamp(NamedTuple):
    """The two parts of a heading such as rating_2019."""

    stem: str
    time: str


def numbered_columns(header: cells.Row) -> list[int]:
    """The longest run of columns that differ only by a number at the end, as PAY_1, PAY_2 do."""
    runs: dict[str, list[int]] = {}
    for j, heading in enumerate(header):
        if match := re.fullmatch(r"(\D+)\d{1,3}", str(heading)):
            runs.setdefault(match[1], []).append(j)
    return max((run for run in runs.values() if len(run) > 1), key=len, default=[])


def stamp(heading: Cell) -> Stamp | None:
    """The words and the time in a heading such as 2023-01, rating_2019 or month 3."""
    # S&P and Moody's are one word each.
    text = plain_years(re.sub(r"&|'(?=s\b)", "", cells.text(heading)))
    # The letters of 2023H1 and 2023M04 belong to the date.
    if is_date(text) and not _WORD.search(re.sub(r"(?i)[hsm](?=\d)", "", text)):
        return Stamp("", text)

    stem = " ".join(words([x for x in _WORD.findall(text) if not month_of(x)]))
    time = _WORD.sub(lambda x: x[0] if month_of(x[0]) else "", text).strip(" _.:-()[]")
    is_calendar = re.fullmatch(r"(19|20)\d\d", time) or is_date(time)
    is_count_of_unit = time.isdigit() and len(units(stem)) == 1
    return Stamp(stem, time) if is_calendar or is_count_of_unit else None


def dated_columns(header: cells.Row, taken: Collection[int] = ()) -> Mapping[str, list[int]]:
    """The runs of columns that are each headed by a time, by the words that they share."""
    runs: dict[str, list[int]] = {}
    for j, heading in enumerate(header):
        found = None if j in taken else stamp(heading)
        if found:
            runs.setdefault(found.stem, []).append(j)
    return {stem: run for stem, run in runs.items() if len(run) > 1}
