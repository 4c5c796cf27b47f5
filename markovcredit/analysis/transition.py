"""Transition matrices and the eigendecomposition."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain
from markovcredit.model.joint_chain import state_index
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.solvers.eigen import decompose
from markovcredit.solvers.expm import dense_generator
from markovcredit.solvers.forward import evolve
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule

_HINT = "distribution(model, t) gives the row for the starting state alone"


@public("results")
class Eigendecomposition(NamedTuple):
    """Matrices with Q = B D B_inv."""

    B: Any
    D: Any
    B_inv: Any

    def _repr_latex_(self) -> str | None:
        if isinstance(self.B, np.ndarray):
            return None
        import sympy

        lines = (f"{name} &= {sympy.latex(x)}" for name, x in zip(("B", "D", "B^{-1}"), self))
        return r"$\displaystyle \begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$"


def transition_matrix(
    chain_or_model: Chain | Model, t: Any, *, start: float = 0.0, method: str = "auto"
) -> pd.DataFrame:
    """The probability of being in each state at `t`, from each state at `start`.

    Parameters
    ----------
    chain_or_model : Chain or Model
    t : float or sequence of float
        In years, on the same clock as `start`.
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    DataFrame
        A row for each starting state. Several times are stacked, under an outer index of time.

    Examples
    --------
    >>> transition_matrix(Chain({("N", "D"): 0.02}), 5).round(4)
            N       D
    N  0.9048  0.0952
    D  0.0000  1.0000
    """
    compiled, times = compile_chain_or_model(chain_or_model), TimeGrid.read(t, start)
    matrices = _matrices(compiled, times, method)
    states = state_index(compiled, joint=isinstance(chain_or_model, Model))
    return times.matrices(matrices, states)


def transition_matrices(
    chain_or_model: Chain | Model, times: Any, *, start: float = 0.0, method: str = "auto"
) -> Array:
    """Transition matrices at many times, in one pass.

    Parameters
    ----------
    chain_or_model : Chain or Model
    times : sequence of float
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    ndarray
        Of shape (times, states, states), in the order of `times`.

    Examples
    --------
    >>> transition_matrices(Chain({("N", "D"): 0.02}), [1, 5, 10]).shape
    (3, 2, 2)
    """
    return _matrices(compile_chain_or_model(chain_or_model), TimeGrid.read(times, start), method)


def _matrices(compiled: CompiledModel, times: TimeGrid, method: str) -> Array:
    schedule = JointSchedule(compiled)
    task = f"{len(times.values):,} transition matrices on {count_text(compiled.size)} states"
    require_memory(8 * (2 * len(times.values) + 6) * compiled.size**2, task, _HINT)
    return probability(
        evolve(schedule, np.eye(compiled.size), times.start, times.values, method).readings
    )


def eigendecomposition(chain_or_model: Chain | Model) -> Eigendecomposition:
    """The generator as Q = B D B_inv, so that P(t) = B exp(D t) B_inv.

    Where every move goes forward in the state order, as in a model of defaults alone, D follows
    that order and B has a unit diagonal. Otherwise the eigenvalues ascend by real part.

    Parameters
    ----------
    chain_or_model : Chain or Model
        With constant rates.

    Returns
    -------
    B, D, B_inv : ndarray
        Complex only if an eigenvalue is.

    Raises
    ------
    MethodError
        If the generator is defective, or so nearly that the basis cannot be trusted.

    Examples
    --------
    >>> B, D, B_inv = eigendecomposition(Chain({("N", "D"): 0.02}))
    >>> B.tolist(), D.diagonal().tolist()
    ([[1.0, 1.0], [0.0, 1.0]], [-0.02, 0.0])
    """
    compiled = compile_chain_or_model(chain_or_model)
    require_constant(compiled, "an eigendecomposition")
    matrix = dense_generator(JointSchedule(compiled).at(0.0), 3e-9, "an eigendecomposition", _HINT)
    basis, values, inverse, _ = decompose(matrix)
    return Eigendecomposition(basis + 0.0, np.diag(values + 0.0), inverse + 0.0)


def require_constant(compiled: CompiledModel, what: str) -> None:
    """Refuse rates that change over time."""
    if compiled.breaks or compiled.has_functions:
        raise InputError(
            f"{what} needs constant rates, and these change over time; chain.at(t), or "
            "model.to_chain().at(t), is the chain in force at one time"
        )
