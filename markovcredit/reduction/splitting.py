"""Solving independent groups apart.

The distribution of a sum of independent terms is the convolution of theirs,
P(X + Y = s) = sum over x of P(X = x) P(Y = s - x). It is done term by term and not by Fourier
transform, whose error is absolute. Joint probabilities of independent names are products.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.typing import Array
from markovcredit.reduction.outcomes import COUNTLESS, count_outcomes
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Pairs, Planner, Product, Question, Sum, SumDistribution
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import independent_groups


def split(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Ask the question of each group that nothing ties to another."""
    if not isinstance(question, Sum | Product | Pairs):
        return None
    if len(groups := independent_groups(compiled)) == 1:
        return None
    reduction = f"solve {len(groups)} independent groups apart"
    if isinstance(question, Sum):
        terms = [question.within(x, tolerance=question.tolerance / len(groups)) for x in groups]
        # Judged before the groups are planned, of which there may be thousands.
        require_affordable([cost := _convolution_cost(question, terms)])
        children = sorted(map(plan, groups, terms), key=lambda child: -child.work)
        return Node(children, partial(reduce, partial(_convolve, question)), reduction, [cost].copy)
    if isinstance(question, Product):
        times = question.names
        own = [{name: t for name, t in times.items() if name in x.by_name} for x in groups]
        children = [plan(x, replace(question, names=names)) for x, names in zip(groups, own)]
        return Node(children, math.prod, reduction)
    place = {name: i for i, name in enumerate(question.names)}
    children = [plan(x, replace(question, names=x.obligors)) for x in groups]
    places = [np.array([place[name] for name in x.obligors]) for x in groups]
    return Node(children, partial(_independent_pairs, places), reduction)


def _convolve(question: Sum, a: SumDistribution, b: SumDistribution) -> SumDistribution:
    values = (a.values[:, :, None] * b.values[:, None]).reshape(len(a.values), -1)
    return question.gathered(np.add.outer(a.outcomes, b.outcomes).ravel(), values, a.lost + b.lost)


def _independent_pairs(places: list[Array], answers: Iterator[Array]) -> Array:
    solved = list(answers)
    status = np.concatenate([np.einsum("tiiab->tia", x) for x in solved], axis=1)
    status = status[:, np.argsort(np.concatenate(places))]
    tables = np.einsum("tia,tjb->tijab", status, status)
    for place, found in zip(places, solved):
        tables[:, place[:, None], place] = found
    return tables


def _convolution_cost(question: Sum, terms: list[Sum]) -> Cost:
    most, times = count_outcomes(question), len(question.times.values)
    so_far, cells = 1, []
    for count in sorted(map(count_outcomes, terms), reverse=True):
        cells.append(so_far * count)
        so_far = min(so_far * count, most)
    task = f"a sum with {f'{most:,}' if most < COUNTLESS else 'over 10^15'} outcomes"
    seconds, memory = sum(cells) * (1e-7 + 1e-8 * times), max(cells) * (512 + 24 * times)
    return Cost(task, "round the losses, or simulate", seconds, memory)
