"""The rates of many two-state firms in many listed states at once.

The rate of such a firm is (base + sum of adds) x product of multipliers. Each source's state adds
one row of a table to the sums, and one row of another to the logarithms of the products. So the
rates in a batch of states are two sparse matrix products.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CANCELLATION, Component
from markovcredit.statespace.effects import Group


def is_plain_firm(component: Component) -> bool:
    """Whether its rate has that form: two states, no rule and no swap."""
    has_swap = any(effect.kind == "swap" for effect in component.links)
    return component.is_two_state and not has_swap


class TwoStateRates:
    """The tables of contagion for the plain firms of a model whose rates are numbers.

    A *slot* is a local state of some component. They are numbered component by component.

    Parameters
    ----------
    columns : int array of shape (firms,)
        Where those firms stand among the components.
    offsets : int array of shape (components + 1,)
        The first slot of each component, and last the number of slots.
    """

    def __init__(self, compiled: CompiledModel, columns: Array, offsets: Array) -> None:
        firms = [compiled.components[column] for column in columns]
        first_slot: dict[Name | Group, int] = dict(zip(compiled.names, offsets.tolist()))
        self._links = [firm.links for firm in firms]

        # By slot and firm.
        self._added = np.zeros((offsets[-1], len(firms)))
        self._logs = np.zeros((offsets[-1], len(firms)))
        for number, firm in enumerate(firms):
            for tables in firm.source_tables(firm.effects):
                firsts = [first_slot[source] for source in tables.sources]
                slots = np.add.outer(firsts, np.arange(tables.added.shape[1]))
                self._added[slots, number] = tables.added[..., 0]
                self._logs[slots, number] = np.log(tables.factor[..., 0])

        # A firm's multiplicity is one more factor, which acts while the firm is alive.
        multiplicities = [firm.multiplicity[0] for firm in firms]
        self._logs[offsets[columns], np.arange(len(firms))] += np.log(multiplicities)

        self._acts = self._added.any(axis=1) | self._logs.any(axis=1)
        self._has_negative_adds = self._added.min(initial=0) < 0
        self._has_multipliers = self._logs.any()

    def has_links_of(self, firms: Sequence[Component]) -> bool:
        """Whether the tables still hold for these firms, whose base rates may have changed."""
        return all(firm.links is links for firm, links in zip(firms, self._links))

    def rates(self, base_rates: Array, slots: Array) -> Array:
        """The rates by state and firm, from those by firm and the slots by state and component."""
        acting = self._acts[slots]
        row_bounds = np.append(0, np.cumsum(np.count_nonzero(acting, axis=1)))
        occupied = sparse.csr_array(
            (np.ones(row_bounds[-1]), slots[acting], row_bounds),
            shape=(len(slots), len(self._acts)),
        )

        values = np.asarray(occupied @ self._added)
        values += base_rates
        if self._has_negative_adds:
            gross = base_rates + occupied @ np.abs(self._added)
            values[values < CANCELLATION * gross] = 0.0
        if self._has_multipliers:
            values *= np.exp(occupied @ self._logs)
        return values
