"""A portfolio's loss as a sum of terms that are independent, given a path of the primary set.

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

from markovcredit._lib.arrays import array_key
from markovcredit._lib.typing import Array, Name
from markovcredit.analysis.loss_table import LossTable
from markovcredit.independence.drivers import PrimarySet
from markovcredit.independence.marginals import Cohort, cohorts
from markovcredit.independence.sampling import PathTree
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table


class Columns(NamedTuple):
    """The probabilities that are needed of one cohort."""

    cohort: Cohort
    cells: Array
    """Positions in its table by state and class."""

    def at(self, tree: PathTree, ends: Array) -> Array:
        """By path and column."""
        return self.cohort.probabilities(tree, ends, self.cells)


@dataclass(frozen=True, eq=False)
class LossTerms:
    """The terms, their rows, and the names that they stand for."""

    base: Array
    count: Array
    term: Array
    """Of each row, in increasing order."""
    column: Array
    amount: Array
    """The mean, if it is random."""
    beta: Array
    """By row: the exposure, a and b of a beta LGD, or zeros."""
    name_term: Array
    name_count: Array
    """In the order of the losses: each name's term, and how many of that term's names it is."""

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
        found, over = np.maximum(self.amount - cap, 0.0), self.beta[:, 0] > cap
        exposure, a, b = self.beta[over].T
        room = 1 - cap / exposure
        found[over] = self.amount[over] * betainc(b, a + 1, room) - cap * betainc(b, a, room)
        return found

    def by_column(self, values: Array) -> Array:
        """The total of a value for each row, over all the names of each column."""
        return np.bincount(self.column, values * self.count[self.term])

    def uncertain(self, chances: Array) -> tuple[LossTerms, Array]:
        """Without the rows that never or always come; and the columns left of `chances`.

        An inversion would blur a certain loss, so that joins the base.
        """
        sure = (chances == 1).all(axis=0)[self.column] & ~self.is_random
        rows = (chances.max(axis=0) > 0)[self.column] & ~sure
        if rows.all():
            return self, chances
        used, column = np.unique(self.column[rows], return_inverse=True)
        left = replace(
            self,
            base=self.base + np.bincount(self.term, self.amount * sure, len(self.base)),
            term=self.term[rows],
            column=column,
            amount=self.amount[rows],
            beta=self.beta[rows],
        )
        return left, chances.take(used, axis=1)


def loss_terms(split: PrimarySet, losses: LossTable) -> tuple[LossTerms, list[Columns]]:
    """The terms, and their columns in order."""
    secondary, amounts, sizes = _with_pools_as_firms(split.secondary, losses.by_state)
    place = {name: i for i, name in enumerate(amounts)}
    name_term = np.zeros(len(place), dtype=np.int64)
    name_count = np.array([sizes.get(name, 1) for name in place])
    columns, pieces, n_terms, n_columns = [], [], 0, 0
    for cohort in cohorts(split._replace(secondary=secondary), amounts):
        names = [name for members in cohort.members for name in members]
        classes = np.repeat(np.arange(len(cohort.members)), list(map(len, cohort.members)))
        betas = [losses.beta.get(name, (0, 0, 0)) for name in names]
        table = np.column_stack([classes, betas, [amounts[name] for name in names]]).astype(float)
        keys = table.view(f"V{table[0].nbytes}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        classes, beta, by_state = classes[first], table[first, 1:4], table[first, 4:]
        at_start = by_state[np.arange(len(first)), cohort.start.argmax(axis=0)[classes]]
        base = np.where(beta[:, 0] > 0, 0.0, at_start)
        term, state = np.nonzero(by_state - base[:, None])
        cells, column = np.unique(state * len(cohort.members) + classes[term], return_inverse=True)
        amount = by_state[term, state] - base[term]
        pieces.append((base, n_terms + term, n_columns + column, amount, beta[term]))
        columns += [Columns(cohort, cells)] * bool(len(cells))
        name_term[[place[name] for name in names]] = n_terms + which
        n_terms, n_columns = n_terms + len(first), n_columns + len(cells)
    base, term, column, amount, beta = map(np.concatenate, zip(*pieces))
    count = np.bincount(name_term, name_count).astype(np.int64)
    return LossTerms(base, count, term, column, amount, beta, name_term, name_count), columns


def _with_pools_as_firms(
    secondary: CompiledModel, amounts: Mapping[Name, Array]
) -> tuple[CompiledModel, dict[Name, Array], dict[Name, int]]:
    """Put one of its names in place of each pool of independent names, and give the pool's size."""
    start = {table.sources[0]: table for table in secondary.start}
    components, changed, sizes = dict(secondary.by_name), dict(amounts), {}
    for pool in secondary.components:
        name = pool.name
        if pool.n_obligors < 2 or start[name].values[0] != 1 or not _is_binomial(pool):
            continue
        if np.allclose(amounts[name], amounts[name][1] * pool.defaults, rtol=1e-13, atol=0):
            components[name] = _one_name(pool)
            start[name] = Table((name,), np.array([1.0, 0.0]))
            changed[name], sizes[name] = amounts[name][:2], pool.n_obligors
    return CompiledModel(tuple(components.values()), (), tuple(start.values())), changed, sizes


def _is_binomial(pool: Component) -> bool:
    """Whether its names only default, at a rate that does not depend on how many have."""
    by_move = [pool.base_rates.values]
    for link in pool.links:
        by_move += [link.move_mask, link.amounts] if link.kind == "swap" else [link.move_mask]
    return (
        np.array_equal(pool.multiplicity, np.arange(pool.n_obligors, 0, -1))
        and all(link.source != pool.name for link in pool.links)
        and all(array_key(x[..., 1:]) == array_key(x[..., :-1]) for x in by_move)
    )


def _one_name(pool: Component) -> Component:
    base = Table(pool.base_rates.sources, pool.base_rates.values[..., :1])
    moves = np.array([0]), np.array([1]), np.array([1])
    links = tuple(
        replace(x, move_mask=x.move_mask[:1], amounts=x.amounts[: 1 if x.kind == "swap" else None])
        for x in pool.links
    )
    return Component(pool.name, FIRM_STATES, 1, np.arange(2), *moves, base, links)
