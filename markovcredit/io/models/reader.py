"""Reading a model file."""

from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import pandas as pd

from markovcredit._lib import files
from markovcredit._lib.validation import as_tuple, by_symbol, require_flags, require_known
from markovcredit.errors import InputError, located
from markovcredit.io.books.headings import ROLES
from markovcredit.io.books.reader import read_portfolio
from markovcredit.io.models.chains import Chains
from markovcredit.io.models.document import read_document
from markovcredit.io.models.format import AMOUNT_KEYS, KINDS
from markovcredit.io.models.parameters import Parameters
from markovcredit.io.models.selection import SELECTING_KEYS, Selector
from markovcredit.io.models.values import (
    as_dict,
    as_label,
    as_rows,
    as_table,
    by_label,
    spelling_keys,
)
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm
from markovcredit.model.model import Model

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
    path: files.PathLike, parameters: object, keep_symbols: bool = False
) -> tuple[Model, pd.DataFrame | None]:
    """A file's model, and the book of its ``[portfolio]`` table if it has one."""
    overrides = by_symbol({} if parameters is None else parameters, "parameters=")
    document = read_document(path)
    with located(str(path)):
        reader = _Reader(document, files.as_path(path).parent, overrides, keep_symbols)
        return reader.model(), reader.book


def read_chain(path: files.PathLike) -> Chain:
    """The one chain of a model file, or of a file such as ``markovcredit fit --save`` writes."""
    document = read_document(path)
    with located(str(path)):
        # The parts, if there are any, are not built.
        folder = files.as_path(path).parent
        chains = _Reader({"part": []} | document, folder, overrides={}, keep_symbols=False).chains
        portfolio = as_table(document.get("portfolio", {}))
        if "chain" in portfolio:
            return as_chain(chains.named(portfolio["chain"]), "the chain")

        if len(chains.by_name) != 1:
            raise InputError(
                f"it has {len(chains.by_name)} chains", cure="keep one, or name it in [portfolio]"
            )
        [chain] = chains.by_name.values()
        return chain


def _require_sections(document: dict[str, Any]) -> None:
    for key in document:
        if key in KINDS:
            raise InputError(
                f"unknown key {key!r}", cure=f'write [[part]], and kind = "{key}" under it'
            )
    if "chain" in document and "part" not in document and "portfolio" not in document:
        raise InputError(
            "it has a chain but no [[part]]", cure='a model file takes it as file = "..."'
        )
    required = ["format"] if "portfolio" in document else ["format", "part"]
    as_table(document, required, _SECTIONS)


