"""Reading rating actions."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_flags, require_known
from markovcredit.errors import InputError, located
from markovcredit.estimate.spells import Actions, Scale, grades_of, positive_counts
from markovcredit.io import cells
from markovcredit.io.dates import BadCell, years_of
from markovcredit.io.history_columns import Columns, content, read_columns, same_heading
from markovcredit.ratings.labels import WITHDRAWN

_PLAIN_IDS = re.compile(r"[!#-&(-<>-~]+(?:[\n ][!#-&(-<>-~]+)*")
_WHOLE_IDS = re.compile(r"(?:[1-9][0-9]{0,17}\n|0\n)*")


def read_histories(
    path: cells.Source,
    *,
    id: Any = None,
    time: Any = None,
    rating: Any = None,
    scale: Scale | None = None,
    default: Any = None,
    letters: bool = False,
    dayfirst: bool | None = None,
    incomplete: str = "refuse",
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read rating actions, or a panel of ratings.

    Of several ratings for one issuer on one day, the worst is kept, and any rating beats a
    withdrawal. Nothing else is dropped.

    Parameters
    ----------
    path : str, path or DataFrame
        CSV, TSV or other delimited text, or xlsx (with the ``excel`` extra).
    id, time, rating : str or int, optional
        The columns, by heading or position; `id` may be a list. Left out, they are found by their
        usual headings, and a column of agencies becomes part of the issuer.
    scale : sequence, optional
        The grades, best first. An agency's, numbers and single letters need none.
    default : label, list of labels or False, optional
        What means default, if that is not D, SD, RD or "default"; False if nothing does.
    letters : bool, default False
        Collapse notches to letter grades.
    dayfirst : bool, optional
        For dates such as 01/02/2020, where none in the file settles it.
    incomplete : {"refuse", "drop"}
        What to do with a row that lacks one of the three.
    sheet : str or int, optional
    encoding : str, optional

    Returns
    -------
    DataFrame
        ``id``, ``time`` in years, and ``rating`` as ordered categories with ``"NR"`` for a
        withdrawal; sorted by issuer and time. ``.attrs["notes"]`` counts what was irregular.

    Examples
    --------
    >>> given = pd.DataFrame({"Issuer": ["X", "X"], "Date": ["31/12/2001", "1/1/2000"],
    ...                       "Rating": ["bb+", "BBB"]})
    >>> read_histories(given).round(2)
      id    time rating
    0  X  2000.0    BBB
    1  X  2002.0    BB+
    """
    require_known("incomplete=", incomplete, ("refuse", "drop"))
    require_flags(letters=letters, dayfirst=dayfirst is None or dayfirst)
    notes: dict[str, Any] = {}
    source = content(path)
    with located("the DataFrame" if isinstance(path, pd.DataFrame) else str(path)):
        found = read_columns(
            source, {"id": id, "time": time, "rating": rating}, sheet, encoding, notes
        )
        keys = _keys(found, notes)
        (when, dates), (what, labels) = _distinct(found.time), _distinct(found.rating)
        rows = _complete_rows(found, keys, (when, dates), (what, labels), incomplete, notes)
        years = _read(
            when[rows], dates, rows, found, lambda x: years_of(x, str(found.time.name), dayfirst)
        )
        present = np.flatnonzero(np.bincount(what[rows], minlength=len(labels)))
        grades, codes, absorbing = grades_of(
            [cells.label(labels[i]) for i in present], scale, default, letters
        )
        state = np.zeros(len(labels), dtype=np.int16)
        state[present] = codes
        issuer, names = _issuers([(code[rows], values) for code, values in keys])
        actions = Actions.sorted(issuer, years, state[what[rows]], grades, absorbing, notes)
    withdrawn = actions.state < 0
    categories = pd.Index([*grades, WITHDRAWN] if withdrawn.any() else list(grades))
    ids = pd.Categorical.from_codes(actions.issuer, names, validate=False)
    state = np.where(withdrawn, len(grades), actions.state)
    ratings = pd.Categorical.from_codes(state, categories, ordered=True)
    frame = pd.DataFrame({"id": ids, "time": actions.time, "rating": ratings})
    frame.attrs = {
        "default": False if absorbing is None else grades[absorbing],
        "notes": actions.notes,
    }
    return frame


