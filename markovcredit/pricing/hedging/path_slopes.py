"""The derivatives of a contract's legs by each name's intensity, where the drivers move.

A driven name does not act on the drivers, so a bump leaves the distribution of their paths alone:

    d E[f(L)] / dx[i] = E[(d E[f(L) | path] / dp[i]) (dp[i] / dx[i])],

where p[i] is the name's default probability given the path. For a sum of single firms' losses the
first factor is `LossAdjoint`'s, for all the names at once. Otherwise each name is repriced on the
same paths. A driver's bump changes the paths, so it is repriced on the same random numbers.

Reference: Glasserman (2004), Monte Carlo methods in financial engineering, sections 7.1 and 7.2.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from markovcredit._lib.sampling import Sampling
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.batches import NameBatch, name_batches
from markovcredit.independence.cases import CaseBlock
from markovcredit.independence.drivers import find_drivers
from markovcredit.independence.marginals import Marginals
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import ByTotal, Contract
from markovcredit.pricing.engines.case_means import CaseMeans, GivenCases, discounted_model
from markovcredit.pricing.engines.conditional import OTHER_METHODS, plan_replicates
from markovcredit.pricing.engines.leg_integrals import distinct_amounts
from markovcredit.pricing.hedging.adjoint import (
    LossAdjoint,
    TooManyOutcomes,
    adjoints_of,
    is_on_defaults,
)
from markovcredit.pricing.hedging.figures import sampled_slope
from markovcredit.reduction.plan import Node
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount

# On the same paths a forward difference is then good to six digits; the paths give about three.
_BUMP = 1e-7
# The forward pass, the backward pass and the bumped probabilities.
_PRICES_AN_ADJOINT = 3.0
_PRICES_A_DRIVER = 4

type Bump = Callable[[Collection[Name], float], Model]
"""The model with the intensities of some names higher by so much."""


@dataclass(frozen=True, eq=False)
class PathSlopes:
    """A contract that `needs_paths`, and how its names' intensities are bumped."""

    contract: Contract
    compiled: CompiledModel
    discount: Discount
    sampling: Sampling
    bump: Bump

    def plan(self, names: Sequence[Name]) -> Node[Array]:
        """The plan for the slopes by replicate, leg and name."""
        drivers = find_drivers(self._part(self.compiled), OTHER_METHODS)
        driven = [name for name in names if name in drivers.driven.by_name]
        driving = [name for name in names if name in drivers.driving.by_name]
        children = []
        if driven:
            children.append(self._plan_adjoint(driven) or self._plan_on_same_paths(driven))
        if driving:
            children.append(self._plan_drivers(driving))

        def combine(answers: Iterator[Array]) -> Array:
            by_name = [slopes for part in answers for slopes in np.unstack(part, axis=2)]
            found = _side_by_side(by_name)
            # A name that cannot influence the contract gets this last column.
            padded = np.pad(found, [(0, 0), (0, 0), (0, 1)])
            column = {name: i for i, name in enumerate([*driven, *driving])}
            return padded[:, :, [column.get(name, -1) for name in names]]

        return Node(children, combine)

    def _part(self, compiled: CompiledModel) -> CompiledModel:
        return discounted_model(compiled, [self.contract], self.discount)

    def _plan_legs(self, compiled: CompiledModel) -> Node[Array]:
        return plan_replicates([self.contract], compiled, self.discount, self.sampling)

    def _bumped_legs(self, name: Name, size: float) -> Array:
        return self._plan_legs(as_compiled(self.bump([name], size))).run()

    def _plan_adjoint(self, names: list[Name]) -> Node[Array] | None:
        """In one pass each way; or None, if the contract is not on single firms' defaults."""
        summed = [name for name in self.compiled.names if name in self.contract.names]
        components = [self.compiled.by_name[name] for name in summed]
        has_pools = any(component.n_obligors > 1 for component in components)
        if has_pools or not is_on_defaults(distinct_amounts(list(self.contract.flows()))):
            return None
        bumped = find_drivers(self._part(as_compiled(self.bump(names, _BUMP))), OTHER_METHODS)

        def reading(means: CaseMeans) -> _AdjointSlopes:
            return _AdjointSlopes(
                # The paths say which shocks have come, so the adjoint has none to mix over.
                adjoints=adjoints_of(cast(list[ByTotal], means.amounts), summed, []),
                default_states={each.name: each.default_state or 0 for each in components},
                names=names,
                bumped=name_batches(bumped, names),
            )

        try:
            return plan_replicates(
                [self.contract], self.compiled, self.discount, self.sampling, reading
            )
        except TooManyOutcomes:
            return None

    def _plan_on_same_paths(self, names: list[Name]) -> Node[Array]:
        def combine(answers: Iterator[Array]) -> Array:
            before = next(answers)
            changes = [self._bumped_legs(name, _BUMP) - before for name in names]
            return np.stack(changes, axis=2) / _BUMP

        return self._repricing(combine, len(names), f"reprice for each of {len(names)} names")

    def _plan_drivers(self, names: list[Name]) -> Node[Array]:
        # A price is smooth until an intensity changes by about one over the maturity. A step that
        # was in proportion to the name's own intensity would be so short as to see mostly noise.
        size = 1 / max(flow.end for flow in self.contract.flows())

        def combine(_: Iterator[Array]) -> Array:
            slopes = [sampled_slope(partial(self._bumped_legs, name), size) for name in names]
            return _side_by_side(slopes)

        line = f"reprice {_PRICES_A_DRIVER} times for each of {len(names)} drivers"
        return self._repricing(combine, _PRICES_A_DRIVER * len(names), line)

    def _repricing(
        self, combine: Callable[[Iterator[Array]], Array], prices: int, line: str
    ) -> Node[Array]:
        legs = self._plan_legs(self.compiled)
        return Node([legs], combine, line, partial(legs.repeated_costs, prices))


