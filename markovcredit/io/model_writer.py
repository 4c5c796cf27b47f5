"""Writing a model file."""

import json
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib import files
from markovcredit.errors import InputError
from markovcredit.io.model_format import (
    AMOUNT_KEYS,
    FORMAT,
    KINDS,
    NOT_NUMBERS,
    PARAMETER,
    RATE_KEYS,
    STEP_KEYS,
)
from markovcredit.model.chain import Chain
from markovcredit.model.dependence import Rule
from markovcredit.model.entities import Part
from markovcredit.model.model import Model, as_compiled
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.initial import describe_start

_LINE = 100
_KIND_NAMES = {kind: name for name, kind in KINDS.items()}


def write_model(model: Model, path: files.PathLike) -> None:
    """Save a model as a TOML file, whole or not at all.

    Parameters
    ----------
    model : Model
        Its rates must be numbers, single symbols or steps of those.
    path : str or path

    Raises
    ------
    InputError
        If the model holds a Python function (a `Rule`, or a function of time) or an expression.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import markovcredit as mc
    >>> model = mc.Model([mc.Firm("A", mc.Steps([1], [0.01, 0.02]))])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mc.write_model(model, pathlib.Path(folder, "a.toml"))
    ...     mc.read_model(pathlib.Path(folder, "a.toml")) == model
    True
    """
    compiled = as_compiled(model)
    chains: dict[Chain, str] = {}
    parts = [_section("[[part]]", _part(part, chains)) for part in model.parts]
    starts = []
    for table in model._start:
        law = [
            (*states, _rate(mass, "a starting probability"))
            for states, mass in describe_start(compiled, table).items()
        ]
        if len(law) == len(table.sources) == 1:
            starts.append(_section("[[start]]", {"name": table.sources[0], "state": law[0][0]}))
        else:
            starts.append(_section("[[start]]", {"names": table.sources, "law": law}))
    named = [chain_section(chain, name) for chain, name in chains.items()]
    write_sections([*named, *parts, *starts], path)


def write_sections(sections: list[str], path: files.PathLike) -> None:
    """Save sections under the format's heading."""
    try:
        content = "\n".join([f"format = {FORMAT}\n", *sections]).encode()
    except UnicodeEncodeError as error:
        raise InputError(f"a name cannot be saved as UTF-8: {error}") from error
    files.write_whole(path, content)


def chain_section(chain: Chain, name: str) -> str:
    """A chain as a section of a model file."""
    moves = [(*move, _rate(rate, f"the rate of {move}")) for move, rate in chain.rates.items()]
    default = {} if chain.default is None else {"default": chain.default}
    return _section(f"[chain.{name}]", {"states": chain.states, **default, "rates": moves})


def _part(part: Part, chains: dict[Chain, str]) -> dict[str, Any]:
    if isinstance(part, Rule):
        raise InputError(
            f"the rule for {part.target!r} is a Python function, which a model file cannot hold; "
            "describe it with Contagion, or pickle the model"
        )
    table: dict[str, Any] = {"kind": _KIND_NAMES[type(part)]}
    for field in fields(part):  # type: ignore[arg-type]
        key, value = field.name, getattr(part, field.name)
        if value is None or (field.kw_only and value == field.default):
            continue
        what = f"{key} in {part!r}"
        if key == "chain" or (key == "intensity" and getattr(part, "rating", None) is not None):
            table["chain"] = _named(value, chains)
        elif key == "rating" and isinstance(value, Mapping):
            table["ratings"] = list(value.items())
        elif key not in RATE_KEYS + AMOUNT_KEYS:
            table[key] = value
        elif isinstance(value, Mapping):
            table[key] = [(state, _rate(amount, what)) for state, amount in value.items()]
        else:
            table[key] = (
                [_rate(x, what) for x in value] if isinstance(value, tuple) else _rate(value, what)
            )
    return table


def _named(chain: Chain | Steps, chains: dict[Chain, str]) -> Any:
    if isinstance(chain, Steps):
        return dict(zip(STEP_KEYS, (chain.breaks, [_named(step, chains) for step in chain.values])))
    return chains.setdefault(chain, f"chain{len(chains) + 1}")


def _rate(rate: Rate, what: str) -> Any:
    if isinstance(rate, Steps):
        return dict(zip(STEP_KEYS, (rate.breaks, [_rate(step, what) for step in rate.values])))
    if rates.is_function(rate):
        raise InputError(
            f"{what} is a function of time, which a model file cannot hold; describe it with "
            "Steps, or pickle the model"
        )
    if not rates.parameters_of(rate):
        return float(rate)
    if not rate.is_Symbol or not PARAMETER.fullmatch(rate.name) or rate.name.lower() in NOT_NUMBERS:
        raise InputError(
            f"{what} is {rate}, and a model file holds only numbers and plainly named parameters; "
            "use a single symbol, or give values with model.subs"
        )
    return rate.name


def _section(heading: str, table: dict[str, Any]) -> str:
    lines = [heading]
    for key, value in table.items():
        line = f"{key} = {_toml(value)}"
        if len(line) > _LINE and isinstance(value, list | tuple):
            line = f"{key} = [\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
        lines.append(line)
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if not isinstance(value, str | int | float):
        raise InputError(f"the label {value!r} cannot be saved; use text or numbers")
    # JSON's escapes are TOML's, except that TOML also forbids a bare DEL.
    return re.sub("\x7f", r"\\u007f", json.dumps(value, ensure_ascii=False))
