"""Weighted least squares of a model's values against quotes, within bounds.

It minimises::

    sum over quotes of  weight * (model value - market value)**2

by the trust-region reflective method of Branch, Coleman and Li (1999), as SciPy has it. That stays
strictly inside the bounds, so bounded Gauss-Newton steps finish the fit, and land on them. Each
parameter is measured in units of its starting value.

Sampled prices use the same random numbers at every evaluation, so they are a fixed function of the
parameters. With J the Jacobian of the weighted errors, a sampling error e in those shifts the fit
by -pinv(J) e. The standard error is that of this shift, over independent seeds. Each price's own
error would not do, since prices that share their paths err together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.sampling import Seed, entropy_of
from markovcredit._lib.typing import Array, Method
from markovcredit.errors import InputError, MarkovCreditError
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model
from markovcredit.pricing.calibration.quotes import Quote, market_values, model_values
from markovcredit.pricing.calibration.results import Calibration, quote_table
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.results import Price
from markovcredit.pricing.valuation import price
from markovcredit.solvers.differences import column_groups

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

type PricingMethod = Method | Literal["conditional"]

MAX_STEPS = 100

# A parameter that starts at zero has no size of its own, so it takes that of a usual intensity.
_UNIT_OF_ZERO = 0.01
# One that has shrunk to less than this share of its start is differenced as if it had not.
_SMALLEST_SIZE = 1e-2
# A bound that is more than so many units away is left out until it is crossed.
_DISTANT = 10

# Weighted errors under this are rounding: the quotes are matched.
_EXACT = 1e-11
# The search ends when a step gains less than this share of the cost.
_LEAST_GAIN = 1e-4
# A start that misses no quote by more than this share is not worth improving slowly ...
_CLOSE = 1e-4
# ... so from there a step must gain this share.
_LEAST_GAIN_IF_CLOSE = 0.1
# So small that a flat start is not taken for a minimum.
_GRADIENT_TOLERANCE = 1e-15
# A search that ends within so many evaluations may not have got going.
_AT_ONCE = 3

# The finish only polishes: it takes so many steps, each within this share of every parameter.
_FINAL_STEPS = 4
_FINAL_RADIUS = 0.01
# It ends at a step that leaves more than this share of the error.
_STALLED = 0.99
# Its residuals are tiny, so its linear solver must not stop on their size.
_NO_TOLERANCE = 1e-30
# A step that ends this near to a bound ends on it.
_ON_BOUND = 1e-10

# A parameter takes part in a free combination if its weight in that is over this.
_TAKES_PART = 0.01
# As many independent samples as stand behind the standard error of a price.
_REPRICINGS = 16


class _Precision(NamedTuple):
    """What the search can ask of its prices. All are shares of a parameter or of a quote."""

    bump: float
    """The step of a difference."""
    is_central: bool
    """Whether a difference steps to both sides."""
    least_step: float
    """The search ends at a shorter step."""
    flat: float
    """A combination of parameters is free if doubling it changes the quotes by less."""


_EXACT_PRICES = _Precision(bump=1e-6, is_central=False, least_step=1e-10, flat=1e-5)
# A sampled price jumps a little whenever a parameter changes which branches of the paths are
# followed. A wide difference spans many such jumps, and a central one is still right to about
# bump squared. Neither a step nor a slope below that error means anything.
_SAMPLED_PRICES = _Precision(bump=1e-2, is_central=True, least_step=1e-4, flat=1e-3)


@dataclass(frozen=True)
class Pricer:
    """Prices quotes on the model that `build` makes from the parameters."""

    build: Callable[[Array], Model | Chain]
    quotes: Sequence[Quote]
    discount: DiscountLike
    method: PricingMethod = "auto"
    paths: int | None = None
    seed: Seed = 0
    """One that gives the same numbers each time: neither None nor a Generator."""

    def prices(self, parameters: Array) -> Sequence[Price]:
        """The price of each quote's instrument."""
        instruments = [quote.instrument for quote in self.quotes]
        model = self.build(parameters)
        return price(
            instruments, model, self.discount, method=self.method, paths=self.paths, seed=self.seed
        )

    def values(self, parameters: Array) -> Array:
        """The model's figure for each quote."""
        return model_values(self.quotes, self.prices(parameters))

    def reseeded(self, count: int) -> Iterator[Pricer]:
        """Copies whose paths are independent of this one's, and of each other's."""
        for seed in np.random.SeedSequence(entropy_of(self.seed)).spawn(count):
            yield replace(self, seed=seed)


