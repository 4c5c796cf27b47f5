"""Reading a model file."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, fields
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from markovcredit import datasets, rates
from markovcredit._lib import files
from markovcredit._lib.validation import as_tuple, by_symbol, require_flags, require_known
from markovcredit.errors import InputError, located, unknown
from markovcredit.io.books.headings import ROLES
from markovcredit.io.books.reader import read_portfolio
from markovcredit.io.models.format import AMOUNT_KEYS, FORMAT, KINDS, is_parameter_name
from markovcredit.io.models.selection import SELECTING_KEYS, Selector
from markovcredit.io.models.toml_depth import require_shallow, require_short_keys
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.entities import Firm, Part, Pool, RatedFirm
from markovcredit.model.model import Model
from markovcredit.rates import Rate, Steps

_MAX_BYTES = 2**28
_QUANTITY = re.compile(r"([-+]?(?:\d++\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(bps?|%|)", re.IGNORECASE)
_UNITS = {"": 1, "%": 100, "bp": 10_000, "bps": 10_000}
_SECTIONS = ("parameters", "chain", "portfolio", "part", "start")
_PORTFOLIO_KEYS = (
    "chain",
    *ROLES,
    "units",
    "decimal",
    "scale",
    "sheet",
    "encoding",
    "default",
    "status",
)
_STEP_KEYS = ("breaks", "values")
_CHAIN_SOURCES = ("rates", "generator", "matrix", "dataset", "file")


def read_model(
    path: files.PathLike,
    *,
    parameters: Mapping[Any, Any] | pd.Series | None = None,
    keep_symbols: bool = False,
) -> Model:
    """Read a model from a TOML file.

    Parameters
    ----------
    path : str or path
        The TOML file, written by hand or by `write_model`.
    parameters : dict, optional
        Values by parameter name, in place of those in the file's ``[parameters]`` table.
    keep_symbols : bool, default False
        Ignore that table, so that the parameters stay symbols.

    Returns
    -------
    Model
        A parameter without a value is a sympy symbol in it.

    See Also
    --------
    write_model
    """
    require_flags(keep_symbols=keep_symbols)
    return read_model_and_book(path, parameters, keep_symbols)[0]


def read_model_and_book(
    path: files.PathLike, parameters: Any, keep_symbols: bool = False
) -> tuple[Model, pd.DataFrame | None]:
    """A file's model, and the book of its ``[portfolio]`` table if it has one."""
    overrides = by_symbol({} if parameters is None else parameters, "parameters=")
    document = _document(path)
    with located(str(path)):
        reader = _Reader(document, files.as_path(path).parent, overrides, keep_symbols)
        return reader.model(), reader.book


def read_chain(path: files.PathLike) -> Chain:
    """The one chain of a model file, or of a file such as ``markovcredit fit --save`` writes."""
    document = _document(path)
    with located(str(path)):
        # The parts, if there are any, are not built.
        reader = _Reader({"part": []} | document, files.as_path(path).parent, {}, False)
        chains = list(reader._chains.values())
        if "chain" in _table(document.get("portfolio", {})):
            return as_chain(reader._named_chain(document["portfolio"]["chain"]), "the chain")
        if len(chains) != 1:
            raise InputError(f"it has {len(chains)} chains; keep one, or name it in [portfolio]")
        return chains[0]


def _document(path: files.PathLike) -> dict[str, Any]:
    """The tables of a file whose format this release reads."""
    data = files.read_bytes(path, _MAX_BYTES)
    with located(str(path)):
        text = files.decode(data, None, "save the file as UTF-8") + "\n"
        require_short_keys(text)
        try:
            document = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            if not str(path).lower().endswith((".csv", ".tsv")):
                raise InputError(_syntax_message(text, str(error))) from error
            raise InputError(
                "this is a table, not TOML; markovcredit fit --save makes a chain of it"
            ) from error
        require_shallow(document)
        _check_format(document.get("format"))
    return document