def _distinct(column: pd.Series) -> tuple[Array, Any]:
    """Each row's place among the column's distinct cells, and those."""
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        codes, values = pd.factorize(column, use_na_sentinel=False)
    if pd.api.types.is_numeric_dtype(values) and not values.hasnans:
        return codes, values.to_numpy().astype(object)
    cleaned = values.to_numpy(dtype=object)
    # Most issuers' names need no cleaning, and there may be millions.
    if not (
        pd.api.types.infer_dtype(cleaned) == "string"
        and _PLAIN_IDS.fullmatch("\n".join(filter(None, cleaned)))
    ):
        again, cleaned = pd.factorize(np.array([cells.cell(x) for x in cleaned], dtype=object))
        codes = again[codes]
    return codes, cleaned


def _keys(found: Columns, notes: dict[str, Any]) -> list[tuple[Array, Any]]:
    keys = list(map(_distinct, found.ids))
    if found.agency is not None:
        codes, values = _distinct(found.agency)
        if (
            agencies := sum(x != "" and not same_heading(x, found.agency.name) for x in values)
        ) > 1:
            notes[f"agencies kept apart, by the column {found.agency.name!r}"] = agencies
            keys.append((codes, values))
    return keys


def _complete_rows(
    found: Columns, keys: Any, times: Any, ratings: Any, incomplete: str, notes: dict[str, Any]
) -> Array:
    """The rows that hold a rating action."""
    no_id, no_time, no_rating = (
        (values == "")[codes] for codes, values in (keys[0], times, ratings)
    )
    heading = np.array([same_heading(x, found.rating.name) for x in ratings[1]], dtype=bool)[
        ratings[0]
    ]
    whole = ~(no_id | no_time | no_rating | heading)
    if not whole.any():
        raise InputError("it has no rating actions")
    filled = 3 - no_id.astype(np.int8) - no_time - no_rating
    partial = ~whole & ~heading & (filled == 2)
    # After the last action, a line with no rating and no date is a note that has a separator in it.
    for row in np.flatnonzero(
        partial & no_rating & (np.arange(len(whole)) > np.flatnonzero(whole)[-1])
    ):
        partial[row] = bool(re.search(r"\d\D+\d", str(times[1][times[0][row]])))
    if partial.any() and incomplete == "refuse":
        row = partial.argmax()
        lacking = "issuer" if no_id[row] else "time" if no_time[row] else "rating"
        raise InputError(
            f"line {found.first_line + row} has no {lacking}, like {partial.sum() - 1} more; mend "
            "them, or pass incomplete='drop'"
        )
    skipped = {
        "incomplete rows dropped": partial,
        "notes and repeated headings left out": ~whole & ~partial & (filled > 0),
    }
    notes |= positive_counts(skipped)
    return np.flatnonzero(whole)


def _read(
    codes: Array, values: Any, rows: Array, found: Columns, convert: Callable[[Any], Array]
) -> Array:
    present = np.flatnonzero(np.bincount(codes, minlength=len(values)))
    converted = np.zeros(len(values))
    try:
        converted[present] = convert(values[present])
    except BadCell as error:
        line = found.first_line + rows[np.argmax(codes == present[error.place])]
        raise InputError(f"line {line}: {error}") from None
    return converted[codes]


def _issuers(keys: list[tuple[Array, Any]]) -> tuple[Array, pd.Index]:
    """Each row's issuer, as a place among their sorted names."""
    issuer, names = keys[0]
    for codes, values in keys[1:]:
        issuer, pairs = pd.factorize(issuer * len(values) + codes)
        names = np.array(
            [f"{names[x // len(values)]} | {values[x % len(values)]}" for x in pairs.tolist()],
            dtype=object,
        )
    present = np.flatnonzero(np.bincount(issuer, minlength=len(names)))
    kept = names[present].tolist()
    if pd.api.types.infer_dtype(kept) != "string":
        kept = [str(cells.label(name)) for name in kept]
    whole = _WHOLE_IDS.fullmatch("\n".join([*kept, ""]))
    distinct, place = np.unique(
        np.array(list(map(int, kept))) if whole else np.array(kept), return_inverse=True
    )
    lookup = np.zeros(len(names), dtype=np.int64)
    lookup[present] = place
    return lookup[issuer], pd.Index(distinct)