def _are_sampled(prices: Sequence[Price]) -> bool:
    return any(each.standard_error for each in prices)


class Bounds(NamedTuple):
    """By parameter; infinite where there is none."""

    lower: Array
    upper: Array


@dataclass
class _Residuals:
    """The weighted errors at x, where the parameters are ``start + unit * (x - 1)``."""

    pricer: Pricer
    precision: _Precision
    root_weights: Array
    """By quote: the square root of its weight."""
    start: Array
    bounds: Bounds
    depends: Array
    """By quote and parameter: whether the one can change with the other."""
    blocked: bool = False
    """Whether the latest step was cut short by parameters that make no valid model."""

    def __post_init__(self) -> None:
        self.unit = np.where(self.start == 0, _UNIT_OF_ZERO, np.abs(self.start))
        # The bounds on x.
        self.low = 1 + (self.bounds.lower - self.start) / self.unit
        self.high = 1 + (self.bounds.upper - self.start) / self.unit
        self._market = market_values(self.pricer.quotes)
        self._groups = column_groups(dict(enumerate(map(np.flatnonzero, self.depends.T))))
        self._known: dict[bytes, Array] = {}
        self._failed_since_jacobian = False

    def parameters(self, x: Array) -> Array:
        """Exactly on a bound where x is, whatever the rounding."""
        lower, upper = self.bounds
        inside = np.clip(self.start + self.unit * (x - 1), lower, upper)
        return np.select([x <= self.low, x >= self.high], [lower, upper], inside)

    def sizes(self, x: Array) -> Array:
        """What counts as a large change in each x."""
        return np.maximum(np.abs(self.parameters(x)) / self.unit, _SMALLEST_SIZE)

    def __call__(self, x: Array) -> Array:
        key = x.tobytes()
        if key not in self._known:
            try:
                errors = self.pricer.values(self.parameters(x)) - self._market
            except MarkovCreditError:
                # Such as a negative rate. The solver then tries a shorter step.
                errors = np.full(len(self._market), np.nan)
            self._known[key] = self.root_weights * errors
        if not np.isfinite(self._known[key]).all():
            self.blocked = True
            self._failed_since_jacobian = True
        return self._known[key].copy()

    def jacobian(self, x: Array) -> Array:
        """By differences, for a group of parameters at once where they share no quote."""
        # The solver asks for this after each step that it accepts.
        self.blocked = self._failed_since_jacobian
        self._failed_since_jacobian = False

        steps = np.minimum(self.precision.bump * self.sizes(x), (self.high - self.low) / 2)
        steps[x + steps > self.high] *= -1
        slopes = np.zeros(self.depends.shape)
        for group in self._groups:
            slopes[:, group] = self._columns(x, group, steps)
        return slopes

    def _columns(self, x: Array, group: list[int], steps: Array) -> Array:
        """Those of a group, by forward differences or by whichever stay among the valid models."""
        forward = self._one_sided(x, group, steps)
        if forward is not None and not self.precision.is_central:
            return forward
        if forward is None and len(group) > 1:
            return np.hstack([self._columns(x, [column], steps) for column in group])

        backward = self._one_sided(x, group, -steps)
        sides = [side for side in (forward, backward) if side is not None]
        if not sides:
            return np.zeros((len(self._market), len(group)))
        return np.mean(sides, axis=0)

    def _one_sided(self, x: Array, group: list[int], steps: Array) -> Array | None:
        """A difference to one side, or None if that is out of bounds or makes no valid model."""
        bumped = x.copy()
        bumped[group] += steps[group]
        is_inside = (self.low <= bumped) & (bumped <= self.high)
        if not is_inside[group].all():
            return None
        change = self(bumped) - self(x)
        if not np.isfinite(change).all():
            return None
        return np.where(self.depends[:, group], change[:, None], 0.0) / steps[group]


