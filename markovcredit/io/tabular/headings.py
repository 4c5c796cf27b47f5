"""A heading's words and its unit, and the column that a user means by a heading."""

import re
from functools import lru_cache
from typing import NamedTuple

from markovcredit.data.headings import words, written_words
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.units import CURRENCY, MULTIPLES, SHARES

MULTIPLE = "|".join([*MULTIPLES, "000s?"])

_MONEY = re.compile(rf"[kmt]?(?:{CURRENCY})(?:{MULTIPLE})?|{MULTIPLE}")
_TWO_WORD_UNIT = re.compile(r"\b(?:(per) (cent|mille)|(basis) (points?))\b")


class Heading(NamedTuple):
    """A heading's words in lower case, and apart from them its unit."""

    words: tuple[str, ...]
    share: str | None
    """``"percent"``, ``"bp"`` or ``"fraction"``."""
    money: str
    """A currency or a multiple or both, as written."""


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    """The pieces of a heading."""
    written = written_words(text)
    lower = _TWO_WORD_UNIT.sub(r"\1\2\3\4", " ".join(written).casefold()).split()
    money = [x for x in lower if _MONEY.fullmatch(x)]
    return Heading(
        words=tuple(x for x in lower if x not in SHARES and x not in money and x != "in"),
        share=next((SHARES[x] for x in lower if x in SHARES), None),
        money=" ".join(x for x in written if x.casefold() in money),
    )


def mentions_percent(title: str) -> bool:
    """Whether a title gives percent as a unit. The sign in "95% level" is none."""
    pieces = re.findall(r"[\d.]+ ?%|%|[^\W_]+", title)
    return any(read_heading(x).share == "percent" for x in pieces if not x[0].isdigit())


def positions_of(name: Cell, header: Row) -> list[int]:
    """The columns with this heading; failing that, in any case; failing that, with its words."""
    spellings = (str, lambda x: str(x).casefold(), lambda x: "".join(words(x)))
    wanted = cells.cell(name)
    for spelt in spellings:
        found = [j for j, x in enumerate(header) if spelt(x) == spelt(wanted) != ""]
        if found:
            return found
    return []
