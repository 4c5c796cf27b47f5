"""A model's parts as two small tables: the names, and what ties them together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.display import MAX_ROWS, Panel, joined
from markovcredit._lib.limits import count_text
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.dependence import Contagion, Rule, Shock
from markovcredit.model.drafts import Entity
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import marginal_start

_KINDS = {Firm: "firm", RatedFirm: "rated firm", Factor: "factor"}
_LISTED_TRANSITIONS = 4


def overview(parts: Sequence[Part], compiled: CompiledModel) -> list[Panel]:
    """The tables that a notebook shows."""
    names = [part for part in parts if isinstance(part, Entity)]
    links = [part for part in parts if isinstance(part, Contagion | Shock | Rule)]
    rows = [_name_row(part, compiled) for part in names[:MAX_ROWS]]
    title = f"Model of {count_text(compiled.size)} states"
    panels = [Panel(title, ["name", "kind", "starts in", "own rates"], rows, len(names), 4)]
    if links:
        rows = list(map(_link_row, links[:MAX_ROWS]))
        panels.append(Panel("Links", ["from", "when", "to", "effect"], rows, len(links), 4))
    return panels


def _several(value: Any) -> Any:
    return joined(value) if isinstance(value, tuple) else value


def _rates(value: Any) -> Any:
    if isinstance(next(rates.leaves(value)), Chain):
        chain = as_chain(value, "the chain")
        if len(moves := chain.rates) > _LISTED_TRANSITIONS:
            return f"chain of {len(chain.states):,} states"
        arrow = " \N{RIGHTWARDS ARROW} "
        return joined([[a, arrow, b, ": ", x] for (a, b), x in moves.items()], "; ")
    if isinstance(value, Mapping):
        return joined([[rate, " in ", state] for state, rate in value.items()], "; ")
    return _several(value)


def _name_row(part: Entity, compiled: CompiledModel) -> list[Any]:
    masses = marginal_start(compiled, {part.name})[0].values
    states = compiled.by_name[part.name].states
    possible = np.flatnonzero(masses != 0)
    start: Any = states[possible[0]]
    if len(possible) > 1:
        start = joined([[states[i], " (", masses[i], ")"] for i in possible], most=3)
    kind = f"pool of {part.size:,}" if isinstance(part, Pool) else _KINDS[type(part)]
    own = part.intensity if isinstance(part, Firm | Pool) else part.chain
    return [part.name, kind, start, _rates(own)]


def _link_row(part: Contagion | Shock | Rule) -> list[Any]:
    if isinstance(part, Rule):
        return [_several(part.depends_on), "", part.target, "rule"]
    if isinstance(part, Shock):
        given = "" if part.given is None else _several(part.given)
        return [given, "", _several(part.names), ["shock at ", _rates(part.rate)]]
    changes = {"+ ": part.add, "\N{MULTIPLICATION SIGN} ": part.multiply, "swap to ": part.chain}
    effect = joined([[sign, _rates(x)] for sign, x in changes.items() if x is not None], "; ")
    by_state = any(isinstance(x, Mapping) for x in changes.values())
    when = ("" if by_state else "default") if part.when is None else _several(part.when)
    moves = [] if part.moves == "default" else [" on ", part.moves]
    return [_several(part.source), when, _several(part.target), [effect, moves]]