def fit_quotes(
    pricer: Pricer,
    scales: Array,
    start: pd.Series,
    bounds: Bounds,
    *,
    weights: Array | None = None,
    max_steps: int = MAX_STEPS,
    depends: Array | None = None,
) -> Calibration:
    """Fit the parameters to the pricer's quotes, whose sizes are `scales`.

    `depends` says, by quote and parameter, whether the one can change with the other.
    """
    quotes = pricer.quotes
    first_prices = pricer.prices(start.to_numpy())
    finite = np.isfinite(model_values(quotes, first_prices))
    if not finite.all():
        raise InputError(f"{quotes[int(finite.argmin())]} has no value at the starting parameters")

    if weights is None:
        weights = scales**-2
    if depends is None:
        depends = np.ones((len(quotes), len(start)), bool)
    residuals = _Residuals(
        pricer=pricer,
        precision=_SAMPLED_PRICES if _are_sampled(first_prices) else _EXACT_PRICES,
        # Only the ratios of the weights matter, so the tolerances can be absolute.
        root_weights=np.sqrt(weights) / (np.sqrt(weights) * scales).max(),
        start=start.to_numpy(),
        bounds=bounds,
        depends=depends,
    )
    x, converged = _minimum(residuals, max_steps)

    parameters = residuals.parameters(x)
    on_bound = (parameters == bounds.lower) | (parameters == bounds.upper)
    sizes = np.maximum(residuals.sizes(x), 1)
    slopes = residuals.jacobian(x) * sizes
    unidentified = _unidentified(slopes, on_bound, residuals.precision.flat)

    prices = pricer.prices(parameters)
    sampling_errors = None
    if _are_sampled(prices):
        sampling_errors = _sampling_errors(residuals, parameters, slopes) * sizes * residuals.unit
        sampling_errors[unidentified] = np.inf

    table = quote_table(quotes, model_values(quotes, prices))
    return Calibration(
        model=pricer.build(parameters),
        errors=table["error"],
        parameters=pd.Series(parameters, start.index, name=start.name),
        quotes=table.assign(weight=weights),
        converged=bool(converged or np.abs(residuals(x)).max() < _EXACT),
        on_bounds=tuple(start.index[on_bound]),
        unidentified=tuple(start.index[unidentified]),
        _one_for_each=False,
        _sampling_errors=sampling_errors,
    )


def _minimum(residuals: _Residuals, max_steps: int) -> tuple[Array, bool]:
    """The best x found, and whether the search converged."""
    from scipy import optimize

    start = np.ones(len(residuals.start))
    first_error = np.abs(residuals(start)).max()
    if first_error < _EXACT:
        return start, True

    def search(x: Array, box: Bounds, least_gain: float) -> OptimizeResult:
        # A Jacobian of zeros has SciPy divide by zero on its way to a step of zero.
        with np.errstate(divide="ignore", invalid="ignore"):
            return optimize.least_squares(
                residuals,
                x,
                jac=residuals.jacobian,
                bounds=box,
                ftol=least_gain,
                xtol=residuals.precision.least_step,
                gtol=_GRADIENT_TOLERANCE,
                max_nfev=max_steps + 1,
            )

    # The method lengthens its steps towards a distant bound, and huge rates are slow to price.
    # So such a bound is left out until it is crossed.
    full = Bounds(residuals.low, residuals.high)
    near = Bounds(
        np.where(full.lower < -_DISTANT, -np.inf, full.lower),
        np.where(full.upper > _DISTANT, np.inf, full.upper),
    )
    if first_error < _CLOSE:
        result = search(start, near, _LEAST_GAIN_IF_CLOSE)
    else:
        result = search(start, near, _LEAST_GAIN)
        if _ended_too_soon(result, near):
            result = search(result.x, near, _EXACT)
    if ((result.x < full.lower) | (result.x > full.upper)).any():
        result = search(result.x.clip(*full), full, _LEAST_GAIN)

    if result.success and not residuals.blocked:
        return _finished(residuals, result.x), True
    return result.x, False


