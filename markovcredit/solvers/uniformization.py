"""Uniformization: v exp(Qt) = sum over k of Poisson(k; rate t) v P^k, with P = I + Q / rate.

No term is negative, so every entry keeps its relative accuracy however small it is.

The series stops when its K-th term is at most eps times the sum so far in every entry. The rest
is then at most K eps times the answer, entry by entry: it is bounded by eps times the sum carried
forward by P, and regrouping that by powers of P gives each term of the full series at most K
times. The ratio of a term to the sum grows with t, so the latest time decides for all.

If a step makes no entry more than g times larger, no later step does, so the rest is then within a
geometric series of the latest term. That ends the series sooner, and it needs no total, which is
not kept where only sums over the states are wanted. Since probabilities sum to one, the rest of
such a sum is also within the Poisson weights left.

The method is from Jensen (1953), "Markoff chains as an aid in the study of Markoff processes".
"""

import math
from collections.abc import Callable
from itertools import count, pairwise

import numpy as np

from markovcredit._lib.progress import Progress
from markovcredit._lib.typing import Array
from markovcredit.solvers.protocols import (
    NEGLIGIBLE,
    Observable,
    Operator,
    PowerIterator,
    SparseVector,
    identity,
)

FULL_PRECISION = 1e-16
"""The tolerance below which more terms change no float."""

# exp(-600) is far from underflow, so the weights can come from their recurrence.
MAX_JUMPS = 600.0
# The ratio of the geometric series that bounds the rest.
_RATIO = 0.9
# The estimate of a series' length: so many terms for each expected jump, and so many for the tail.
_TERMS_A_JUMP = 1.4
_TAIL_TERMS = 30
# A series that outruns that estimate is shown as having this multiple of its terms so far.
_OVERRUN = 1.05
# A mixture holds about this many numbers before it weighs them in one matrix product.
_PENDING_NUMBERS = 2**22
# It adds that product to its sum this many columns at a time, so as to make no large temporary.
_COLUMNS_AT_ONCE = 2**16
# Smaller weights count as zero, since their products could be subnormal, and those are slow.
_LEAST_WEIGHT = NEGLIGIBLE**1.25


def terms_needed(jumps: float) -> float:
    """About how many terms it takes to cover an expected number of `jumps`."""
    return _TERMS_A_JUMP * jumps + _TAIL_TERMS


def _share_done(terms: int, jumps: float) -> float:
    """How far on a series is after so many terms, for the progress bar."""
    return terms / max(terms_needed(jumps), _OVERRUN * terms)


def uniformize(
    operator: Operator,
    vector: Array | SparseVector,
    gaps: Array,
    read: Observable,
    tolerance: float,
) -> tuple[Array, Array]:
    """What `read` gives after each of the increasing `gaps`, and the vector after the last."""
    jumps = operator.rate * gaps
    if jumps[-1] == 0:
        unchanged = np.array(vector)
        return _stacked([], read(unchanged), len(gaps)), unchanged

    # A long horizon is cut into stages, so that the first Poisson weight does not underflow.
    stages = math.ceil(jumps[-1] / MAX_JUMPS) or 1
    ends = np.linspace(0.0, jumps[-1], stages + 1)
    values = []
    n_read = 0

    with Progress("Solving") as progress:
        for stage, (begin, end) in enumerate(pairwise(ends)):
            # The dates strictly inside a stage reuse its vectors, with their own weights.
            n_before_end = int(np.searchsorted(jumps, end))
            inside = jumps[n_read:n_before_end] - begin
            mixture = _Mixture(inside) if len(inside) else None

            def report(share: float, stage: int = stage) -> None:
                progress.update((stage + share) / stages)

            powers = operator.walk(vector, read if mixture else identity)
            total = _series(powers, end - begin, mixture, tolerance / stages, report)
            vector = total
            # Its buffers are freed before the next stage makes its own.
            del powers

            if mixture is not None:
                values.append(mixture.result())
            n_read = n_before_end

    return _stacked(values, read(total), len(gaps) - n_read), total


def _stacked(earlier: list[Array], last: Array, count: int) -> Array:
    """The `earlier` rows, and then `last` so many times. A lone row is not copied."""
    rows = [*earlier, *[last[None]] * count]
    return rows[0] if len(rows) == 1 else np.concatenate(rows)


def exponential(operator: Operator, vector: Array, gaps: Array) -> Array:
    """The vectors after each of `gaps`, in any order, to full precision."""
    distinct, inverse = np.unique(gaps, return_inverse=True)
    vectors, _ = uniformize(operator, vector, distinct, identity, FULL_PRECISION)
    return vectors[inverse]


