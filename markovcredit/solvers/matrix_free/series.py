"""Which series the kernel sums for a question, and how many vectors that takes."""

from typing import NamedTuple

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free import recurrence
from markovcredit.solvers.matrix_free.operator import BlockOperator
from markovcredit.solvers.matrix_free.sums import Cells
from markovcredit.solvers.protocols import MatrixFreeGenerator, Observable, SparseVector, identity
from markovcredit.solvers.uniformization import MAX_JUMPS, uniformize, uniformize_sums


class Route(NamedTuple):
    """How the kernel will answer a question."""

    by_recurrence: bool
    """Whether `recurrence` applies. If not, it is plain uniformization."""
    cells: Cells | None
    """Those of the sum that is read, if no total by state need be kept."""


def choose_route(
    generator: MatrixFreeGenerator,
    start: Array | SparseVector | None,
    gaps: Array,
    read: Observable | None,
    rate: float,
    *,
    is_last: bool,
) -> Route:
    """The route for one stretch. Unless it `is_last`, the next one needs its final vector."""
    jumps = rate * gaps[-1]
    cells = Cells.of(generator.tiers, read) if is_last and 0 < jumps <= MAX_JUMPS else None

    # Any other reading would need a whole vector for each date.
    is_readable = cells is not None or read is identity or len(gaps) == 1
    by_recurrence = (
        is_readable
        and isinstance(start, SparseVector)
        and generator.is_graded
        and recurrence.applies(generator.tiers, start, jumps)
    )
    return Route(by_recurrence, cells)


def vectors_needed(
    generator: MatrixFreeGenerator,
    start: Array | SparseVector | None,
    jumps: float,
    cells: Cells | None,
) -> int:
    """How many vectors over all the states are held at once."""
    # The kernel steps a chain without cycles in place.
    count = 1 if generator.is_rising else 2
    if cells is None:
        count += 1  # the total
    if not isinstance(start, SparseVector) or jumps > MAX_JUMPS:
        count += 1  # a dense start, which every stage but the first has
    return count


def by_kernel(
    generator: MatrixFreeGenerator,
    operator: BlockOperator,
    start: Array | SparseVector,
    gaps: Array,
    read: Observable,
    tolerance: float,
    *,
    is_last: bool,
) -> tuple[Array, Array | None]:
    """What `read` gives after each of `gaps`; and the last vector, unless only sums were kept."""
    route = choose_route(generator, start, gaps, read, operator.rate, is_last=is_last)
    if route.by_recurrence and isinstance(start, SparseVector):
        solver = recurrence.Recurrence(operator, start, gaps, tolerance)
        if route.cells is not None:
            return solver.sums(route.cells), None
        vectors = solver.distributions()
        return read(vectors), vectors[-1]

    if route.cells is not None:
        return uniformize_sums(operator, start, gaps, read, tolerance), None
    return uniformize(operator, start, gaps, read, tolerance)
