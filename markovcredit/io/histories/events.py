"""The rating actions that other columns imply: previous ratings, defaults, exits and ends."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.grades import WITHDRAWAL
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.data.years import PER_YEAR
from markovcredit.errors import InputError, keyword
from markovcredit.io.histories.contents import means_default
from markovcredit.io.histories.headings import mentions, words
from markovcredit.io.histories.roles import LEAVE_OUT, question, role_option
from markovcredit.io.histories.words import HISTORY_WORDS
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.io.tabular.status_words import Status
from markovcredit.io.tabular.statuses import day_statuses
from markovcredit.ratings.labels import is_exit

# In years: enough to tell two times of the calendar apart in a float, and too little to matter.
_INSTANT = 1e-11
# A later year is a database's "never", such as 31 December 9999.
_NEVER = 9000
# Months differ in length by up to three days, so a gap must pass the usual one by more.
_GAP_SLACK = 3.5 / PER_YEAR["days"]
# In a panel, this share of the gaps between rows lie within this share of their median.
_REGULAR_SHARE = 0.9
_PERIOD_TOLERANCE = 0.11


@dataclass(frozen=True)
class ActionLog:
    """Rating actions as a file gives them, of which several may share an issuer and a time.

    `first`, `last`, `changed` and `tied` suppose that they are sorted by issuer and time.

    Attributes
    ----------
    issuer : ndarray of int, shape (actions,)
        Numbered from 0.
    time : ndarray of float, shape (actions,)
        In years.
    state : ndarray of int, shape (actions,)
        The position of the new rating among the grades, or `WITHDRAWAL`.
    default : int or None
        The position of default.
    exits : tuple of int
        The positions of the other ways out.
    """

    issuer: Array
    time: Array
    state: Array
    default: int | None
    exits: tuple[int, ...]

    def take(self, rows: Array) -> ActionLog:
        """Some of the actions."""
        return replace(self, issuer=self.issuer[rows], time=self.time[rows], state=self.state[rows])

    def plus(self, other: ActionLog) -> ActionLog:
        """These and others, unsorted."""
        return replace(
            self,
            issuer=np.append(self.issuer, other.issuer),
            time=np.append(self.time, other.time),
            state=np.append(self.state, other.state),
        )

    def at(self, rows: Array, time: Array, state: Array | int) -> ActionLog:
        """New actions for the issuers of some rows, at those rows of `time` and `state`."""
        states = np.broadcast_to(state, self.state.shape).astype(self.state.dtype)
        return replace(self, time=time, state=states).take(rows)

    def issuers_with(self, rows: Array) -> Array:
        """Which are of an issuer that has any of some rows."""
        return np.isin(self.issuer, self.issuer[rows])

    @property
    def changed(self) -> Array:
        """Which are an issuer's first, or differ in rating from the one before."""
        return np.asarray(self.first | (self.state != np.roll(self.state, 1)))

    @property
    def tied(self) -> Array:
        """Which have the issuer and the time of the one before."""
        return np.asarray(~self.first & (self.time == np.roll(self.time, 1)))

    def changes_within(self, groups: Array, among: Array | bool = True) -> bool:
        """Whether two actions of one group, `among` some rows, have different ratings."""
        rows = np.flatnonzero((self.state != WITHDRAWAL) & among)
        return bool(len(rows)) and varies(self.state[rows], groups[rows])

    @property
    def first(self) -> Array:
        """Which are an issuer's first."""
        return np.diff(self.issuer, prepend=-1) != 0

    @property
    def last(self) -> Array:
        """Which are an issuer's last."""
        return np.diff(self.issuer, append=-1) != 0

    @property
    def ever_defaults(self) -> Array:
        """Which are of an issuer that has a default among them."""
        return self.issuers_with(self.state == self.default)

    @property
    def rated(self) -> Array:
        """Which are to a grade other than default or an exit."""
        return np.asarray(
            (self.state != self.default) & ~np.isin(self.state, [WITHDRAWAL, *self.exits])
        )


def varies(codes: Array, within: Array) -> bool:
    """Whether any group, numbered from 0, has two different codes."""
    any_code = np.zeros(within.max() + 1, dtype=codes.dtype)
    any_code[within] = codes
    return bool((any_code[within] != codes).any())


