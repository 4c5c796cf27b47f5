"""Pools whose names are independent given the drivers, as one name and a count.

The transform of such a pool is that of one name to a power, where its own chain has a state for
each number of defaults.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from markovcredit._lib.arrays import array_key
from markovcredit._lib.typing import Array, Name
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table

# Losses that are in proportion to the defaults, but for rounding.
_ROUNDING = 1e-13


def with_pools_as_firms(
    driven: CompiledModel, amounts: Mapping[Name, Array]
) -> tuple[CompiledModel, dict[Name, Array], dict[Name, int]]:
    """The model and the amounts with one name in place of each such pool; and the pools' sizes."""
    start = {table.sources[0]: table for table in driven.start}
    components = dict(driven.by_name)
    new_amounts = dict(amounts)
    sizes = {}
    for pool in driven.components:
        name = pool.name
        if pool.n_obligors < 2 or start[name].values[0] != 1 or not _is_binomial(pool):
            continue
        if np.allclose(amounts[name], amounts[name][1] * pool.defaults, rtol=_ROUNDING, atol=0):
            components[name] = _one_name(pool)
            start[name] = Table((name,), np.array([1.0, 0.0]))
            new_amounts[name] = amounts[name][:2]
            sizes[name] = pool.n_obligors
    return CompiledModel(tuple(components.values()), (), tuple(start.values())), new_amounts, sizes


def _is_binomial(pool: Component) -> bool:
    """Whether its names only default, at a rate that does not depend on how many have."""
    by_transition = [pool.base_rates.values, *(link.transition_mask for link in pool.links)]
    by_transition += [link.amounts for link in pool.links if link.kind == "swap"]
    return (
        np.array_equal(pool.multiplicity, np.arange(pool.n_obligors, 0, -1))
        and all(link.source != pool.name for link in pool.links)
        and all(array_key(row[..., 1:]) == array_key(row[..., :-1]) for row in by_transition)
    )


def _one_name(pool: Component) -> Component:
    links = []
    for link in pool.links:
        # A swap has an amount for each transition, and other links one for each source's state.
        amounts = link.amounts[:1] if link.kind == "swap" else link.amounts
        links.append(replace(link, transition_mask=link.transition_mask[:1], amounts=amounts))
    return Component(
        name=pool.name,
        states=FIRM_STATES,
        n_obligors=1,
        defaults=np.arange(2),
        origin=np.array([0]),
        destination=np.array([1]),
        multiplicity=np.array([1]),
        base_rates=Table(pool.base_rates.sources, pool.base_rates.values[..., :1]),
        links=tuple(links),
    )
