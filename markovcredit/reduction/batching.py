"""Which of several questions about one model should share a pass over it."""

from collections.abc import Collection, Hashable, Sequence

from markovcredit._lib.typing import Name
from markovcredit.reduction.lumping import exchangeable_classes
from markovcredit.reduction.planner import is_small
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, count_states, submodel
from markovcredit.statespace.generator import fits_in_memory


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
    apart = (count_states(whole, ancestors(whole, names)) for names in groups)
    return not is_small(whole) and sum(apart) < whole.size
