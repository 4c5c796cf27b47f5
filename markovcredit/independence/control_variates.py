"""Control variates for paths of a few drivers: weights under which known means come out exactly.

Given a path, a count or a loss depends mostly on one number: the integral A of the names' total
intensity a(X_t) along it. In a two-state economy with constant rates it depends on nothing else. By
the Feynman-Kac formula the characteristic function of A is known exactly,

    E[exp(i w A)] = p(0) exp((Q + i w diag a) t) 1.

So the paths' weights are changed, as little as can be in the least-squares sense, until they give
those values at a dozen frequencies w. That is the regression estimator with cos(w A) and sin(w A)
as controls. It removes the sampling error of every smooth function of A at once, and since the new
weights are positive, the answer is still a mixture of distributions. The replicates are the
jackknife's pseudo-values, so their spread allows for the fitting.

References: Glasserman (2004), Monte Carlo methods in financial engineering, sections 4.1 and 4.5.2.
Deville and Sarndal (1992), Calibration estimators in survey sampling, JASA 87.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.independence.cases import PathTree, period_edges
from markovcredit.independence.drivers import Drivers
from markovcredit.solvers.expm import pade_exponential
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.initial import start_vector

# Each frequency and period takes a dense exponential of the drivers' joint generator.
_MAX_STATES = 64
# Any intensity gives valid controls, so a large book is stood for by so many of its names.
_MOST_NAMES = 64
# Their period is twice the range of A, so they resolve about a twelfth of that range.
_FREQUENCIES = 12
# The controls are nearly collinear, so the fit has a ridge: the least of these under which
_RIDGES = 10.0 ** np.arange(-10, 1)
# no weight changes by more than this factor. Larger changes would be extrapolation.
_LARGEST_CHANGE = 2.0
# A range of A under this share of its size is rounding.
_ROUNDING = 1e-9


def replicate_weights(
    drivers: Drivers, names: Sequence[Name], tree: PathTree, start: float
) -> Array:
    """The weights of a tree's last paths, by replicate and path, for a sum over `names`.

    They are controlled where that can be done. A row may then have negative entries, but the mean
    of the rows has none.
    """
    plain = np.zeros((tree.replicates, tree.n_paths))
    plain[tree.last.replicate, np.arange(tree.n_paths)] = tree.last.weight
    driven = [name for name in names if name in drivers.driven.by_name]
    if tree.is_exact or not driven or not 1 < drivers.driving.size <= _MAX_STATES:
        return plain

    chain = submodel(drivers.whole, drivers.driving.names)
    horizon = float(tree.end.max())
    edges = np.unique(np.maximum(period_edges(drivers.whole, horizon), start))
    some_names = driven[:: 1 + len(driven) // _MOST_NAMES]
    intensity = np.array([_intensity(drivers, some_names, chain, t) for t in edges[:-1]])
    integrals = _integrals(tree, chain, edges, intensity)
    if np.ptp(integrals) <= _ROUNDING * np.abs(integrals).max():
        return plain

    frequencies = np.pi * np.arange(1, _FREQUENCIES + 1) / np.ptp(integrals)
    exact = [_characteristic(chain, edges, frequency * intensity) for frequency in frequencies]
    waves = np.exp(1j * np.outer(integrals, frequencies)) - exact
    return _calibrated(plain, np.column_stack([np.ones(len(waves)), waves.real, waves.imag]))


def _intensity(drivers: Drivers, names: Sequence[Name], chain: CompiledModel, t: float) -> Array:
    """By joint state of the drivers: the rate at which `names` leave their starts downwards."""
    states = chain.digits(np.arange(chain.size)[:, None])
    total = np.zeros(chain.size)
    for component in drivers.driven.axes(names).at(t).components:
        start = drivers.driven.start[drivers.driven.places[component.name][1]].values
        is_down = component.defaulting | (component.destination > component.origin)
        transitions = np.flatnonzero(is_down)
        with np.errstate(over="ignore", invalid="ignore"):
            rates = component.rates(states, transitions)
        # A rate may overflow in a state that no path reaches.
        total += np.where(np.isfinite(rates), rates, 0.0) @ start[component.origin[transitions]]
    return total


def _integrals(tree: PathTree, chain: CompiledModel, edges: Array, intensity: Array) -> Array:
    """A for each path, from the `intensity` by period and joint state."""
    strides = np.array([chain.strides[name] for name in tree.names])
    state = tree.states[:, : len(strides)] @ strides
    total = np.zeros(len(state))
    for (begin, end), by_state in zip(pairwise(edges), intensity):
        overlap = np.minimum(tree.end, end) - np.maximum(tree.begin, begin)
        total += np.maximum(overlap, 0.0) * by_state[state]

    # The segments are in order of depth, and each adds its parent's total to its own.
    first_at_depth = np.searchsorted(tree.depth, np.arange(1, tree.depth[-1] + 2))
    for first, last in pairwise(first_at_depth):
        total[first:last] += total[tree.parent[first:last]]
    return total[tree.last.segment]


def _characteristic(chain: CompiledModel, edges: Array, rates: Array) -> complex:
    """The mean of exp(i x the integral of `rates`), which are by period and joint state."""
    schedule = JointSchedule(chain)
    vector = start_vector(chain).astype(complex)
    for (begin, end), by_state in zip(pairwise(edges), rates):
        generator = schedule.at(begin).edges.generator() + 1j * np.diag(by_state)
        vector = vector @ pade_exponential(generator * (end - begin))
    return complex(vector.sum())


def _calibrated(plain: Array, controls: Array) -> Array:
    """The jackknife's pseudo-weights, by replicate and path.

    `controls` are by path and control. The first is 1, and the others have a true mean of 0.
    """
    count = len(plain)
    moments = np.array([(controls[w > 0].T * w[w > 0]) @ controls[w > 0] for w in plain])
    target = np.eye(controls.shape[1])[0]

    def factors(moment: Array, ridge: float) -> Array:
        """What each weight is multiplied by, if the controls have these second moments."""
        penalty = np.diag(ridge * (1 - target))
        return np.asarray(1 + controls @ np.linalg.solve(moment + penalty, target - moment[0]))

    for ridge in _RIDGES:
        change = factors(moments.mean(axis=0), ridge)
        if change.min() > 1 / _LARGEST_CHANGE and change.max() < _LARGEST_CHANGE:
            break
    else:
        return plain

    pooled = plain.sum(axis=0)
    without_each = np.array(
        [
            (pooled - weights) * factors((moments.sum(axis=0) - moment) / (count - 1), ridge)
            for weights, moment in zip(plain, moments)
        ]
    )
    return np.asarray(change * pooled / count + without_each.mean(axis=0) - without_each)
