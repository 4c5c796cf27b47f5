"""The distribution of the joint state: p(t) = p(0) P(0, t)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from markovcredit._lib.limits import require_memory
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Array, FloatSeries, Method, Names, Times
from markovcredit.errors import InputError
from markovcredit.model.entities import as_names
from markovcredit.model.joint_chain import state_index
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, planned
from markovcredit.reduction.questions import Expectation
from markovcredit.statespace import observables
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.initial import as_start

# Showing a distribution labels every state, so a larger one shows only its size.
_PRINTED_STATES = 4096
# A notebook shows at most so much of its table.
_SHOWN_ROWS = 32
_SHOWN_COLUMNS = 16


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class Distribution:
    """The probabilities of a model's joint states, as `distribution` returns them.

    Attributes
    ----------
    values : ndarray
        Flat, in state order. For several times, a row for each.
    """

    values: Array
    _compiled: CompiledModel
    _times: TimeGrid

    def marginal(self, *names: Names) -> FloatSeries | pd.DataFrame:
        """The distribution of some of the model's components.

        Parameters
        ----------
        *names : str
            The firms, pools and factors to keep. The others are summed out.

        Returns
        -------
        Series
            By state, the first name varying fastest. For several times, a DataFrame.
        """
        # One argument may be a list of the names.
        given = names[0] if len(names) == 1 else names
        chosen = as_names(given, "the names of a marginal")
        part = self._compiled.axes(chosen)
        values = observables.marginal(self._compiled, np.atleast_2d(self.values), chosen)

        outcomes = state_index(part, joint=len(chosen) > 1)
        if outcomes.nlevels == 1:
            outcomes = outcomes.rename(chosen[0])
        return self._times.distributions(np.minimum(values, 1.0), outcomes)

    def to_series(self) -> FloatSeries | pd.DataFrame:
        """The probabilities, labelled by joint state.

        Returns
        -------
        Series or DataFrame
            By joint state. For several times, a row for each.
        """
        # The index takes a byte for each name in each state. It and the values may be copied once.
        n_states = self._compiled.size
        index_bytes = n_states * len(self._compiled.names)
        memory = 2 * (self.values.nbytes + index_bytes)
        require_memory(memory, f"labelling {n_states:,} states", "use .values or .marginal")

        by_time = np.array(self.values, ndmin=2)
        return self._times.distributions(by_time, state_index(self._compiled))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype) if copy else np.asarray(self.values, dtype=dtype)

    def __repr__(self) -> str:
        if self._compiled.size > _PRINTED_STATES:
            return f"<Distribution over {self._compiled.size:,} states>"
        return repr(self.to_series())

    def _repr_html_(self) -> str | None:
        if self._compiled.size > _PRINTED_STATES:
            return None
        table = pd.DataFrame(self.to_series())
        return str(table.to_html(max_rows=_SHOWN_ROWS, max_cols=_SHOWN_COLUMNS))


@as_start.register
def _start_table(given: Distribution, compiled: CompiledModel) -> Table:
    """The distribution as the start of a model that has the same components."""
    if not given._times.single:
        raise InputError(
            "a model starts from a distribution at one time, not at several",
            cure="call distribution(model, t) with one number for t",
        )
    for component in given._compiled.components:
        if compiled.component(component.name).states != component.states:
            raise InputError(f"{component.name!r} has other states in this distribution")

    # The grid has the first component on its last axis, and a table has it on its first.
    grid = given.values.reshape(given._compiled.shape)
    return Table(given._compiled.names, grid.T.copy())


@planned
def distribution(
    model: Model, t: float | Times, *, start: float = 0.0, method: Method = "auto"
) -> Node[Distribution]:
    """The distribution of the joint state at `t`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    Distribution
        The probability of each joint state, with ``.marginal(name)`` and ``.to_series()``.

    Notes
    -----
    The row vector of probabilities solves the Kolmogorov forward equation, with Q the joint
    generator:

    .. math:: p'(t) = p(t) Q(t).

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> found = distribution(model, 5)
    >>> found.values.round(4)
    array([0.7788, 0.0673, 0.1112, 0.0427])
    >>> print(found.marginal("A")["D"].round(4))
    0.11
    """
    compiled = as_compiled(model)
    times = TimeGrid.read(t, start)

    def label(by_time: Array) -> Distribution:
        values = by_time[0] if times.single else by_time
        return Distribution(probability(values), compiled, times)

    # Every joint state is asked for, so the planner would find nothing to reduce.
    question = Expectation(compiled.names, times, method)
    return question.solve(compiled).with_warning(question.warning(compiled)).then(label)
