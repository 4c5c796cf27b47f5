"""A diagram as a picture. Lengths are in points. Importing this module loads matplotlib."""

import io
from collections.abc import Hashable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
lazy import sympy

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import is_symbolic
from markovcredit.graph.canvas import GROUP_INSET, POINTS_PER_INCH, Canvas
from markovcredit.graph.diagram import INK, Arrow, Diagram, Stroke, mixed
from markovcredit.graph.geometry import ByNode, Edge, Layout
from markovcredit.graph.label_placement import place_labels
from markovcredit.graph.layout import lay_out

type _Texts = dict[Hashable, Text | None]

# A PNG has the resolution of print, or less if it would be huge, but its text stays legible.
_PRINT_DPI = 300
_MAX_PIXELS = 6000
_LEAST_DPI = 2 * POINTS_PER_INCH

# Text stays text, and neither the user's settings nor the date can change the file.
_SETTINGS: dict[Any, object] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "markovcredit",
    "text.usetex": False,
    "lines.scale_dashes": True,
    "path.snap": False,
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}

_LARGE_TYPE = 10.5
_SMALL_TYPE = 8.5
# A label has its arrow's colour with this share of ink, so that a pale one can be read.
_LABEL_INK = 0.55
# A fraction with a larger denominator was typed as a decimal, and is shown as one.
_MAX_DENOMINATOR = 9

# The space around a box's text, both sides together, and the space above its note.
_PADDING = np.array([14.0, 12.0])
_NOTE_GAP = 4
# Round or pointed ends, and a second border, take more room.
_EXTRA_ROOM = {
    "box": (0, 0),
    "factor": (10, 0),
    "shock": (10, 0),
    "group": (2 * GROUP_INSET, 2 * GROUP_INSET),
}

# The legend wraps at the picture's width, but under a narrow picture at this one.
_LEGEND_WIDTH = 330.0
_LEGEND_GAP = 8
_LEGEND_LINE_HEIGHT = 15.0
_ENTRY_GAP = 10
_SAMPLE_LENGTH = 20.0
_SAMPLE_GAP = 4
# A sample is level with the middle of the small letters, and some letters reach below the line.
_SAMPLE_HEIGHT = 3
_DESCENT = 2


def picture(diagram: Diagram, kind: str) -> bytes:
    """The bytes of an SVG, PNG or PDF file."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure = draw(diagram)
        affordable_dpi = int(_MAX_PIXELS / max(figure.get_size_inches()))
        dpi = min(_PRINT_DPI, max(_LEAST_DPI, affordable_dpi))
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=_UNDATED[kind], bbox_inches="tight")
    return buffer.getvalue()


def draw(diagram: Diagram) -> Figure:
    """The diagram on a new figure."""
    canvas = Canvas()

    # Text is made first, since its size decides the layout.
    titles = {key: canvas.text(box.lines, _LARGE_TYPE) for key, box in diagram.boxes.items()}
    notes = {key: canvas.text(box.notes, _SMALL_TYPE) for key, box in diagram.boxes.items()}
    notes |= {key: canvas.text(frame.notes, _SMALL_TYPE) for key, frame in diagram.frames.items()}
    arrows = _arrows_by_edge(diagram)
    labels = {edge: _label(canvas, arrow) for edge, arrow in arrows.items()}
    label_sizes = {edge: canvas.size_of(label) for edge, label in labels.items()}
    layout = lay_out(diagram, _box_sizes(canvas, diagram, titles, notes), label_sizes)

    _draw_boxes(canvas, diagram, layout, titles, notes)
    widths = {edge: arrow.stroke.width for edge, arrow in arrows.items()}
    for edge in sorted(arrows, key=widths.__getitem__):  # The widest goes on top.
        canvas.arrow(layout.curves[edge], arrows[edge].stroke)

    low, high = layout.bounds()
    for edge, centre in place_labels(layout, label_sizes, widths, diagram.bar).items():
        _move(labels[edge], centre)
        low = np.minimum(low, centre - label_sizes[edge] / 2)
        high = np.maximum(high, centre + label_sizes[edge] / 2)
    canvas.crop(*_draw_legend(canvas, diagram, low, high))
    return canvas.figure


def _arrows_by_edge(diagram: Diagram) -> dict[Edge, Arrow]:
    """The arrows to draw. A multigraph's parallel edges share one, with a line of text each."""
    arrows: dict[Edge, Arrow] = {}
    for arrow in diagram.arrows:
        if arrow.negligible:
            continue
        edge = (arrow.tail, arrow.head)
        if edge in arrows:
            earlier = arrows[edge]
            arrows[edge] = Arrow(*edge, lines=earlier.lines + arrow.lines, stroke=earlier.stroke)
        else:
            arrows[edge] = arrow
    return arrows


