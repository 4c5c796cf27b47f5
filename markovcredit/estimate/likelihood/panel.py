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
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.solvers.dense import generator_with, gradient_in_rates, series_terms

# An observation that the rates make impossible gets this likelihood, so that l stays finite.
SMALLEST_LIKELIHOOD = 1e-40
# Gaps are rounded to so many decimals of a year, so that those equal but for rounding are one.
GAP_DECIMALS = 11

# The mean number of jumps in a step h. More would need a longer series, and fewer more steps.
_JUMPS_IN_STEP = 4.0
# The powers serve all the gaps, so terms are cheap, and are summed to below rounding error.
_SERIES_TOLERANCE = 1e-18
# A search goes back and forth between a few neighbouring rates.
_RATES_CACHED = 4
# Each entry is a float, and is held in up to four arrays at once.
_BYTES_AN_ENTRY = 32
# Keeps the logarithm of a remainder of zero finite.
_TINY = 1e-300


class Observations(NamedTuple):
    """The distinct observations of a panel. Each array has an entry for every one.

    Attributes
    ----------
    gap : float
        The years between the two ratings.
    origin, destination : int
        The positions of those ratings.
    dated : int
        1 if the destination was entered at the very end of the gap, and else 0.
    number : float
        How many times this was observed.
    """

    gap: Array
    origin: Array
    destination: Array
    dated: Array
    number: Array


class _Series(NamedTuple):
    """How the gaps divide into whole steps and remainders, at one uniformization rate.

    Attributes
    ----------
    step_weights : (term,)
        The Poisson weights of one step.
    remainder_weights : (observation, term)
        Those of each gap's remainder.
    n_step_powers : int
        How many powers of exp(Qh) are needed, from the identity on.
    rows : (observation,)
        The row for each observation's whole steps and origin, in those powers stacked.
    sum_by_row : sparse (row, observation)
        Adds the observations up by that row.
    """

    step_weights: Array
    remainder_weights: Array
    n_step_powers: int
    rows: Array
    sum_by_row: sparse.csc_array


class PanelLikelihood:
    """The log-likelihood of the rates of the transitions `allowed`, and its gradient."""

    def __init__(self, seen: Observations, allowed: Array) -> None:
        self._allowed = allowed
        self._size = len(allowed)
        self._any_dated = seen.dated.any()
        self._longest_gap = float(seen.gap.max())
        self._series_by_rate: dict[float, _Series] = {}

        # The density of a dated entry is in exp(Qt) Q, whose columns follow those of exp(Qt).
        # The observations are sorted by that column, and each column has a slice of them.
        column = seen.dated * self._size + seen.destination
        order = np.argsort(column, kind="stable")
        self._seen = Observations(*(array[order] for array in seen))
        columns, starts = np.unique(column[order], return_index=True)
        self._blocks = list(zip(columns.tolist(), map(slice, starts, [*starts[1:], None])))

    def __reduce__(self) -> tuple[type, tuple[Observations, Array]]:
        return type(self), (self._seen, self._allowed)

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood, and its derivative in each rate."""
        log_likelihood, by_entry = self.of_generator(generator_with(values, self._allowed))
        return log_likelihood, gradient_in_rates(by_entry, self._allowed)

    def of_generator(self, generator: Array) -> tuple[float, Array]:
        """The log-likelihood, and its derivative in each entry of the generator."""
        size, number = self._size, self._seen.number
        # A power of two, so that nearby generators share their Poisson weights.
        rate = 2.0 ** math.ceil(math.log2(max(-generator.min(), 1 / self._longest_gap)))
        series = self._series_at(rate)
        powers = _powers(np.eye(size) + generator / rate, len(series.step_weights))

        # An observation's likelihood is a row of exp(Qh)^m times a column of exp(Qr).
        step = series.step_weights.dot(powers.reshape(-1, size**2)).reshape(size, size)
        step_powers = _powers(step, series.n_step_powers)
        rows = step_powers.take(series.rows, axis=0)
        columns = self._remainder_columns(series, powers, generator)
        likelihoods = np.maximum(np.einsum("oi,oi->o", rows, columns), SMALLEST_LIKELIHOOD)

        # The pass back, in which `by_x` is the derivative of the log-likelihood in x.
        by_likelihood = (number / likelihoods)[:, None]
        by_powers, by_densities = self._remainder_gradients(series, rows * by_likelihood)
        if series.n_step_powers > 1:
            by_step_powers = series.sum_by_row @ (columns * by_likelihood)
            by_step = _gradient_of_powers(step_powers, by_step_powers)
            by_powers += np.outer(series.step_weights, by_step).reshape(-1, size)

        # The densities are P^k Q, so Q enters them through the powers and directly.
        if self._any_dated:
            by_powers += by_densities.dot(generator.T)
        by_generator = _gradient_of_powers(powers, by_powers) / rate
        if self._any_dated:
            by_generator += powers.T.dot(by_densities)
        return float(number @ np.log(likelihoods)), by_generator

    def _remainder_columns(self, series: _Series, powers: Array, generator: Array) -> Array:
        """Each observation's column of exp(Qr), or of exp(Qr) Q, indexed (observation, state)."""
        table = np.hstack([powers, powers.dot(generator)]) if self._any_dated else powers
        terms = np.ascontiguousarray(table.T).reshape(-1, len(series.step_weights), self._size)
        columns = np.empty((len(series.rows), self._size))
        for column, block in self._blocks:
            np.dot(series.remainder_weights[block], terms[column], out=columns[block])
        return columns

    def _remainder_gradients(self, series: _Series, by_columns: Array) -> tuple[Array, Array]:
        """From the gradient in those columns, those in the stacked P^k and in the stacked P^k Q."""
        size = self._size
        width = 2 * size if self._any_dated else size
        by_terms = np.zeros((width, len(series.step_weights), size))
        for column, block in self._blocks:
            np.dot(series.remainder_weights[block].T, by_columns[block], out=by_terms[column])
        by_table = by_terms.reshape(width, -1).T
        return by_table[:, :size].copy(), by_table[:, size:]

    def _series_at(self, rate: float) -> _Series:
        # The dict is in order of last use.
        cache = dict(self._series_by_rate)
        series = cache.pop(rate, None) or _series(self._seen, self._size, rate)
        cache[rate] = series
        if len(cache) > _RATES_CACHED:
            del cache[next(iter(cache))]
        self._series_by_rate = cache
        return series


