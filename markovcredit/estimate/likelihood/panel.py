"""The log-likelihood of a panel, the sum of log exp(Qt)_ij over those that went from i to j in t.

With P = I + Q / rate, exp(Qt) is the sum over k of Poisson(k; rate t) P^k (uniformization), in
which no term is negative, so rare transitions keep their digits. To keep that series short when a
rate is fast, a gap is m whole steps h and a remainder r: exp(Qt) = exp(Qh)^m exp(Qr). The powers of
P and of exp(Qh) serve all the gaps. They come by doubling, and one pass back through the same
products gives the exact gradient.

Reference: Kalbfleisch and Lawless (1985), "The analysis of panel data under a Markov assumption".
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.estimate.generators import generator_with

_JUMPS_IN_STEP = 4.0
_RATES_CACHED = 4


class Observations(NamedTuple):
    """`number` went from `origin` to `destination` in `gap`; at its very end, if `dated` is 1."""

    gap: Array
    origin: Array
    destination: Array
    dated: Array
    number: Array


class _Series(NamedTuple):
    """The Poisson weights of a step and of each remainder, at one rate.

    `rows` finds each observation's (m, origin) in the stacked powers of exp(Qh), and `summing`
    adds the observations up by that row. There are `steps` of those powers.
    """

    of_step: Array
    of_remainders: Array
    steps: int
    rows: Array
    summing: Any


class PanelLikelihood:
    """The log-likelihood of the rates of the transitions `allowed`, and its gradient."""

    def __init__(self, seen: Observations, allowed: Array) -> None:
        self._allowed, self._size = allowed, len(allowed)
        # The density of a dated entry is in exp(Qt) Q, whose columns follow those of exp(Qt).
        column = seen.dated * self._size + seen.destination
        order = np.argsort(column, kind="stable")
        self._seen, self._dated = Observations(*(x[order] for x in seen)), seen.dated.any()
        columns, starts = np.unique(column[order], return_index=True)
        self._blocks = list(zip(columns.tolist(), map(slice, starts, [*starts[1:], None])))
        self._longest = float(seen.gap.max())
        self._cache: dict[float, _Series] = {}

    def __reduce__(self) -> tuple[type, tuple[Observations, Array]]:
        return type(self), (self._seen, self._allowed)

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood, and its derivative in each rate."""
        value, slopes = self.of_generator(generator_with(values, self._allowed))
        return value, (slopes - slopes.diagonal()[:, None])[self._allowed]

    def of_generator(self, generator: Array) -> tuple[float, Array]:
        """The log-likelihood, and its derivative in each entry of the generator."""
        size, number = self._size, self._seen.number
        # A power of two, so that nearby generators share their Poisson weights.
        rate = 2.0 ** math.ceil(math.log2(max(-generator.min(), 1 / self._longest)))
        of_step, weights, count, rows, summing = self._series(rate)
        powers = _powers(np.eye(size) + generator / rate, len(of_step))
        table = np.hstack([powers, powers.dot(generator)]) if self._dated else powers
        columns = np.ascontiguousarray(table.T).reshape(-1, len(of_step), size)
        last = np.empty((len(rows), size))
        for column, block in self._blocks:
            np.dot(weights[block], columns[column], out=last[block])
        steps = _powers(of_step.dot(powers.reshape(-1, size**2)).reshape(size, size), count)
        first = steps.take(rows, axis=0)
        likelihoods = np.maximum(np.einsum("oi,oi->o", first, last), 1e-40)

        by_likelihood = (number / likelihoods)[:, None]
        first *= by_likelihood
        by_columns = np.zeros(columns.shape)
        for column, block in self._blocks:
            np.dot(weights[block].T, first[block], out=by_columns[column])
        by_table = by_columns.reshape(len(columns), -1).T
        by_powers, by_dated = by_table[:, :size].copy(), by_table[:, size:]
        if count > 1:
            by_step = _gradient_of_powers(steps, summing @ (last * by_likelihood))
            by_powers += np.outer(of_step, by_step).reshape(-1, size)
        if self._dated:
            by_powers += by_dated.dot(generator.T)
        slopes = _gradient_of_powers(powers, by_powers) / rate
        if self._dated:
            slopes += powers.T.dot(by_dated)
        return float(number @ np.log(likelihoods)), slopes

    def _series(self, rate: float) -> _Series:
        found = self._cache.pop(rate, None) or _series(self._seen, self._size, rate)
        self._cache = dict([*self._cache.items(), (rate, found)][-_RATES_CACHED:])
        return found


def _series(seen: Observations, size: int, rate: float) -> _Series:
    gaps, which = np.unique(seen.gap, return_inverse=True)
    whole, remainders = np.divmod(rate * gaps, _JUMPS_IN_STEP)
    steps, most = int(whole[-1]) + 1, min(rate * gaps[-1], _JUMPS_IN_STEP)
    # Enough terms for the Poisson tail, and then to reach any state.
    k = np.arange(math.ceil(most + 8 * math.sqrt(most)) + 12 + size)
    needed = 32 * (len(which) * len(k) + (steps + 2 * len(k)) * size**2)
    require_memory(needed, "this panel's likelihood", "round the times")
    jumps = np.append(remainders, _JUMPS_IN_STEP)[:, None]
    poisson = np.exp(k * np.log(np.maximum(jumps, 1e-300)) - jumps - special.gammaln(k + 1))
    rows = whole.astype(np.int64)[which] * size + seen.origin
    entries = np.ones(len(rows)), rows, np.arange(len(rows) + 1)
    summing = sparse.csc_array(entries, shape=(steps * size, len(rows)))
    return _Series(poisson[-1], poisson[which], steps, rows, summing)


@lru_cache
def _doublings(rows: int, size: int) -> list[tuple[slice, slice, slice]]:
    """Products P^(m + k) = P^k P^m for k up to m, as the rows of these three in stacked powers."""
    products, m = [], size
    while (known := m + size) < rows:
        new = min(m, rows - known)
        products.append((slice(known, known + new), slice(size, size + new), slice(m, known)))
        m *= 2
    return products


def _powers(matrix: Array, count: int) -> Array:
    """So many powers of `matrix`, from the identity on, one below another."""
    size = len(matrix)
    powers = np.eye(count * size, size)
    if count > 1:
        powers[size : 2 * size] = matrix
    for product, left, right in _doublings(count * size, size):
        np.dot(powers[left], powers[right], out=powers[product])
    return powers


def _gradient_of_powers(powers: Array, adjoints: Array) -> Array:
    """The gradient in the matrix, from that in each of its powers, which is overwritten."""
    rows, size = powers.shape
    for product, left, right in reversed(_doublings(rows, size)):
        adjoints[left] += adjoints[product].dot(powers[right].T)
        adjoints[right] += powers[left].T.dot(adjoints[product])
    return adjoints[size : 2 * size]
