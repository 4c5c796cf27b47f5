"""What an event costs in each simulator, and so which of them suits a model.

These figures choose the kernel, and so the random numbers: a change to one changes seeded answers.
"""

from collections.abc import Iterable

from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Group

_NANOSECOND = 1e-9

# In nanoseconds. An event of the grouped kernel takes a fixed time, ...
_GROUPED_EVENT = 70
# ... and more for each rate group that the name acts on.
_GROUPED_READER = 40
# An event of the next-reaction kernel takes a fixed time, ...
_NEXT_REACTION_EVENT = 30
# ... a little more for each two-state firm, since those are read by vector instructions, ...
_FIRM_CLOCK = 1
# ... and much more for each other clock.
_OTHER_CLOCK = 12
# For the limit on a run's time, its fixed part is taken as longer, in seconds.
_NEXT_REACTION_SECONDS = 5e-8

# A network is dense if each firm acts on so many rate groups. A complete one that is too small for
# that is quick to solve exactly.
_DENSE_READERS = 16
# The next-reaction tables spell out each list of sources for each of its targets. In a dense
# network that multiplies the links by no more than this.
_MOST_SPELLED_OUT = 2


def _count_links(components: Iterable[Component]) -> int:
    """The links to some components, with a list of sources counted name by name."""
    sources = (link.source for component in components for link in component.links)
    return sum(len(source.names) if isinstance(source, Group) else 1 for source in sources)


def _distinct_links(compiled: CompiledModel) -> int:
    """The model's links, with those that components share counted once."""
    return _count_links({id(x.links): x for x in compiled.components}.values())


def grouped_event_seconds(compiled: CompiledModel) -> float:
    """About how long an event of the grouped kernel takes."""
    readers = _GROUPED_READER * _distinct_links(compiled) / len(compiled.components)
    return _NANOSECOND * (_GROUPED_EVENT + readers)


def next_reaction_event_seconds(transitions: int) -> float:
    """About how long an event of the next-reaction kernel takes, for the limit on a run's time."""
    return _NEXT_REACTION_SECONDS + _NANOSECOND * transitions


def grouped_is_quicker(compiled: CompiledModel) -> bool:
    """Whether an event is quicker in the grouped kernel than with a clock for each name."""
    # Thousands of firms may share their transitions, which are then looked at once.
    keys = [(id(x.origin), bool(x.base_rates.sources)) for x in compiled.components]
    distinct = dict(zip(keys, compiled.components))
    is_two_state = {key: component.is_two_state for key, component in distinct.items()}
    firms = sum(is_two_state[key] for key in keys)
    others = len(compiled.components) + len(compiled.shocks) - firms

    next_reaction = _NEXT_REACTION_EVENT + _FIRM_CLOCK * firms + _OTHER_CLOCK * others
    return grouped_event_seconds(compiled) < _NANOSECOND * next_reaction


def only_defaults(compiled: CompiledModel) -> bool:
    """Whether every transition is a name's own default, as the total hazard construction needs."""
    return not compiled.shocks and all(x.defaulting.all() for x in compiled.components)


def is_dense_network(compiled: CompiledModel) -> bool:
    """Whether importance sampling should use the next-reaction kernel.

    It can if the names are firms that only default, and no rate is a function of time. It should if
    each firm acts on many others, by different amounts.
    """
    links = _distinct_links(compiled)
    if links < _DENSE_READERS * len(compiled.components):
        return False
    if compiled.has_functions or not only_defaults(compiled):
        return False
    if not all(component.is_two_state for component in compiled.components):
        return False
    stays_small = _count_links(compiled.components) <= _MOST_SPELLED_OUT * links
    return stays_small and not grouped_is_quicker(compiled)