def _series(seen: Observations, size: int, rate: float) -> _Series:
    gaps, gap_of = np.unique(seen.gap, return_inverse=True)
    whole_steps, remainders = np.divmod(rate * gaps, _JUMPS_IN_STEP)
    n_step_powers = int(whole_steps[-1]) + 1
    n_terms = series_terms(min(rate * gaps[-1], _JUMPS_IN_STEP), size, _SERIES_TOLERANCE)
    n_observations = len(gap_of)
    entries = n_observations * n_terms + (n_step_powers + 2 * n_terms) * size**2
    require_memory(_BYTES_AN_ENTRY * entries, "this panel's likelihood", "round the times")

    # A row of weights for each distinct remainder, and a last one for a whole step.
    k = np.arange(n_terms)
    means = np.append(remainders, _JUMPS_IN_STEP)[:, None]
    poisson = np.exp(k * np.log(np.maximum(means, _TINY)) - means - special.gammaln(k + 1))

    rows = whole_steps.astype(np.int64)[gap_of] * size + seen.origin
    one_a_column = np.ones(n_observations), rows, np.arange(n_observations + 1)
    return _Series(
        step_weights=poisson[-1],
        remainder_weights=poisson[gap_of],
        n_step_powers=n_step_powers,
        rows=rows,
        sum_by_row=sparse.csc_array(one_a_column, shape=(n_step_powers * size, n_observations)),
    )


@lru_cache
def _doublings(rows: int, size: int) -> list[tuple[slice, slice, slice]]:
    """The products that fill so many rows of stacked powers, given the first two powers.

    With the powers up to m known, P^(k + m) = P^k P^m gives those up to 2m. Each item has the rows
    of the new powers, of their left factors, and of P^m.
    """
    products = []
    highest = size  # The first row of P^m.
    while highest + size < rows:
        known = highest + size
        new = min(highest, rows - known)
        products.append((slice(known, known + new), slice(size, size + new), slice(highest, known)))
        highest *= 2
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


def _gradient_of_powers(powers: Array, by_powers: Array) -> Array:
    """The gradient in the matrix, from that in each of its powers, which is overwritten."""
    rows, size = powers.shape
    for product, left, right in reversed(_doublings(rows, size)):
        by_powers[left] += by_powers[product].dot(powers[right].T)
        by_powers[right] += powers[left].T.dot(by_powers[product])
    return by_powers[size : 2 * size]
