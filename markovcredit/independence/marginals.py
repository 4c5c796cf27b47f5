"""Each name's distribution in each case of the drivers, and means over those cases.

By the tower property, E[f] is the sum over cases c of weight(c) E[f | c]. Given c the names are
independent, so E[f | c] needs only their marginals.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.batches import NameBatch
from markovcredit.independence.cases import CaseBlock, Cases, PathTree
from markovcredit.solvers.quadrature import rate_values
from markovcredit.statespace.component import CompiledShock
from markovcredit.statespace.killing import KILLING

CHUNK_NUMBERS = 2**20
"""A chunk of work holds about so many numbers, for all its cases together."""
# With fewer cases in a chunk, Python's overhead for each name would be most of the time.
_FEWEST_CASES = 32


def cases_a_chunk(numbers_a_case: float) -> int:
    """How many cases to work on at once."""
    return max(int(CHUNK_NUMBERS // numbers_a_case), _FEWEST_CASES)


@dataclass(frozen=True, eq=False)
class Marginals:
    """Some names, on one tree of paths. In its arrays, the cases of some blocks are end to end."""

    tree: PathTree
    batches: Sequence[NameBatch]

    @classmethod
    def on(cls, tree: PathTree, batches: Iterable[NameBatch]) -> Marginals:
        """Those of the names in `batches`."""
        return cls(tree, [batch.along(tree) for batch in batches])

    def probabilities(self, blocks: Sequence[CaseBlock]) -> dict[Name, Array]:
        """For each name: by state and case."""
        found: dict[Name, Array] = {}
        for batch in self.batches:
            by_block = [self._of_batch(batch, block.segments, block.time) for block in blocks]
            by_state = np.concatenate(by_block, axis=-1)
            for number, names in enumerate(batch.members):
                found |= dict.fromkeys(names, by_state[:, number])
        return found

    def default_rates(
        self, names: Container[Name], blocks: Sequence[CaseBlock]
    ) -> dict[Name, Array]:
        """For each of `names`: by state and case. That of `KILLING` is the rate of killing."""
        found: dict[Name, Array] = {}
        for batch in self.batches:
            if not any(name in names for members in batch.members for name in members):
                continue
            rates = np.vstack([batch.rates_at(self.tree, x.segments, x.time) for x in blocks])
            for number, (component, members) in enumerate(zip(batch.components, batch.members)):
                is_from_state = component.origin == np.arange(component.size)[:, None]
                is_counted = component.defaulting | (component.name == KILLING)
                by_state = (is_from_state & is_counted) @ rates[:, :, number].T
                found |= dict.fromkeys(members, by_state)
        return found

    def shock_rates(self, shock: CompiledShock, blocks: Sequence[CaseBlock]) -> Array:
        """A shock's rate in each case."""
        sources = shock.rate.sources
        regimes, regime = self.tree.regimes(sources)
        times = np.array([block.time for block in blocks])
        rates = (shock.at(dict(zip(sources, states))) for states in regimes)
        by_time = np.array([rate_values(rate, times, "a shock's rate") for rate in rates]).T
        return np.concatenate([row[regime[x.segments]] for row, x in zip(by_time, blocks)])

    def event_rate(self, t: float, cases: Cases) -> float:
        """The mean rate at which any of the names makes a transition, at time `t`."""
        total = 0.0
        for batch in self.batches:
            rates = batch.rates_at(self.tree, cases.segment, t)
            at_origin = self._of_batch(batch, cases.segment, t)[batch.components[0].origin]
            counts = [len(names) for names in batch.members]
            total += np.einsum("mcr,rmc,c,r->", at_origin, rates, counts, cases.weight)
        return total / self.tree.replicates

    def _of_batch(self, batch: NameBatch, segments: Array, t: float) -> Array:
        """By state, class and case."""
        by_case = batch.probabilities(self.tree, segments, np.arange(batch.start.size), t)
        return by_case.T.reshape(*batch.start.shape, -1)


def mean_over_cases(
    given_cases: Callable[[Sequence[CaseBlock]], Array],
    blocks: Iterable[CaseBlock],
    chunk_size: int,
    executor: Executor | None,
) -> dict[float, Array]:
    """For each time of the `blocks`: a mean by replicate and column.

    `given_cases` has a row for each case of some blocks. An executor may need to pickle it.
    """
    means: dict[float, Array] = {}
    weighted = partial(_weighted, given_cases)
    for sums in in_chunks(weighted, _chunks(blocks, chunk_size), executor):
        for t, part in sums:
            means[t] = means[t] + part if t in means else part
    return means


def _chunks(blocks: Iterable[CaseBlock], size: int) -> Iterator[list[CaseBlock]]:
    """Blocks in lists of about `size` cases: where each time has few, several times share one."""
    chunk = []
    cases = 0
    for block in blocks:
        chunk.append(block)
        cases += len(block.segments)
        if cases >= size:
            yield chunk
            chunk = []
            cases = 0
    if chunk:
        yield chunk


def _weighted(
    given_cases: Callable[[Sequence[CaseBlock]], Array], blocks: Sequence[CaseBlock]
) -> list[tuple[float, Array]]:
    ends = np.cumsum([len(block.segments) for block in blocks])
    by_block = np.split(given_cases(blocks), ends[:-1])
    return [(block.time, block.weights @ values) for block, values in zip(blocks, by_block)]
