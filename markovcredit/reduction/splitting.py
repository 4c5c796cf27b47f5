"""Solving independent groups apart.

The distribution of a sum over them is a convolution, and their joint probabilities are products.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import require_affordable
from markovcredit._lib.typing import Array
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import (
    Pairs,
    Planner,
    Product,
    Question,
    Sum,
    SumDistribution,
)
from markovcredit.reduction.sums.convolution import Convolution
from markovcredit.reduction.terms import plan_terms
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import independent_groups


def split(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Ask the question of each group that nothing ties to another."""
    if not isinstance(question, Sum | Product | Pairs):
        return None
    groups = independent_groups(compiled)
    if len(groups) == 1:
        return None

    reduction = f"solve {len(groups)} independent groups apart"
    if isinstance(question, Sum):
        return _split_sum(groups, question, plan, reduction)
    if isinstance(question, Product):
        return _split_product(groups, question, plan, reduction)
    return _split_pairs(groups, question, plan, reduction)


def _split_sum(
    groups: list[CompiledModel], question: Sum, plan: Planner, reduction: str
) -> Node[SumDistribution]:
    # The convolution is judged before the groups are planned, since there may be thousands.
    convolution = Convolution(question)
    effort = convolution.effort(convolution.extent(group.names) for group in groups)
    cost = convolution.cost(effort.seconds, effort.memory)
    require_affordable([cost])

    # What the groups leave out adds up, so each gets a share of the tolerance.
    term = replace(question, tolerance=question.tolerance / len(groups))
    return Node(
        children=[plan_terms(groups, term, plan)],
        combine=lambda answers: convolution(next(answers)),
        reduction=reduction,
        costs=lambda: [cost],
    )


def _split_product(
    groups: list[CompiledModel], question: Product, plan: Planner, reduction: str
) -> Node[float]:
    children = []
    for group in groups:
        times = {name: t for name, t in question.names.items() if name in group.by_name}
        children.append(plan(group, replace(question, names=times)))
    return Node(children, math.prod, reduction)


def _split_pairs(
    groups: list[CompiledModel], question: Pairs, plan: Planner, reduction: str
) -> Node[Array]:
    children = [plan(group, replace(question, names=group.obligors)) for group in groups]
    position = {name: i for i, name in enumerate(question.names)}
    positions = [np.array([position[name] for name in group.obligors]) for group in groups]
    return Node(children, partial(_independent_pairs, positions), reduction)


def _independent_pairs(positions: list[Array], answers: Iterator[Array]) -> Array:
    """The tables of all pairs, from each group's tables and the `positions` of its names.

    The axes are the time t, the names i and j, and whether each is in default, a and b.
    """
    group_tables = list(answers)

    # A name's own distribution is the diagonal of its table with itself.
    marginals = np.concatenate([np.einsum("tiiab->tia", own) for own in group_tables], axis=1)
    marginals = marginals[:, np.argsort(np.concatenate(positions))]

    # Pairs across groups are independent. Pairs within one have been solved.
    tables = np.einsum("tia,tjb->tijab", marginals, marginals)
    for rows, own in zip(positions, group_tables):
        tables[:, rows[:, None], rows] = own
    return tables
