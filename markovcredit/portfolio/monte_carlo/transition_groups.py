"""Choosing the sets of transitions that share an importance multiplier.

A multiplier is fitted to pilot paths, so a group must have enough events to measure. Obligors are
grouped by their size of loss. The few names that drive many others get groups of their own, by
state and by stage of time.
"""

from collections import Counter

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.simulation.weighted_paths import TransitionGroups
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.effects import Group

# The ends of the stages, as shares of the horizon. When a bust begins matters most near the start.
_STAGES = np.array([0.04, 0.15, 0.45, 1.0])

# Every path holds two numbers for each group, so these limit how many there are.
_MOST_DRIVERS = 12
_MOST_BANDS = 6
_MOST_SIZE_CLASSES = 6
# Up to so many obligors have a pair of groups each.
_FEW_OBLIGORS = 24
# Among more, an obligor is a driver if it acts on over one in so many of them.
_DRIVER_REACH = 20

# The factors that are not drivers share the first pair of groups, and such shocks the second.
_SHOCK_GROUPS = 2
_SHARED_GROUPS = 4


def choose_transition_groups(
    compiled: CompiledModel, sizes: Array, horizon: float, can_stage: bool
) -> TransitionGroups:
    """The groups, given the size of one obligor's loss in each component."""
    components = compiled.components
    obligors = np.flatnonzero([component.n_obligors for component in components])
    first = np.zeros(len(components) + len(compiled.shocks), dtype=int)
    first[len(components) :] = _SHOCK_GROUPS
    count = _SHARED_GROUPS

    is_few = len(obligors) <= _FEW_OBLIGORS
    classes = list(obligors[:, None]) if is_few else _size_classes(obligors, sizes)
    for members in classes:
        first[members] = count
        count += 2

    bands = np.zeros_like(first)
    if can_stage:
        for driver in _drivers(compiled, len(obligors)):
            is_shock = driver >= len(components)
            bands[driver] = 1 if is_shock else min(components[driver].size, _MOST_BANDS)
            first[driver] = count
            count += 2 * int(bands[driver]) * len(_STAGES)
    return TransitionGroups(first=first, bands=bands, stage_dates=horizon * _STAGES, count=count)


def _drivers(compiled: CompiledModel, obligors: int) -> list[int]:
    """The factors, shocks and obligors that act on the most names, from the most."""
    reach = Counter[Name | Group]()
    for parents in compiled.parents.values():
        reach.update(dict.fromkeys(parents, 1))
    # Each member of a short list acts on all that the list does.
    for group in [source for source in reach if isinstance(source, Group)]:
        if len(group.names) <= _MOST_DRIVERS:
            reach.update(dict.fromkeys(group.names, reach[group]))

    scores = []
    for component in compiled.components:
        targets = reach[component.name]
        is_factor = not component.n_obligors
        stands_out = obligors > _FEW_OBLIGORS and _DRIVER_REACH * targets > obligors
        scores.append(targets if is_factor or stands_out else 0)
    scores += [len(shock.members) for shock in compiled.shocks]

    ranked = np.argsort(-np.array(scores), kind="stable")[:_MOST_DRIVERS]
    return [name for name in ranked.tolist() if scores[name]]


def _size_classes(names: Array, sizes: Array) -> list[Array]:
    """Sets of names, cut until each one's mean loss accounts for half its mean square."""
    waiting = [names[np.argsort(-sizes[names], kind="stable")]]
    classes: list[Array] = []
    while waiting:
        members = waiting.pop()
        sums = np.cumsum(sizes[members])
        is_homogeneous = 2 * sums[-1] ** 2 >= len(members) * (sizes[members] ** 2).sum()
        if is_homogeneous or len(classes) + len(waiting) + 1 >= _MOST_SIZE_CLASSES:
            classes.append(members)
            continue

        # Cut where the means of the two sides account for most of the sum of squares.
        larger = np.arange(1, len(members))
        smaller = len(members) - larger
        explained = sums[:-1] ** 2 / larger + (sums[-1] - sums[:-1]) ** 2 / smaller
        cut = 1 + int(explained.argmax())
        waiting += [members[cut:], members[:cut]]
    return classes
