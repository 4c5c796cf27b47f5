"""The many ways in which ratings are spelt."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

from markovcredit.ratings.vocabulary import DEFAULT_LABELS, EXIT_LABELS, WITHDRAWAL_LABELS

DEFAULT = "D"
WITHDRAWN = "NR"

LETTERS = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
MOODYS_LETTERS = ("Aaa", "Aa", "A", "Baa", "Ba", "B", "Caa", "Ca", "C")

# DBRS's notches, (high) and (low), as data vendors shorten them.
_SHORT_NOTCH = re.compile(r"(aa?|b{1,3}|ccc?)(?:(hi?)|lo?)")
# A letter grade has three ranks. Its own is the middle one, and a notch is a step from that.
_NOTCHES = {"+": -1, "1": -1, "high": -1, "": 0, "2": 0, "-": 1, "3": 1, "low": 1}
_GRADE = re.compile(
    r"(?P<letters>[abc]+)(?P<notch>high|low|[-+123]?)"
    r"(?:(?:/|-|to)(?P<last>[abc]+)|andbelow|orbelow)?"
)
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
    text = re.sub(r"^(from|to)[\s_:]+", "", tidy(str(label)).casefold())
    plain = re.sub(r"[\s._'\"]", "", text)

    unmarked = re.sub(r"[()]", "", _MARKS.sub("", plain))
    short = _SHORT_NOTCH.fullmatch(unmarked)
    if short:
        unmarked = short[1] + ("high" if short[2] else "low")

    # In any other label, what looks like a mark may be a part of the name.
    is_rating = _rank(unmarked) is not None or unmarked in DEFAULT_LABELS | WITHDRAWAL_LABELS
    return unmarked if is_rating else plain


def is_known_state(label: Hashable) -> bool:
    """Whether a label is an agency's grade, or a usual name for default or another way out."""
    return rank(label) is not None or is_default(label) or is_exit(label)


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


def _rank(key: str) -> int | None:
    match = _GRADE.fullmatch(key)
    if not match:
        return None
    for scale in (LETTERS, MOODYS_LETTERS):
        letters = [x.lower() for x in scale]
        if match["letters"] in letters:
            return 3 * letters.index(match["letters"]) + _NOTCHES[match["notch"]]
    return None


def rank(label: Hashable) -> int | None:
    """A number that grows down any agency's scale; None for a label that is on none."""
    return _rank(label_key(label))


def ranks(label: Hashable) -> range:
    """The ranks that a label spans: one, unless it is such as CCC/C, or Baa with no notch."""
    key = label_key(label)
    own = _rank(key)
    match = _GRADE.fullmatch(key)
    if own is None or match is None:
        return range(0)

    last = _rank("c" if key.endswith("below") else match["last"] or "")
    if last is not None:
        first = own if match["notch"] else own - 1
        return range(first, last + 1)

    # Moody's middle notch is written 2, so its bare letters stand for all three.
    if key in ("baa", "ba", "caa") or tidy(str(label)) == "Aa":
        return range(own - 1, own + 2)
    return range(own, own + 1)


def is_moodys(label: Hashable) -> bool:
    """Whether a label can only be one of Moody's."""
    return bool(re.fullmatch(r"[bc]a+([-/][ac]+)?|[abc]+[123]", label_key(label)))


def spellings(labels: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """Each label as its agency spells it; where agencies are mixed, as S&P does."""
    given = list(dict.fromkeys(labels))
    as_moodys = _are_moodys([label for label in given if rank(label) is not None])

    found: dict[Hashable, Hashable] = {}
    first_by_key: dict[str, Hashable] = {}
    for label in given:
        if is_withdrawn(label):
            found[label] = WITHDRAWN
        elif is_default(label):
            found[label] = DEFAULT
        elif grade := _agency_spelling(label_key(label), as_moodys):
            found[label] = grade
        else:
            tidied = tidy(label) if isinstance(label, str) else label
            found[label] = first_by_key.setdefault(label_key(label), tidied)
    return found


def _are_moodys(grades: list[Hashable]) -> bool:
    """Whether some grades can only be Moody's, and none can only be another agency's."""
    if any(re.search(r"bb|cc|\+|-$|high|low", label_key(x)) for x in grades):
        return False
    return any(is_moodys(x) or tidy(str(x)) in ("Aaa", "Aa") for x in grades)


def _agency_spelling(key: str, as_moodys: bool) -> str | None:
    """A grade as Moody's or S&P spells it; None for a label on no agency's scale."""
    number = _rank(key)
    match = _GRADE.fullmatch(key)
    if number is None or match is None:
        return None

    letter, notch = divmod(number + 1, 3)
    spelt = MOODYS_LETTERS[letter] if as_moodys else LETTERS[letter]
    if match["notch"]:
        notches = ("1", "2", "3") if as_moodys else ("+", "", "-")
        spelt += notches[notch]

    # A merged grade, such as CCC/C, keeps its other end.
    rest = key[match.end("notch") :]
    if rest.startswith(("/", "-")):
        spelt += rest.title() if as_moodys else rest.upper()
    return spelt
