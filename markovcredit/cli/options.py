"""The options that commands on a model file share."""

import argparse

from markovcredit._lib.typing import Name
from markovcredit.errors import InputError, listed
from markovcredit.io.models.reader import read_model
from markovcredit.model.model import Model


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """The file, and values for its parameters."""
    parser.add_argument("file", metavar="FILE", help="a model file")
    advice = "give a parameter a value, such as a1=25bp; may be repeated"
    parser.add_argument("--set", action="append", default=[], metavar="NAME=RATE", help=advice)


def parameters_given(options: argparse.Namespace) -> dict[str, str]:
    """The values after ``--set``."""
    values = {}
    for setting in options.set:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting} has no value", cure="write --set NAME=RATE")
        values[name.strip()] = value
    return values


def load_model(options: argparse.Namespace, *, keep_symbols: bool = False) -> Model:
    """The model that the options name."""
    return read_model(options.file, parameters=parameters_given(options), keep_symbols=keep_symbols)


def require_values(model: Model) -> None:
    """Raise for a model whose parameters lack values, in the command's own terms."""
    if model.parameters:
        raise InputError(
            f"no value is given for {listed(model.parameters)}",
            cure="add one under [parameters] in the file, or use --set NAME=RATE",
        )


def names_given(options: argparse.Namespace, model: Model) -> list[Name] | None:
    """The names after ``--names``, which in the model may be numbers."""
    spelt = {str(name): name for name in model.names}
    return None if options.names is None else [spelt.get(name, name) for name in options.names]
