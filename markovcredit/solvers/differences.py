"""Derivatives by finite differences.

A derivative is the sum over k of w[k] f(k h) / h, with the weights w of a fourth-order difference.
The step h is a thousandth of the parameter, or 1e-5 if that is more: small enough that the error
of order h^4 is negligible, and large enough that rounding, of order eps / h, is too.

Reference: Curtis, Powell and Reid (1974), On the estimation of sparse Jacobian matrices.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError

# The weight of each multiple of the step.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_ONE_SIDED = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
# The step as a share of the parameter.
_RELATIVE_STEP = 1e-3
# A smaller parameter, such as one at zero, takes the step of one of this size.
_SMALLEST_SIZE = 0.01


def slope[Value: (float, Array)](
    function: Callable[[float], Value], size: float, relative_step: float = _RELATIVE_STEP
) -> Value:
    """The derivative at 0 of a function of the bump to a parameter of about that `size`.

    Where the function raises `InputError` on one side, the parameter is at an end of its range,
    and the difference is taken on the other.
    """
    step = relative_step * max(abs(size), _SMALLEST_SIZE)
    for weights in (_CENTRAL, _ONE_SIDED):
        with suppress(InputError):
            return _difference(function, weights, step)
    return _difference(function, _ONE_SIDED, -step)


def _difference[Value: (float, Array)](
    function: Callable[[float], Value], weights: Mapping[int, float], step: float
) -> Value:
    total = sum(weight * function(k * step) for k, weight in weights.items())
    return total / step  # type: ignore[return-value]  # `sum` allows for no terms, and so for 0


def column_groups[Column](rows_by_column: Mapping[Column, Iterable[int]]) -> list[list[Column]]:
    """The columns of a sparse Jacobian, in groups that share no row and so can be bumped at once.

    `rows_by_column` has the rows in which each column may be other than zero. Each column joins
    the first group that has room for it.
    """
    groups: list[list[Column]] = []
    rows_taken: list[set[int]] = []
    for column, rows in rows_by_column.items():
        needed = set(rows)
        for group, taken in zip(groups, rows_taken):
            if taken.isdisjoint(needed):
                group.append(column)
                taken.update(needed)
                break
        else:
            groups.append([column])
            rows_taken.append(needed)
    return groups
