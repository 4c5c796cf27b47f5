"""Limits on how deeply a TOML file may nest its tables and lists.

tomllib takes time and memory in the square of a dotted key's length, so keys are checked before it
sees them. Whatever reads or prints the tables afterwards recurses into them.
"""

import re
from typing import Any

from markovcredit.errors import InputError

# A model needs under ten levels, and Python's stack has room for several times this many.
_MAX_DEPTH = 64

# No quantifier backtracks and no closing quote is required, so a scan takes linear time.
_BASIC = r'"(?:[^"\\\n]|\\.)*+"?+'
_LITERAL = r"'[^'\n]*+'?+"
_KEY_PART = rf"(?:[A-Za-z0-9_-]++|{_BASIC}|{_LITERAL})"
_TOKEN = re.compile(
    "|".join(
        [
            r"#[^\n]*+",
            r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}',
            r"'''(?:[^']|'(?!''))*+'{0,5}",
            rf"(?P<long_key>{_KEY_PART}(?:[ \t]*+\.[ \t]*+{_KEY_PART}){{{_MAX_DEPTH}}})",
            _KEY_PART,
        ]
    )
)


def require_short_keys(text: str) -> None:
    """Raise for a key with too many dotted parts. Dots in strings and comments do not count."""
    for token in _TOKEN.finditer(text):
        if token["long_key"]:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"line {line} has a key of over {_MAX_DEPTH} dotted parts, so its tables are "
                "nested too deeply",
                cure="put a name that has dots in quotes",
            )


def require_shallow(document: dict[str, Any]) -> None:
    """Raise for a document whose tables and lists have too many levels."""
    for key, value in document.items():
        level = [value]
        for _ in range(_MAX_DEPTH):
            tables = [x.values() for x in level if isinstance(x, dict)]
            lists = [x for x in level if isinstance(x, list)]
            level = [member for members in tables + lists for member in members]
        if level:
            raise InputError(
                f"the tables and lists under {key!r:.60} are nested too deeply",
                cure=f"use at most {_MAX_DEPTH} levels",
            )
