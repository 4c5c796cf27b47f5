"""The kinds of question that reductions know, each with its solve on the joint states."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.cost import Cost
from markovcredit._lib.sampling import Sampling
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.drivers import Drivers
from markovcredit.reduction.plan import Node, solve
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import check_method, evolve
from markovcredit.solvers.protocols import Observable, TimeDependentObservable, identity
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.horizons import past_horizon
from markovcredit.statespace.initial import first_vector, sparse_start
from markovcredit.statespace.observables import (
    SumObservable,
    flow_bytes,
    is_new_total,
    marginal,
    pair_tables,
)

type Planner = Callable[[CompiledModel, Question], Node[Any]]

_OTHER_METHODS = "use method='auto' if the model is small, or Monte Carlo (simulate)"

SOLVED_WHOLE = 4096


def is_small(compiled: CompiledModel) -> bool:
    """Whether it is quicker to solve a model than to take it apart."""
    return compiled.size <= SOLVED_WHOLE


@dataclass(frozen=True, eq=False)
class Question:
    """Anything that depends only on the paths of the components in `names`."""

    names: Collection[Name]
    times: TimeGrid
    method: str
    sampling: Sampling | None = field(default=None, kw_only=True)
    """If it is to be answered over paths of the drivers. The answer then has replicates."""
    cure: str = field(default=_OTHER_METHODS, kw_only=True)
    """What to offer if that cannot be done."""

    def __post_init__(self) -> None:
        check_method(self.method)

    def solve(self, compiled: CompiledModel) -> Node[Any]:
        """The plan that reduces no further."""
        raise NotImplementedError

    def given_paths(self, drivers: Drivers, sampling: Sampling) -> Node[Any]:
        """The plan over paths of the drivers, for a kind that `given_paths.py` does not know."""
        raise NotImplementedError

    def restatements(self, compiled: CompiledModel, plan: Planner) -> Iterator[Node[Any]]:
        """Plans for other questions that give the same answer, and may reduce further."""
        return iter(())

    def warning(self, compiled: CompiledModel) -> str:
        """What to say if it goes past the model's horizon."""
        return past_horizon(compiled, self.names, float(self.times.values.max()))


def joint_costs(
    schedule: JointSchedule,
    times: TimeGrid,
    method: str,
    reading: float = 0,
    read: Observable | None = None,
) -> Iterator[Cost]:
    """The costs of the joint distribution, and of reading it in `reading` more bytes.

    A sum needs only one vector and the distribution itself two, if `read` says that it is those.
    """
    compiled = schedule.compiled
    vectors = 0
    if read is not None:
        vectors = 2 if read is identity else 1
    yield joint_memory(compiled, reading, vectors)
    yield from forward_costs(schedule, times, method, read=read, start=sparse_start(compiled))


@dataclass(frozen=True, eq=False)
class Expectation(Question):
    """The mean of an observable, a row for each time; without one, the joint distribution."""

    observable: Callable[[JointSchedule], Observable | TimeDependentObservable] | None = None
    reads_flows: bool = False
    """Whether the observable is made of the rates of the names' transitions."""

    def solve(self, compiled: CompiledModel) -> Node[Array]:
        """Evolve the joint distribution."""
        schedule = JointSchedule(compiled)
        observable = self.observable

        def solver(times: TimeGrid) -> Array:
            read = observable(schedule) if observable else identity
            return evolve(schedule, first_vector(compiled), times, self.method, read).values

        flows = flow_bytes(compiled, self.names) if self.reads_flows else 0
        read = None if observable else identity
        costs = partial(joint_costs, schedule, self.times, self.method, flows, read)
        return solve(solver, self.times, costs, compiled.size)


def marginals_of(compiled: CompiledModel, names: Iterable[Name], values: Array) -> Array:
    """From joint distributions along the last axis: those of some names, end to end."""
    return np.concatenate([marginal(compiled, values, [name]) for name in names], axis=-1)