def _ended_too_soon(result: OptimizeResult, box: Bounds) -> bool:
    """Whether the search ended at once, though a full Gauss-Newton step would halve the cost.

    From a start that is far too small, the first steps gain so little that this happens.
    """
    from scipy import optimize

    if not (result.success and result.nfev <= _AT_ONCE and result.cost > _EXACT):
        return False
    room = (box.lower - result.x, box.upper - result.x)
    promised = optimize.lsq_linear(result.jac, -result.fun, room)
    return bool(promised.cost < result.cost / 2)


def _finished(residuals: _Residuals, x: Array) -> Array:
    """After short Gauss-Newton steps that may end on a bound, for as long as they do no harm."""
    from scipy import optimize

    for _ in range(_FINAL_STEPS):
        errors = residuals(x)
        radius = _FINAL_RADIUS * np.maximum(residuals.sizes(x), 1)
        to_low = residuals.low - x
        to_high = residuals.high - x
        room = (np.maximum(to_low, -radius), np.minimum(to_high, radius))
        step = optimize.lsq_linear(
            residuals.jacobian(x), -errors, room, "bvls", tol=_NO_TOLERANCE
        ).x
        lands = [step <= to_low + _ON_BOUND, step >= to_high - _ON_BOUND]
        trial = np.select(lands, [residuals.low, residuals.high], x + step)

        before = float(np.linalg.norm(errors))
        after = float(np.linalg.norm(residuals(trial)))
        does_no_harm = after <= max(before, _EXACT)  # false for NaN too
        if not does_no_harm:
            break
        x = trial
        if after < _EXACT or after > _STALLED * before:
            break
    return x


def _unidentified(slopes: Array, on_bound: Array, flat: float) -> Array:
    """Which parameters take part in a change that leaves the quotes as they are."""
    free = np.linalg.norm(slopes, axis=0) < flat
    others = ~on_bound & ~free
    if others.any():
        _, singular, directions = np.linalg.svd(slopes[:, others])
        rank = np.count_nonzero(singular > flat * max(singular[0], 1.0))
        free[others] = np.linalg.norm(directions[rank:], axis=0) > _TAKES_PART
    return free


def _sampling_errors(residuals: _Residuals, parameters: Array, slopes: Array) -> Array:
    """The standard deviation of the fit from seed to seed, in the units of the `slopes`' columns.

    A parameter on a bound counts as free, since other paths might have left it inside.
    """
    samples = [pricer.values(parameters) for pricer in residuals.pricer.reseeded(_REPRICINGS)]
    weighted = residuals.root_weights * (samples - np.mean(samples, axis=0))
    shifts = np.linalg.pinv(slopes, residuals.precision.bump**2) @ weighted.T
    return shifts.std(axis=1, ddof=1)


def worst_miss(fit: Calibration, scales: Array) -> tuple[int, float]:
    """The weighted quote that is missed by the largest share of its credit risk, and that share."""
    has_weight = fit.quotes["weight"].to_numpy() > 0
    shares = np.where(has_weight, np.abs(fit.errors.to_numpy()) / scales, 0.0)
    return int(shares.argmax()), float(shares.max())
