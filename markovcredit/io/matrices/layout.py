"""Finding the tables among a sheet's titles, notes and empty cells."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import compress, pairwise
from typing import NamedTuple

from markovcredit.errors import InputError
from markovcredit.io.matrices.headings import heading_key, is_state, names_role, without_deviation
from markovcredit.io.matrices.raw_table import RawTable, holds_number
from markovcredit.io.tabular.cells import Cell, Row, is_missing, label
from markovcredit.io.tabular.numbers import is_numeric, number
from markovcredit.ratings.labels import label_key

_RULE = re.compile(r"(?:[-:=+]{3,})?")
# Units are sought in so many lines above a header, and a title in so many above the first row.
_CAPTION_LINES = 2
_TITLE_LINES = 4
# A header of numbers is compared with the labels of so many rows.
_COMPARED_ROWS = 3


class _Grid(NamedTuple):
    """A sheet's cells by row and column, and which of them are numbers."""

    cells: list[list[Cell]]
    numeric: list[list[bool]]


def rectangular(given: Sequence[Row]) -> list[list[Cell]]:
    """Rows of one length, without ruled lines, deviations in brackets or an empty grade's N/A."""
    width = max(map(len, given), default=0)
    # A large sheet repeats a few cells many times.
    bare = lru_cache(None, typed=True)(without_deviation)
    is_absent = cache(_is_absent)

    grid = [[*map(bare, row), *[""] * (width - len(row))] for row in given]
    for row in grid:
        if all(isinstance(x, str) and _RULE.fullmatch(x) for x in row):
            row[:] = [""] * width
        absent = [j for j, x in enumerate(row) if isinstance(x, str) and is_absent(x)]
        if absent:
            _blank_empty_grade(row, absent)
    return grid


def _blank_empty_grade(row: list[Cell], absent: list[int]) -> None:
    """Write dashes for the cells `absent`, if the row is that of a grade which nobody held."""
    name, *rest = (j for j, x in enumerate(row) if x != "")
    if not is_numeric(row[name]) and all(j in absent or _is_zero(row[j]) for j in rest):
        row[name + 1 :] = ["-" if x != "" else "" for x in row[name + 1 :]]
    if len(absent) < 2:
        return

    # Keys, or a count of zero, may stand between the label and the run of N/A.
    before = row[1 : absent[0]]
    after = row[absent[0] :]
    if sum(x != "" for x in after) == len(absent) and not any(number(x, ".") for x in before):
        row[absent[0] :] = ["-" if x else "" for x in after]


def _is_zero(value: Cell) -> bool:
    return 0 in (number(value, "."), number(value, ","))


def _is_absent(text: str) -> bool:
    """Whether a cell is the like of N/A. In a table, a dash is zero."""
    return (is_missing(text) and bool(text.strip("-"))) or names_role(text, "no value")


def find_tables(given: Sequence[Row]) -> list[RawTable]:
    """The tables that have a header; or, if there are none, the blocks of numbers."""
    cells = rectangular(given)
    grid = _Grid(cells, numeric=[list(map(holds_number, row)) for row in cells])
    headers = [i for i in range(len(cells)) if _is_header(grid, i)]
    tables = [
        table
        for top, end in pairwise([*headers, len(cells)])
        for table in _under_header(grid, top, end)
    ]
    return tables or _without_header(grid)


def _is_header(grid: _Grid, i: int) -> bool:
    """Whether a row has several texts and no number, or numbers that label states."""
    row = grid.cells[i]
    texts = [x for x, is_number in zip(row, grid.numeric[i]) if x != "" and not is_number]
    numbers = [label(x) for x in compress(row, grid.numeric[i])]
    if not numbers:
        # A row of standard deviations, in brackets, is a note under a row.
        return sum(not str(x).startswith("(") for x in texts) >= 2
    if not (_names_rows_below(grid.cells, i) or _are_consecutive(numbers)):
        return False

    previous = next((k for k in reversed(range(i)) if any(x != "" for x in grid.cells[k])), None)
    if previous is None:
        return True
    # A state's own row may happen to read 1, 2, 3.
    above = {label_key(x) for x in compress(grid.cells[previous], grid.numeric[i]) if x != ""}
    first_words = {label_key(word) for x in texts for word in str(x).split()[:1]}
    is_row_of_state = len(above) == len(numbers) and bool(above & first_words)
    return not is_row_of_state and sum(grid.numeric[previous]) < len(numbers)


def _are_consecutive(numbers: list[Cell]) -> bool:
    """Whether there are several, which count from 0 or from 1."""
    size = len(numbers)
    return size > 1 and numbers in (list(range(size)), list(range(1, size + 1)))


