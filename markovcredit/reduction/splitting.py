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
from markovcredit.reduction.questions import Pairs, Planner, Product, Question, Sum
from markovcredit.reduction.sums.convolution import Convolution
from markovcredit.reduction.terms import plan_terms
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
        convolution = Convolution(question)
        # Judged before the groups are planned, of which there may be thousands.
        _, seconds, memory = convolution.effort(convolution.extent(x.names) for x in groups)
        require_affordable([cost := convolution.cost(seconds, memory)])
        term = replace(question, tolerance=question.tolerance / len(groups))
        terms = plan_terms(groups, term, plan)
        return Node([terms], lambda answers: convolution(next(answers)), reduction, [cost].copy)
    if isinstance(question, Product):
        times = question.names
        own = [{name: t for name, t in times.items() if name in x.by_name} for x in groups]
        children = [plan(x, replace(question, names=names)) for x, names in zip(groups, own)]
        return Node(children, math.prod, reduction)
    place = {name: i for i, name in enumerate(question.names)}
    children = [plan(x, replace(question, names=x.obligors)) for x in groups]
    places = [np.array([place[name] for name in x.obligors]) for x in groups]
    return Node(children, partial(_independent_pairs, places), reduction)


def _independent_pairs(places: list[Array], answers: Iterator[Array]) -> Array:
    solved = list(answers)
    status = np.concatenate([np.einsum("tiiab->tia", x) for x in solved], axis=1)
    status = status[:, np.argsort(np.concatenate(places))]
    tables = np.einsum("tia,tjb->tijab", status, status)
    for place, found in zip(places, solved):
        tables[:, place[:, None], place] = found
    return tables
