"""Which of several questions about one model should share a pass over it."""

from collections.abc import Collection, Hashable, Sequence

from markovcredit._lib.typing import Name
from markovcredit.reduction.lumping import exchangeable_classes
from markovcredit.reduction.planner import is_small, smallest_model
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, count_states, submodel
from markovcredit.statespace.generator import fits_in_memory

_MANY_NAMES = 100


def shared_pass(compiled: CompiledModel, names: Collection[Name], kind: Hashable) -> Hashable:
    """A key that is equal for questions best solved together. Those of a `kind` reduce alike."""
    if is_small(compiled) and not compiled.parameters:
        return None
    part = submodel(compiled, names)
    whole = is_small(part) or (fits_in_memory(part) and not exchangeable_classes(part, {}))
    return part.names, whole or (frozenset(names), kind)


def cheaper_apart(compiled: CompiledModel, groups: Sequence[Collection[Name]]) -> bool:
    """Whether a question about each group of names needs fewer states than one about all."""
    whole = submodel(compiled, set().union(*groups))
    if is_small(whole):
        return False
    apart, judged = 0, False
    for names in groups:
        apart += count_states(whole, kept := ancestors(whole, names))
        if not judged and len(kept) > _MANY_NAMES:
            # If one group is hopeless then so is the whole, which is far quicker to plan.
            if not fits_in_memory(smallest_model(whole, names)):
                return False
            judged = True
    return apart < whole.size
