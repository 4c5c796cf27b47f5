"""Sums, pairs and means, given the paths of the drivers.

Given a path the names are independent. So the distribution of a sum is a convolution, and the joint
distribution of a pair is a product. Each time has paths of its own, from the same seed: a short
horizon beside a long one would otherwise see few of the jumps.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from markovcredit._lib.caller import warn
from markovcredit._lib.cost import Cost
from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.sampling import Sampling
from markovcredit._lib.standard_errors import sampling_error
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import AccuracyWarning
from markovcredit.independence.batches import name_batches
from markovcredit.independence.cases import CaseBlock
from markovcredit.independence.control_variates import replicate_weights
from markovcredit.independence.drivers import Drivers
from markovcredit.independence.marginals import (
    CHUNK_NUMBERS,
    Marginals,
    cases_a_chunk,
    mean_over_cases,
)
from markovcredit.independence.sampling import REPLICATES, Pilot, roots_for, sample_paths
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Means, Pairs, Sum, SumDistribution
from markovcredit.reduction.sums.convolution import Convolution, mixture
from markovcredit.reduction.terms import by_amount
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.observables import pair_tables, status_weights

# With fewer roots in a replicate, rare branches would not all be followed.
FEWEST_ROOTS = 16
# Left to itself, it takes as many roots as are expected to fill so many seconds for one time,
_USUAL_SECONDS = 3.0
# within this range.
_USUAL_ROOTS = 64, 512

# The relative accuracy of exact answers, which a sampled one does not claim to better.
_ROUNDING = 1e-9
# A probability with a larger relative error rests on too few replicates for them to show it.
_ROUGH = 0.2

# Each of a chunk's numbers is held in a few arrays, on each of a few threads.
_CHUNK_BYTES = 100 * CHUNK_NUMBERS
# A path's controls, and its weight in every replicate, each in a few arrays.
_WEIGHT_BYTES = 1000
# For a product and a sum in the product of two matrices.
_SECONDS_A_PRODUCT = 1e-10
# A replicate's table of pairs, and the copies that its standard error takes.
_BYTES_A_PAIR = 4 * 8 * 3


@dataclass(frozen=True, eq=False)
class Replicates[T]:
    """Independent estimates of an answer, each of the type that the exact one has."""

    answers: Sequence[T]
    least_error: float = 0.0
    """The weight of the lightest path. It is the error of a probability on which all agree."""

    @classmethod
    def exact(cls, answer: T) -> Replicates[T]:
        """An answer that has no error."""
        return cls([answer])

    def standard_error(self, probabilities: Array) -> Array:
        """That of the mean of some probabilities: by replicate, time and perhaps outcome."""
        # The cube of a small probability would underflow.
        largest = np.abs(probabilities).max(axis=0)
        scale = np.where(largest > 0, largest, 1.0)
        error = scale * sampling_error(probabilities / scale)
        if len(probabilities) == 1:
            return error
        # Controls can leave less sampling error than there is rounding in their own means.
        error = np.hypot(error, _ROUNDING * largest)

        is_rough = error > _ROUGH * probabilities.mean(axis=0)
        if error.ndim > 1:
            # Beyond the last well-sampled outcome, one may be as likely as any other.
            widest = error.max(axis=-1, where=is_rough, initial=0.0, keepdims=True)
            error = np.where(is_rough, widest, error)
        elif is_rough.any():
            warn(
                "so rare an event rests on few of the paths, and may be far likelier than its "
                "standard error says; use more paths",
                AccuracyWarning,
            )
        return np.where(error > 0, error, self.least_error)


def integrating_over[T](drivers: Drivers, run: Callable[[], T], cost: Cost) -> Node[T]:
    """The leaf of a plan that draws paths of the drivers."""
    names = len(drivers.driving.names)
    shocks = len(drivers.driving.shocks)
    return Node(
        (),
        lambda _: run(),
        reduction=f"integrate over the paths of {names} primary names and {shocks} shocks",
        printed=f"integrate over the paths of {names} drivers and {shocks} shocks",
        costs=lambda: [cost],
    )


class _Combination[T](Protocol):
    """How a question is answered from the names' marginals."""

    def cost(self, paths: float, times: int) -> Cost:
        """That of so many paths at one time. Its memory allows for the answers at all `times`."""

    def at(self, t: float, marginals: Marginals) -> T:
        """The answer at one time, with a row for each replicate."""

    def by_replicate(self, by_time: Sequence[T]) -> Sequence[Any]:
        """From those, an answer of the exact type for each replicate."""


