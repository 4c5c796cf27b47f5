"""What the kernels have in common: their codes, their records, and how they number names."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import get_type_hints

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.killing import killing_component

type Index = int | np.integer
"""An integer in a kernel. Unsigned indices spare compiled code the check for negative ones."""

# What an effect does to a rate.
ADD, MULTIPLY, SWAP = range(3)
EFFECT_KINDS = {"add": ADD, "multiply": MULTIPLY, "swap": SWAP}

# How a kernel ends: with all its paths; out of room for events; or at a rate outside its bounds.
DONE, FULL, UNBOUNDED = range(3)

# A kernel gives up after so many candidate events for each event that it has room for.
CANDIDATES_PER_EVENT = 8
# Contagion that multiplies can overflow, so rates are capped where their sums are still finite.
FASTEST_RATE = 1e200
# A rate may pass its bound, or zero, by this much through rounding alone.
RELATIVE_ROUNDING = 1e-9
ABSOLUTE_ROUNDING = 1e-15

_FIELD_TYPES: dict[object, str] = {Index: "u4", float: "f8", np.int64: "i8"}


@cache
def record_dtype(record: type) -> np.dtype[np.void]:
    """The dtype of an array of records, whose fields are those that a class annotates.

    A kernel reads and assigns them as attributes, so the class is also the type of one record.
    """
    fields = [(name, _FIELD_TYPES[hint]) for name, hint in get_type_hints(record).items()]
    return np.dtype(fields, align=True)


def with_shocks(compiled: CompiledModel, order: Iterable[int]) -> list[Component]:
    """The components in the given order, and then a two-state component for each shock."""
    shocks = [killing_component(shock.rate) for shock in compiled.shocks]
    return [compiled.components[i] for i in order] + shocks


def default_states(components: Sequence[Component]) -> Array:
    """By component: the state in which all of it is in default, or 0 if there is none."""
    # Thousands of firms may share one array of defaults.
    distinct = {id(component.defaults): component for component in components}
    states = [distinct[id(component.defaults)].default_state or 0 for component in components]
    return np.array(states, dtype=np.uint32)


def check_bounded(status: int, t: float) -> None:
    """Raise if a kernel stopped at the time `t` because thinning met a rate outside its bounds."""
    if status == UNBOUNDED:
        raise InputError(
            f"at t = {t:g}, contagion makes a rate negative, or two swaps act at once on a "
            "function of time",
            cure="use a smaller negative add, or Steps",
        )
