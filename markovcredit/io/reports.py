"""Labelled results as readable text, CSV or JSON."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from markovcredit._lib.display import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def text_table(title: str, table: pd.DataFrame) -> str:
    """A table under its title, to six significant digits."""
    shown = table.rename(index=printable, columns=printable)
    return f"{title}\n{shown.to_string(float_format='{:.6g}'.format, na_rep='-')}\n"


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def csv_text(table: pd.DataFrame) -> str:
    """A table's columns as CSV, at full precision."""
    buffer = io.StringIO()
    rows: list[Any] = [table.columns, *table.itertuples(index=False)]
    csv.writer(buffer, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def json_text(result: Mapping[str, Any]) -> str:
    """Nested results as strict JSON, in which NaN is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items()}
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(result), indent=2) + "\n"
