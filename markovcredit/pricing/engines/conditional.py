"""Valuing baskets and tranches by conditioning on the few components that drive the rest.

E[D(t) x(t)] is the mean, over paths of the primary components, of its value given the path. If
those move, the paths are a randomized quadrature rule, whose independent replicates give the
standard error. If they do not, and only shocks come, the mean is a finite sum.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from markovcredit import rates
from markovcredit._lib.sampling import Sampling, entropy_of
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import primary_set
from markovcredit.independence.sampling import PathTree, sample_paths
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.leg_integrals import sampled_legs, values_by_rule
from markovcredit.pricing.engines.path_means import PRICE_ON_PATHS, PathMeans, is_basket, is_on_sums
from markovcredit.pricing.engines.submodels import adapted, needed_names
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import absorbed_components, submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.horizons import past_horizon

CURE = (
    "use method='conditional', which integrates over the paths of the few factors or firms that "
    "act on the others and gives a standard error; or price on the paths of mc.simulate"
)
_REPLICATES, _PATHS, _FEWEST_ROOTS, _PILOT_ROOTS = 16, 2048, 16, 16
_NODES, _WEIGHTS = legendre.leggauss(3)
# The least number of panels, and the most events that the first after a break may expect.
_PANELS, _FIRST_PANEL_EVENTS = 20, 1.0


def needs_paths(model: CompiledModel, contract: Contract, discount: Discount) -> bool:
    """Whether this engine is for a contract; `MethodError` if it would be, and cannot be used."""
    if not is_on_sums(contract) or adapted(model, contract, discount) is not model:
        return False
    part = submodel(model, needed_names(model, [contract], discount))
    primary = primary_set(part, PRICE_ON_PATHS).primary
    competing = has_competing_shocks(part)
    if is_still(primary) and not (competing or discount.killing):
        return False
    if part.has_functions or CompiledModel(discount.killing, (), ()).has_functions:
        raise MethodError(
            "method='conditional' takes constant or stepwise rates, and one here is a function of "
            "time; use Steps, or price on the paths of mc.simulate"
        )
    if competing and is_basket(contract):
        raise MethodError(
            "method='conditional' needs one recovery for a basket whose names can both leave by "
            "another exit and be hit by a shock; price on the paths of mc.simulate"
        )
    return True


def would_help(model: CompiledModel, contracts: Sequence[Contract], discount: Discount) -> bool:
    """Whether this engine could take one of the contracts, if the exact one cannot."""
    with suppress(MethodError):
        return any(needs_paths(model, contract, discount) for contract in contracts)
    return False


def is_still(primary: CompiledModel) -> bool:
    """Whether no primary component can move."""
    return len(absorbed_components(primary)) == len(primary.components)


def has_competing_shocks(compiled: CompiledModel) -> bool:
    """Whether a shock can find that a member has left by another exit, so that its time matters."""
    return any(compiled.by_name[x].has_exits for shock in compiled.shocks for x in shock.members)


def plan_legs(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount, sampling: Sampling
) -> Node[list[Legs]]:
    """The plan for the legs of each contract."""
    samples = plan_replicates(PathMeans(model, contracts, discount), discount, sampling)
    return samples.then(partial(sampled_legs, contracts))


def plan_replicates(means: PathMeans, discount: Discount, sampling: Sampling) -> Node[Array]:
    """The plan, which a small pilot sizes, for the values by replicate, leg and any case."""
    roots = 2 ** math.ceil(math.log2(max((sampling.paths or _PATHS) / _REPLICATES, _FEWEST_ROOTS)))
    primary, end = means.split.primary, max(flow.end for flow in means.flows)
    pilot = sample_paths(primary, [end], _PILOT_ROOTS, 1, np.random.default_rng(0), PRICE_ON_PATHS)
    cuts = _cuts(means, discount, end)
    scale = 1 if pilot.is_exact else roots * _REPLICATES / _PILOT_ROOTS
    hint = "use fewer paths, round the recoveries and notionals, or price on mc.simulate"
    cost = means.cost(pilot, len(cuts) * (1 + len(_NODES)), scale, hint)

    def run(_: Any) -> Array:
        rng = np.random.default_rng(entropy_of(sampling.seed))
        tree = sample_paths(primary, [end], roots, _REPLICATES, rng, PRICE_ON_PATHS)
        # An exact rule has one replicate, and no error.
        return _replicates(means, tree, cuts, discount).repeat(1 + tree.is_exact, axis=0)

    names = f"{len(primary.names)} primary names and {len(primary.shocks)} shocks"
    warning = past_horizon(means.compiled, means.compiled.names, end)
    return Node((), run, f"integrate over the paths of {names}", [cost].copy, warning=warning)


def _breaks(means: PathMeans, discount: Discount, end: float) -> list[float]:
    breaks = {*means.compiled.breaks, *rates.breaks_of(discount.curve.short_rate)}
    return sorted({0.0, end, *(t for t in breaks if t < end)})


def _cuts(means: PathMeans, discount: Discount, end: float) -> Array:
    """Every date and break, and enough between them that no panel is long."""
    dates = {date for flow in means.flows for date in (flow.begin, flow.end)}
    cuts = [np.array(sorted({*dates, *_breaks(means, discount, end)}))]
    for a, b in pairwise(cuts[0]):
        cuts.append(np.linspace(a, b, math.ceil(0.9 * _PANELS * (b - a) / end) + 1)[1:-1])
    return np.unique(np.concatenate(cuts))


def _replicates(means: PathMeans, tree: PathTree, cuts: Array, discount: Discount) -> Array:
    """The value of each leg, by replicate.

    Each path's integrand jumps, so no panel could be seen to settle. But their mean is smooth, and
    a fixed Gauss-Legendre rule on the paths is an estimate of that rule on the mean.
    """
    means.follow(tree)
    paths_at = tree.sections()
    for begin in _breaks(means, discount, cuts[-1])[:-1]:
        pace = means.pace(begin, paths_at(begin))
        length = cuts[cuts > begin][0] - begin
        while pace * length > _FIRST_PANEL_EVENTS:
            length /= 2
            cuts = np.union1d(cuts, [begin + length])
    half = np.diff(cuts)[:, None] / 2
    nodes, weights = cuts[:-1, None] + half * (1 + _NODES), half * _WEIGHTS
    times = np.concatenate([cuts, nodes.ravel()])
    plain, by_rate = means.expect(times, map(paths_at, times))
    values = np.array(
        [
            values_by_rule(means.flows, means.amounts, cuts, nodes, weights, *x, means.cases)
            for x in zip(plain, by_rate)
        ]
    )
    return np.stack([x.sum(axis=1) for x in np.split(values, means.leg_ends[:-1], axis=1)], axis=1)
