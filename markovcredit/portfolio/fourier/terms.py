"""A portfolio's loss as a sum of terms that are independent, given a path of the drivers.

A *term* is the loss of `count` identical names. Each name loses the term's `base` amount, and
besides that the `amount` of at most one of the term's *rows*: one for each state in which its loss
is not the base. A row's probability is in a *column*, which all names of a class share.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.typing import Array, Name
from markovcredit.analysis.loss_table import LossTable
from markovcredit.independence.batches import NameBatch, name_batches
from markovcredit.independence.cases import PathTree
from markovcredit.independence.drivers import Drivers
from markovcredit.portfolio.fourier.pools import with_pools_as_firms


class Columns(NamedTuple):
    """The probabilities that are needed of one batch of names."""

    batch: NameBatch
    entries: Array
    """Positions in its table by state and class."""

    def at(self, tree: PathTree, ends: Array) -> Array:
        """By path and column."""
        return self.batch.probabilities(tree, ends, self.entries)


@dataclass(frozen=True, eq=False)
class LossTerms:
    """The terms, their rows, and the names that they stand for."""

    base: Array
    """By term."""
    count: Array
    """By term."""
    term: Array
    """By row, in increasing order."""
    column: Array
    """By row."""
    amount: Array
    """By row; its mean, if it is random."""
    beta: Array
    """By row: the exposure, a and b of a beta LGD, or zeros."""
    name_term: Array
    """By name, in the order of the losses: its term."""
    name_count: Array
    """By name: how many of that term's names it is."""

    @cached_property
    def first_row(self) -> Array:
        """Of each term, and then the number of rows."""
        return np.searchsorted(self.term, np.arange(len(self.base) + 1))

    @cached_property
    def constant(self) -> float:
        """The sum of the base amounts."""
        return float((self.base * self.count).sum())

    @cached_property
    def is_random(self) -> Array:
        """Which rows have a beta LGD."""
        return np.asarray(self.beta[:, 0] > 0)

    @cached_property
    def largest(self) -> Array:
        """The most that each row can lose."""
        return np.where(self.is_random, self.beta[:, 0], self.amount)

    @cached_property
    def lowest(self) -> float:
        """The least that all rows together can lose."""
        return -self.highest(-self.amount)

    def highest(self, amounts: Array) -> float:
        """The largest sum, if the rows have these amounts."""
        most = np.zeros(len(self.base))
        np.maximum.at(most, self.term, amounts)
        return float((most * self.count).sum())

    def excess(self, cap: float) -> Array:
        """The mean of what each row loses above `cap`."""
        found = np.maximum(self.amount - cap, 0.0)
        over = self.beta[:, 0] > cap
        exposure, a, b = self.beta[over].T
        room = 1 - cap / exposure
        found[over] = self.amount[over] * betainc(b, a + 1, room) - cap * betainc(b, a, room)
        return found

    def by_column(self, values: Array) -> Array:
        """The total of a value for each row, over all the names of each column."""
        return np.bincount(self.column, values * self.count[self.term])

    def by_name(self, values: Array) -> Array:
        """The total of a value for each row, over the rows of each name."""
        by_term = np.bincount(self.term, values, len(self.base))
        return np.asarray(by_term[self.name_term] * self.name_count)

    def uncertain(self, probabilities: Array) -> tuple[LossTerms, Array]:
        """Without the rows that never or always come; and the columns left of `probabilities`.

        An inversion would blur a certain loss, so that joins the base.
        """
        sure = (probabilities == 1).all(axis=0)[self.column] & ~self.is_random
        rows = (probabilities.max(axis=0) > 0)[self.column] & ~sure
        if rows.all():
            return self, probabilities
        used, column = np.unique(self.column[rows], return_inverse=True)
        left = replace(
            self,
            base=self.base
            + np.bincount(self.term, np.where(sure, self.amount, 0.0), len(self.base)),
            term=self.term[rows],
            column=column,
            amount=self.amount[rows],
            beta=self.beta[rows],
        )
        return left, probabilities.take(used, axis=1)


class _BatchTerms(NamedTuple):
    """The columns of `LossTerms` for one batch, numbered from 0."""

    base: Array
    term: Array
    column: Array
    amount: Array
    beta: Array
    name_term: dict[Name, int]
    entries: Array
    """Those of its `Columns`."""


def loss_terms(drivers: Drivers, losses: LossTable) -> tuple[LossTerms, list[Columns]]:
    """The terms, and their columns in order."""
    driven, amounts, pool_sizes = with_pools_as_firms(drivers.driven, losses.by_state)
    batches = name_batches(replace(drivers, driven=driven), amounts)
    parts = [_batch_terms(batch, amounts, losses) for batch in batches]
    first_terms = offsets_of([len(part.base) for part in parts])
    first_columns = offsets_of([len(part.entries) for part in parts])

    term_of = {
        name: first + term
        for part, first in zip(parts, first_terms.tolist())
        for name, term in part.name_term.items()
    }
    name_term = np.array([term_of[name] for name in amounts])
    name_count = np.array([pool_sizes.get(name, 1) for name in amounts])
    terms = LossTerms(
        base=np.concatenate([part.base for part in parts]),
        count=np.bincount(name_term, name_count).astype(np.int64),
        term=np.concatenate([first + part.term for part, first in zip(parts, first_terms)]),
        column=np.concatenate([first + part.column for part, first in zip(parts, first_columns)]),
        amount=np.concatenate([part.amount for part in parts]),
        beta=np.concatenate([part.beta for part in parts]),
        name_term=name_term,
        name_count=name_count,
    )
    needed = zip(batches, (part.entries for part in parts))
    return terms, [Columns(batch, entries) for batch, entries in needed if len(entries)]


def _batch_terms(batch: NameBatch, amounts: Mapping[Name, Array], losses: LossTable) -> _BatchTerms:
    names = [name for members in batch.members for name in members]
    n_classes = len(batch.members)
    classes = np.repeat(np.arange(n_classes), [len(members) for members in batch.members])
    beta = np.array([losses.beta.get(name, (0, 0, 0)) for name in names], dtype=float)
    by_state = np.array([amounts[name] for name in names], dtype=float)

    # Names that agree in all of these are one term. As bytes, rows sort far faster.
    table = np.column_stack([classes, beta, by_state])
    keys = table.view(f"V{table[0].nbytes}").ravel()
    _, first, name_term = np.unique(keys, return_index=True, return_inverse=True)
    classes = classes[first]
    beta = beta[first]
    by_state = by_state[first]

    at_start = by_state[np.arange(len(first)), batch.start.argmax(axis=0)[classes]]
    base = np.where(beta[:, 0] > 0, 0.0, at_start)
    term, state = np.nonzero(by_state - base[:, None])
    entries, column = np.unique(state * n_classes + classes[term], return_inverse=True)
    return _BatchTerms(
        base=base,
        term=term,
        column=column,
        amount=by_state[term, state] - base[term],
        beta=beta[term],
        name_term=dict(zip(names, name_term.tolist())),
        entries=entries,
    )
