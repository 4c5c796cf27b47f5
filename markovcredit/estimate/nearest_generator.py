"""The generator Q that minimises sum |B exp(Q) - P|, by repeated linear programs.

B is the transition matrix up to the start of the period. Each round minimises the linearised
distance within a trust region, with constraints as an exact penalty. A step is kept only if the
true cost falls, so the result is never worse than its start.

Reference: Nocedal and Wright (2006), "Numerical Optimization", on trust regions and penalties.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, TooLargeError, keyword
from markovcredit.estimate.embedding import REPAIRS
from markovcredit.estimate.monotonicity import Ordering
from markovcredit.solvers import dense
from markovcredit.solvers.expm import pade_exponential
from markovcredit.solvers.gauss import GaussRule

# The linear program has an unknown for each rate, and a dense equation for each probability.
MAX_GRADES = 40

# The cost of missing a constraint by 1: large, so that it is cheaper to meet it.
_PENALTY = 100.0
# Per period. Only exp(-30) would stay in a grade left so fast, so a faster rate changes nothing.
_MAX_RATE = 30.0
# For the integral that gives the derivative of exp(Q).
_RULE = GaussRule.of_order(16)
# Put on the diagonal, so that no row of a start is all zeros.
_LEAST_STAY = 1e-15

# A descent is repeated, with tighter constraints, at most so often.
_MAX_DESCENTS = 30
# After so many, each aims further inside the constraints, even if the last one met them.
_PATIENCE = 12
# The margin grows by this factor at a time ...
_MARGIN_GROWTH = 4
# ... up to a basis point, since it is paid for in distance.
_WIDEST_MARGIN = 1e-4

# A descent ends after so many linear programs,
_MAX_ROUNDS = 60
# or when the cost or the trust region is as small as rounding error,
_NEGLIGIBLE = 1e-12
# or when a step promises to save less than this share of the cost.
_LEAST_SAVING = 1e-7
# The first trust region is as wide as the cost, within these limits.
_FIRST_RADIUS_LIMITS = (1e-6, 0.5)


@dataclass(frozen=True, kw_only=True)
class Target:
    """What ``before @ exp(Q)`` should be near, and the constraints on it.

    Attributes
    ----------
    matrix : (from, to)
        The transition probabilities to be matched.
    before : (from, to)
        The transition matrix up to the start of the period.
    floored : (floor, from)
        Each row picks out the grade whose PD has a floor.
    floors : (floor,)
        The least PDs.
    default : int
        The column of the PDs.
    ordering : Ordering or None
        The constraints that keep PDs in the order of the grades.
    margin : float
        How far within each constraint to aim.
    """

    matrix: Array
    before: Array
    floored: Array
    floors: Array
    default: int
    ordering: Ordering | None = None
    margin: float = 1e-9

    def errors_and_slack(self, generator: Array) -> tuple[Array, Array]:
        """How far each entry is off, and by how much each constraint is met."""
        fitted = self.before @ pade_exponential(generator)
        slack = self.floored @ fitted[:, self.default] - self.floors
        if self.ordering is not None:
            slack = np.append(slack, self.ordering.slack(generator))
        return (fitted - self.matrix).ravel(), slack

    def slopes(self, generator: Array, free: Array) -> tuple[Array, Array]:
        """The errors and the slack, differentiated: each has a column for every free rate."""
        at_nodes = dense.gauss_exponentials(generator, _RULE)
        by_rate = dense.jacobian(at_nodes, free, self.before).transpose(1, 2, 0)
        of_slack = self.floored @ by_rate[:, self.default]
        if self.ordering is not None:
            of_slack = np.vstack([of_slack, self.ordering.slopes(generator, free)])
        return by_rate.reshape(-1, by_rate.shape[-1]), of_slack

    def cost(self, generator: Array) -> float:
        """The distance, plus the penalty."""
        errors, slack = self.errors_and_slack(generator)
        shortfall = np.maximum(self.margin - slack, 0)
        return float(np.abs(errors).sum() + _PENALTY * shortfall.sum())


def nearest_generator(target: Target, absorbing: Array, rising: Array | None = None) -> Array:
    """A generator over one period that no small change brings nearer, from the best repair.

    Each row of `rising` takes a difference of default probabilities, to be positive at all times.
    """
    size = len(absorbing)
    if size > MAX_GRADES:
        raise TooLargeError(
            f"{keyword('method', 'best')} takes {MAX_GRADES} grades, not {size}",
            cure="merge some grades, or fit one table with no constraints by "
            + keyword("method", "weighted"),
        )
    free = dense.possible_transitions(size, np.flatnonzero(absorbing))
    generator = min(_starts(target, free), key=target.cost)
    if rising is not None and len(rising):
        ordering = Ordering.near(generator, rising @ target.before, target.default)
        target = replace(target, ordering=ordering)

    for descent in range(_MAX_DESCENTS):
        generator = _descend(target, generator, free)
        _, slack = target.errors_and_slack(generator)
        is_met = (slack >= 0).all()
        tighter = None if target.ordering is None else target.ordering.tightened(generator)
        if is_met and tighter is None:
            return generator

        if tighter is not None:
            target = replace(target, ordering=tighter)
        # A descent can stall just outside a curved constraint, so the next one aims further in.
        if not is_met or descent >= _PATIENCE:
            target = replace(target, margin=min(_MARGIN_GROWTH * target.margin, _WIDEST_MARGIN))
    raise MethodError(
        "no generator was found that meets the constraints",
        cure="lower the floor, or check the grades' order",
    )


def _starts(target: Target, free: Array) -> list[Array]:
    """Generators from the period's own matrix: its entries as rates, and each repair that works."""
    solved = np.linalg.lstsq(target.before, target.matrix, rcond=None)[0]
    of_period = np.maximum(solved, 0) + _LEAST_STAY * np.eye(len(free))
    of_period /= of_period.sum(axis=1, keepdims=True)

    starts = [of_period]
    for repair in REPAIRS.values():
        with suppress(MethodError):
            starts.append(repair(of_period))
    return [dense.generator_with(np.minimum(start[free], _MAX_RATE), free) for start in starts]


