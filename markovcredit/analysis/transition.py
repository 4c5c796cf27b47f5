"""Transition matrices and the eigendecomposition.

P(s, t) solves dP/dt = P Q(t) with P(s, s) = I. With constant rates it is exp(Q (t - s)), which is
B exp(D (t - s)) B^-1 where Q = B D B^-1.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import count_text
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Array, Method, Times
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain
from markovcredit.model.joint_chain import state_index
from markovcredit.model.model import CHAIN_NAME, Model, compile_chain_or_model
from markovcredit.rates import Steps
from markovcredit.reduction.plan import Node, planned, solve
from markovcredit.solvers.costs import DENSE_BYTES, EIGEN_SECONDS, forward_costs
from markovcredit.solvers.eigen import decompose
from markovcredit.solvers.forward import check_method, evolve
from markovcredit.solvers.protocols import identity
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.horizons import past_horizon

# A solve holds two copies of each matrix asked for, and so many more matrices to work in.
_WORKING_MATRICES = 6
_BYTES_A_FLOAT = 8
# A count of states is cut off here, far beyond any time limit, so that its cube fits in a float.
_HOPELESS_STATES = 1e30

_AT_ONE_TIME = "chain.at(t), or model.to_chain().at(t), is the chain in force at one time"


@public("results")
class Eigendecomposition(NamedTuple):
    """Matrices with Q = B D B_inv: arrays, or sympy's matrices for a formula."""

    B: Any
    D: Any
    B_inv: Any

    def _repr_latex_(self) -> str | None:
        if isinstance(self.B, np.ndarray):
            return None
        import sympy

        symbols = ("B", "D", "B^{-1}")
        lines = (f"{symbol} &= {sympy.latex(matrix)}" for symbol, matrix in zip(symbols, self))
        return r"$\displaystyle \begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$"


@planned
def transition_matrix(
    chain_or_model: Chain | Model | Steps,
    t: float | Times,
    *,
    start: float = 0.0,
    method: Method = "auto",
) -> Node[pd.DataFrame]:
    r"""The probability of being in each state at `t`, from each state at `start`.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver. With constant or stepwise rates, ``"auto"`` keeps the relative accuracy of small
        probabilities. ``"expm"`` is SciPy's matrix exponential and ``"eigen"`` diagonalises the
        generator: their errors are absolute. ``"uniformization"`` sums non-negative terms.

    Returns
    -------
    DataFrame
        A row for each starting state. Several times are stacked, under an outer index of time.

    Notes
    -----
    The matrix solves the Kolmogorov forward equation from P(s, s) = I. For a constant generator,

    .. math:: P(s, t) = \exp(Q (t - s)).

    See [1]_ for the methods, [2]_ for uniformization, and [3]_ for its accuracy with squaring.

    References
    ----------
    .. [1] Moler, C. and Van Loan, C. (2003). Nineteen dubious ways to compute the exponential of a
       matrix, twenty-five years later. *SIAM Review* 45(1), 3-49.
    .. [2] Jensen, A. (1953). Markoff chains as an aid in the study of Markoff processes.
       *Skandinavisk Aktuarietidskrift* 36, 87-91.
    .. [3] Xue, J. and Ye, Q. (2013). Computing exponentials of essentially non-negative matrices
       entrywise to high relative accuracy. *Mathematics of Computation* 82.

    Examples
    --------
    >>> transition_matrix(Chain({("N", "D"): 0.02}), 5).round(4)
            N       D
    N  0.9048  0.0952
    D  0.0000  1.0000
    """
    compiled = compile_chain_or_model(chain_or_model)
    times = TimeGrid.read(t, start)

    def label(matrices: Array) -> pd.DataFrame:
        states = state_index(compiled, joint=isinstance(chain_or_model, Model))
        return times.matrices(matrices, states)

    return plan_matrices(compiled, times, method).then(label)


@planned
def transition_matrices(
    chain_or_model: Chain | Model | Steps,
    times: float | Times,
    *,
    start: float = 0.0,
    method: Method = "auto",
) -> Node[Array]:
    """Transition matrices at many times, in one pass.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states.
    times : sequence of float
        The horizons, in years on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    ndarray
        Of shape (times, states, states), in the order of `times`.

    Examples
    --------
    >>> transition_matrices(Chain({("N", "D"): 0.02}), [1, 5, 10]).shape
    (3, 2, 2)
    """
    compiled = compile_chain_or_model(chain_or_model)
    return plan_matrices(compiled, TimeGrid.read(times, start), method)