def _names_rows_below(cells: list[list[Cell]], i: int) -> bool:
    """Whether a row's numbers label the rows under it, as days past due do: 0, 30, 60."""
    corner, *headings = map(label, cells[i])
    rows = cells[i + 1 : i + 1 + _COMPARED_ROWS]
    below = [label(row[0]) for row in rows if any(map(is_numeric, row[1:]))]
    repeats_headings = below == headings[: len(below)] and any(map(is_numeric, below))
    return repeats_headings and len(set(below)) > 1 and not is_numeric(corner)


def _under_header(grid: _Grid, top: int, end: int) -> Iterator[RawTable]:
    """The tables between the header in the row `top` and the row `end`."""
    body = _body(grid, top, end)
    if not body:
        return
    header = _aligned(grid, grid.cells[top], body)
    label_columns = {j for j in range(len(header)) if _holds_labels(grid, header, body, j)}
    header = _with_adjoining_numbers(grid, header, body, label_columns)

    lines_above = grid.cells[max(top - _CAPTION_LINES, 0) : top]
    text_above = [str(x) for row in lines_above for x in row if not is_numeric(x)]
    for side, columns in _columns_by_side(grid, header, body, label_columns).items():
        labels = [label(header[j]) for j in columns]
        has_repeats = len(set(labels)) < len(labels) - 1
        if len(columns) < 2 or (side is None and has_repeats):
            continue

        corner = "" if side is None else str(header[side])
        for lines in _stacked(grid.cells, body, side, len(columns)):
            table = _table_at(grid.cells, lines, side, columns)
            yield replace(
                table,
                title=_title(grid.cells, lines[0], top, side or 0),
                columns=labels,
                caption=" ".join([*text_above, corner]),
                corner=corner,
            )


def _table_at(
    cells: list[list[Cell]], lines: list[int], side: int | None, columns: Sequence[int]
) -> RawTable:
    """The cells of some rows and columns, with the row labels in the column `side`."""
    return RawTable(
        title="",
        lines=[i + 1 for i in lines],
        cells=[[cells[i][j] for j in columns] for i in lines],
        rows=None if side is None else [label(cells[i][side]) for i in lines],
        columns=None,
    )


def _headed_columns(header: Row) -> list[int]:
    return [j for j, heading in enumerate(header) if heading != ""]


def _body(grid: _Grid, top: int, end: int) -> list[int]:
    """The rows under a header that are mostly numbers, or are those of its states."""
    header = grid.cells[top]
    headed = _headed_columns(header)
    keys = {label_key(label(header[j])) for j in headed}

    body = []
    for i in range(top + 1, end):
        numeric = grid.numeric[i]
        is_mostly_numbers = 2 * sum(numeric[j] for j in headed) >= len(headed) - 1
        if (is_mostly_numbers and sum(numeric) > 1) or _is_row_of_state(
            grid.cells[i], header, keys
        ):
            body.append(i)
    return body


def _aligned(grid: _Grid, header: list[Cell], body: list[int]) -> list[Cell]:
    """A header typed without its corner cell stands one place to the left of its columns."""
    headed = _headed_columns(header)
    first = headed[0]
    last_number = max(j for i in body for j in range(len(header)) if grid.numeric[i][j])
    is_shifted = (
        last_number == headed[-1] + 1
        and label_key(header[first]) in {label_key(grid.cells[i][first]) for i in body}
        and not grid.numeric[body[0]][first]
    )
    return ["", *header[:-1]] if is_shifted else header


def _with_adjoining_numbers(
    grid: _Grid, header: list[Cell], body: list[int], label_columns: set[int]
) -> list[Cell]:
    """Numbers with no heading, in the table or next to it, need a role like any others."""
    header = list(header)
    for j in range(1, len(header)):
        adjoins = header[j] == "" and header[j - 1] != "" and label_columns.isdisjoint({j - 1, j})
        if adjoins and all(grid.numeric[i][j] for i in body):
            header[j] = f"column {j + 1}"
    return header


def _columns_by_side(
    grid: _Grid, header: list[Cell], body: list[int], label_columns: set[int]
) -> dict[int | None, list[int]]:
    """The columns of numbers, by the column that labels their rows; under None if none does."""
    headed = _headed_columns(header)
    # A corner such as "From" may head no labels at all.
    if names_role(header[headed[0]], "from") and all(grid.cells[i][headed[0]] == "" for i in body):
        headed = headed[1:]
    columns = [j for j in headed if j not in label_columns]

    by_side: dict[int | None, list[int]] = {}
    for j in columns:
        side = max((k for k in label_columns if k < j), default=None)
        by_side.setdefault(side, []).append(j)

    # The row labels need not be on the left.
    if len(label_columns) == 1 and None in by_side:
        [side] = label_columns
        row_labels = {label_key(grid.cells[i][side]) for i in body}
        on_the_left = by_side[None]
        if len(on_the_left) > 1 or label_key(header[on_the_left[0]]) in row_labels:
            return {side: columns}
    return by_side