def _check_format(version: Any) -> None:
    if version is None:
        raise InputError(f"it has no format key; begin a model file with format = {FORMAT}")
    if type(version) is not int:
        raise InputError(f"it has format = {version!r}; write a whole number, without quotes")
    if version != FORMAT:
        raise InputError(
            f"it has format = {version!r}, and this release reads format = {FORMAT}; a newer "
            "file needs a newer markovcredit"
        )


def _syntax_message(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if "overwrite" in message or "twice" in message:
        message = f"a key is repeated: {message}"
    elif "\N{NO-BREAK SPACE}" in line:
        message += "; replace the no-break space with an ordinary one"
    elif re.search(r"=\s*[-+\d.]+\s*(bp|%)|=\s*[^\W\d]", line):
        message += '; text and rates with units need quotes, as in "25bp"'
    return f"not valid TOML: {message}" + (f", in {line[:80]!r}" if line else "")


def _table(
    value: Any, required: Iterable[str] = (), optional: Iterable[str] | None = None
) -> dict[str, Any]:
    """A table with the required keys; if `optional` is given, with no others but those."""
    if not isinstance(value, dict):
        raise InputError(f"a table is needed here, not {value!r}")
    for key in value if optional is not None else ():
        if key not in (allowed := [*required, *(optional or ())]):
            raise unknown("key", key, allowed)
    for key in required:
        if key not in value:
            raise InputError(f"the key {key!r} is missing")
    return value


def _rows(value: Any, what: str, layout: str, length: int | None) -> list[list[Any]]:
    for row in value if isinstance(value, list) else [value]:
        if not isinstance(row, list) or length not in (None, len(row)):
            raise InputError(f"{what} must be a list of {layout}, but has {row!r}")
    return list(value)


def _label(value: Any) -> Any:
    """A state or a name, or several. TOML has no tuples, so they are written as lists."""
    if isinstance(value, list):
        return tuple(map(_label, value))
    if not isinstance(value, str | int | float):
        raise InputError(f"a name or a state must be text or a number, not {value!r}")
    return value


def _keyed(pairs: Iterable[tuple[Any, Any]], what: str) -> dict[Any, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"{key!r} is repeated in {what}; give it once")
        found[key] = value
    return found


def _steps(table: dict[str, Any], read: Callable[[Any], Any]) -> Steps:
    _table(table, _STEP_KEYS, ())
    return Steps(table["breaks"], [read(step) for step in as_tuple(table["values"], "values")])


class _Reader:
    def __init__(
        self, document: dict[str, Any], folder: Path, overrides: Any, keep_symbols: bool
    ) -> None:
        self._folder = folder
        for key in document.keys() & KINDS.keys():
            raise InputError(f'unknown key {key!r}; write [[part]], and kind = "{key}" under it')
        if "chain" in document and not document.keys() & {"part", "portfolio"}:
            raise InputError(
                'it has a chain but no [[part]]; a model file takes it as file = "..."'
            )
        required = ["format"] if "portfolio" in document else ["format", "part"]
        self._document = _table(document, required, _SECTIONS)
        self.book: pd.DataFrame | None = None
        self._selector: Selector | None = None
        self._stepped_chains: dict[str, Steps] = {}
        self._used: set[str] = set()
        with located("[parameters]"):
            self._declared = _table(document.get("parameters", {}))
            values = {name: self._value(name, value) for name, value in self._declared.items()}
        self._overrides = overrides
        self._values = {} if keep_symbols else values
        for name, value in overrides.items():
            with located(f"the value given for {name} in place of the file's"):
                self._values[name] = self._value(name, value)
        self._chains = {}
        for name, table in _table(document.get("chain", {})).items():
            with located(f"[chain.{name}]"):
                self._chains[name] = self._chain(table)

    def model(self) -> Model:
        parts: list[Part] = []
        if "portfolio" in self._document:
            with located("[portfolio]"):
                parts += self._portfolio(self._document["portfolio"])
        for number, table in enumerate(self._tables("part"), 1):
            with located(f"part {number}"):
                parts += map(self._part, self._expanded(table))
        for name in self._overrides.keys() - self._used - self._declared.keys():
            raise unknown("parameter", name, sorted(self._used))
        for name in self._declared.keys() - self._used:
            if missing := sorted(self._used - self._declared.keys() - self._overrides.keys()):
                raise unknown("parameter in [parameters]:", name, missing)
        model = Model(parts)
        with located("[[start]]"):
            start = _keyed(map(self._start, self._tables("start")), "the starting states")
            return model.starting_at(start) if start else model

    def _portfolio(self, table: Any) -> list[Firm | RatedFirm]:
        from markovcredit.model.firms import firms

        options = dict(_table(table, ["file"], _PORTFOLIO_KEYS))
        chain = self._named_chain(options.pop("chain")) if "chain" in options else None
        self.book = read_portfolio(self._folder / files.as_path(options.pop("file")), **options)
        found = firms(self.book, chain)
        self._selector = Selector(self.book, found)
        return found

    def _expanded(self, table: Any) -> Iterable[Any]:
        """A part's table, with names in place of its selections of rows."""
        keys = SELECTING_KEYS.get(str(_table(table).get("kind")), ())
        selecting = [key for key in keys if isinstance(table.get(key), dict)]
        if not selecting:
            if keys and "each" in table:
                raise InputError(f"each needs rows to divide; write {keys[-1]} = {{}} for all")
            return [table]
        if self._selector is None:
            raise InputError(f"{selecting[0]} chooses rows, but the file has no [portfolio]")
        return self._selector.expanded(table, selecting)

    def _tables(self, key: str) -> list[Any]:
        tables = self._document.get(key, [])
        if not isinstance(tables, list):
            raise InputError(f"write each {key} as [[{key}]], with double brackets")
        return tables

    def _value(self, name: str, value: Any) -> Rate:
        return rates.as_rate(self._rate(value, named=False), f"the value of {name}", signed=True)

    def _rate(self, value: Any, *, named: bool = True) -> Rate:
        if isinstance(value, dict):
            return _steps(value, partial(self._rate, named=named))
        if not isinstance(value, str):
            return value
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if quantity := _QUANTITY.fullmatch(text):
            return float(Decimal(quantity[1]) / _UNITS[quantity[2].lower()])
        if not named or not is_parameter_name(text):
            choices = ", steps or the name of a parameter" if named else " or steps"
            raise InputError(f'{value!r} is not a rate; write a number, "25bp", "1.5%"{choices}')
        if text == rates.TIME_NAME:
            raise InputError(f"{text!r} stands for time; give the parameter another name")
        self._used.add(text)
        if text in self._values:
            return self._values[text]
        from sympy import Symbol

        return Symbol(text)

    def _amount(self, value: Any, key: str) -> Any:
        if isinstance(value, list):
            pairs = [(_label(s), x) for s, x in _rows(value, key, "[state, amount]", 2)]
        elif isinstance(value, dict) and not value.keys() & _STEP_KEYS:
            pairs = list(value.items())
        else:
            return self._rate(value)
        return {state: self._rate(amount) for state, amount in _keyed(pairs, key).items()}

    def _named_chain(self, value: Any) -> Chain | Steps:
        if isinstance(value, dict):
            # Firms share their compiled tables only if they share the one object.
            if (key := repr(value)) not in self._stepped_chains:
                self._stepped_chains[key] = _steps(value, self._named_chain)
            return self._stepped_chains[key]
        require_known("chain", value, self._chains)
        return self._chains[value]

    def _part(self, table: Any) -> Part:
        if "kind" not in _table(table):
            _table(table, ["kind"], [f.name for kind in KINDS.values() for f in fields(kind)])
        require_known("kind", table["kind"], KINDS)
        kind = KINDS[table["kind"]]
        if kind is Pool and table.keys() & {"chain", "rating", "ratings"}:
            return self._rated_pool(table)
        if "probabilities" in table and table["kind"] == "factor":
            _table(table, ["kind", "name", "chain", "probabilities"], ())
            pairs = _rows(table["probabilities"], "probabilities", "[state, probability]", 2)
            start = _keyed([(_label(state), mass) for state, mass in pairs], "probabilities")
            return kind(_label(table["name"]), self._named_chain(table["chain"]), start)
        keys = {field.name: field.default is MISSING for field in fields(kind)}
        _table(table, ["kind", *filter(keys.get, keys)], keys)
        part: Part = kind(**{key: self._argument(key, table[key]) for key in keys if key in table})
        return part

    def _argument(self, key: str, value: Any) -> Any:
        if key == "intensity":
            return list(map(self._rate, value)) if isinstance(value, list) else self._rate(value)
        if key in AMOUNT_KEYS:
            return self._amount(value, key)
        return self._named_chain(value) if key == "chain" else _label(value)

    def _rated_pool(self, table: Any) -> Pool:
        key = "ratings" if "ratings" in table else "rating"
        rating = _table(table, ["kind", "name", "size", "chain", key], ())[key]
        if key == "rating":
            rating = _label(rating)
        elif not isinstance(rating, dict):
            pairs = _rows(rating, key, "[grade, number of names]", 2)
            rating = _keyed([(_label(grade), count) for grade, count in pairs], key)
        return Pool(_label(table["name"]), table["size"], self._named_chain(table["chain"]), rating)

    def _chain(self, table: Any) -> Chain:
        _table(table, (), [*_CHAIN_SOURCES, "states", "default", "horizon", "method"])
        sources = [key for key in _CHAIN_SOURCES if key in table]
        if len(sources) != 1:
            raise InputError(f"give exactly one of {', '.join(_CHAIN_SOURCES)}")
        source = sources[0]
        if source == "file":
            return self._saved_chain(_table(table, ["file"], ())["file"])
        fitted = source in ("matrix", "dataset")
        _table(table, [source, *["method"] * fitted], ["states", "default", *["horizon"] * fitted])
        states, default = (
            _label(table[key]) if key in table else None for key in ("states", "default")
        )
        if source == "rates":
            rows = _rows(table[source], source, "[from, to, rate]", 3)
            generator: Any = _keyed(((_label(x[:2]), self._rate(x[2])) for x in rows), source)
        elif source == "dataset":
            require_known("dataset", table[source], datasets.__all__)
            generator = getattr(datasets, table[source])()
        else:
            rows = _rows(table[source], source, "rows", None)
            generator = [list(map(self._rate, row)) for row in rows]
        if fitted:
            from markovcredit.estimate import from_matrix

            if source == "matrix" and isinstance(states, tuple) and len(states) == len(generator):
                generator = pd.DataFrame(generator, list(states), dtype=object)
            # `states` may rename a data set's grades.
            stated = None if source == "dataset" else default
            fit = from_matrix(generator, table.get("horizon", 1), table["method"], default=stated)
            generator = fit.chain.generator
        return Chain(generator, states, default=default)

    def _saved_chain(self, name: Any) -> Chain:
        path = self._folder / files.as_path(name)
        chains = list(_table(_document(path).get("chain", {})).values())
        if len(chains) != 1 or "file" in _table(chains[0]):
            raise InputError(f"{path} must hold exactly one chain, written out")
        return self._chain(chains[0])

    def _start(self, table: Any) -> tuple[Any, Any]:
        if "names" not in _table(table):
            _table(table, ["name", "state"], ["names", "law"])
            return _label(table["name"]), _label(table["state"])
        _table(table, ["names", "law"], ())
        names = as_tuple(_label(table["names"]), "names")
        rows = _rows(table["law"], "law", "[a state for each name, probability]", len(names) + 1)
        return names, _keyed(((_label(row[:-1]), self._rate(row[-1])) for row in rows), "law")