def plan_matrices(compiled: CompiledModel, times: TimeGrid, method: str) -> Node[Array]:
    """The plan for the transition matrices of the joint chain, which nothing reduces."""
    check_method(method)
    schedule = JointSchedule(compiled)
    size = compiled.size

    def costs() -> Iterator[Cost]:
        n_times = len(times.values)
        task = f"{n_times:,} transition matrices on {count_text(size)} states"
        n_matrices = 2 * n_times + _WORKING_MATRICES
        yield Cost(task, _one_row_cure(compiled), memory=_BYTES_A_FLOAT * n_matrices * size**2)
        yield from forward_costs(schedule, times, method, size, read=identity)

    def solver(grid: TimeGrid) -> Array:
        return probability(evolve(schedule, np.eye(size), grid, method).values)

    warning = past_horizon(compiled, compiled.names, float(times.values.max()))
    return solve(solver, times, costs, work=size**2).with_warning(warning)


def _one_row_cure(compiled: CompiledModel) -> str:
    """What to ask for where a whole matrix is too large. `distribution` takes no chain."""
    if compiled.names == (CHAIN_NAME,):
        return "distribution(Model([RatedFirm(name, chain, rating)]), t) gives one row alone"
    return "distribution(model, t) gives the row for the starting state alone"


@planned
def eigendecomposition(chain_or_model: Chain | Model | Steps) -> Node[Eigendecomposition]:
    r"""The generator as Q = B D B_inv, so that P(t) = B exp(D t) B_inv.

    Where all transitions go forward in the state order, as with defaults alone, D follows
    that order and B has a unit diagonal. Otherwise the eigenvalues ascend by real part.

    Parameters
    ----------
    chain_or_model : Chain or Model
        A rating chain, or a model for the chain of its joint states. Its rates must be constant.

    Returns
    -------
    B, D, B_inv : ndarray
        The right eigenvectors as columns, the diagonal matrix of eigenvalues, and the inverse of B.
        They are complex only if an eigenvalue is.

    Raises
    ------
    MethodError
        If the generator is defective, or so nearly that the basis cannot be trusted.

    Notes
    -----
    The transition matrix follows at any time, but loses accuracy as B nears singularity [1]_:

    .. math:: P(t) = B \exp(D t) B^{-1}.

    References
    ----------
    .. [1] Moler, C. and Van Loan, C. (2003). Nineteen dubious ways to compute the exponential of a
       matrix, twenty-five years later. *SIAM Review* 45(1), 3-49.

    Examples
    --------
    >>> B, D, B_inv = eigendecomposition(Chain({("N", "D"): 0.02}))
    >>> B.tolist(), D.diagonal().tolist()
    ([[1.0, 1.0], [0.0, 1.0]], [-0.02, 0.0])
    """
    compiled = compile_chain_or_model(chain_or_model)
    require_constant(compiled, "an eigendecomposition")
    schedule = JointSchedule(compiled)

    def solver() -> Eigendecomposition:
        basis, eigenvalues, inverse, _ = decompose(schedule.at(0.0).edges.generator())
        # Adding zero turns each -0.0 into 0.0.
        return Eigendecomposition(basis + 0.0, np.diag(eigenvalues + 0.0), inverse + 0.0)

    cost = Cost(
        f"an eigendecomposition on {count_text(compiled.size)} states",
        _one_row_cure(compiled),
        seconds=EIGEN_SECONDS * min(compiled.size, _HOPELESS_STATES) ** 3,
        memory=DENSE_BYTES * compiled.size**2,
    )
    return Node(children=(), combine=lambda _: solver(), costs=lambda: [cost])


def require_constant(compiled: CompiledModel, what: str, cure: str = _AT_ONE_TIME) -> None:
    """Raise for rates that change over time."""
    if compiled.breaks or compiled.has_functions:
        raise InputError(f"{what} needs constant rates, and these change over time", cure=cure)