def plan_replicates(
    drivers: Drivers, question: Sum | Pairs | Means, sampling: Sampling
) -> Node[Replicates[Any]]:
    """The plan, which a pilot sizes, for the replicates of a question's answer."""
    combination = _combination_for(drivers, question)
    batches = name_batches(drivers, question.names)
    start = question.times.start
    dates, date_of_time = np.unique(question.times.values, return_inverse=True)
    pilot = Pilot.of(drivers, float(dates[-1]), start)
    pilot_seconds = pilot.seconds + sum(batch.seconds(pilot.tree) for batch in batches)

    def cost_of_one_time(roots: int) -> Cost:
        scale = pilot.scale(roots)
        cost = combination.cost(scale * pilot.tree.n_paths, len(date_of_time))
        return cost._replace(
            seconds=cost.seconds + scale * pilot_seconds,
            memory=cost.memory + scale * pilot.memory + _CHUNK_BYTES,
        )

    if sampling.paths is None:
        fewest, roots = _USUAL_ROOTS
        while roots > fewest and cost_of_one_time(roots).seconds > _USUAL_SECONDS:
            roots //= 2
    else:
        roots = roots_for(sampling.paths, FEWEST_ROOTS)

    def run() -> Replicates[Any]:
        by_date = []
        lightest = 0.0
        for t in dates.tolist():
            tree = sample_paths(drivers, t, roots, sampling.generator(), start=start)
            by_date.append(combination.at(t, Marginals.on(tree, batches)))
            if not tree.is_exact:
                lightest = max(lightest, tree.last.weight.min() / tree.replicates)
        return Replicates(combination.by_replicate([by_date[i] for i in date_of_time]), lightest)

    cost = cost_of_one_time(roots)
    return integrating_over(drivers, run, cost._replace(seconds=cost.seconds * len(dates)))


def _combination_for(drivers: Drivers, question: Sum | Pairs | Means) -> _Combination[Any]:
    match question:
        case Sum():
            return _SumGivenPaths(drivers, question)
        case Pairs():
            return _PairsGivenPaths(drivers.whole, list(question.names))
        case Means():
            return _MeansGivenPaths(question.names)


def _with_time_axis(by_time: Sequence[Array]) -> list[Array]:
    """From arrays by replicate, one for each time. An exact rule's one row serves for all."""
    return list(np.stack(np.broadcast_arrays(*by_time), axis=1))


def sum_given_cases(question: Sum, probabilities: Mapping[Name, Array]) -> SumDistribution:
    """The distribution of a sum in each case, from each name's by state and case."""
    terms = [by_amount(amounts, probabilities[name].T) for name, amounts in question.names.items()]
    # To a convolution, cases are as times are: rows that are worked on side by side.
    cases = TimeGrid(np.zeros(len(terms[0].values)), 0.0)
    return Convolution(replace(question, times=cases))(terms)


