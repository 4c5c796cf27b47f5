"""Each name's exact contribution to the expected shortfall of a loss L, the sum of the L_i.

With v the value at risk at the level a, name i contributes

    (E[L_i; L > v] + b E[L_i; L = v]) / (1 - a),    b = (1 - a - P(L > v)) / P(L = v),

which is its Euler allocation, in which b splits the atom at v. For that, E[L_i; L = x] is found
within the name's own group, and convolved with the loss of the other groups. Halving the list of n
groups gives every such rest in n log n convolutions, with no division.

Reference: Tasche (2002), Expected shortfall and beyond, Journal of Banking and Finance 26.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.analysis.losses import LossDistribution, atom_share, exceedance
from markovcredit.reduction.lumping import exchangeable_with
from markovcredit.reduction.plan import Node, known, plan_within
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.reduction.sums.convolution import Convolution, empty_sum, mixture
from markovcredit.reduction.sums.lattice import lattice_step
from markovcredit.reduction.terms import plan_terms
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import independent_groups, submodel
from markovcredit.statespace.observables import resolution

# Up to so many, a name's losses are told apart in one sum.
_FEW_LOSSES = 32
# With more, that sum is so large that it would merge totals which differ.
_MANY_LOSSES = 1024
# The room between the totals of two marks, as a share of their span: far more than rounding.
_MARGIN = 1e-3
# Losses on no lattice are cut into so many steps, which is about their own precision.
_FINEST_STEPS = 2**44


def contributions(
    compiled: CompiledModel, question: Sum, losses: LossDistribution, level: float
) -> Array:
    """By name of `question`, whose answer is `losses`."""
    amounts = question.names
    representative = {name: same[0] for name, same in exchangeable_with(compiled, amounts).items()}
    solved = {name for name, own in amounts.items() if representative[name] == name and np.ptp(own)}
    groups = independent_groups(submodel(compiled, amounts))
    wanted = [[name for name in group.names if name in solved] for group in groups]

    weighted_plans = {
        name: _plan_weighted(group, question.within(group), name)
        for group, names in zip(groups, wanted)
        for name in names
        if len(group.names) > 1
    }
    needs_terms = len(groups) > 1 or len(groups[0].names) == 1
    terms_plan = plan_terms(groups, question, plan) if needs_terms else known([])
    terms, *found = Node([terms_plan, *weighted_plans.values()], list).answer()
    weighted = dict(zip(weighted_plans, found))

    convolution = Convolution(question)
    tail_weights = cache(partial(_tail_weights, question, losses, level))
    shares: dict[Name, float] = {}
    for place, rest in _rests(convolution, terms, wanted, range(len(groups)), empty_sum(1)):
        for name in wanted[place]:
            if name in weighted:
                term = weighted[name]
                marks = min(len(np.unique(amounts[name])), _MANY_LOSSES)
            else:
                term = terms[place]
                term = term._replace(values=term.values * _scaled(term.outcomes, amounts[name]))
                marks = 1
            total = convolution([rest, term])
            middles, weights = tail_weights(marks)
            in_tail = weights[np.searchsorted(middles, total.outcomes)]
            shares[name] = float((total.values[0] * in_tail).sum())

    values = [
        own.min() + np.ptp(own) * shares.get(representative[name], 0.0)
        for name, own in amounts.items()
    ]
    return np.array(values, dtype=float)


def _rests(
    convolution: Convolution,
    terms: Sequence[SumDistribution],
    wanted: Sequence[Sequence[Name]],
    places: range,
    outside: SumDistribution,
) -> Iterator[tuple[int, SumDistribution]]:
    """Each wanted group among `places`, with the loss of all the others; given that `outside`."""
    if len(places) == 1:
        yield places[0], outside
        return
    first = places[: len(places) // 2]
    second = places[len(places) // 2 :]
    for half, other in ((first, second), (second, first)):
        if any(wanted[place] for place in half):
            rest = convolution([outside, *(terms[place] for place in other)])
            yield from _rests(convolution, terms, wanted, half, rest)


def _tail_weights(
    question: Sum, distribution: LossDistribution, level: float, marks: int
) -> tuple[Array, Array]:
    """The points between the losses, and the weight of each loss in the expected shortfall.

    A sum with `marks` is larger, and so merges more. Losses that it may have merged count as one
    here: otherwise the mass of them all would get the weight of the first.
    """
    amounts = question.names.values()
    # A step of `_plan_marked` is at most a span with its margin, and twice a name's own range.
    longest_step = (3 + _MARGIN) * sum(np.ptp(own) for own in amounts)
    largest = sum(np.abs(own).max() for own in amounts) + (marks - 1) * longest_step
    losses = distribution.index.to_numpy()
    is_gap = np.diff(losses) > 2 * resolution(largest)
    middles = ((losses[1:] + losses[:-1]) / 2)[is_gap]
    mass = np.bincount(np.searchsorted(middles, losses), distribution.to_numpy())

    at_risk = int(np.searchsorted(middles, distribution.value_at_risk(level)))
    weights = np.zeros(len(mass))
    weights[at_risk] = atom_share(1 - level, exceedance(mass)[at_risk], mass[at_risk])
    weights[at_risk + 1 :] = 1.0
    return middles, weights / (1 - level)


def _scaled(losses: Array, own: Array) -> Array:
    """Losses as shares of the way from a name's least to its greatest, so that none is negative."""
    return np.asarray(np.maximum(losses - own.min(), 0) / np.ptp(own))


