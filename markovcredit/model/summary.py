"""A model's parts as two small tables: the names, and what ties them together."""

from collections.abc import Mapping, Sequence

import numpy as np

from markovcredit._lib.display import MAX_ROWS, Panel, joined
from markovcredit._lib.limits import count_text
from markovcredit.model.chain import as_chain, holds_chain
from markovcredit.model.dependence import Contagion, Rule, Shock
from markovcredit.model.drafts import Entity
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import marginal_start

_KINDS = {Firm: "firm", RatedFirm: "rated firm", Factor: "factor"}
# A chain with more transitions than this is shown by its size.
_LISTED_TRANSITIONS = 4
# Of an uncertain start, this many states are shown.
_LISTED_STARTS = 3
_DIGITS = 4


def overview(parts: Sequence[Part], compiled: CompiledModel) -> list[Panel]:
    """The tables that a notebook shows."""
    entities = [part for part in parts if isinstance(part, Entity)]
    entity_panel = Panel(
        title=f"Model of {count_text(compiled.size)} states",
        header=["name", "kind", "starts in", "own rates"],
        rows=[_entity_row(part, compiled) for part in entities[:MAX_ROWS]],
        length=len(entities),
        digits=_DIGITS,
    )

    links = [part for part in parts if isinstance(part, Contagion | Shock | Rule)]
    if not links:
        return [entity_panel]
    link_panel = Panel(
        title="Links",
        header=["from", "when", "to", "effect"],
        rows=[_link_row(part) for part in links[:MAX_ROWS]],
        length=len(links),
        digits=_DIGITS,
    )
    return [entity_panel, link_panel]


def _list_cell(value: object) -> object:
    """One value, or a tuple of several, as a cell."""
    return joined(value) if isinstance(value, tuple) else value


def _rates_cell(value: object) -> object:
    """A rate, a chain, or rates by state or by number of defaults, as a cell."""
    if holds_chain(value):
        chain = as_chain(value, "the chain")
        transitions = chain.rates
        if len(transitions) > _LISTED_TRANSITIONS:
            return f"chain of {len(chain.states):,} states"
        arrow = " \N{RIGHTWARDS ARROW} "
        return joined([[a, arrow, b, ": ", rate] for (a, b), rate in transitions.items()], "; ")
    if isinstance(value, Mapping):
        return joined([[rate, " in ", state] for state, rate in value.items()], "; ")
    return _list_cell(value)


def _entity_row(part: Entity, compiled: CompiledModel) -> list[object]:
    masses = marginal_start(compiled, {part.name})[0].values
    states = compiled.by_name[part.name].states
    possible = np.flatnonzero(masses != 0)
    start: object = states[possible[0]]
    if len(possible) > 1:
        start = joined([[states[i], " (", masses[i], ")"] for i in possible], most=_LISTED_STARTS)

    kind = f"pool of {part.size:,}" if isinstance(part, Pool) else _KINDS[type(part)]
    own = part.intensity if isinstance(part, Firm | Pool) else part.chain
    return [part.name, kind, start, _rates_cell(own)]


def _link_row(part: Contagion | Shock | Rule) -> list[object]:
    if isinstance(part, Rule):
        return [_list_cell(part.depends_on), "", part.target, "rule"]
    if isinstance(part, Shock):
        given = "" if part.given is None else _list_cell(part.given)
        return [given, "", _list_cell(part.names), ["shock at ", _rates_cell(part.rate)]]
    return [_list_cell(part.source), _when_cell(part), _list_cell(part.target), _effect_cell(part)]


def _when_cell(part: Contagion) -> object:
    if part.when is not None:
        return _list_cell(part.when)
    is_by_state = isinstance(part.add, Mapping) or isinstance(part.multiply, Mapping)
    return "" if is_by_state else "default"


def _effect_cell(part: Contagion) -> object:
    changes = {"+ ": part.add, "\N{MULTIPLICATION SIGN} ": part.multiply, "swap to ": part.chain}
    given = [[sign, _rates_cell(amount)] for sign, amount in changes.items() if amount is not None]
    effect = joined(given, "; ")
    return effect if part.moves == "default" else [effect, " on ", part.moves]