def means_of(amounts: Mapping[Name, Array], marginals: Array) -> Array:
    """From `marginals_of` some names: the mean of each one's amounts, along the last axis."""
    firsts = offsets_of([len(own) for own in amounts.values()])[:-1]
    return np.add.reduceat(marginals * np.concatenate(list(amounts.values())), firsts, axis=-1)


class SumDistribution(NamedTuple):
    """The outcomes; their probabilities, a row for each time; and how much was left out of each."""

    outcomes: Array
    values: Array
    lost: Array


@dataclass(frozen=True, eq=False)
class Sum(Question):
    """The distribution of a sum of amounts by local state, such as a count or a loss."""

    names: Mapping[Name, Array]
    """What each state of each name adds."""
    cap: int | None = None
    """Counts of this or more may be merged."""
    tolerance: float = 0.0
    may_stop: bool = True
    """Whether the sum counts events, so that the chain can be stopped at the cap."""
    repeats: int = 1
    """How many sums like it the whole job has, such as one for each state of a factor."""

    def within(self, part: CompiledModel) -> Sum:
        """The sum over the names that `part` has."""
        amounts = {name: self.names[name] for name in part.names if name in self.names}
        return replace(self, names=amounts)

    def gathered(self, totals: Array, values: Array, lost: Array) -> SumDistribution:
        """An answer from the probabilities of totals that may repeat."""
        if self.cap:
            totals = np.minimum(totals, self.cap)
        order = np.argsort(totals, kind="stable")
        totals = totals[order]
        firsts = np.flatnonzero(is_new_total(totals))
        return SumDistribution(totals[firsts], np.add.reduceat(values[:, order], firsts, 1), lost)

    def solve(self, compiled: CompiledModel) -> Node[SumDistribution]:
        """Evolve the joint distribution, and read the sum from it."""
        schedule = JointSchedule(compiled)
        read = SumObservable(compiled, self.names)

        def costs() -> Iterator[Cost]:
            yield joint_memory(compiled, vectors=1)
            yield from joint_costs(schedule, self.times, self.method, read.bytes_needed, read)

        def solver(times: TimeGrid) -> SumDistribution:
            values = evolve(schedule, first_vector(compiled), times, self.method, read).values
            return SumDistribution(read.outcomes, values, np.zeros(len(values)))

        return solve(solver, self.times, costs, compiled.size)


@dataclass(frozen=True, eq=False)
class Means(Question):
    """By time and name: the mean of an amount that depends on that name's own state."""

    names: Mapping[Name, Array]
    """The amount in each state of each name."""

    def solve(self, compiled: CompiledModel) -> Node[Array]:
        """Evolve the joint distribution, and read each name's marginal from it."""

        def observable(schedule: JointSchedule) -> Observable:
            # The solvers read only what cannot be negative, so the amounts are applied after.
            return partial(marginals_of, schedule.compiled, self.names)

        marginals = Expectation(self.names, self.times, self.method, observable).solve(compiled)
        return marginals.then(partial(means_of, self.names))


@dataclass(frozen=True, eq=False)
class Product(Question):
    """The probability of an event for each name, at its own time. Independent names multiply."""

    names: Mapping[Name, float]

    def warning(self, compiled: CompiledModel) -> str:
        """What to say if the time of some name is past its horizon."""
        warnings = (past_horizon(compiled, [name], t) for name, t in self.names.items())
        return next(filter(None, warnings), "")


@dataclass(frozen=True, eq=False)
class Pairs(Question):
    """By time and pair of names: the two-by-two distribution of being alive or in default."""

    def of(self, names: Collection[Name]) -> Expectation:
        """The same of some names, to be solved in one piece."""

        def observable(schedule: JointSchedule) -> Observable:
            return partial(pair_tables, schedule.compiled, list(names))

        return Expectation(names, self.times, self.method, observable)

    def solve(self, compiled: CompiledModel) -> Node[Array]:
        """Evolve the joint distribution, and read every pair from it."""
        return self.of(self.names).solve(compiled)
