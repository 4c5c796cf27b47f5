"""Whether a file holds rating histories or a transition table, by its look."""

from collections.abc import Mapping

from markovcredit._lib import files
from markovcredit.errors import InputError
from markovcredit.io.histories.main_roles import main_roles
from markovcredit.io.histories.roles import given_names, stated_roles
from markovcredit.io.histories.sheet import (
    HistorySheet,
    NotHistories,
    counts_transitions,
    heads_histories,
    history_sheets,
)
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.numbers import is_numeric, number
from markovcredit.io.tabular.sheets import content
from markovcredit.ratings.labels import is_known_state, label_key


def looks_like_histories(path: files.PathLike, encoding: str | None) -> bool:
    """Whether a file has the headings of rating actions."""
    return any(heads_histories(row) for rows in _heads(path, encoding) for row in rows)


def _heads(path: files.PathLike, encoding: str | None) -> list[list[cells.Row]]:
    return [sheet.head for sheet in history_sheets(content(path), (), None, encoding)]


def has_history_columns(
    path: files.PathLike,
    sheet: str | int | None,
    encoding: str | None,
    roles: Mapping[str, str] | None,
) -> bool:
    """Whether an issuer, a time and a rating can be found, or something else stops the search."""
    try:
        named = given_names({}, roles)
        page = HistorySheet(content(path), [x.name for x in named], sheet, encoding)
        main_roles(page, stated_roles(page.header, named))
    except InputError as error:
        return not isinstance(error, NotHistories)
    return True


def looks_like_table(path: files.PathLike, encoding: str | None) -> bool:
    """Whether a file has numbers under the names of states, or rows of probabilities alone."""
    return any(map(_has_table, _heads(path, encoding)))


def _has_table(grid: list[cells.Row]) -> bool:
    rows = [[x for x in row if x != ""] for row in grid]
    numeric = [i for i, row in enumerate(rows) if sum(map(is_numeric, row)) >= 2]
    if any(map(counts_transitions, rows)) or any(_are_shares(rows[i]) for i in numeric):
        return True

    # A row's label may follow a key, such as the year.
    row_labels = {label_key(x) for i in numeric for x in rows[i][:2] if not is_numeric(x)}
    texts = [row for row in rows[: max(numeric, default=0)] if not any(map(is_numeric, row))]
    return any(_heads_states(row, row_labels) for row in texts)


def _heads_states(row: cells.Row, row_labels: set[str]) -> bool:
    """Whether enough of a row's cells are known states, or the labels of the rows below."""
    if len(row) <= 2:
        return len(row) == 2 and all(map(is_known_state, row))
    states = sum(is_known_state(x) or label_key(x) in row_labels for x in row)
    return states >= min(2, len(row) - 2)


def _are_shares(row: cells.Row) -> bool:
    """Whether a row is numbers, after a label at most, of which several are fractions."""
    numbers = [number(x, ".") or number(x, ",") or 0 for x in row]
    return all(map(is_numeric, row[1:])) and sum(x % 1 > 0 for x in numbers) >= 2
