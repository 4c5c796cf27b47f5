"""The names of issuers, where a stray byte or another spelling would make two issuers of one."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes
from markovcredit.errors import DataWarning, InputError, keyword
from markovcredit.io.histories.events import varies
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column

_LOST_BYTE = "\ufffd"
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")
# A code page shows in many names, and an accident in no more than this.
_MAX_STRAYS = 20

# There may be millions of names, so these work on one text with a name on each line.
# A whole number with zeros before it or after its point; and a quick sign of one.
_PADDED = re.compile(r"\n0*(\d+?)(?:[.,]0+)?(?=\n)")
_PADDING = re.compile(r"\n0\d|[.,]0+\n")
# A stop or a comma that is not between two digits.
_STOPS = re.compile(r"[.,](?:(?<!\d.)|(?!\d))")


def mended_names(column: Column, lines: Array, has_guessed_encoding: bool, notes: Notes) -> Column:
    """Names without control characters. One that may be another with a stray byte raises."""
    try:
        text = "\n".join(column.values)
    except TypeError:
        text = "\n".join(map(str, column.values))
    if not (has_guessed_encoding or _LOST_BYTE in text or _CONTROL.search(text)):
        return column

    mended = column.mapped(lambda x: cells.cell(_CONTROL.sub("", x)) if isinstance(x, str) else x)
    joined = len(column.values) - len(mended.values)
    if joined:
        notes["names joined to others from which only stray bytes parted them"] = joined
    _require_no_twins(mended, lines, has_guessed_encoding)
    return mended


def _require_no_twins(column: Column, lines: Array, has_guessed_encoding: bool) -> None:
    """Raise for a name that matches another, but for characters that may be stray bytes."""
    names = list(map(str, column.values))
    suspects = [i for i, name in enumerate(names) if _LOST_BYTE in name][:_MAX_STRAYS]
    if has_guessed_encoding:
        is_lone = np.bincount(column.codes, minlength=len(names)) == 1
        accented = [i for i, name in enumerate(names) if is_lone[i] and not name.isascii()]
        if len(accented) <= _MAX_STRAYS:
            suspects += accented

    text = "\n".join(names)
    for i in suspects:
        if _LOST_BYTE in names[i]:
            pieces = names[i].split(_LOST_BYTE)
            wildcard = f"[^\n{_LOST_BYTE}]?"
            cure = "mend it"
        else:
            pieces = re.split("[^ -~]", names[i])
            wildcard = "[ -~]?"
            cure = f"mend it, or pass {keyword('encoding', 'cp1252')} if they are two"

        pattern = wildcard.join(map(re.escape, pieces))
        twin = re.search(f"^(?=.){pattern}$", text, re.MULTILINE)
        if twin:
            raise InputError(
                f"line {lines[column.first_row(i)]} has {names[i]!r}, which may be {twin[0]!r} "
                "with a stray byte",
                cure=cure,
            )


def settled_spellings(
    column: Column, lines: Array, similar_ids: str, identifiers: Iterable[Column], notes: Notes
) -> Column:
    """Apply ``similar_ids=`` to names that differ only by case, spaces, stops or zeros.

    If one of the `identifiers`, such as a ticker, agrees with them, that is the better id, since it
    also follows a change of name: the names are left as written, with a warning that says so.
    """
    kind = pd.api.types.infer_dtype(column.values, skipna=False)
    if similar_ids == "keep" or kind in ("integer", "floating"):
        return column
    if kind != "string":  # a workbook's 7 and "7" are one
        column = column.mapped(cells.text)

    text = "\n".join(["", *column.values.tolist(), ""])
    folded = _folded(text)
    ignores_accents = not folded.isascii() and (similar_ids == "merge" or _are_distinct(folded))
    if ignores_accents:
        folded = _folded(_unaccented(text))
    if folded == text or _are_distinct(folded):
        return column

    # By distinct name, its group of similar ones; and by group, its first name.
    group, _ = pd.factorize(np.array(_names_in(folded), dtype=object))
    _, first = np.unique(group, return_index=True)
    variants = np.flatnonzero(first[group] != np.arange(len(group)))
    spellings = f"spellings in the column {column.heading!r}"
    if similar_ids == "merge":
        notes[f"{spellings} merged with an earlier one"] = len(variants)
        return Column(column.heading, group[column.codes], column.values[first])

    one, other = (
        f"{column.values[i]!r} on line {lines[column.first_row(i)]}"
        for i in (first[group[variants[0]]], variants[0])
    )
    problem = f"the column {column.heading!r} has {one} and {other}"
    merge = keyword("similar_ids", "merge")
    better = _agreeing_identifier(identifiers, group[column.codes], group[variants])
    if better is None:
        keep = keyword("similar_ids", "keep")
        cure = f"pass {merge} if such similar names are the same; or {keep} if they are not"
        # Muller and Müller may well be two, so accents alone only warn.
        if not ignores_accents:
            raise InputError(problem, cure=cure)
    else:
        problem += (
            f", with the same {better!r}, and {len(variants):,} such spellings count as issuers "
            "of their own"
        )
        cure = f"pass {keyword('id', better)} or {merge} to join them"

    warn(f"{problem}; {cure}", DataWarning)
    notes[f"{spellings} kept apart"] = len(variants)
    return column


def _agreeing_identifier(
    identifiers: Iterable[Column], row_groups: Array, doubted_groups: Array
) -> Cell | None:
    """The heading of the first column that has one value for each doubted group of names."""
    rows = np.flatnonzero(np.isin(row_groups, doubted_groups))
    for column in identifiers:
        has_gaps = column.take(rows).where(cells.is_missing).any()
        if not has_gaps and not varies(column.codes[rows], row_groups[rows]):
            return column.heading
    return None


def _folded(text: str) -> str:
    """Names without case, spaces, stops or padding zeros. Quick tests spare most files a regex."""
    folded = text.casefold().replace(" ", "")
    if "." in folded or "," in folded:
        folded = _STOPS.sub("", folded)
    if ("\n0" in folded or ".0" in folded or ",0" in folded) and _PADDING.search(folded):
        folded = _PADDED.sub(r"\n\1", folded)
    return folded


def _unaccented(text: str) -> str:
    """Text without accents, even where its UTF-8 was once read as Windows-1252."""

    def decoded(run: re.Match[str]) -> str:
        with suppress(UnicodeError):
            return run[0].encode("cp1252").decode()
        return run[0]

    repaired = re.sub("[ÃÄÅ].", decoded, text)
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", repaired))


def _names_in(text: str) -> list[str]:
    return text[1:-1].split("\n")


def _are_distinct(text: str) -> bool:
    names = _names_in(text)
    return len(set(names)) == len(names)
