"""The library's options in a command's messages, written as the flags that the user would type."""

import argparse
import re
import shlex
from collections.abc import Callable, Mapping

from markovcredit.cli.reading import NONE

# Keywords that mean the same as a flag of another name, in the commands that have it.
_SYNONYMS = {
    "roles": "role",
    "scenarios": "scenario",
    "origination_scenarios": "origination_chain",
}


class FlagSpeller:
    """A speller for `errors.spelling_keywords`, which learns a command's flags from its parser.

    Parameters
    ----------
    add_arguments : callable
        Declares the command's options on a parser.
    renamed : dict, optional
        From a keyword to the option that stands for it here, where the two differ.
    command : str, optional
        Written before each flag, if that is another command's than the one running.
    """

    def __init__(
        self,
        add_arguments: Callable[[argparse.ArgumentParser], None],
        *,
        renamed: Mapping[str, str] | None = None,
        command: str = "",
    ) -> None:
        parser = argparse.ArgumentParser(add_help=False)
        add_arguments(parser)
        # argparse has no public way to list a parser's options.
        self._actions = {x.dest: x for x in parser._actions if x.option_strings}
        self._renamed = {**_SYNONYMS, **(renamed or {})}
        self._command = command

    def __call__(self, name: str, value: object) -> str:
        """The flag for ``name=value``. What the command cannot take is written as in Python."""
        action = self._actions.get(self._renamed.get(name, name))
        if action is None or not _takes(action, value):
            option = f"{name}=" if value is ... else f"{name}={value!r}"
            return f"{option} (in Python)"
        return f"{self._command} {_spelt(action, value)}".lstrip()


def _takes(action: argparse.Action, value: object) -> bool:
    return value is ... or action.choices is None or value in action.choices


def _spelt(action: argparse.Action, value: object) -> str:
    flag = action.option_strings[0]
    if value is ... or value is True:
        return flag
    if value is False and isinstance(action, argparse.BooleanOptionalAction):
        return action.option_strings[1]
    if value is False and action.nargs == 0:
        return f"no {flag}"

    words = _words(value)
    if action.nargs == "+":
        return shlex.join([flag, *words])
    return " ".join(_with_value(flag, word) for word in words)


def _words(value: object) -> list[str]:
    """A value as arguments: False is "none", and a dict has KEY=VALUE for each of its values."""
    if value is False:
        return [NONE]
    if isinstance(value, Mapping):
        return [f"{key}={word}" for key, item in value.items() for word in _words(item) or [""]]
    if isinstance(value, list | tuple):
        return list(map(str, value))
    return [str(value)]


def _with_value(flag: str, word: str) -> str:
    # After a space, argparse would take a text that begins with a hyphen for another flag.
    looks_like_flag = word.startswith("-") and not re.fullmatch(r"-[\d.]+", word)
    separator = "=" if looks_like_flag else " "
    return f"{flag}{separator}{shlex.quote(word)}"
