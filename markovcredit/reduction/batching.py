"""Which of several questions about one model should share a pass over it."""

from collections.abc import Collection, Hashable, Sequence

from markovcredit._lib.typing import Name
from markovcredit.reduction.lumping import exchangeable_classes
from markovcredit.reduction.planner import smallest_model
from markovcredit.reduction.questions import is_small
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, count_states, submodel
from markovcredit.statespace.generator import fits_in_memory

# A group that depends on more names than this fits in memory only if they can be reduced.
_MANY_NAMES = 100


def shared_pass(compiled: CompiledModel, names: Collection[Name], kind: Hashable) -> Hashable:
    """A key that is equal for questions that are best solved together.

    Questions of one `kind` about the same `names` are reduced in the same way.
    """
    if is_small(compiled) and not compiled.parameters:
        return None

    # One solve on the joint states of a submodel answers every question about it.
    part = submodel(compiled, names)
    if is_small(part) or (fits_in_memory(part) and not exchangeable_classes(part, {})):
        return part.names
    return part.names, frozenset(names), kind


def cheaper_apart(compiled: CompiledModel, groups: Sequence[Collection[Name]]) -> bool:
    """Whether a question about each group of names needs fewer states than one about all."""
    whole = submodel(compiled, set().union(*groups))
    if is_small(whole):
        return False

    states_apart = 0
    has_tried_large_group = False
    for names in groups:
        needed = ancestors(whole, names)
        states_apart += count_states(whole, needed)
        if len(needed) > _MANY_NAMES and not has_tried_large_group:
            # If one group is hopeless then so is the whole, which is far quicker to plan.
            if not fits_in_memory(smallest_model(whole, names)):
                return False
            has_tried_large_group = True
    return states_apart < whole.size