def _side_by_side(by_name: Sequence[Array]) -> Array:
    """By replicate, leg and name. Slopes that needed no sampling have one row, which serves all."""
    return np.stack(np.broadcast_arrays(*by_name), axis=2)


@dataclass(frozen=True, eq=False)
class _AdjointSlopes:
    """The `Reading` of each amount's slope, by the intensity of each of `names`."""

    adjoints: list[tuple[LossAdjoint, list[int]]]
    default_states: dict[Name, int]
    """Of every name in the sums, in the adjoints' order."""
    names: list[Name]
    bumped: list[NameBatch]
    effort = _PRICES_AN_ADJOINT

    @property
    def width(self) -> int:
        return len(self.names)

    def on(self, marginals: Marginals) -> GivenCases:
        return partial(self._slopes, Marginals.on(marginals.tree, self.bumped))

    def _slopes(
        self,
        bumped: Marginals,
        blocks: Sequence[CaseBlock],
        probabilities: Mapping[Name, Array],
        calls: int,
    ) -> Array:
        """By case; and by amount, then name."""
        pds = np.array([probabilities[name][state] for name, state in self.default_states.items()])
        cases = pds.shape[1]
        n_amounts = sum(len(places) for _, places in self.adjoints)
        by_pd = np.empty((len(pds), n_amounts, cases))
        for adjoint, places in self.adjoints:
            by_pd[:, places] = adjoint.slopes(pds, np.zeros((0, cases)))

        row_of = {name: row for row, name in enumerate(self.default_states)}
        rows = [row_of[name] for name in self.names]
        after = bumped.probabilities(blocks)
        bumped_pds = np.array([after[name][self.default_states[name]] for name in self.names])
        slopes = by_pd[rows] * ((bumped_pds - pds[rows]) / _BUMP)[:, None]
        return np.asarray(slopes.T.reshape(cases, -1))
