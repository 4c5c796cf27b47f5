"""The two columns of states in a long table: found by their cells, ordered by their headings."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import combinations, compress

from markovcredit.data.headings import spaced
from markovcredit.io.matrices.headings import StatedRoles, heading_key, names_role
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.dates import years_between
from markovcredit.io.tabular.numbers import is_numeric

# A long table has two states and a number. Every pair of columns is tried, so they must be few.
_LEAST_COLUMNS = 3
_MAX_COLUMNS = 30
# A time such as "t", "t+1" or "year (-1)", and its number.
_STEP = re.compile(r"(?<![^\W_])(?:t|y|year|time|period) ?\(?([-+]? ?\d\d?)?(?![^\W_])")


@dataclass(frozen=True)
class StateColumns:
    """The positions of the columns where transitions start and end."""

    start: int
    end: int
    is_ordered: bool
    """Whether anything shows which of the two is the earlier."""
    years: float | None
    """The time between the dates in their headings."""
    span: str
    """The text that gives those years, or a length of time with no unit."""


def state_pairs(lines: list[list[Cell]]) -> list[tuple[int, int, int]]:
    """Pairs of columns from one scale beside a column of numbers, and each pair's first line."""
    if not lines or not _LEAST_COLUMNS <= len(lines[0]) <= _MAX_COLUMNS:
        return []
    # A long table repeats a few cells many times.
    key = cache(heading_key)
    is_number = cache(is_numeric)

    columns = [["" if x == "" else key(x) for x in column] for column in zip(*lines)]
    has_number = [any(map(is_number, line)) for line in lines]
    labels = [set(compress(column, has_number)) - {""} for column in columns]
    numeric = {j for j, x in enumerate(zip(*lines)) if 2 * sum(map(is_number, x)) > sum(has_number)}

    pairs = []
    for j, k in combinations(range(len(columns)), 2):
        shared = labels[j] & labels[k]
        if not shared or not numeric - {j, k}:
            continue
        by_line = list(zip(columns[j], columns[k]))
        transitions = [(a, b) for a, b in by_line if b and (a in shared or b in shared)]

        # Most states have a line for staying, and there are more pairs than one for each state.
        stayed_in = {a for a, b in transitions if a == b}
        most_have_stays = 2 * len(stayed_in) >= min(len(labels[j]), len(labels[k]))
        if most_have_stays and len(set(transitions)) > len(shared):
            pairs.append((j, k, by_line.index(transitions[0])))
    return pairs


def in_time_order(header: list[Cell], j: int, k: int, user: StatedRoles) -> StateColumns:
    """Two columns, the earlier first: by the user's word, their dates or their words."""
    first = spaced(header[j])
    second = spaced(header[k])
    years = years_between(first, second)
    # "Stage 1" and "Stage 2" are states, if there is a "Stage 3".
    are_states = sum(str(x)[:-1] == str(header[j])[:-1] for x in header) > 2
    steps = 0 if are_states else _steps_between(first, second)

    # Each of these is positive if the second column is the later, and 0 if it cannot tell.
    by_user = _stated_lateness(header[k], user) - _stated_lateness(header[j], user)
    by_dates = years[0] if len({x > 0 for x in years}) == 1 else 0
    by_words = _lateness(second) - _lateness(first)
    direction = by_user or by_dates or steps or by_words

    start, end = (k, j) if direction < 0 else (j, k)
    has_span = bool(years) or abs(steps) > 1
    return StateColumns(
        start=start,
        end=end,
        is_ordered=direction != 0,
        years=abs(years[0]) if len(years) == 1 else None,
        span=f"{header[start]} to {header[end]}" if has_span else "",
    )


def _stated_lateness(heading: Cell, user: StatedRoles) -> int:
    return {"from": -1, "to": 1}.get(user.role(heading) or "", 0)


def _lateness(heading: str) -> int:
    """-1 for the earlier state, which "end of previous year" is too; 1 for the later; or 0."""
    words = re.findall(r"last (?:year|quarter|month|period)|[^\W\d_]+", heading)
    telling = [x for x in [heading, *words] if not names_role(x, "state")]
    if any(names_role(x, "from") for x in telling):
        return -1
    return 1 if any(names_role(x, "to") for x in telling) else 0


def _steps_between(first: str, second: str) -> int:
    """From "t" to "t+1" is one step, and so it is from "rating 1" to "rating 2"."""
    start = _step_in(first)
    end = _step_in(second)
    if start is not None and end is not None and start != end:
        return end - start

    earlier = re.fullmatch(r"(\D+)([012])", first)
    later = re.fullmatch(r"(\D+)([012])", second)
    if earlier and later and earlier[1] == later[1] and names_role(earlier[1], "state"):
        return int(later[2]) - int(earlier[2])
    return 0


def _step_in(heading: str) -> int | None:
    """The number after t, or 0 for none. None if the heading has some other number."""
    match = _STEP.search(heading)
    if match:
        return int(match[1].replace(" ", "")) if match[1] else 0
    return None if re.search(r"\d", heading) else 0