def _descend(target: Target, generator: Array, free: Array) -> Array:
    """The generator at which steps within a trust region stop lowering the cost."""
    cost = target.cost(generator)
    radius = np.clip(cost, *_FIRST_RADIUS_LIMITS)
    for _ in range(_MAX_ROUNDS):
        if cost < _NEGLIGIBLE or radius < _NEGLIGIBLE:
            break
        step, promised_cost = _linear_step(target, generator, free, radius)
        promised_saving = cost - promised_cost
        if promised_saving < _LEAST_SAVING * cost:
            break

        trial = dense.generator_with(generator[free] + step, free)
        trial_cost = target.cost(trial)
        share_kept = (cost - trial_cost) / promised_saving
        if share_kept > 0:
            generator = trial
            cost = trial_cost

        # The region doubles if the linear model kept over half its promise, and else shrinks.
        longest = np.abs(step).max()
        radius = 2 * longest if share_kept > 1 / 2 else longest / 4
    return generator


def _linear_step(
    target: Target, generator: Array, free: Array, radius: float
) -> tuple[Array, float]:
    """The best step in the free rates, and the cost that the linear model promises for it."""
    errors, slack = target.errors_and_slack(generator)
    error_slopes, slack_slopes = target.slopes(generator, free)
    n_rates = error_slopes.shape[1]

    # The unknowns: the step, each error's two signs, and each constraint's shortfall and surplus.
    each_error = sparse.eye_array(len(errors))
    each_constraint = sparse.eye_array(len(slack))
    equations = sparse.block_array(
        [
            [sparse.csr_array(error_slopes), -each_error, each_error, None, None],
            [sparse.csr_array(slack_slopes), None, None, each_constraint, -each_constraint],
        ]
    )
    costs = np.repeat([0, 1, _PENALTY, 0], [n_rates, 2 * len(errors), len(slack), len(slack)])

    # In units of the radius, so that the solver's own tolerances do not swamp a small step.
    room = [0, _MAX_RATE] - generator[free][:, None]
    bounds = np.tile([0, np.inf], (len(costs), 1))
    bounds[:n_rates] = (room / radius).clip(-1, 1)
    wanted = np.concatenate([-errors, target.margin - slack]) / radius

    solved = optimize.linprog(costs, A_eq=equations, b_eq=wanted, bounds=bounds)  # type: ignore[call-overload]
    if not solved.success or solved.x is None or solved.fun is None:
        return np.zeros(n_rates), np.inf
    return radius * solved.x[:n_rates], radius * solved.fun
