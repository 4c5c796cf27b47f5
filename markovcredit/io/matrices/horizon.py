"""The time that a table spans, as its title, its notes or its headings state it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, dropwhile, takewhile

from markovcredit.data.years import PER_YEAR, TIME_WORDS, time_unit
from markovcredit.io.matrices.headings import StatedRoles, heading_key
from markovcredit.io.matrices.raw_table import RawTable
from markovcredit.io.matrices.words import (
    FREQUENCIES,
    HORIZON_WORDS,
    NUMBER_WORDS,
)
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.dates import DATE, years_between
from markovcredit.io.tabular.numbers import is_numeric

# No table spans hours, and "3d" or "2w" is more likely a code than a length of time.
_UNIT = r"(?![dw]\b)(?:{})".format("|".join(x for unit, x in TIME_WORDS.items() if unit != "hours"))
_FREQUENCY = "|".join(FREQUENCIES)
_WORD = "|".join(NUMBER_WORDS)
_NUMBER = rf"\d{{1,3}}(?:[.,]\d\d?)?|(?:(?:twenty|thirty|forty)[- ])?(?:{_WORD})"
_LENGTH = re.compile(
    rf"(?<![^\W_])(?:(?<![$€£])(?P<number>{_NUMBER})[-_ ]?(?P<unit>{_UNIT})"
    rf"|(?P<frequency>{_FREQUENCY}))(?![^\W_])",
    re.IGNORECASE,
)
_UNIT_FIRST = re.compile(
    rf"({HORIZON_WORDS['horizon']})\W+(?:in )?({_UNIT})\W+({_NUMBER})\b", re.IGNORECASE
)
_TWO_DATES = re.compile(
    rf"\b({DATE}) ?(?:{HORIZON_WORDS['between']}|(\\)) ?({DATE})\b", re.IGNORECASE
)
_DATED_AXIS = re.compile(
    rf"\b(?:{HORIZON_WORDS['state']})\W+(?:(?:as|at|of|in|on) )*({DATE})\b(?![-/]\d)",
    re.IGNORECASE,
)
_NTH_YEAR = re.compile(r"\byear[ :]*([1-9]\d?)\b(?![-/.]\d)", re.IGNORECASE)
# Dates more than so many years apart can only be a sample period.
_LONGEST = 10


@dataclass(frozen=True)
class _Mention:
    """A length of time in a text."""

    text: str
    years: float
    is_plain: bool
    """Whether the words around it make it the horizon."""
    is_implied: bool = False
    """Whether it comes from dates or a year's number, which count only if no length is stated."""


def _value(text: str, table: dict[str, float]) -> float:
    return next(value for words, value in table.items() if re.fullmatch(words, text, re.IGNORECASE))


def _has_word(kind: str, text: str, pattern: str = r"\b(?:{})\b") -> bool:
    """Whether a text has one of the `HORIZON_WORDS` of a kind, at the braces of a pattern."""
    return re.search(pattern.format(HORIZON_WORDS[kind]), text, re.IGNORECASE) is not None


def _stated_lengths(line: str) -> Iterator[_Mention]:
    """The lengths of time, such as "3 years" or "quarterly", that could be a horizon."""
    line = _UNIT_FIRST.sub(r"\1 \3 \2", line.replace("_", " "))
    for match in _LENGTH.finditer(line):
        text = match[0]
        before = line[: match.start()]
        after = line[match.end() :]
        years = _years_of(match)
        if not years or _is_of_something_else(before, text, after):
            continue

        is_named = _is_named_as_horizon(before, after)
        # "90 days" is mostly a stage of arrears, and "3Q 2020" a date.
        is_date = re.fullmatch(r"\d+[qm][ '-]*(?:19|20)?\d\d\b.*", text + after, re.IGNORECASE)
        if not is_named and (is_date or time_unit(match["unit"] or "") == "days"):
            continue

        # Rates that are annualised are not of the period that is named beside them.
        is_plain = is_named or _ends_clause(before, after) or text.lower().startswith("annuali")
        # An average "over 20 years" is one of shorter periods.
        is_averaged = _has_word("average", before) and _has_word("over", before, r"\b(?:{}) $")
        is_one_of_many = is_averaged or _is_in_list(before, after)
        yield _Mention(text, years, is_plain and not is_one_of_many)


def _years_of(length: re.Match[str]) -> float:
    number = length["number"]
    if not number:
        return _value(length["frequency"], FREQUENCIES)
    if number[0].isdigit():
        count = float(number.replace(",", "."))
    else:
        count = sum(_value(word, NUMBER_WORDS) for word in re.split("[- ]", number))
    return count / PER_YEAR[str(time_unit(length["unit"]))]