def uniformize_sums(
    operator: Operator,
    vector: Array | SparseVector,
    gaps: Array,
    read: Observable,
    tolerance: float,
) -> Array:
    """What `read` gives after each gap, without keeping the sum of the vectors.

    `read` must count each state once, so that its values sum to one.
    """
    jumps = operator.rate * gaps
    powers = operator.walk(vector, read)
    mixture = _Mixture(jumps)

    # The last date decides when to stop, so these follow its series.
    last = float(jumps[-1])
    weight = math.exp(-last)
    total = np.zeros(1)
    is_growth_bounded = False

    with Progress("Solving") as progress:
        for k in count():
            reading = powers.reading()
            mixture.add(reading)
            total = total + weight * reading
            ratio = last / (k + 1)

            # Either of two bounds on the rest may end it: a geometric series, or the weights left.
            if is_growth_bounded and ratio < _RATIO:
                rest = weight * reading * _RATIO / (1 - _RATIO)
                if (rest <= tolerance * total + NEGLIGIBLE).all():
                    break
            weights_left = weight * ratio / (1 - ratio) if ratio < 1 else 1.0
            if weights_left <= max(tolerance * total.min(), NEGLIGIBLE):
                break

            # Growth is tested only near the end; once it is bounded, it stays so.
            is_near_end = weight <= math.sqrt(tolerance) and ratio < _RATIO
            if is_near_end and not is_growth_bounded:
                is_growth_bounded = powers.step(_RATIO / ratio)
            else:
                powers.step()
            weight *= ratio
            progress.update(_share_done(k, last))
    return mixture.result()


def _series(
    powers: PowerIterator,
    jumps: float,
    mixture: _Mixture | None,
    tolerance: float,
    report: Callable[[float], None],
) -> Array:
    """The sum of the series for so many expected `jumps`. Each reading also goes to `mixture`."""
    total = powers.new_total()
    k = 0
    weight = math.exp(-jumps)
    # The rest of the series is at most this many times its latest term, once that is known.
    rest_multiple = math.inf

    # Terms k and k + 1 are added at once, since the sum is as costly to touch as the vector.
    while True:
        if mixture is not None:
            mixture.add(powers.reading())
        next_weight = weight * (jumps / (k + 1))
        may_end = k >= jumps and next_weight <= tolerance / (k + 1)
        share = tolerance / min(k + 1, rest_multiple) if may_end else 0.0
        is_small = powers.step_and_add(total, np.array([weight, next_weight]), share)
        if mixture is not None:
            mixture.add(powers.reading())
        if may_end and is_small:
            return total

        # Near the end, try to bound the rest by a geometric series of this ratio.
        ratio = math.sqrt(jumps / (k + 2))
        is_near_end = ratio < _RATIO and next_weight <= math.sqrt(tolerance)
        growth = 1 / ratio if is_near_end and math.isinf(rest_multiple) else 0.0
        if powers.step(growth):
            rest_multiple = max(ratio / (1 - ratio), 1.0)

        k += 2
        weight = next_weight * (jumps / k)
        report(_share_done(k, jumps))


class _Mixture:
    """Values at earlier times, which weigh the same vectors differently."""

    def __init__(self, jumps: Array) -> None:
        self._jumps = jumps[:, None]
        self._weight = np.exp(-self._jumps)
        self._terms = 0
        self._pending: list[Array] = []
        self._sum: Array | None = None

    def add(self, value: Array) -> None:
        """Take what was read from the next power."""
        self._pending.append(np.array(value))
        if len(self._pending) * max(value.size, len(self._jumps)) >= _PENDING_NUMBERS:
            self._flush()

    def result(self) -> Array:
        """The weighted sum of the values, with a row for each time."""
        if self._pending:
            self._flush()
        assert self._sum is not None
        return self._sum

    def _flush(self) -> None:
        n_pending = len(self._pending)
        shape = self._pending[0].shape

        # The Poisson weights of the pending terms, by time; and that of the next term.
        ratios = self._jumps / np.arange(self._terms + 1, self._terms + n_pending + 1)
        products = np.cumprod(np.hstack([self._weight, ratios]), axis=1)
        weights = products[:, :-1]
        weights[weights < _LEAST_WEIGHT] = 0.0
        self._weight = products[:, -1:]

        values = np.array(self._pending).reshape(n_pending, -1)
        self._pending = []
        self._terms += n_pending
        if self._sum is None:
            self._sum = (weights @ values).reshape(-1, *shape)
            return

        flat = self._sum.reshape(len(weights), -1)
        for begin in range(0, flat.shape[1], _COLUMNS_AT_ONCE):
            columns = slice(begin, begin + _COLUMNS_AT_ONCE)
            flat[:, columns] += weights @ values[:, columns]