class _Reader:
    """Makes a model of a file's tables. Other files that they name are relative to `folder`."""

    def __init__(
        self,
        document: dict[str, Any],
        folder: Path,
        overrides: Mapping[str, object],
        keep_symbols: bool,
    ) -> None:
        _require_sections(document)
        self._document = document
        self._folder = folder
        self._parameters = Parameters(document.get("parameters", {}), overrides, keep_symbols)
        self.chains = Chains(document.get("chain", {}), folder, self._parameters)

        # These two come with the portfolio, if the file has one.
        self.book: pd.DataFrame | None = None
        self._selector: Selector | None = None

    def model(self) -> Model:
        parts: list[Part] = []
        if "portfolio" in self._document:
            with located("[portfolio]"), spelling_keys(_PORTFOLIO_KEYS):
                parts += self._portfolio(self._document["portfolio"])
        for number, table in enumerate(self._tables("part"), 1):
            with located(f"part {number}"):
                parts += map(self._part, self._expanded(as_table(table)))
        self._parameters.require_no_misspelling()

        model = Model(parts)
        with located("[[start]]"):
            start = as_dict(map(self._start, self._tables("start")), "the starting states")
            return model.starting_at(start) if start else model

    def _tables(self, key: str) -> list[object]:
        tables = self._document.get(key, [])
        if not isinstance(tables, list):
            raise InputError(
                f"{key} is not a list of tables",
                cure=f"write each {key} as [[{key}]], with double brackets",
            )
        return tables

    def _portfolio(self, table: object) -> list[Firm | RatedFirm]:
        from markovcredit.model.firms import firms

        options = dict(as_table(table, ["file"], _PORTFOLIO_KEYS))
        chain = self.chains.named(options.pop("chain")) if "chain" in options else None
        path = self._folder / files.as_path(options.pop("file"))
        self.book = read_portfolio(path, **options)

        found = firms(self.book, chain)
        self._selector = Selector(self.book, found)
        return found

    def _expanded(self, table: dict[str, Any]) -> Iterable[dict[str, Any]]:
        """A part's table, with names in place of its selections of rows."""
        keys = SELECTING_KEYS.get(str(table.get("kind")), ())
        selecting = [key for key in keys if isinstance(table.get(key), dict)]
        if not selecting:
            if keys and "each" in table:
                raise InputError(
                    "each needs rows to divide", cure=f"write {keys[-1]} = {{}} for all"
                )
            return [table]

        if self._selector is None:
            raise InputError(f"{selecting[0]} chooses rows, but the file has no [portfolio]")
        return self._selector.expanded(table, selecting)

    def _part(self, table: dict[str, Any]) -> Part:
        if "kind" not in table:
            # This raises, with the key that misspells "kind" if there is one.
            as_table(table, ["kind"], [x.name for kind in KINDS.values() for x in fields(kind)])
        require_known("kind", table["kind"], KINDS)
        kind = KINDS[table["kind"]]
        if kind is Pool and table.keys() & {"chain", "rating", "ratings"}:
            return self._rated_pool(table)
        if kind is Factor and "probabilities" in table:
            return self._uncertain_factor(table)

        keys = [field.name for field in fields(kind)]
        required = [field.name for field in fields(kind) if field.default is MISSING]
        as_table(table, ["kind", *required], keys)
        part: Part = kind(**{key: self._argument(key, table[key]) for key in keys if key in table})
        return part

    def _argument(self, key: str, value: object) -> object:
        """The value of a part's key, as its class takes it."""
        if key == "intensity" and isinstance(value, list):
            return list(map(self._parameters.rate, value))
        if key == "intensity":
            return self._parameters.rate(value)
        if key in AMOUNT_KEYS:
            return self._parameters.amount(value, key)
        if key == "chain":
            return self.chains.named(value)
        return as_label(value)

    def _rated_pool(self, table: dict[str, Any]) -> Pool:
        """A pool on a chain, whose names have one rating or so many of each."""
        key = "ratings" if "ratings" in table else "rating"
        as_table(table, ["kind", "name", "size", "chain", key], ())
        if key == "rating":
            rating = as_label(table[key])
        elif isinstance(table[key], dict):
            rating = table[key]
        else:
            rating = by_label(table[key], key, "[grade, number of names]")

        name = as_label(table["name"])
        return Pool(name, table["size"], self.chains.named(table["chain"]), rating)

    def _uncertain_factor(self, table: dict[str, Any]) -> Factor:
        """A factor that starts in each state with some probability."""
        as_table(table, ["kind", "name", "chain", "probabilities"], ())
        start = by_label(table["probabilities"], "probabilities", "[state, probability]")
        return Factor(as_label(table["name"]), self.chains.named(table["chain"]), start)

    def _start(self, value: object) -> tuple[Any, Any]:
        """A name and its state; or several names and their joint distribution."""
        table = as_table(value)
        if "names" not in table:
            as_table(table, ["name", "state"], ["names", "law"])
            return as_label(table["name"]), as_label(table["state"])

        as_table(table, ["names", "law"], ())
        names = as_tuple(as_label(table["names"]), "names")
        rows = as_rows(table["law"], "law", "[a state for each name, probability]", len(names) + 1)
        pairs = ((as_label(states), self._parameters.rate(mass)) for *states, mass in rows)
        return names, as_dict(pairs, "law")