def marked_events(column: Column, role: str) -> tuple[Array, Array]:
    """The rows on which a flag or a status shows a default, and those with another exit."""
    if role == "status":
        return column.where(means_default), column.where(is_exit)

    no_rows = np.zeros(len(column.codes), dtype=bool)
    if role == "days past due":
        if numbers_of(column.present) is None:
            raise question(column, "has cells that are no numbers of days", LEAVE_OUT)
        return day_statuses(column) == Status.DEFAULT, no_rows

    if not column.is_flag:
        odd = next(x for x in [*column.present, ""] if not cells.is_yes_or_no(x))
        raise question(column, f"has {odd!r}, which is neither yes nor no", LEAVE_OUT)
    is_set = column.where(cells.is_yes)
    return (is_set, no_rows) if role == "default flag" else (no_rows, is_set)


def with_marked_events(
    log: ActionLog,
    column: Column,
    role: str,
    notes: Notes,
    *,
    exit_states: Array | int,
    is_stated: bool,
    is_tape: bool,
) -> tuple[ActionLog, ActionLog]:
    """The log with a default or an exit on each row that a column marks; and further exits.

    An exit on a row that also shows a transition comes an instant after it, so that both count.
    On a tape, one mark stands for all of an issuer's rows, so its event is on the last.
    `is_stated` says that the caller gave the column its role.
    """
    defaults, exits = marked_events(column, role)
    if log.default is None:
        defaults[:] = False
    defaults &= log.state != log.default
    exits &= log.rated

    if not is_stated:
        # A mark on the rows before an end that the ratings show only foretells that end.
        defaults &= ~log.ever_defaults
        exits &= ~log.issuers_with(log.last & ~log.rated)
        _require_timed_marks(log, column, role, defaults, is_tape)
        _require_timed_marks(log, column, role, exits, is_tape)
    if is_tape:
        defaults &= log.last & ~log.ever_defaults
        exits &= log.last

    notes |= positive_counts(
        {
            f"rows made defaults by the column {column.heading!r}": defaults,
            f"rows made exits by the column {column.heading!r}": exits,
        }
    )
    state = np.where(exits & ~log.changed, exit_states, log.state)
    if log.default is not None:
        state[defaults] = log.default
    later = log.at(np.flatnonzero(exits & log.changed), log.time + _INSTANT, exit_states)
    return replace(log, state=state.astype(log.state.dtype)), later


def _require_timed_marks(
    log: ActionLog, column: Column, role: str, marked: Array, is_tape: bool
) -> None:
    """Raise if marks may not be at the time of their events, as under "ever defaulted"."""
    if not marked.any():
        return
    mostly_from_start = 2 * (marked & log.first).sum() > len(np.unique(log.issuer[marked]))
    if mostly_from_start or not _is_plain(column.heading):
        when = "its row's first empty cell, or last date" if is_tape else "the time of its row"
        effects = {role: f"if each event is at {when}"} | LEAVE_OUT
        raise question(column, "may say what happened at some time, and not when", effects)


def _is_plain(heading: Cell) -> bool:
    """Whether a heading names an event and no more, unlike default_12m or ever_defaulted."""
    event = rf"\b({HISTORY_WORDS['default']}|{HISTORY_WORDS['exit']})\b"
    rest = re.sub(event, "", " ".join(words(heading)))
    return all(
        x in ("time", "code", "type", "class")
        or mentions(x, "flag", "status", "id", "other id", "rating")
        for x in rest.split()
    )


def dated_events(
    log: ActionLog, column: Column, when: Array, state: int, notes: Notes
) -> tuple[ActionLog, Array]:
    """An action for each date of default or exit, and the rows that only repeat a stale rating."""
    rows = np.flatnonzero(when < _NEVER)
    if state != log.default:
        # An exit after the last rating in the file is only scheduled, as a maturity is.
        rows = rows[when[rows] <= log.time.max()]
    issuers_and_dates = np.column_stack([log.issuer[rows], when[rows]])
    _, distinct = np.unique(issuers_and_dates, axis=0, return_index=True)
    events = log.at(rows[distinct], when, state)

    # The rating of before the event, carried on unchanged, is no new spell.
    first_event = np.full(log.issuer.max() + 1, np.inf)
    np.minimum.at(first_event, events.issuer, events.time)
    is_after = log.time >= first_event[log.issuer]
    run = np.cumsum(log.changed)
    stale = is_after & log.rated & np.isin(run, run[~is_after])

    kind = "defaults" if state == log.default else "exits"
    notes |= positive_counts(
        {
            f"{kind} dated by the column {column.heading!r}": len(distinct),
            f"ratings carried on past their {column.heading!r}, left out": stale,
        }
    )
    return events, stale


