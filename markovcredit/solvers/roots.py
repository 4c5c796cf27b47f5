"""Roots of f(x) = 0 by Broyden's method, for functions that are costly to evaluate.

The Jacobian J is found once by differences. After each step s it is corrected by as little as will
explain the change in f, which needs no further evaluation::

    J <- J + (f(x + s) - f(x) - J s) s' / (s' s)

`roots_of_blocks` takes Newton steps with it in many small systems at once, and `nearest_root`
takes damped steps in one that is badly conditioned. Neither promises a root: the caller judges
what they return, and has a slower search to fall back on.

Reference: Broyden (1965), A class of methods for solving nonlinear simultaneous equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError

# Callers scale x and f to be of order one, so these are absolute.
# A residual this small is a root, to within the rounding of a price.
_SETTLED = 1e-12
# The step of a forward difference: about the square root of that rounding.
_BUMP = 1e-6
# A step this short no longer changes x.
_NEGLIGIBLE_STEP = _SETTLED / 1000
# A singular value under this share of the largest is taken for the noise of the differences.
_SINGULAR = 1e-9
# In place of the squared length of a step of zero, so that its block is left as it is.
_NO_LENGTH = 1e-100

# Past so many steps, the caller's slower search is the better bet.
_MAX_BLOCK_STEPS = 25
_MAX_DAMPED_STEPS = 40
# The damping is this share of the residual, so it vanishes at a root.
_DAMPING = 0.1
# The damped search gives up after more than this many steps that fail to halve the best residual.
_MAX_STALLS = 6
# At a minimum that is no root, the residual stays within this share of the best ...
_UNCHANGED = 1 / 20
# ... so such a step counts as this many stalls.
_UNCHANGED_STALLS = 3


class _Broyden:
    """A point, the residual there, and an estimate of the Jacobian.

    The last axis of `x` and of `residual` is the unknown or the equation. Any axis before it is of
    systems that do not affect each other, which one evaluation of `function` serves together.
    """

    jacobian: Array

    def __init__(self, function: Callable[[Array], Array], x: Array) -> None:
        self._function = function
        self.x = x
        self.residual = function(x)

    def difference(self) -> None:
        """Estimate the Jacobian anew, at one evaluation for each unknown of a system."""
        bumps = _BUMP * np.eye(self.x.shape[-1])
        changes = [self._function(self.x + bump) - self.residual for bump in bumps]
        self.jacobian = np.stack(changes, axis=-1) / _BUMP

    def advance(self, step: Array) -> None:
        """Take a step, and correct the Jacobian by what it showed."""
        residual = self._function(self.x + step)
        squared_length = np.maximum(np.vecdot(step, step), _NO_LENGTH)
        # A residual that is not finite spoils the Jacobian, but it ends the search too.
        with np.errstate(invalid="ignore"):
            surprise = residual - self.residual - np.matvec(self.jacobian, step)
            outer = surprise[..., :, None] * step[..., None, :]
            self.jacobian += outer / squared_length[..., None, None]
        self.x = self.x + step
        self.residual = residual


class BlockRoots(NamedTuple):
    """Where `roots_of_blocks` ended."""

    x: Array
    """Shape (unknowns,), block after block."""
    residual: Array
    """Shape (unknowns,): the function there."""
    settled: Array
    """Shape (blocks,): whether that is a root."""


def roots_of_blocks(
    function: Callable[[Array], Array], start: Array, upper: Array, sizes: Array
) -> BlockRoots:
    """Roots between 0 and `upper` of a function whose Jacobian has square blocks on its diagonal.

    The blocks have the given `sizes`. The search ends early where `function` raises `InputError`.
    """
    # The search has a row for each block, padded with equations that already hold.
    used = np.arange(sizes.max()) < sizes[:, None]

    def padded(values: Array) -> Array:
        rows = np.zeros(used.shape)
        rows[used] = values
        return rows

    def settled() -> Array:
        return np.abs(search.residual).max(axis=1) <= _SETTLED

    search = _Broyden(lambda x: padded(function(x[used])), padded(start))
    search.difference()
    limit = padded(upper)
    for _ in range(_MAX_BLOCK_STEPS):
        newton = -np.matvec(np.linalg.pinv(search.jacobian, _SINGULAR), search.residual)
        step = np.clip(search.x + newton, 0.0, limit) - search.x
        step[settled()] = 0.0
        if np.abs(step).max() < _NEGLIGIBLE_STEP:
            break
        try:
            search.advance(step)
        except InputError:
            break
    return BlockRoots(search.x[used], search.residual[used], settled())


def nearest_root(function: Callable[[Array], Array], start: Array) -> Array:
    """The point with the least residual, of those that Levenberg-Marquardt steps reach.

    A step that raises the residual is taken all the same. Along a long, curved valley, a search
    that must descend at every step can only crawl.
    """
    search = _Broyden(function, start)
    best = start
    least = np.inf
    stalls = 0
    trusts_jacobian = False
    for _ in range(_MAX_DAMPED_STEPS):
        size = float(np.linalg.norm(search.residual))
        if not np.isfinite(size):
            break

        if size < least / 2:
            stalls = 0
        elif abs(size - least) < _UNCHANGED * least:
            stalls += _UNCHANGED_STALLS
        else:
            stalls += 1
        if size < least:
            best = search.x
            least = size
        if size < _SETTLED or stalls > _MAX_STALLS:
            break

        if not trusts_jacobian:
            search.difference()
        if not (np.isfinite(search.jacobian).all() and search.jacobian.any()):
            break
        search.advance(_damped_step(search.jacobian, search.residual, _DAMPING * size))
        trusts_jacobian = bool(np.linalg.norm(search.residual) < size / 2)
    return best


def _damped_step(jacobian: Array, residual: Array, damping: float) -> Array:
    """The s that minimises |f + J s|^2 + |damping s|^2, shortened to change no x by over 1."""
    left, singular, right = np.linalg.svd(jacobian)
    step = -(residual @ left * singular / (singular**2 + damping**2)) @ right
    return step / max(1.0, np.abs(step).max())
