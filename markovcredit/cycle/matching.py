"""The generator Q that minimises sum (exp(Q) - P)^2, among those with the PDs of P.

Such generators always exist: one has no migration, and the default rates -log(1 - PD). Each round
takes a Gauss-Newton step in non-negative rates, and then restores the PDs by Newton's method on one
multiplier of each grade's downgrades. PDs are compared as log odds, so tiny ones keep their digits.

Reference: Nocedal and Wright (2006), "Numerical Optimization", on nonlinear least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from markovcredit._lib.typing import Array
from markovcredit.solvers.dense import Exponentials, exponentials, generator_of, jacobian

# Keeps logarithms and quotients finite.
_TINY = 1e-300
# The smallest PD that is aimed at: well above `_TINY`, so that a trial can fall short of it.
_SMALLEST_PD = 1e-250
# The smallest chance of survival that is aimed at, since a PD of 1 has no finite rate.
_SMALLEST_SURVIVAL = 1e-13
# A trial with an exit rate above this is rejected: its exponentials grow in number with the rate.
_MAX_RATE = 250.0

# A start's rates are -log(1 - p) for a chance p of leaving, so p must stay under 1.
_MOST_LEAVING = 0.999
# The shares of its migration that a start keeps, tried in turn.
_MIGRATION_SHARES = (1.0, 0.5, 0.1, 1e-3)

# The search ends after so many rounds,
_MAX_ROUNDS = 12
# or when a whole step gains less than this share of the distance,
_LEAST_GAIN = 0.03
# or when the gain or the distance is under this amount.
_NEGLIGIBLE = 2e-6
# The shares of a Gauss-Newton step that are tried in turn, until one brings the matrix nearer.
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)
# Steps are damped by this share of the distance, and so less as the fit improves.
_DAMPING = 0.1
# Keeps the scaled curvature positive definite when there is next to no damping.
_RIDGE = 1e-11
# A step weighs the log odds so much more than the other entries, and so leaves little to restore.
_PD_WEIGHT = 10.0
# A step leaves this share of a default rate: a PD can be restored only while it has one to scale.
_LEAST_DEFAULT_SHARE = 1e-6

# PDs are met when their log odds are within this, which is about their relative error.
_TOLERANCE = 1e-12
# A trial whose PDs are not met in so many of Newton's steps is rejected.
_MAX_NEWTON_STEPS = 30
# Under these log odds a PD is about proportional to its multiplier, so a long step is safe.
_SMALL_LOG_ODDS = -5

# Pivoting that has not ended after so many rounds is taken to cycle.
_MAX_PIVOTS = 25
# A slope that is negative by less than this share of its terms is rounding error.
_ROUNDING = 1e-14
# SciPy's NNLS gives up after so many iterations for each variable.
_NNLS_ITERATIONS = 10


def matching_generator(matrix: Array, default: int) -> tuple[Array, Array]:
    """A generator with the PDs of `matrix` that is near it elsewhere, and its own matrix."""
    search = _Search(matrix, default)
    # A trial that overflows is rejected.
    with np.errstate(all="ignore"):
        best = search.start()
        if search.free.any():
            best = search.descend(best)
    return generator_of(best.rates), best.matrix


class _Trial(NamedTuple):
    """The `rates` (from, to) of a generator, with zeros on the diagonal, and its exponentials."""

    rates: Array
    at_nodes: Exponentials

    @classmethod
    def of(cls, rates: Array) -> _Trial:
        return cls(rates, exponentials(generator_of(rates)))

    @property
    def matrix(self) -> Array:
        """exp(Q)."""
        return np.asarray(self.at_nodes.matrices[-1])


class _Search:
    """The search for the generator of one matrix.

    Attributes
    ----------
    alive : (state,) bool
        Every state but default.
    risky : (risky state,) int
        The states that have a PD above zero.
    log_odds : (risky state,)
        Those of the PDs to be met.
    downgrades : (from, to) bool
        The transitions to default, or to a state with a higher PD.
    free : (from, to) bool
        The transitions that may have a rate.
    """

    def __init__(self, matrix: Array, default: int) -> None:
        self.matrix = matrix
        self.default = default
        self.alive = np.arange(len(matrix)) != default
        self.risky = np.flatnonzero((matrix[:, default] > 0) & self.alive)

        pds, survival = self._pds_and_survival(matrix)
        self.log_odds = np.log(pds.clip(_SMALLEST_PD) / survival.clip(_SMALLEST_SURVIVAL))
        riskiness = np.where(self.alive, -np.inf, np.inf)
        riskiness[self.risky] = self.log_odds
        self.downgrades = riskiness > riskiness[:, None]

        # A state with a PD of zero would gain one, if it could reach a risky state.
        self.free = (matrix > 0) & ~np.eye(len(matrix), dtype=bool)
        self.free[np.ix_(matrix[:, default] == 0, self.risky)] = False

    def start(self) -> _Trial:
        """As if nobody made two transitions a year; with ever less migration, to meet the PDs."""
        transitions = np.where(self.free, self.matrix, 0.0)
        leaving = transitions.sum(axis=1, keepdims=True).clip(_TINY, _MOST_LEAVING)
        rates = transitions * -np.log1p(-leaving) / leaving
        rates[:, self.default] = 0.0

        defaults = np.zeros(rates.shape)
        defaults[self.risky, self.default] = np.logaddexp(0, self.log_odds)
        for share in _MIGRATION_SHARES:
            trial = self._with_pds_met(share * rates + defaults)
            if trial is not None:
                return trial
        return _Trial.of(defaults)

    def descend(self, best: _Trial) -> _Trial:
        """Take Gauss-Newton steps that keep the PDs, until they gain little."""
        for _ in range(_MAX_ROUNDS):
            distance = self._distance(best)
            if distance < _NEGLIGIBLE:
                break

            aim = self._gauss_newton(best, _DAMPING * distance)
            for share in _STEP_SHARES:
                trial = self._with_pds_met((1 - share) * best.rates + share * aim)
                if trial is not None and self._distance(trial) < distance:
                    best = trial
                    break

            gain = distance - self._distance(best)
            if gain < max(_LEAST_GAIN * share * distance, _NEGLIGIBLE):
                break
        return best

    def _distance(self, trial: _Trial) -> float:
        return float(np.linalg.norm(trial.matrix - self.matrix))

    def _pds_and_survival(self, matrix: Array) -> tuple[Array, Array]:
        rows = matrix[self.risky]
        return np.maximum(rows[:, self.default], _TINY), np.maximum(rows @ self.alive, _TINY)

    def _odds_errors(self, matrix: Array) -> Array:
        pds, survival = self._pds_and_survival(matrix)
        return np.asarray(np.log(pds) - np.log(survival) - self.log_odds)

    def _odds_slopes(self, matrix: Array, of_pds: Array, of_survival: Array) -> Array:
        """The slopes of the log odds, from those of the two outcomes by (state, variable)."""
        pds, survival = self._pds_and_survival(matrix)
        of_log_pds = of_pds[self.risky] / pds[:, None]
        return np.asarray(of_log_pds - of_survival[self.risky] / survival[:, None])

    def _with_pds_met(self, rates: Array) -> _Trial | None:
        """The rates with each grade's downgrades scaled to meet the PDs, if that can be done."""
        for _ in range(_MAX_NEWTON_STEPS):
            if not rates.sum(axis=1).max() < _MAX_RATE:
                return None
            trial = _Trial.of(rates)
            errors = self._odds_errors(trial.matrix)
            sizes = np.abs(errors)
            if (sizes < _TOLERANCE).all():
                return trial

            try:
                step = np.linalg.solve(self._multiplier_slopes(trial), -errors)
            except np.linalg.LinAlgError:
                return None

            # The step is in logarithms. It is limited most upwards, where the rates may explode.
            highest = np.where(self.log_odds < _SMALL_LOG_ODDS, 1 + sizes, 1.0)
            multipliers = np.ones(len(rates))
            multipliers[self.risky] = np.exp(step.clip(-2 - sizes, highest))
            rates = np.where(self.downgrades, rates * multipliers[:, None], rates)
        return None

    def _multiplier_slopes(self, trial: _Trial) -> Array:
        """The log odds, differentiated by the log of each risky state's multiplier.

        This is the integral of `jacobian`, for one direction a state and only two outcomes.
        """
        matrices, weights = trial.at_nodes
        outcomes = np.column_stack([~self.alive, self.alive]).astype(float)
        directions = generator_of(np.where(self.downgrades, trial.rates, 0.0))
        up_to = matrices * weights[:, None, None]
        after = directions @ (matrices[::-1] @ outcomes)

        # From (node u, start k, state i) and (u, i, outcome e).
        of_pds, of_survival = np.einsum("uki,uie->eki", up_to, after)[:, :, self.risky]
        return self._odds_slopes(trial.matrix, of_pds, of_survival)

    def _gauss_newton(self, trial: _Trial, damping: float) -> Array:
        """The best rates if exp(Q) were linear in them."""
        slopes = jacobian(trial.at_nodes, self.free)
        of_pds = slopes[:, :, self.default].T
        of_survival = (slopes @ self.alive).T
        of_odds = self._odds_slopes(trial.matrix, of_pds, of_survival)

        # An equation for each entry that the rates can change, and one for each PD.
        fitted = self.free | np.diag(self.free.any(axis=1))
        system = np.vstack([slopes[:, fitted].T, _PD_WEIGHT * of_odds])
        entry_errors = (trial.matrix - self.matrix)[fitted]
        errors = np.concatenate([entry_errors, _PD_WEIGHT * self._odds_errors(trial.matrix)])

        # The columns are scaled, since the slope of a tiny PD's log odds is huge.
        scale = np.abs(system).max(axis=0) + damping
        system /= scale
        if not np.isfinite(system).all():
            return trial.rates
        curvature = system.T @ system + np.diag((damping / scale) ** 2 + _RIDGE)
        scaled = _nonnegative_minimum(curvature, system.T @ errors, trial.rates[self.free] * scale)

        rates = np.zeros(trial.rates.shape)
        rates[self.free] = scaled / scale
        least = _LEAST_DEFAULT_SHARE * trial.rates[:, self.default]
        rates[:, self.default] = np.maximum(rates[:, self.default], least)
        return rates


def _nonnegative_minimum(curvature: Array, gradient: Array, start: Array) -> Array:
    """The minimum over x >= 0 of the quadratic with this curvature, and this gradient at `start`.

    Pivoting on all the offending variables at once is quicker than SciPy's NNLS on 20 grades. It
    may cycle, and then NNLS is used.
    """
    wanted = curvature @ start - gradient
    free = (start > 0) | (gradient < 0)
    for _ in range(_MAX_PIVOTS):
        x = np.zeros(len(start))
        x[free] = np.linalg.solve(curvature[free][:, free], wanted[free])
        would_rise = curvature @ x - wanted < -_ROUNDING * np.abs(wanted)
        offending = np.where(free, x < 0, would_rise)
        if not offending.any():
            return x
        free ^= offending

    try:
        root = np.linalg.cholesky(curvature)
        iterations = _NNLS_ITERATIONS * len(start)
        return optimize.nnls(root.T, np.linalg.solve(root, wanted), maxiter=iterations)[0]
    except RuntimeError, np.linalg.LinAlgError:
        return start