def _is_row_of_state(row: Row, header: Row, keys: set[str]) -> bool:
    """Whether a row has a label that also heads a column, and at least one number.

    A label that is itself a number stands in a column that no state heads.
    """
    labels = [
        j
        for j, x in enumerate(row)
        if x != ""
        and label_key(label(x)) in keys
        and not (holds_number(x) and is_numeric(header[j]))
    ]
    return any(holds_number(x) for j, x in enumerate(row) if labels and j != labels[0])


def _holds_labels(grid: _Grid, header: list[Cell], body: list[int], j: int) -> bool:
    """Whether a column has the labels of rows."""
    values = [label(grid.cells[i][j]) for i in body]
    if is_state(header[j]):
        shared = set(map(heading_key, header)) & set(map(heading_key, values))
        if shared <= {""}:
            return False  # a state's column, however many of its cells are not numbers

    texts = sum(value != "" and not grid.numeric[i][j] for i, value in zip(body, values))
    # Each labelled row may have one of deviations under it, with no label.
    if 2 * texts > len(body) or (2 * texts == len(body) and not any(values[1::2])):
        return True

    # Numbers are labels if they also head the columns to their right.
    headings = {label(x) for x in header[j + 1 :] if x != ""}
    return not is_numeric(header[j]) and len(set(values)) > 1 and set(values) <= headings


def _stacked(
    cells: list[list[Cell]], body: list[int], side: int | None, width: int
) -> Iterator[list[int]]:
    """The lines of each table under one header: a new one begins where the first label returns."""
    if side is None:
        yield body
        return

    lines: list[int] = []
    for i in body:
        if set(cells[i][side : side + width + 1]) <= {"", "-"}:
            continue
        name = cells[i][side]
        if len(lines) > 1 and name != "" and label_key(name) == label_key(cells[lines[0]][side]):
            yield lines
            lines = []
        lines.append(i)
    if lines:
        yield lines


def _title(cells: list[list[Cell]], first: int, header: int | None, left: int) -> str:
    """The text beside or above a table, which begins in the row `first` and column `left`."""
    if left > 0 and cells[first][left - 1] != "":
        return str(cells[first][left - 1])

    for i in reversed(range(max(first - _TITLE_LINES, 0), first)):
        filled = [x for x in cells[i] if x != ""]
        if i == header or not filled:
            continue
        if any(map(is_numeric, filled[1:])):
            return ""
        # Of tables side by side, each has its title over its own columns.
        own = [x for x in cells[i][left:] if x != ""]
        return str((own or filled)[0])
    return ""


def _without_header(grid: _Grid) -> list[RawTable]:
    """The blocks of rows that have numbers in the same columns."""
    numbers_at = [tuple(j for j, is_number in enumerate(row) if is_number) for row in grid.numeric]
    counts = Counter(x for x in numbers_at if len(x) > 1)
    if not counts:
        return []
    # The columns that several rows share, and that hold the most numbers.
    columns = max(counts, key=lambda x: (counts[x] > 1, counts[x] * len(x)))
    lines = [i for i, x in enumerate(numbers_at) if x == columns]

    for i in range(lines[0], len(grid.cells)):
        if numbers_at[i] != columns and 2 * len(numbers_at[i]) > len(columns):
            raise InputError(
                f"line {i + 1} has {len(numbers_at[i])} numbers where the table has "
                f"{len(columns)}: {[x for x in grid.cells[i] if x != '']}"
            )

    left = max(columns[0] - 1, 0)
    is_labelled = columns[0] > 0 and all(grid.cells[i][left] != "" for i in lines)
    side = left if is_labelled else None
    tables = []
    for run in _runs(lines):
        for block in _stacked(grid.cells, run, side, len(columns)):
            title = _title(grid.cells, block[0], None, left)
            tables.append(replace(_table_at(grid.cells, block, side, columns), title=title))
    return tables


def _runs(lines: list[int]) -> list[list[int]]:
    """The lines, split at each gap. One empty line after every row is spacing, and no gap."""
    spacing = min((b - a for a, b in pairwise(lines)), default=1)
    runs = [[lines[0]]]
    for above, line in pairwise(lines):
        if line - above > spacing:
            runs.append([])
        runs[-1].append(line)
    return runs
