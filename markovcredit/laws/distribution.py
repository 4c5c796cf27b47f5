"""The law of the joint state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit.errors import InputError
from markovcredit.laws import readings
from markovcredit.laws.times import Times, probability
from markovcredit.model.component import Table
from markovcredit.model.flatten import state_index
from markovcredit.model.form import Form
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name, as_names
from markovcredit.solvers.budget import require_memory
from markovcredit.solvers.system import Array

_PRINTED_STATES = 4096


@dataclass(frozen=True, repr=False, eq=False)
class Distribution:
    """The probabilities of a model's joint states, as `distribution` returns them.

    Attributes
    ----------
    values : ndarray
        Flat, in state order. For several times, a row for each.
    """

    values: Array
    _form: Form
    _times: Times

    def marginal(self, *names: Name) -> Any:
        """The law of some of the model's components.

        Parameters
        ----------
        *names : str

        Returns
        -------
        Series
            By state, the first name varying fastest. For several times, a DataFrame.
        """
        chosen = as_names(names[0] if len(names) == 1 else names, "the names of a marginal")
        part = Form(tuple(map(self._form.component, chosen)), (), ())
        values = readings.marginal(self._form, np.atleast_2d(self.values), chosen)
        outcomes = state_index(part, joint=len(chosen) > 1)
        if outcomes.nlevels == 1:
            outcomes = outcomes.rename(chosen[0])
        return self._times.laws(np.minimum(values, 1.0), outcomes)

    def to_series(self) -> Any:
        """The probabilities labelled by joint state; for several times, a DataFrame by time."""
        size = 2 * self.values.nbytes + 2 * self._form.size * len(self._form.names)
        require_memory(size, f"labelling {self._form.size:,} states", "use .values or .marginal")
        return self._times.laws(np.array(self.values, ndmin=2), state_index(self._form))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype) if copy else np.asarray(self.values, dtype=dtype)

    def _start_table(self, form: Form) -> Table:
        if not self._times.single:
            raise InputError("a model starts from a distribution at one time, not at several")
        for component in self._form.components:
            if form.component(component.name).states != component.states:
                raise InputError(f"{component.name!r} has other states in this distribution")
        return Table(self._form.names, self.values.reshape(self._form.shape).T.copy())

    def __repr__(self) -> str:
        if self._form.size > _PRINTED_STATES:
            return f"<Distribution over {self._form.size:,} states>"
        return repr(self.to_series())

    def _repr_html_(self) -> str | None:
        if self._form.size > _PRINTED_STATES:
            return None
        return str(pd.DataFrame(self.to_series()).to_html(max_rows=32, max_cols=16))


def distribution(model: Model, t: Any, *, start: float = 0.0, method: str = "auto") -> Distribution:
    """The law of the joint state at `t`.

    Parameters
    ----------
    model : Model
    t : float or sequence of float
        In years, on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state.
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    Distribution

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> law = distribution(model, 5)
    >>> law.values.round(4)
    array([0.7788, 0.0673, 0.1112, 0.0427])
    >>> print(law.marginal("A")["D"].round(4))
    0.11
    """
    form, times = form_of(model), Times.read(t, start)
    values = probability(times.solve(form, method))
    return Distribution(values[0] if times.single else values, form, times)