def _label(canvas: Canvas, arrow: Arrow) -> Text | None:
    if arrow.minor:
        return None

    colour = mixed(arrow.stroke.colour, INK, _LABEL_INK)
    formula = _formula(arrow)
    if formula is None:
        text = canvas.text(arrow.lines, _SMALL_TYPE, colour)
    else:
        text = canvas.text([formula], _LARGE_TYPE, colour, is_math=True)
    if text is not None:
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1.0})
    return text


def _formula(arrow: Arrow) -> str | None:
    """A symbolic rate as mathematics; or None where plain text must do."""
    if not is_symbolic(arrow.data.get("rate")):
        return None

    rate = arrow.data["rate"]
    decimals = {
        number: sympy.Float(number, 3)
        for number in rate.atoms(sympy.Rational)
        if number.q > _MAX_DENOMINATOR
    }
    formula = f"${sympy.latex(rate.xreplace(decimals))}$"
    if not formula.isprintable():
        return None  # An SVG file would repeat the symbol's name, which XML may forbid.
    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return None  # matplotlib knows only part of LaTeX.
    return formula


def _box_sizes(canvas: Canvas, diagram: Diagram, titles: _Texts, notes: _Texts) -> ByNode:
    """The size of each box, and of each frame's note."""
    sizes = {}
    for key, note in notes.items():
        sizes[key] = canvas.size_of(note)
        if note is not None:
            sizes[key][1] += _NOTE_GAP

    for key, box in diagram.boxes.items():
        title_width, title_height = canvas.size_of(titles[key])
        note_width, note_height = sizes[key]
        text_size = np.array([max(title_width, note_width), title_height + note_height])
        sizes[key] = text_size + _PADDING + _EXTRA_ROOM[box.shape]

    if diagram.rows:  # All states are drawn in one size.
        return dict.fromkeys(sizes, np.max(list(sizes.values()), axis=0))
    return sizes


def _draw_boxes(
    canvas: Canvas, diagram: Diagram, layout: Layout, titles: _Texts, notes: _Texts
) -> None:
    """Draw each box and frame, with its note at the foot and its title in the rest."""
    for key, centre in layout.centres.items():
        size = layout.sizes[key]
        if key in diagram.boxes:
            canvas.box(diagram.boxes[key], centre, size)
        else:
            canvas.frame(centre, size)

        x, y = centre
        if notes[key] is not None:
            _, note_height = canvas.size_of(notes[key])
            _move(notes[key], (x, y - (size[1] - note_height - _PADDING[1]) / 2))
            y += (note_height + _NOTE_GAP) / 2
        _move(titles.get(key), (x, y))


def _move(text: Text | None, centre: Array | tuple[float, float]) -> None:
    if text is not None:
        x, y = centre
        text.set_position((x, y))


def _draw_legend(canvas: Canvas, diagram: Diagram, low: Array, high: Array) -> tuple[Array, Array]:
    """Write the legend beneath the picture, and return the corners of both."""
    rows: list[list[tuple[str, Stroke | None]]] = [
        [(f"{title}:", None), *samples.items()] for title, samples in diagram.legend.items()
    ]
    if diagram.footnote:
        rows.append([(diagram.footnote, None)])

    left, y = low
    right, top = high
    wrap_at = max(right, left + _LEGEND_WIDTH)
    if rows:
        y -= _LEGEND_GAP

    for row in rows:
        x = left
        y -= _LEGEND_LINE_HEIGHT
        for words, stroke in row:
            text = canvas.text([words], _SMALL_TYPE)
            if text is None:
                continue
            indent = 0 if stroke is None else _SAMPLE_LENGTH + _SAMPLE_GAP
            width, _ = canvas.size_of(text)
            if x > left and x + indent + width > wrap_at:
                x = left
                y -= _LEGEND_LINE_HEIGHT

            if stroke is not None:
                level = y + _SAMPLE_HEIGHT
                canvas.line(np.array([(x, level), (x + _SAMPLE_LENGTH, level)]), stroke)
            text.set(position=(x + indent, y), ha="left", va="baseline")
            entry_end = x + indent + width
            right = max(right, entry_end)
            x = entry_end + _ENTRY_GAP
    return np.array([left, y - _DESCENT]), np.array([right, top])