def lapses(log: ActionLog, end: Array, notes: Notes) -> ActionLog:
    """A withdrawal wherever a rating ends and no other follows at once."""
    next_time = np.where(log.last, log.time.max(), np.roll(log.time, -1))
    gap = next_time - end

    # Ends may be inclusive: the next rating then usually begins a day or a period later.
    inner_gaps = gap[~log.last & ~np.isnan(gap)]
    usual_gap = 0.0
    if len(inner_gaps):
        lower_quartile = np.quantile(inner_gaps, 0.25, method="lower")
        usual_gap = float(np.clip(lower_quartile, 0, 1))

    lapsed = log.rated & (end > log.time) & (gap > usual_gap + _GAP_SLACK)
    notes |= positive_counts({"ratings that end with none to follow, withdrawn then": lapsed})
    return log.at(np.flatnonzero(lapsed), end, WITHDRAWAL)


def entries(
    log: ActionLog, column: Column, previous: Array, entry: Array, lines: Array, notes: Notes
) -> ActionLog:
    """An action for each previous rating that no earlier row gives.

    `previous` is a state, or `WITHDRAWAL` for none; `entry` is when it began, or NaN.
    """
    is_known = (previous >= 0) & (previous != log.default)
    between_rows = _entries_between_rows(log, column, previous, entry, lines, is_known)

    opening = is_known & log.first
    is_transition = opening & (previous != log.state)
    is_undated = opening & np.isnan(entry)
    if (is_transition & is_undated).any():
        period = _period(log, is_known & (previous == log.state))
        if period:
            entry = np.where(is_undated, log.time - period, entry)
            when = "one period before their first row"
        else:
            entry = np.where(is_undated, log.time.min(), entry)
            when = "at the first time in the file"
        note = (
            f"issuers taken to enter {when}, in their {column.heading!r}; "
            f"{keyword('entered')} overrules that"
        )
        notes |= positive_counts({note: is_undated & (entry < log.time)})

    enters_before = entry < log.time
    is_too_early = is_transition & ~enters_before
    if is_too_early.any():
        first_time = log.time[is_transition].min()
        raise InputError(
            f"line {lines[is_too_early.argmax()]} is a transition from its {column.heading!r}, but "
            "nothing says since when the issuer had that rating",
            cure=f"pass a time before {first_time:g}, such as {entry_before(first_time)}; or "
            f"{role_option(column.heading, 'ignore')} to lose each issuer's first transition",
        )
    return log.at(np.flatnonzero(between_rows | (opening & enters_before)), entry, previous)


def _entries_between_rows(
    log: ActionLog, column: Column, previous: Array, entry: Array, lines: Array, is_known: Array
) -> Array:
    """The rows whose previous rating began after the row before. Any other mismatch raises."""
    # Among rows of one time, and beside them, it is not known which comes before which.
    near_tie = log.tied | np.roll(log.tied, 1) | np.roll(log.tied, -1)
    mismatched = is_known & ~log.first & ~near_tie & (previous != np.roll(log.state, 1))
    is_between = mismatched & (entry > np.roll(log.time, 1)) & (entry < log.time)

    unexplained = mismatched & ~is_between & np.roll(log.rated, 1)
    if unexplained.any():
        row = unexplained.argmax()
        doubt = (
            f"on line {lines[row]} is not the issuer's rating on line {lines[row - 1]}, so an "
            "action is missing or two series are mixed"
        )
        raise question(column, doubt, LEAVE_OUT)
    return np.asarray(is_between)


def entry_before(time: float) -> str:
    """For a message, ``entered=`` with the last whole year before a time."""
    return keyword("entered", math.ceil(time) - 1)


def _period(log: ActionLog, unchanged: Array) -> float | None:
    """The spacing of a panel, in which issuers have a row each period, with or without a change."""
    if not (unchanged & ~log.first).any():
        return None
    gaps = np.diff(log.time, prepend=0)[~log.first]
    period = float(np.median(gaps))
    if period <= 0:
        return None
    is_regular = np.abs(gaps / period - 1) < _PERIOD_TOLERANCE
    return period if is_regular.mean() > _REGULAR_SHARE else None