class _SumGivenPaths:
    def __init__(self, drivers: Drivers, question: Sum) -> None:
        self._drivers = drivers
        self._question = question
        self._states = sum(len(amounts) for amounts in question.names.values())
        self._outcomes = Convolution(question).extent(question.names).outcomes
        self._chunk = cases_a_chunk(self._states + self._outcomes)

    def cost(self, paths: float, times: int) -> Cost:
        cases = TimeGrid(np.zeros(self._chunk), 0.0)
        convolution = Convolution(replace(self._question, times=cases))
        terms = (convolution.extent([name]) for name in self._question.names)
        _, seconds, memory = convolution.effort(terms)
        answers = 8 * REPLICATES * times * self._outcomes
        cost = convolution.cost(
            seconds * paths / self._chunk, memory + 4 * answers + _WEIGHT_BYTES * paths
        )
        task = f"{cost.task}, on each of {int(paths):,} paths,"
        return cost._replace(task=task, cure=f"use fewer paths; {cost.cure}")

    def at(self, t: float, marginals: Marginals) -> SumDistribution:
        tree = marginals.tree
        question = replace(self._question, repeats=math.ceil(tree.n_paths / self._chunk))

        weights = replicate_weights(self._drivers, list(question.names), tree, question.times.start)

        def weighted(first: int) -> SumDistribution:
            paths = slice(first, first + self._chunk)
            block = CaseBlock(t, tree.last.segment[paths], weights[:, paths])
            given = sum_given_cases(question, marginals.probabilities([block]))
            values = block.weights @ given.values
            return SumDistribution(given.outcomes, values, np.zeros(tree.replicates))

        parts = in_chunks(weighted, range(0, tree.n_paths, self._chunk), None)
        return mixture(question, ((1.0, 0, part) for part in parts))

    def by_replicate(self, by_time: Sequence[SumDistribution]) -> list[SumDistribution]:
        replicates = max(len(found.values) for found in by_time)
        times = len(by_time)

        def in_its_rows(number: int, found: SumDistribution) -> SumDistribution:
            values = np.zeros((replicates, times, len(found.outcomes)))
            values[:, number] = found.values
            rows = replicates * times
            return SumDistribution(found.outcomes, values.reshape(rows, -1), np.zeros(rows))

        # Adding them up gives every time the same outcomes.
        parts = ((1.0, 0, in_its_rows(*each)) for each in enumerate(by_time))
        whole = mixture(self._question, parts)
        by_replicate = whole.values.reshape(replicates, times, -1)
        return [SumDistribution(whole.outcomes, x, np.zeros(times)) for x in by_replicate]


class _PairsGivenPaths:
    def __init__(self, compiled: CompiledModel, names: list[Name]) -> None:
        self._compiled = compiled
        self._names = names

    def cost(self, paths: float, times: int) -> Cost:
        pairs = len(self._names) ** 2
        return Cost(
            f"the pairs of {len(self._names):,} names, on each of {int(paths):,} paths,",
            "use fewer paths, or ask about a model of fewer names",
            seconds=_SECONDS_A_PRODUCT * 4 * pairs * paths,
            memory=_BYTES_A_PAIR * pairs * REPLICATES * times,
        )

    def at(self, t: float, marginals: Marginals) -> Array:
        tree = marginals.tree
        count = len(self._names)
        components = [self._compiled.by_name[name] for name in self._names]
        products = np.zeros((tree.replicates, 2 * count, 2 * count))
        own = [np.zeros((tree.replicates, component.size)) for component in components]

        chunk = cases_a_chunk(sum(component.size for component in components))
        for block in tree.blocks(t, tree.last, chunk):
            probabilities = marginals.probabilities([block])
            # By case; and by name, then alive or in default.
            status = np.hstack([probabilities[x.name].T @ status_weights(x) for x in components])
            for total, weights in zip(products, sparse.csc_array(block.weights).toarray()):
                cases = np.flatnonzero(weights)
                if len(cases):
                    total += (status[cases].T * weights[cases]) @ status[cases]
            for total, name in zip(own, self._names):
                total += block.weights @ probabilities[name].T

        tables = products.reshape(-1, count, 2, count, 2).swapaxes(2, 3)
        # A name is not independent of itself, nor are the names of one pool.
        for i, (name, distribution) in enumerate(zip(self._names, own)):
            alone = self._compiled.axes([name])
            tables[:, i, i] = pair_tables(alone, [name], distribution)[:, 0, 0]
        return tables

    def by_replicate(self, by_time: Sequence[Array]) -> list[Array]:
        return _with_time_axis(by_time)


class _MeansGivenPaths:
    def __init__(self, amounts: Mapping[Name, Array]) -> None:
        self._amounts = amounts
        self._states = sum(map(len, amounts.values()))

    def cost(self, paths: float, times: int) -> Cost:
        task = f"the means of {len(self._amounts):,} names, on each of {int(paths):,} paths,"
        return Cost(task, "use fewer paths")

    def at(self, t: float, marginals: Marginals) -> Array:
        def given_cases(blocks: Sequence[CaseBlock]) -> Array:
            probabilities = marginals.probabilities(blocks)
            return np.column_stack([x @ probabilities[name] for name, x in self._amounts.items()])

        chunk = cases_a_chunk(self._states)
        blocks = marginals.tree.blocks(t, marginals.tree.last, chunk)
        return mean_over_cases(given_cases, blocks, chunk, None)[t]

    def by_replicate(self, by_time: Sequence[Array]) -> list[Array]:
        return _with_time_axis(by_time)
