"""The many ways in which ratings are spelt."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

from markovcredit.ratings.vocabulary import DEFAULT_LABELS, EXIT_LABELS, WITHDRAWAL_LABELS

DEFAULT, WITHDRAWN = "D", "NR"

LETTERS = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
MOODYS_LETTERS = ("Aaa", "Aa", "A", "Baa", "Ba", "B", "Caa", "Ca", "C")

# DBRS's notches, (high) and (low), as data vendors shorten them.
_SHORT_NOTCH = re.compile(r"(aa?|b{1,3}|ccc?)(?:(hi?)|lo?)")
_NOTCHES = {"+": -1, "1": -1, "high": -1, "": 0, "2": 0, "-": 1, "3": 1, "low": 1}
_GRADE = re.compile(r"([abc]+)(high|low|[-+123]?)(?:(?:/|-|to)([abc]+)|andbelow|orbelow)?")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad\x1a"))
_TIDIED = _DASHES | _INVISIBLE
# A watch or an outlook, or a mark for a structured, unsolicited or provisional rating.
_MARKS = re.compile(
    r"^\(p\)|/?\*.*$|/?\(?(watch|rw[npe]|sf\b|stable|negative|positive).*$|(?<=[abc123+-])(u|pi)$"
)


def tidy(text: str) -> str:
    """Text without the differences that nobody means: width, kind of dash, and padding."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_TIDIED).split())


def label_key(label: Hashable) -> str:
    """What is left of a label when case, spaces, stops and marks are set aside."""
    plain = re.sub(r"[\s._'\"]", "", re.sub(r"^(from|to)[\s_:]+", "", tidy(str(label)).casefold()))
    bare = re.sub(r"[()]", "", _MARKS.sub("", plain))
    if short := _SHORT_NOTCH.fullmatch(bare):
        bare = short[1] + ("high" if short[2] else "low")
    return bare if _rank(bare) is not None or bare in DEFAULT_LABELS | WITHDRAWAL_LABELS else plain


def is_default(label: Hashable) -> bool:
    """Whether a label is a usual name for default."""
    return label_key(label) in DEFAULT_LABELS


def is_withdrawn(label: Hashable) -> bool:
    """Whether a label is a usual name for a withdrawn rating."""
    return label_key(label) in WITHDRAWAL_LABELS


def is_exit(label: Hashable) -> bool:
    """Whether a label is a usual name for a way out other than default, withdrawal included."""
    key = re.sub(r"\(.*\)|[-%]", "", label_key(label))
    return all(x in WITHDRAWAL_LABELS or EXIT_LABELS.fullmatch(x) for x in re.split(r"[/&,]", key))


def _rank(text: str) -> int | None:
    match = _GRADE.fullmatch(text)
    for letters in (LETTERS, MOODYS_LETTERS):
        if match and match[1] in (lower := [x.lower() for x in letters]):
            return 3 * lower.index(match[1]) + _NOTCHES[match[2]]
    return None


def rank(label: Hashable) -> int | None:
    """A number that grows down any agency's scale; None for a label that is on none."""
    return _rank(label_key(label))


def ranks(label: Hashable) -> range:
    """The ranks that a label spans: one, unless it is such as CCC/C, or Baa with no notch."""
    key, first = label_key(label), rank(label)
    if first is None or not (match := _GRADE.fullmatch(key)):
        return range(0)
    last = _rank("c" if key.endswith("below") else match[3] or "")
    if last is not None:
        return range(first - (not match[2]), last + 1)
    whole_letter = key in ("baa", "ba", "caa") or tidy(str(label)) == "Aa"
    return range(first - whole_letter, first + whole_letter + 1)


def is_moodys(label: Hashable) -> bool:
    """Whether a label can only be one of Moody's."""
    return bool(re.fullmatch(r"[bc]a+([-/][ac]+)?|[abc]+[123]", label_key(label)))


def spellings(labels: Iterable[Hashable]) -> dict[Hashable, Any]:
    """Each label as its agency spells it; where agencies are mixed, as S&P does."""
    given = list(dict.fromkeys(labels))
    graded = [label for label in given if rank(label) is not None]
    others = any(re.search(r"bb|cc|\+|-$|high|low", label_key(label)) for label in graded)
    moodys = not others and any(is_moodys(x) or tidy(str(x)) in ("Aaa", "Aa") for x in graded)
    letters, notches = (MOODYS_LETTERS, "123") if moodys else (LETTERS, ("+", "", "-"))
    found: dict[Hashable, Any] = {}
    first: dict[str, Hashable] = {}
    for label in given:
        if is_withdrawn(label) or is_default(label):
            found[label] = WITHDRAWN if is_withdrawn(label) else DEFAULT
        elif (number := rank(label)) is not None and (match := _GRADE.fullmatch(label_key(label))):
            grade, notch = divmod(number + 1, 3)
            rest = label_key(label)[match.end(2) :]
            merged = rest.title() if moodys else rest.upper()
            tail = merged if rest.startswith(("/", "-")) else ""
            found[label] = letters[grade] + (notches[notch] if match[2] else "") + tail
        else:
            tidied = tidy(label) if isinstance(label, str) else label
            found[label] = first.setdefault(label_key(label), tidied)
    return found