def _is_of_something_else(before: str, text: str, after: str) -> bool:
    """As in "last 5 years", "30-year loans" or "Table 3 Year 1"."""
    return (
        _has_word("other, before", before, r"\b(?:{})[ :]*$")
        or _has_word("other, after", after, r"^[- ](?:{})\b")
        or (" " in text and _ends_in_numbered_item(before))
    )


def _ends_in_numbered_item(text: str) -> bool:
    """Whether a number after a text would be that of a table, a page or the like."""
    return _has_word("numbered", text, r"\b(?:{})\.? $")


def _is_named_as_horizon(before: str, after: str) -> bool:
    """As in "horizon of 3 years" or "3-year corporate transitions"."""
    follows_horizon = _has_word("horizon", before, r"\b(?:{})\W*(?:(?:of|is|de|von) )?$")
    fillers = rf"^\W*(?:(?:{HORIZON_WORDS['filler']})\W+)*"
    return follows_horizon or _has_word("transition", after, fillers + "(?:{})")


def _ends_clause(before: str, after: str) -> bool:
    """Whether a length is a clause of its own, or ends one about transitions."""
    opens = re.search(r"\w $", before) is None or _has_word("transition", before, "{}")
    return opens and re.match(r" ?(?:$|[^\w ]|\d)", after) is not None


def _is_in_list(before: str, after: str) -> bool:
    """As the last of "1, 3 and 5 years" is, and each of "1-year and 5-year"."""
    joined = r"(?:,? (?:and|or|to|&) |, ?|[-/])"
    if re.match(rf"{joined}(?:{_NUMBER})[- ]?(?:{_UNIT})\b", after, re.IGNORECASE):
        return True
    item = re.search(rf"\b(?:{_NUMBER})(?:-|[- ]?(?:{_UNIT}))?{joined}$", before, re.IGNORECASE)
    return item is not None and not _ends_in_numbered_item(before[: item.start()])


def _implied_lengths(line: str) -> Iterator[_Mention]:
    """The lengths that "year 3", or two dates, imply."""
    for match in _NTH_YEAR.finditer(line):
        # Year 3 alone may be the third of several one-year tables.
        is_cumulative = _has_word("cumulative", line)
        yield _Mention(match[0], int(match[1]), is_plain=is_cumulative, is_implied=True)

    for match in _TWO_DATES.finditer(line):
        start, backslash, end = match.groups()
        if (len(start) == 4) != (len(end) == 4):
            continue  # Q4 2023/2024 is one date
        readings = years_between(start, end)
        if not readings:
            continue

        years = readings[-1]
        # January to December, and Q1 to Q4, are a whole year.
        first_to_last = 3 / 4 if "q" in start.lower() else 11 / 12
        is_sample = years > _LONGEST or _has_word("average", line) or _has_word("pooled", line)
        if years > 0 and years != first_to_last and (years < 1 or not is_sample):
            # A backslash parts the dates of the rows and the columns, in a table's corner.
            yield _Mention(match[0], years, is_plain=bool(backslash), is_implied=True)


def _in_text(line: str) -> list[_Mention]:
    return [*_stated_lengths(line), *_implied_lengths(line)]


def _between_axes(table: RawTable) -> list[_Mention]:
    """As from rows headed "Rating 2021" to columns headed "Rating 2023"."""
    by_date = {x[1]: x[0] for x in _DATED_AXIS.finditer(f"{table.title}, {table.caption}")}
    readings = years_between(*by_date)
    text = " to ".join(by_date.values())
    return [_Mention(text, abs(x), is_plain=len(readings) == 1, is_implied=True) for x in readings]


def years_in(value: Cell, heading: Cell) -> float | None:
    """A cell such as "3y", "6 months", or 3 under "years"; None if it has no unit."""
    units = [x for x in re.findall(r"[^\W\d_]+", str(heading)) if re.fullmatch(_UNIT, x.lower())]
    units += re.findall("year|quarter|month", str(heading).lower())
    text = f"{value} {units[0]}" if units and is_numeric(value) else str(value)
    found = list(_stated_lengths(text))
    return found[0].years if len(found) == 1 else None


def _notes(grid: Sequence[Row], own: set[int], last: int) -> list[int]:
    """The lines under a table, up to the next, that begin as notes do."""
    after = dropwhile(own.__contains__, range(last, len(grid) + 1))
    between = takewhile(lambda i: i not in own, after)
    return [i for i in between if _is_note("".join(map(str, grid[i - 1])))]


def _is_note(text: str) -> bool:
    return _has_word("note", text, "^(?:{})")


def _settled(table: RawTable, layers: list[list[_Mention]]) -> RawTable:
    """By the first layer of text that is plain, unless it or a nearer one says otherwise."""
    weighed: list[_Mention] = []
    for layer in layers:
        plain = [x for x in layer if x.is_plain]
        weighed += plain or layer
        if plain and len({x.years for x in weighed}) == 1:
            return replace(table, horizon=plain[0].years, spans=(plain[0].text,))
        if plain:
            break

    # One year is what a table is taken to span anyway.
    doubts = [x.text for x in weighed] if any(x.years != 1 for x in weighed) else []
    return replace(table, spans=tuple(dict.fromkeys([*table.spans, *doubts])))


