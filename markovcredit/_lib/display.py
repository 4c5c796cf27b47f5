"""Labels, rates and small tables as text, HTML or LaTeX.

A cell is a label, a rate, or a list of cells that are written one after another.
"""

import re
from collections.abc import Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from markovcredit._lib.validation import is_symbolic

if TYPE_CHECKING:
    import sympy

MAX_ROWS = 24
"""The most rows, and the most columns, that a table shows."""

_CAPTION = "caption-side:top;text-align:left;font-weight:bold;white-space:nowrap"
_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
)
# XML has no way at all to hold these, but for the carriage return, which it reads as a line feed.
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(label: object) -> str:
    """A label on one line, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))


def xml_safe(text: str) -> str:
    """Text with a Python escape in place of each character that an XML file cannot hold."""
    return _NOT_XML.sub(lambda match: printable(match[0]), text)


def latex_text(label: object) -> str:
    """A label as LaTeX text, in which no character is a command."""
    return printable(label).translate(_LATEX)


def _pieces(cell: object, digits: int) -> Iterator[str | sympy.Expr]:
    """The text and the sympy expressions of which a cell is made."""
    # `Steps` is known by its fields, since `rates` imports this package.
    if hasattr(cell, "breaks") and hasattr(cell, "values"):
        first, *others = cell.values
        later = ([", ", value, f" from {date:g}"] for date, value in zip(cell.breaks, others))
        cell = [first, *later]
    if isinstance(cell, tuple):
        cell = ["(", joined(cell, most=len(cell)), ")"]

    if isinstance(cell, list):
        for part in cell:
            yield from _pieces(part, digits)
    elif is_symbolic(cell):
        yield cell
    elif isinstance(cell, float):
        yield f"{cell + 0.0:.{digits}g}"  # adding zero turns -0.0 into 0.0
    elif callable(cell):
        yield "f(t)"
    else:
        yield str(cell)


def cell_text(cell: object, digits: int = 6) -> str:
    """A cell on one line."""
    return "".join(map(printable, _pieces(cell, digits)))


def joined(cells: Sequence[object], separator: str = ", ", most: int = 4) -> list[object]:
    """One cell for several, cut short when there are more than `most`."""
    shown: list[object] = []
    for cell in cells[:most]:
        if shown:
            shown.append(separator)
        shown.append(cell)
    if len(cells) > most:
        shown.append(f" and {len(cells) - most:,} more")
    return shown


class Panel(NamedTuple):
    """A titled table. It shows up to `MAX_ROWS` rows, and says how many more its `length` has."""

    title: str
    header: Sequence[object]
    rows: Sequence[Sequence[object]]
    length: int = 0
    digits: int = 6

    @classmethod
    def of(cls, title: str, table: pd.DataFrame, digits: int = 4) -> Panel:
        """From a DataFrame, whose index becomes the first column."""
        shown = table.iloc[:MAX_ROWS, :MAX_ROWS]
        ellipsis = ["..."] if table.shape[1] > MAX_ROWS else []
        corner = joined([name for name in shown.index.names if name is not None])
        return cls(
            title=title,
            header=[corner, *shown.columns, *ellipsis],
            rows=[[*row, *ellipsis] for row in shown.itertuples(name=None)],
            length=len(table),
            digits=digits,
        )

    def _lines(self) -> list[Sequence[object]]:
        """The rows that are shown, and a last one that counts the others."""
        lines = list(self.rows[:MAX_ROWS])
        n_hidden = max(self.length, len(self.rows)) - MAX_ROWS
        if n_hidden > 0:
            lines.append([f"and {n_hidden:,} more"])
        return lines

    def has_symbols(self) -> bool:
        """Whether a cell that is shown holds a formula."""
        pieces = _pieces([list(row) for row in self._lines()], 1)
        return any(is_symbolic(x) and not x.is_number for x in pieces)

    def html(self) -> str:
        """The table as HTML."""

        def line(cells: Sequence[object], tag: str) -> str:
            texts = (escape(cell_text(cell, self.digits)) for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(line(row, "td") for row in self._lines())
        caption = f'<caption style="{_CAPTION}">{escape(self.title)}</caption>'
        return f'<table style="margin-left:0">{caption}{head}<tbody>{body}</tbody></table>'

    def latex(self) -> str:
        """The table as LaTeX mathematics."""
        import sympy

        def written(cell: object) -> str:
            return "".join(
                sympy.latex(x) if is_symbolic(x) else rf"\text{{{latex_text(x)}}}"
                for x in _pieces(cell, self.digits)
            )

        lines = [" & ".join(map(written, row)) for row in self._lines()]
        head = " & ".join(map(written, self.header)) + r" \\ \hline " if self.header else ""
        n_columns = max(map(len, [self.header, *self.rows]))
        columns = "l" * n_columns
        table = rf"\begin{{array}}{{{columns}}}" + head + r" \\ ".join(lines) + r"\end{array}"
        return rf"{written(self.title)} \\ {table}"


class Displayed:
    """Shows in a notebook as tables; or, where those hold symbols, as mathematics."""

    def _panels(self) -> list[Panel]:
        raise NotImplementedError

    def _repr_html_(self) -> str | None:
        panels = self._panels()
        if any(panel.has_symbols() for panel in panels):
            return None
        # A name with dollar signs is not mathematics.
        tables = "".join(panel.html() for panel in panels)
        return f'<div class="tex2jax_ignore mathjax_ignore">{tables}</div>'

    def _repr_latex_(self) -> str | None:
        panels = self._panels()
        if not any(panel.has_symbols() for panel in panels):
            return None
        tables = r" \\[1ex] ".join(panel.latex() for panel in panels)
        return rf"$\displaystyle \begin{{array}}{{l}} {tables} \end{{array}}$"
