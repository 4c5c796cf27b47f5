"""Whether a column marks defaults or exits that the ratings of a history do not show."""

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.errors import DataWarning, keyword, listed
from markovcredit.io.histories.contents import means_default_or_exit, rating_key
from markovcredit.io.histories.events import ActionLog, marked_events, varies
from markovcredit.io.histories.headings import mentions, words
from markovcredit.io.histories.roles import LEAVE_OUT, question, role_option
from markovcredit.io.histories.sheet import FEW_VALUES
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.status_words import Status, status_of
from markovcredit.ratings.labels import label_key

# A column of event codes has fewer distinct cells than this.
_MANY_CODES = 12
# Codes are taken to end histories if chance would put them on last rows less often than this.
_SIGNIFICANCE = 0.01


def require_no_event(column: Column, rating: Column, log: ActionLog) -> None:
    """Raise if a column with no role marks ends of histories. The rows are sorted."""
    if len(column.values) > FEW_VALUES:
        return

    # Two letters, such as SD, may mean anything.
    names_event = column.where(lambda x: len(str(x)) > 2 and means_default_or_exit(x))
    if (names_event & log.rated & log.last).any() and varies(names_event, log.issuer):
        effects = {"status": "to count them"} | LEAVE_OUT
        raise question(column, "has defaults or exits that the ratings do not show", effects)

    if column.is_flag:
        _require_no_final_flag(column, log)
    elif len(column.values) < _MANY_CODES:
        _require_no_final_codes(column, rating, log)


def _require_no_final_flag(column: Column, log: ActionLog) -> None:
    is_yes = column.where(cells.is_yes)
    if _could_end(column, is_yes, log):
        effects = {"default flag": "for defaults", "exit flag": "for other exits"} | LEAVE_OUT
        raise question(column, "marks the last rows of some issuers", effects)

    # A no may follow a yes, as under "performing". A yes on first rows alone only counts rows.
    if (is_yes & ~log.first).any() and _could_end(column, column.where(cells.is_no), log):
        advice = "if those are defaults, swap its yes and no and head it 'default'"
        raise question(column, "turns to no on the last rows of some issuers", LEAVE_OUT, advice)


def _could_end(column: Column, marked: Array, log: ActionLog) -> bool:
    """Whether marks behave as a default or an exit would, on rows whose rating shows neither."""
    follows_mark = ~log.first & np.roll(marked, 1)
    begins = marked & ~log.first & ~follows_mark & log.rated
    # A mark that only foretells an end, which the ratings then show, adds no event.
    begins &= log.issuers_with(log.last & log.rated)
    if not begins.any() or mentions(column.heading, "change", "grade class", "description"):
        return False
    if mentions(column.heading, "status") and not mentions(column.heading, "rating"):
        return True

    # After a default or an exit, the mark would stay and the grade would not change.
    goes_on = ~marked | (log.changed & log.rated)
    if (follows_mark & goes_on).any():
        return False

    if varies(marked, log.state + 1):
        # On everybody's last row and no other, or on all rows but the first, it marks a position.
        is_every_last = (marked == log.last).all()
        is_every_later = begins.sum() > 1 and (marked == ~log.first).all()
        return not (is_every_last or is_every_later)

    # The mark follows from the grade. A class of grades, such as the speculative ones, has several
    # or is there from the start.
    is_from_start = (marked & log.first).any()
    has_several_grades = np.ptp(log.state[marked & log.rated]) > 0
    return not (is_from_start or has_several_grades)


def _require_no_final_codes(column: Column, rating: Column, log: ActionLog) -> None:
    final = _final_codes(column, log)
    is_headed = mentions(column.heading, "default", "exit", "status")
    if "action" in words(column.heading) or (final == log.last).all():
        is_suspect = is_headed and final.sum() >= 2 and varies(column.codes, log.state + 1)
    else:
        names_status = is_headed | column.where(lambda x: mentions(x, "status"))
        is_suspect = bool((final & names_status).any())

    # A count of rows has a last value too, but not after one code alone.
    has_one_usual_code = len(np.unique(column.codes[~log.last])) == 1
    if is_suspect or (has_one_usual_code and _end_histories(final, log)):
        codes = _codes_on(column, final)
        doubt = f"has codes that only an issuer's last row has ({listed(codes)})"
        raise question(column, doubt, LEAVE_OUT, _cure_for_codes(column, codes, rating))


def _final_codes(column: Column, log: ActionLog) -> Array:
    """The rows, on a grade, with a code that no other row ever follows."""
    is_followed = np.isin(column.codes, column.codes[~log.last])
    is_harmless = column.blank | column.where(lambda x: mentions(x, "change", "outlook"))
    return np.asarray(~is_followed & ~is_harmless & ~log.first & log.rated)


def _end_histories(final: Array, log: ActionLog) -> bool:
    """Whether such codes stop some histories while others go on, too often for chance."""
    later = ~log.first & log.rated
    if final.sum() < 2 or (final == (later & log.last)).all():
        return False
    later &= log.time > log.time[final].min()
    if not later.any():
        return False
    chance = log.last[later].mean() ** final.sum()
    return bool(chance < _SIGNIFICANCE)


def _codes_on(column: Column, rows: Array) -> list[str]:
    """The distinct cells on the rows of a mask."""
    return [cells.text(x) for x in column.take(np.flatnonzero(rows)).values]


def _cure_for_codes(column: Column, codes: list[str], rating: Column) -> str:
    cure = "for events, write 'default' or 'withdrawn' in their place"
    # Given as default=, a code that is also a grade would mean the grade.
    if set(map(label_key, codes)) & set(map(rating_key, rating.values)):
        return cure
    return (
        f"{cure}, or name those that mean default, as in {keyword('default', codes[0])} with "
        f"{role_option(column.heading, 'status')}"
    )


def warn_of_unknown_codes(column: Column, rating: Column, log: ActionLog) -> None:
    """Warn where a status has codes that count for nothing, and may be defaults or exits."""
    doubted = _doubtful_codes(column, log)
    if doubted is None:
        return
    codes = _codes_on(column, doubted)
    warn(
        f"the column {column.heading!r} has codes that are no known default or exit, and are not "
        f"counted ({listed(codes)}); {_cure_for_codes(column, codes, rating)}",
        DataWarning,
    )


def _doubtful_codes(column: Column, log: ActionLog) -> Array | None:
    """The rows of a status whose unknown codes may be events, if there is reason to think so."""
    defaults, exits = marked_events(column, "status")
    known = defaults | exits
    final = _final_codes(column, log) & ~known

    if known.any():
        suggested = column.where(lambda x: status_of(x) is Status.DEFAULT)
        suggested &= ~known & log.rated & ~log.ever_defaults
        if suggested.any():
            return np.asarray(final | suggested)
        ends_histories = "action" not in words(column.heading) and _end_histories(final, log)
        return final if ends_histories else None

    # The column is a status, yet none of its codes is understood.
    if len(column.values) < 2:
        return None
    if final.any():
        return np.asarray(final)
    unusual = ~column.blank & (column.codes != np.bincount(column.codes).argmax())
    return np.asarray(unusual if unusual.any() else ~column.blank)