def _by_implication(table: RawTable, mentions: list[_Mention]) -> RawTable:
    """Dates over a year apart may be a one-year table's sample period. Closer ones cannot."""
    if any(x.is_plain or x.years < 1 for x in mentions):
        return _settled(table, [mentions])
    return replace(table, hint=next(((x.text, x.years) for x in mentions if x.years > 1), None))


def with_horizons(
    tables: Sequence[RawTable], grid: Sequence[Row], sheet_title: str, user: StatedRoles
) -> list[RawTable]:
    """A sheet's tables, each with the horizon that the nearest text states, or with its doubts."""
    if not tables:
        return []
    text = _SheetText(tables, grid, sheet_title)
    return [_with_horizon(table, text, user) for table in tables]


def _with_horizon(table: RawTable, text: _SheetText, user: StatedRoles) -> RawTable:
    if any(user.role(x) == "ignore" for x in table.spans):
        table = replace(table, horizon=None, spans=())
    if table.horizon:
        return table

    layers = text.layers(table)
    table = replace(table, times=(*table.times, *(x.text for x in chain(*layers))))
    layers = [[x for x in layer if user.role(x.text) != "ignore"] for layer in layers]

    chosen = [replace(x, is_plain=True) for x in chain(*layers) if user.role(x.text) == "horizon"]
    stated = [[x for x in layer if not x.is_implied] for layer in layers]
    if chosen or table.spans or any(stated):
        return _settled(table, [chosen, *stated])
    return _by_implication(table, list(chain(*layers)))


class _SheetText:
    """The lengths of time in the text around a sheet's tables. Lines are numbered from 1."""

    def __init__(self, tables: Sequence[RawTable], grid: Sequence[Row], title: str) -> None:
        self._has_one_table = len(tables) == 1
        self._in_sheet_title = _in_text(title)
        self._in_titles = {x.title: [] if _is_note(x.title) else _in_text(x.title) for x in tables}
        self._table_lines, self._by_line = _read_lines(tables, grid)

        # By a table's first line, the lines of the notes under it. Interleaved tables share them.
        notes_from = cache(lambda last: _notes(grid, self._table_lines, last))
        self._notes = {
            table.lines[0]: notes_from(max(table.lines)) if self._by_line else []
            for table in tables
        }
        self._note_lines = set(chain(*self._notes.values()))
        self._anywhere = self._in_whole_sheet()

    def _in_whole_sheet(self) -> list[_Mention]:
        """What titles one table, or is a note under it, may or may not hold for another."""
        in_titles = {x.text for x in chain(*self._in_titles.values())}
        top = min(self._table_lines)
        bottom = max(self._table_lines)
        between_tables = {i for i in self._by_line if top < i < bottom}
        of_one_table = between_tables | self._note_lines if between_tables else set()
        return [
            replace(x, is_plain=False) if x.text in in_titles or i in of_one_table else x
            for i, found in self._by_line.items()
            for x in found
            if not x.is_implied
        ]

    def layers(self, table: RawTable) -> list[list[_Mention]]:
        """Those that may be a table's horizon, in layers from the nearest text to the furthest."""
        first = table.lines[0]
        table_above = next((i for i in range(first - 1, 0, -1) if i in self._table_lines), 0)
        lines_above = [
            found
            for i, found in self._by_line.items()
            if table_above < i < first and i not in self._note_lines
        ]
        in_title = self._in_titles[table.title]
        above = list(chain(*lines_above))
        below = [x for i in self._notes[first] for x in self._by_line.get(i, ())]

        if self._has_one_table:
            if in_title and lines_above:
                in_title = in_title + lines_above[-1]  # a comma may have cut the title short
            # Among several tables, a second date may be in another's title.
            above += _between_axes(table)
        return [in_title, above, below, self._in_sheet_title, self._anywhere]


def _read_lines(
    tables: Sequence[RawTable], grid: Sequence[Row]
) -> tuple[set[int], dict[int, list[_Mention]]]:
    """The lines that belong to tables, and the lengths of time on each other line."""
    key = cache(heading_key)
    is_number = cache(is_numeric)
    labels = {key(x) for table in tables for x in (*(table.rows or []), *(table.columns or []))}
    table_lines = {line for table in tables for line in table.lines}

    by_line = {}
    for i, row in enumerate(grid, 1):
        filled = [x for x in row if x != ""]
        words = [str(x) for x in filled if is_number(x) or key(x) not in labels]
        has_label = len(words) < len(filled)
        if i in table_lines or (has_label and any(map(is_number, filled))):
            table_lines.add(i)
        elif found := _in_text(" ".join(words)):
            by_line[i] = found
    return table_lines, by_line
