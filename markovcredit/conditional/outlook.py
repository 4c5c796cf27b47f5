"""A name's default probability from every state at once, by the backward equation."""

from typing import Any

import numpy as np
import pandas as pd

from markovcredit.errors import InputError
from markovcredit.laws.readings import status_weights
from markovcredit.laws.times import Times, probability
from markovcredit.model.flatten import state_index
from markovcredit.model.generator import JointSchedule
from markovcredit.model.model import Model, form_of
from markovcredit.model.reduction import needed_part
from markovcredit.model.start import require_room
from markovcredit.solvers.backwards import carry_back


def default_probability(model: Model, name: Any, t: float, *, start: float = 0.0) -> pd.Series:
    """The probability that `name` defaults by `t`, given each state at `start`.

    Parameters
    ----------
    model : Model
    name : str
    t : float
    start : float, default 0

    Returns
    -------
    Series
        By the joint state of `name` and of all that can influence it.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> default_probability(model, "A", 5).round(4).tolist()
    [0.11, 1.0, 0.2953, 1.0]
    """
    component, times = form_of(model).obligor(name), Times.read(t, start)
    if not times.single:
        raise InputError("the probabilities by state are for one time; ask for each in turn")
    form = needed_part(form_of(model), [name])
    require_room(form)
    fallen = np.broadcast_to(form.along(name, status_weights(component)[:, 1]), form.shape)
    values = carry_back(JointSchedule(form), fallen.flatten(), times.start, times.values[0])
    return pd.Series(probability(values), state_index(form), name=name)
