"""The options with which `fit` and `ecl` read a file."""

import argparse
from typing import Any

NONE = "none"
"""The argument that stands for the library's False, as in ``--default none``."""


def add_reading_arguments(group: argparse._ActionsContainer) -> None:
    """Declare them, on a parser or on one of its groups."""
    add = group.add_argument
    add("--sheet", help="a workbook's sheet")
    add("--encoding", help="of a text file, such as cp1252")
    add("--decimal", help="the decimal mark: . or ,")
    advice = "what means default; may be repeated; 'none' if nothing does"
    add("--default", action="append", metavar="LABEL", help=advice)


def reading_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Their values, as every reader takes them."""
    default = False if options.default == [NONE] else options.default
    return keywords(options, "sheet", "encoding", "decimal") | {"default": default}


def keywords(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that go to the library as they are."""
    return {name: getattr(options, name) for name in names}
