"""Parsing the command line, and turning a user's mistake into one line."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import markovcredit
from markovcredit._lib import files
from markovcredit._lib.display import printable
from markovcredit.cli import ecl, fit, formulas, graph, risk, solve
from markovcredit.cli.flags import FlagSpeller
from markovcredit.errors import InputError, MarkovCreditError, spelling_keywords

_COMMANDS = (solve, risk, ecl, formulas, graph, fit)
_FILE_FORMATS = ("csv", "json", "latex")
# The exit status that argparse gives a mistake, and the one that shells give Ctrl-C.
_MISTAKE = 2
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _say(kind: str, message: object) -> None:
    """Print a message on one line."""
    print(f"markovcredit: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say("warning", message)


def _parser() -> argparse.ArgumentParser:
    """Each module in `_COMMANDS` gives its name, its docstring, `add_arguments` and `run`."""
    parser = _Parser(
        prog="markovcredit", description="Markov chains for credit ratings and default contagion."
    )
    parser.add_argument("--version", action="version", version=markovcredit.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(command=command)
    return parser


def _print(output: str, options: argparse.Namespace) -> None:
    """Print a file's content in UTF-8 anywhere, and text for people in the terminal's encoding."""
    if getattr(options, "format", None) in _FILE_FORMATS and hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        # As bytes, so that Windows leaves the line ends inside a quoted name alone.
        sys.stdout.buffer.write(output.encode("utf-8", "backslashreplace"))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(output.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def _run(arguments: Sequence[str] | None) -> None:
    """Run a command, whose messages give the library's options as its own flags."""
    options = _parser().parse_args(arguments)
    speller = FlagSpeller(options.command.add_arguments)
    with warnings.catch_warnings(), files.protecting_inputs(), spelling_keywords(speller):
        warnings.showwarning = _show_warning
        output = options.command.run(options)
    _print(output, options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        _run(arguments)
    except MarkovCreditError as error:
        _say("error", error)
        return _MISTAKE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has had enough; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
