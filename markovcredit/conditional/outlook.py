"""A name's default probability from every state at once, by the backward equation."""

from typing import Any

import numpy as np

from markovcredit.laws.readings import status_weights
from markovcredit.laws.times import Times, probability
from markovcredit.model.flatten import state_index
from markovcredit.model.generator import JointSchedule
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name
from markovcredit.model.reduction import needed_part
from markovcredit.model.start import require_room
from markovcredit.solvers.backwards import carry_back


def default_probability(
    model: Model, name: Name, t: Any, *, start: float = 0.0, method: str = "auto"
) -> Any:
    """The probability that `name` defaults by `t`, given each state at `start`.

    Parameters
    ----------
    model : Model
    name : str
    t : float or sequence of float
    start : float, default 0
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    Series or DataFrame
        By the joint state of `name` and of all that can influence it. For several times, a row
        for each.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> default_probability(model, "A", 5).round(4).tolist()
    [0.11, 1.0, 0.2953, 1.0]
    """
    component, times = form_of(model).obligor(name), Times.read(t, start)
    form = needed_part(form_of(model), [name])
    require_room(form)
    fallen = np.broadcast_to(form.along(name, status_weights(component)[:, 1]), form.shape)
    schedule = JointSchedule(form)
    values = [carry_back(schedule, fallen.flatten(), times.start, x, method) for x in times.values]
    return times.laws(probability(np.array(values)), state_index(form))
