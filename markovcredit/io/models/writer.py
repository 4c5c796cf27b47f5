"""Writing a model file."""

import re
from collections.abc import Mapping
from dataclasses import fields
from enum import Enum
from typing import Any, SupportsFloat

import numpy as np
import tomli_w

from markovcredit import rates
from markovcredit._lib import files
from markovcredit.errors import InputError
from markovcredit.io.models.format import AMOUNT_KEYS, FORMAT, KINDS, is_parameter_name
from markovcredit.model.chain import Chain, default_option_of
from markovcredit.model.dependence import Rule
from markovcredit.model.entities import Part
from markovcredit.model.model import Model, as_compiled, start_overrides
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.initial import describe_start

# An array of up to so many characters fits on a line of 100 with its key.
_SHORT_ARRAY = 84
# An array with no unfolded one inside it. A line end is never in a string, where it is escaped.
_ARRAY = re.compile(r"\[\n((?:.*,\n)+?) *\]")
_KIND_NAMES = {kind: name for name, kind in KINDS.items()}


def write_model(model: Model, path: files.PathLike) -> None:
    """Save a model as a TOML file, whole or not at all.

    Parameters
    ----------
    model : Model
        Its rates must be numbers, single symbols or steps of those.
    path : str or path
        The file to write. One that exists is replaced.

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
    parts = [_part(part, chains) for part in model.parts]
    starts: list[dict[str, Any]] = []
    for table in start_overrides(model):
        rows = [
            (*states, _rate(mass, "a starting probability"))
            for states, mass in describe_start(compiled, table).items()
        ]
        if len(rows) == len(table.sources) == 1:
            starts.append({"name": table.sources[0], "state": rows[0][0]})
        else:
            starts.append({"names": table.sources, "law": rows})
    write_document(path, chains, part=parts, start=starts)


def write_document(
    path: files.PathLike, chains: dict[Chain, str], **arrays: list[dict[str, Any]]
) -> None:
    """Save chains under their names, and then each array of tables."""
    named = {name: _chain(chain) for chain, name in chains.items()}
    sections = [_toml({"format": FORMAT, "chain": named} if named else {"format": FORMAT})]
    # Given them all at once, tomli-w would put short tables inline, where none can be appended.
    for key, tables in arrays.items():
        sections += [_toml({key: table}).replace(f"[{key}]", f"[[{key}]]", 1) for table in tables]
    try:
        content = "\n".join(sections).encode()
    except UnicodeEncodeError as error:
        raise InputError(f"a name cannot be saved as UTF-8: {error}") from error
    files.write_whole(path, content)


def _chain(chain: Chain) -> dict[str, Any]:
    rows = [(*pair, _rate(rate, f"the rate of {pair}")) for pair, rate in chain.rates.items()]
    default = {} if default_option_of(chain) is None else {"default": default_option_of(chain)}
    return {"states": chain.states, **default, "rates": rows}


def _part(part: Part, chains: dict[Chain, str]) -> dict[str, Any]:
    if isinstance(part, Rule):
        raise InputError(
            f"the rule for {part.target!r} is a Python function, which a model file cannot hold",
            cure="describe it with Contagion, or pickle the model",
        )

    table: dict[str, Any] = {"kind": _KIND_NAMES[type(part)]}
    for field in fields(part):  # type: ignore[arg-type]
        key = field.name
        value = getattr(part, key)
        if value is None or (field.kw_only and value == field.default):
            continue

        what = f"{key} in {part!r}"
        # A rated pool holds its chain in place of an intensity.
        is_rated = getattr(part, "rating", None) is not None
        if key == "chain" or (key == "intensity" and is_rated):
            table["chain"] = _named(value, chains)
        elif key == "rating" and isinstance(value, Mapping):
            table["ratings"] = list(value.items())
        elif key == "state" and isinstance(value, Mapping):
            table["probabilities"] = list(value.items())
        elif key not in ("intensity", *AMOUNT_KEYS):
            table[key] = value
        elif isinstance(value, Mapping):
            table[key] = [(state, _rate(amount, what)) for state, amount in value.items()]
        elif isinstance(value, tuple):
            table[key] = [_rate(x, what) for x in value]
        else:
            table[key] = _rate(value, what)
    return table


def _named(chain: Chain | Steps, chains: dict[Chain, str]) -> str | dict[str, Any]:
    if isinstance(chain, Steps):
        return {"breaks": chain.breaks, "values": [_named(step, chains) for step in chain.values]}
    return chains.setdefault(chain, f"chain{len(chains) + 1}")


def _rate(rate: Rate, what: str) -> float | str | dict[str, Any]:
    if isinstance(rate, Steps):
        return {"breaks": rate.breaks, "values": [_rate(step, what) for step in rate.values]}
    if rates.is_function(rate):
        raise InputError(
            f"{what} is a function of time, which a model file cannot hold",
            cure="describe it with Steps, or pickle the model",
        )
    if isinstance(rate, SupportsFloat) and not rates.parameters_of(rate):
        return float(rate)

    name = getattr(rate, "name", "") if getattr(rate, "is_Symbol", False) else ""
    if not is_parameter_name(name):
        raise InputError(
            f"{what} is {rate}, and a model file holds only numbers and plainly named parameters",
            cure="use a single symbol, or give values with model.subs",
        )
    return name


def _toml(table: dict[str, Any]) -> str:
    """TOML with each short array on one line; tomli-w alone gives a line to every item."""
    text = tomli_w.dumps(_plain(table))
    # Each pass folds the innermost arrays that are left.
    while True:
        folded = _ARRAY.sub(_fold, text)
        if folded == text:
            return text
        text = folded


def _fold(array: re.Match[str]) -> str:
    items = re.sub(r"\n *", " ", array[1]).strip(" ,")
    return f"[{items}]" if len(items) <= _SHORT_ARRAY else array[0]


def _plain(value: object) -> Any:
    """A value in the types that the reader takes back."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if not isinstance(value, str | int | float):
        raise InputError(f"the label {value!r} cannot be saved", cure="use text or numbers")
    return value.value if isinstance(value, Enum) else value
