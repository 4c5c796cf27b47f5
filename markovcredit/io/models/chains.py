"""The ``[chain.NAME]`` tables of a model file."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import pandas as pd

from markovcredit import datasets
from markovcredit._lib import files
from markovcredit._lib.validation import require_known
from markovcredit.errors import InputError, located
from markovcredit.io.models.document import read_document
from markovcredit.io.models.parameters import Parameters
from markovcredit.io.models.values import (
    as_dict,
    as_label,
    as_rows,
    as_steps,
    as_table,
    spelling_keys,
)
from markovcredit.model.chain import Chain
from markovcredit.rates import Rate, Steps

_SOURCES = ("rates", "generator", "matrix", "dataset", "file")
_KEYS = (*_SOURCES, "states", "default", "horizon", "method")


class Chains:
    """A file's chains. Other files that they name are relative to `folder`."""

    def __init__(self, tables: object, folder: Path, parameters: Parameters) -> None:
        self._folder = folder
        self._parameters = parameters
        self._stepped: dict[str, Steps] = {}

        self.by_name: dict[str, Chain] = {}
        for name, table in as_table(tables).items():
            with located(f"[chain.{name}]"), spelling_keys(_KEYS):
                self.by_name[name] = self._read(table)

    def named(self, value: object) -> Chain | Steps:
        """The chain that a part names, or its steps of chains."""
        if not isinstance(value, dict):
            require_known("chain", value, self.by_name)
            return self.by_name[str(value)]

        # Firms share their compiled tables only if they share the one object.
        key = repr(value)
        if key not in self._stepped:
            self._stepped[key] = as_steps(value, self.named)
        return self._stepped[key]

    def _read(self, value: object) -> Chain:
        table = as_table(value, (), _KEYS)
        sources = [key for key in _SOURCES if key in table]
        if len(sources) != 1:
            raise InputError(
                f"a chain has one source of rates, and this has {len(sources)}",
                cure=f"give exactly one of {', '.join(_SOURCES)}",
            )

        [source] = sources
        if source == "file":
            as_table(table, ["file"], ())
            return self._saved(self._folder / files.as_path(table["file"]))
        if source in ("matrix", "dataset"):
            as_table(table, [source, "method"], ["states", "default", "horizon"])
        else:
            as_table(table, [source], ["states", "default"])

        states = as_label(table["states"]) if "states" in table else None
        default = as_label(table["default"]) if "default" in table else None
        if source == "rates":
            return Chain(self._rates(table["rates"]), states, default=default)
        if source == "generator":
            return Chain(self._matrix(table, "generator"), states, default=default)
        return Chain(self._fitted(table, states, default).generator, states, default=default)

    def _rates(self, value: object) -> dict[tuple[Hashable, Hashable], Rate]:
        rows = as_rows(value, "rates", "[from, to, rate]", 3)
        return as_dict(((as_label(pair), self._parameters.rate(x)) for *pair, x in rows), "rates")

    def _matrix(self, table: dict[str, Any], key: str) -> list[list[Rate]]:
        rows = as_rows(table[key], key, "rows", None)
        return [list(map(self._parameters.rate, row)) for row in rows]

    def _fitted(self, table: dict[str, Any], states: object, default: Hashable) -> Chain:
        """The chain of a transition matrix, which is written out or is a data set."""
        from markovcredit.estimate import from_matrix

        if "dataset" in table:
            require_known("dataset", table["dataset"], datasets.__all__)
            matrix = getattr(datasets, table["dataset"])()
            # `states` may rename a data set's grades, so the fit would not know `default`.
            default = None
        else:
            matrix = self._matrix(table, "matrix")
            if isinstance(states, tuple) and len(states) == len(matrix):
                matrix = pd.DataFrame(matrix, list(states), dtype=object)
        return from_matrix(matrix, table.get("horizon", 1), table["method"], default=default).chain

    def _saved(self, path: Path) -> Chain:
        tables = list(as_table(read_document(path).get("chain", {})).values())
        if len(tables) != 1 or "file" in as_table(tables[0]):
            raise InputError(f"{path} must hold exactly one chain, written out")
        return self._read(tables[0])
