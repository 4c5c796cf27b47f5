"""What the tables with key columns share: their lines, and the groups that keys make of those.

A key is a column such as the year, the horizon or the segment, of which each value has its table.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from markovcredit.errors import InputError, keyword, listed
from markovcredit.io.matrices.headings import names_role
from markovcredit.io.matrices.horizon import years_in
from markovcredit.io.matrices.raw_table import holds_number
from markovcredit.io.tabular.cells import Cell, Row, label

type Lines = dict[int, list[Cell]]
"""The cells of each line, by its number from 1."""


class KeyGroup(NamedTuple):
    """The lines that have the same keys."""

    title: str
    horizon: float | None
    """In years, if a key gives it."""
    spans: tuple[str, ...]
    """The key that gives the horizon, if it has no unit."""
    lines: Lines


def filled_lines(rows: Iterable[tuple[int, Row]]) -> Lines:
    """Those of some numbered rows that have several cells, with the cells as labels."""
    as_label = lru_cache(None, typed=True)(label)
    return {i: list(map(as_label, row)) for i, row in rows if sum(x != "" for x in row) > 1}


def with_numbers(body: Lines) -> Lines:
    """The lines that have a number."""
    return {i: row for i, row in body.items() if any(map(holds_number, row))}


def fill_down(body: Lines, columns: list[int]) -> None:
    """Repeat keys that are written once for several lines, as in merged cells."""
    for above, row in pairwise(body.values()):
        for j in columns:
            if row[j] == "":
                row[j] = above[j]


def by_heading(header: list[Cell], roles: dict[int, str]) -> dict[Cell, str]:
    """Roles by their columns' headings, from left to right."""
    return {header[j]: roles[j] for j in sorted(roles)}


def key_groups(header: list[Cell], body: Lines, keys: dict[int, str]) -> Iterator[KeyGroup]:
    """The lines of each table, given the role of each key. Of statistics, the means are taken."""
    titling = []
    for j, role in keys.items():
        means = _means(body, j) if role == "statistic" else None
        if means:
            body = means
        else:
            titling.append(j)

    groups: dict[tuple[Cell, ...], Lines] = {}
    for i, row in body.items():
        groups.setdefault(tuple(row[j] for j in titling), {})[i] = row

    horizons = [j for j, role in keys.items() if role == "horizon"]
    if len(horizons) > 1:
        raise InputError(
            f"{listed(header[j] for j in horizons)} cannot both be the horizon",
            cure=f"pass {keyword('roles', {header[horizons[1]]: 'segment'})}",
        )

    for values, lines in groups.items():
        row = next(iter(lines.values()))
        years = years_in(row[horizons[0]], header[horizons[0]]) if horizons else None
        unitless = tuple(f"{header[j]} {row[j]}" for j in horizons if not years and row[j] != 1)
        yield KeyGroup(" ".join(map(str, values)), horizon=years, spans=unitless, lines=lines)


def _means(body: Lines, statistic: int) -> Lines:
    return {i: row for i, row in body.items() if names_role(row[statistic], "mean")}