def _plan_weighted(group: CompiledModel, question: Sum, name: Name) -> Node[SumDistribution]:
    """The distribution of a group's loss, with each path weighted by one name's scaled loss."""
    own = question.names[name]
    at_once = partial(_plan_marked, group, question, name, _scaled(own, own))
    marks = len(np.unique(own))
    if marks <= _FEW_LOSSES:
        return at_once()

    # A pool has so many losses that a sum for each of their binary digits may be quicker.
    by_digit = partial(_plan_by_digit, group, question, name)
    if marks <= _MANY_LOSSES and _seconds(at_once) <= _seconds(by_digit):
        return at_once()
    return by_digit()


def _plan_by_digit(group: CompiledModel, question: Sum, name: Name) -> Node[SumDistribution]:
    own = question.names[name]
    step = lattice_step(replace(question, names={name: own})) or np.ptp(own) / _FINEST_STEPS
    units = np.rint((own - own.min()) / step).astype(np.int64)
    digits = [units & (1 << power) for power in range(int(units.max()).bit_length())]
    plans = [_plan_marked(group, question, name, digit / units.max()) for digit in digits]
    return Node(plans, lambda parts: mixture(question, ((1.0, 0, part) for part in parts)))


def _seconds(make_plan: Callable[[], Node[SumDistribution]]) -> float:
    node = plan_within(math.inf, make_plan)
    return math.inf if node is None else sum(cost.seconds for cost in node.all_costs())


def _plan_marked(
    group: CompiledModel, question: Sum, name: Name, weights: Array
) -> Node[SumDistribution]:
    """One more sum, in which a large step for each of the name's `weights` tells them apart."""
    amounts = question.names
    distinct, mark = np.unique(weights, return_inverse=True)
    span = sum(np.ptp(own) for own in amounts.values())
    lowest = sum(own.min() for own in amounts.values())
    # A whole multiple of its own loss keeps the sum on whatever lattice it was on.
    own_span = np.ptp(amounts[name])
    step = own_span * (2 + (1 + _MARGIN) * span // own_span)

    def unmarked(found: SumDistribution) -> SumDistribution:
        marks = ((found.outcomes - lowest + (step - span) / 2) // step).astype(int)
        totals = found.outcomes - marks * step
        return question.gathered(totals, found.values * distinct[marks], found.lost)

    marked = replace(question, names={**amounts, name: amounts[name] + step * mark})
    return plan(group, marked).then(unmarked)
