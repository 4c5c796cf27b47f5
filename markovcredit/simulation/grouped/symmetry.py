"""Which firms the grouped tables treat in the same way, so that they can share paths."""

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.grouped.layout import GroupedTables

type ContagionKey = tuple[int, ...]
"""Equal for firms whose defaults spread the same contagion, and empty if they spread none."""


def contagion_keys(tables: GroupedTables, firms: Array) -> list[ContagionKey]:
    """The key of each of some firms."""
    names = tables.opening.names[firms]
    sizes = tables.opening.groups["size"][_rate_groups(tables, firms)]
    columns = firms, names["source_set"], names["effect_at"], sizes

    keys: list[ContagionKey] = []
    for firm, source_set, effect_at, size in np.column_stack(columns).tolist():
        effects = tables.integers[effect_at : effect_at + size].tolist()
        in_default = effects.pop(tables.default_state[firm])
        while_alive = set(effects)
        if len(while_alive) > 1:
            # What its default changes depends on its grade, so no other firm can stand for it.
            keys.append((source_set, firm))
        elif while_alive <= {in_default}:
            keys.append(())
        else:
            keys.append((source_set,))
    return keys


def exchangeable_labels(tables: GroupedTables, firms: Array, drawn_starts: list[int]) -> Array:
    """A number from 0 up for each firm, the same for those whose paths could be swapped.

    A firm that a shock hits, or that is among `drawn_starts`, has a number of its own.
    """
    names = tables.opening.names[firms]
    is_tied = np.isin(firms, [*tables.shock_members.tolist(), *drawn_starts])
    columns = (
        _rate_groups(tables, firms),
        names["source_set"],
        names["state"],
        tables.base_at[firms],
        np.where(is_tied, 1 + firms, 0),
    )
    _, labels = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return labels.ravel()


def _rate_groups(tables: GroupedTables, firms: Array) -> Array:
    return tables.opening.buckets["group"][tables.opening.names["first_bucket"][firms]]
