"""A table as it is found in a sheet, before its cells are read as numbers."""

from dataclasses import dataclass, field

from markovcredit.data.notes import Notes
from markovcredit.io.tabular.cells import Cell, is_unstored
from markovcredit.io.tabular.numbers import is_numeric

NO_TABLE = "no table of numbers was found in it"


@dataclass(frozen=True, kw_only=True)
class RawTable:
    """A block of cells that should be numbers, with whatever labels it has."""

    title: str
    lines: list[int]
    """Each row's line in the sheet, from 1."""
    cells: list[list[Cell]]
    rows: list[Cell] | None
    columns: list[Cell] | None
    caption: str = ""
    """Text that may give its units."""
    corner: str = ""
    """The heading of its row labels."""
    roles: dict[Cell, str] = field(default_factory=dict)
    """Those of its key columns, by heading."""
    horizon: float | None = None
    """In years, if anything gives it."""
    spans: tuple[str, ...] = ()
    """The texts that give the horizon, or leave it in doubt."""
    times: tuple[str, ...] = ()
    """All the texts that were weighed for the horizon."""
    hint: tuple[str, float] | None = None
    """A text that may give a horizon of over a year, with those years."""
    notes: Notes = field(default_factory=dict)
    """The sheet's."""
    is_spaced: bool = False
    """Whether spaces separate the sheet's cells."""


def holds_number(value: Cell) -> bool:
    """Whether a cell is a number, or a formula that stands for one."""
    return is_numeric(value) or is_unstored(value)
