"""What a picture, a DOT file and a Mermaid file all show: boxes, arrows, frames and a legend."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

INK = "#222222"
GREY = "#666666"
PALE = "#F2F2F2"
WHITE = "#FFFFFF"

Dash = Literal["solid", "dashed", "dotted"]


class Stroke(NamedTuple):
    """A line's colour, pattern and width in points."""

    colour: str = GREY
    dash: Dash = "solid"
    width: float = 1.1


@dataclass(frozen=True)
class Box:
    """A state, a name, several names or a shock."""

    lines: list[str]
    fill: str = WHITE
    shape: Literal["box", "factor", "group", "shock"] = "box"
    notes: list[str] = field(default_factory=list)
    """In smaller type, beneath."""


@dataclass(frozen=True)
class Arrow:
    """An arrow with its label. Each end is a box or a frame."""

    tail: Hashable
    head: Hashable
    lines: list[str]
    stroke: Stroke
    data: dict[str, Any] = field(default_factory=dict)
    """The attributes of the graph's edge."""
    minor: bool = False
    """Whether a crowded picture leaves its label out."""
    negligible: bool = False
    """Whether a crowded picture leaves it out altogether."""


@dataclass(frozen=True)
class Frame:
    """A border round several boxes or frames."""

    members: list[Hashable]
    notes: list[str]


@dataclass(frozen=True)
class Diagram:
    """All that is drawn, with no positions yet."""

    boxes: dict[Hashable, Box]
    arrows: list[Arrow]
    legend: dict[str, dict[str, Stroke]]
    """In rows: for each title, a sample stroke for each of its entries."""
    frames: dict[Hashable, Frame] = field(default_factory=dict)
    rows: list[list[Hashable]] | None = None
    """The boxes in each row; or None if the rows are to follow the arrows."""
    bar: Hashable | None = None
    """A box as long as the row before it, which its arrows meet squarely: a chain's default."""
    footnote: str = ""
    """Says what a picture leaves out."""

    def outermost(self) -> list[Hashable]:
        """The boxes and frames that no frame holds."""
        held = {key for frame in self.frames.values() for key in frame.members}
        return [key for key in [*self.boxes, *self.frames] if key not in held]


def mixed(colour: str, other: str, share: float) -> str:
    """A colour with a share of another."""
    channels = bytes.fromhex(colour.removeprefix("#"))
    other_channels = bytes.fromhex(other.removeprefix("#"))
    mixture = bytes(round(a + share * (b - a)) for a, b in zip(channels, other_channels))
    return "#" + mixture.hex().upper()
