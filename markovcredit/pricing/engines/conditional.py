"""Valuing baskets and tranches by conditioning on the few components that drive the rest.

E[D(t) x(t)] is the mean, over paths of the drivers, of its value given the path. The paths are a
randomized quadrature rule, whose independent replicates give the standard error.

Each path's integrand jumps, so no panel of time could be seen to settle. But their mean is smooth,
and a fixed Gauss-Legendre rule on the paths is an estimate of that rule on the mean.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from markovcredit import rates
from markovcredit._lib.sampling import Sampling
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import Drivers, find_drivers
from markovcredit.independence.marginals import Marginals
from markovcredit.independence.sampling import Pilot, roots_for, sample_paths
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.case_means import (
    PRICE_ON_PATHS,
    CaseMeans,
    Reading,
    discounted_model,
    is_basket,
    is_on_sums,
)
from markovcredit.pricing.engines.leg_integrals import sampled_legs, values_by_rule
from markovcredit.pricing.engines.submodels import needed_names, pricing_model
from markovcredit.pricing.results import Legs
from markovcredit.reduction.given_paths import FEWEST_ROOTS, integrating_over
from markovcredit.reduction.plan import Node
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Question
from markovcredit.solvers.gauss import GaussRule, graded_cuts
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount

OTHER_METHODS = f"use method='auto' if the model is small, or {PRICE_ON_PATHS}"
# Each path is read at a hundred times or so, so a price takes fewer than a count does.
_USUAL_PATHS = 2048
# On short panels this is far more accurate than the paths are.
_RULE = GaussRule.of_order(3)
# No panel is longer than the whole over this. It is a little under 20, so that rounding does not
# cut each quarter of a five-year swap in two.
_PANELS = 18.0
# The first panel after a break may expect so many events.
_FIRST_PANEL_EVENTS = 1.0


def needs_paths(model: CompiledModel, contract: Contract, discount: Discount) -> bool:
    """Whether this engine is for a contract; `MethodError` if it would be, and cannot be used."""
    if not is_on_sums(contract) or pricing_model(model, contract, discount) is not model:
        return False
    part = submodel(model, needed_names(model, [contract], discount))
    drivers = find_drivers(part, OTHER_METHODS)
    if drivers.have_competing_shocks and is_basket(contract):
        raise MethodError(
            "method='conditional' needs one recovery for a basket whose names can both leave by "
            "another exit and be hit by a shock",
            cure=PRICE_ON_PATHS,
        )
    return drivers.need_paths or bool(discount.killing)


def plan_legs(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount, sampling: Sampling
) -> Node[list[Legs]]:
    """The plan for the legs of each contract."""
    return plan_replicates(contracts, model, discount, sampling).then(partial(_legs, contracts))


def _legs(contracts: Sequence[Contract], replicates: Array) -> list[Legs]:
    found = sampled_legs(contracts, replicates)
    if len(replicates) == 1:
        # Nothing could move, so the rule was exact.
        return [Legs(legs.values) for legs in found]
    ends = np.cumsum([len(contract.legs) for contract in contracts])
    by_contract = np.split(replicates, ends[:-1], axis=1)
    return [replace(legs, replicates=own) for legs, own in zip(found, by_contract)]


def plan_replicates(
    contracts: Sequence[Contract],
    model: CompiledModel,
    discount: Discount,
    sampling: Sampling,
    reading: Callable[[CaseMeans], Reading] | None = None,
) -> Node[Array]:
    """The plan for the values by replicate and leg.

    A `reading` puts other figures in place of the amounts' means, along one more axis.
    """
    part = discounted_model(model, contracts, discount)
    end = max(flow.end for contract in contracts for flow in contract.flows())
    question = _SampledLegs(
        names=part.names,
        times=TimeGrid.read(end, 0.0),
        method="auto",
        contracts=contracts,
        discount=discount,
        reading=reading,
        sampling=sampling,
        cure=OTHER_METHODS,
    )
    return plan(part, question)


@dataclass(frozen=True, eq=False)
class _SampledLegs(Question):
    contracts: Sequence[Contract]
    discount: Discount
    reading: Callable[[CaseMeans], Reading] | None

    def given_paths(self, drivers: Drivers, sampling: Sampling) -> Node[Array]:
        end = float(self.times.values[0])
        pilot = Pilot.of(drivers, end)
        roots = roots_for(sampling.paths or _USUAL_PATHS, FEWEST_ROOTS)
        means = CaseMeans(drivers, self.contracts, self.discount)
        if self.reading:
            means.reading = self.reading(means)

        breaks = {*drivers.whole.breaks, *rates.breaks_of(self.discount.curve.short_rate)}
        steps = sorted({0.0, end, *(t for t in breaks if t < end)})
        dates = {date for flow in means.flows for date in (flow.begin, flow.end)}
        cuts = _short_panels(sorted({*dates, *steps}))

        def run() -> Array:
            tree = sample_paths(drivers, end, roots, sampling.generator())
            by_flow = _flow_values(means, Marginals.on(tree, means.batches), steps, cuts, sampling)
            ends = np.cumsum([len(leg) for each in self.contracts for leg in each.legs.values()])
            return np.stack([leg.sum(axis=1) for leg in np.split(by_flow, ends[:-1], 1)], axis=1)

        times = len(cuts) * (1 + len(_RULE.nodes))
        cure = f"use fewer paths, round the recoveries and notionals, or {PRICE_ON_PATHS}"
        cost = means.cost(pilot.tree, times, pilot.scale(roots), cure)
        return integrating_over(drivers, run, cost)


def _short_panels(dates: Sequence[float]) -> Array:
    """The increasing `dates`, and enough cuts between them that no panel is long."""
    cuts = [np.array(dates)]
    for begin, end in pairwise(dates):
        panels = math.ceil(_PANELS * (end - begin) / dates[-1])
        cuts.append(np.linspace(begin, end, panels + 1)[1:-1])
    return np.unique(np.concatenate(cuts))


def _flow_values(
    means: CaseMeans, marginals: Marginals, steps: Sequence[float], cuts: Array, sampling: Sampling
) -> Array:
    """By replicate and flow. The rates may jump at the `steps`."""
    cases_at = marginals.tree.cross_sections()
    for begin in steps[:-1]:
        event_rate = marginals.event_rate(begin, cases_at(begin))
        length = cuts[cuts > begin][0] - begin
        cuts = np.union1d(cuts, graded_cuts(begin, length, event_rate, _FIRST_PANEL_EVENTS))

    nodes, weights = _RULE.on_panels(cuts[:-1], cuts[1:])
    times = np.concatenate([cuts, nodes.ravel()])
    plain, by_rate = means.expect(marginals, times, partial(map, cases_at), sampling.executor)
    by_rule = partial(values_by_rule, means.flows, means.amounts, cuts, nodes, weights)
    return np.array([by_rule(*replicate, means.reading.width) for replicate in zip(plain, by_rate)])
