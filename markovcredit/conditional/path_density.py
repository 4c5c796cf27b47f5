"""The density of one model with respect to another, along a path.

A path's density under a model is its starting mass, times the rate of each transition that it
makes, times exp(-integral of the exit rate) for each stay. The likelihood ratio of two models is
the quotient of those, summed as logarithms so that a long path neither overflows nor underflows.
See Bielecki and Rutkowski (2003), "Dependent defaults and credit migrations".
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd
lazy import sympy

from markovcredit import rates
from markovcredit._lib.typing import Array, FloatSeries, Name, Scalar
from markovcredit._lib.validation import is_symbolic
from markovcredit.analysis.likelihood import stay_terms
from markovcredit.conditional.event_orders import (
    all_orders,
    by_order,
    event_orders,
    read_events,
    read_interval,
)
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.results import Simulation, path_chunks, simulated_model, simulated_time
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Paths, Stays, one_path
from markovcredit.statespace.state_functions import needs_formulas

type _Path = Mapping[Any, Any] | pd.DataFrame

_IMPOSSIBLE = "the path is impossible under the reference model, so it has no ratio"


@overload
def likelihood_ratio(
    model: Model, reference: Model, path: Simulation, t: float | None = ..., *, start: float = ...
) -> FloatSeries: ...
@overload
def likelihood_ratio(
    model: Model, reference: Model, path: _Path, t: Scalar, *, start: Scalar = ...
) -> Scalar: ...
def likelihood_ratio(
    model: Model,
    reference: Model,
    path: Simulation | _Path,
    t: Scalar | None = None,
    *,
    start: Scalar = 0.0,
) -> FloatSeries | Scalar:
    r"""The density of `model` with respect to `reference`, on a path up to `t`.

    Parameters
    ----------
    model : Model
        The measure in the numerator.
    reference : Model
        The measure in the denominator, on the same names and states.
    path : dict, DataFrame or Simulation
        ``{name: default time}`` or ``{name: [(time, state), ...]}``; those not named stay put.
        Or the events of one simulated path, or a whole simulation. Times may be symbols; one
        name's pairs then come as listed.
    t : float or sympy expression
        The end of the path, in years. For a simulation it may be left out, and is then the horizon.
    start : float, default 0
        When the path begins, in years.

    Returns
    -------
    float, sympy expression or Series
        The Radon-Nikodym derivative; for a simulation, a Series by path. It is a `Piecewise` where
        the symbols' assumptions leave open the order of the times, `start` and `t`.

    Raises
    ------
    InputError
        If the path is impossible under `reference`.
    TooLargeError
        If symbolic times have too many possible orders.

    Notes
    -----
    Let :math:`q_k` be the rate of the path's k-th transition, :math:`\lambda` the total exit rate,
    and p the probability of its first state. With primes for `reference` [1]_,

    .. math:: L = (p / p') \prod_k (q_k / q'_k) \exp(-\int (\lambda_u - \lambda'_u) du).

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> from markovcredit.conditional import reference_measure
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> round(likelihood_ratio(model, reference_measure(model), {"2": 1, "1": 2}, 5), 6)
    3.3516
    """
    compiled = as_compiled(model)
    compiled_reference = as_compiled(reference)
    if _state_space(compiled) != _state_space(compiled_reference):
        raise InputError("the two models must have the same names and states, in the same order")

    if isinstance(path, Simulation):
        return _on_simulation(compiled, compiled_reference, path, t)
    begin, end = read_interval(start, t)
    return _on_path(compiled, compiled_reference, path, begin, end)


def _state_space(compiled: CompiledModel) -> list[tuple[Name, Sequence[Hashable]]]:
    return [(component.name, component.states) for component in compiled.components]


def _on_simulation(
    model: CompiledModel, reference: CompiledModel, simulation: Simulation, t: float | None
) -> FloatSeries:
    if _state_space(model) != _state_space(simulated_model(simulation)):
        raise InputError("the simulation is of a model with other names or states")

    end = simulated_time(simulation, t)
    ratios = []
    for paths in path_chunks(simulation):
        stays = paths.until(end).stays(simulation.start, end)
        ratios.append(_ratios(model, reference, paths, stays))
    return pd.Series(np.concatenate(ratios), name="likelihood ratio").rename_axis("path")


def _on_path(
    model: CompiledModel, reference: CompiledModel, path: _Path, begin: Scalar, end: Scalar
) -> Scalar:
    events = read_events(reference, path)
    shocks = [shock.members for shock in reference.shocks]
    orders = all_orders(event_orders(events, begin, end, shocks=shocks), events)
    cases = [one_path(reference, order.events, begin, end, reference.names) for order in orders]

    times = [begin, end, *(time for case in cases for time in case.time)]
    if len(cases) == 1 and not needs_formulas(model, *times) and not needs_formulas(reference):
        (case,) = cases
        return float(_ratios(model, reference, case, case.stays(begin, end))[0])

    has_symbolic_times = any(map(is_symbolic, times))
    if any(x.has_functions or (x.breaks and has_symbolic_times) for x in (model, reference)):
        raise InputError("a formula for the ratio needs constant rates, or steps and numeric times")

    possible = []
    for case, order in zip(cases, orders):
        formula = _ratio_formula(model, reference, case, case.stays(begin, end))
        if formula is not None:
            possible.append((formula, order))
    if not possible:
        raise InputError(_IMPOSSIBLE)
    return by_order(possible)


def _ratios(model: CompiledModel, reference: CompiledModel, paths: Paths, stays: Stays) -> Array:
    """The ratio on each of the paths, in numbers."""
    hazards, jump_rates = stay_terms(model, stays)
    reference_hazards, reference_rates = stay_terms(reference, stays)
    reference_mass = _starting_mass(reference, paths)
    if (reference_rates == 0).any() or (reference_mass == 0).any():
        raise InputError(_IMPOSSIBLE)

    with np.errstate(divide="ignore"):
        by_stay = np.log(jump_rates / reference_rates) + reference_hazards - hazards
    by_path = np.bincount(stays.path, by_stay)
    return np.exp(by_path) * _starting_mass(model, paths) / reference_mass


def _ratio_formula(
    model: CompiledModel, reference: CompiledModel, paths: Paths, stays: Stays
) -> Scalar | None:
    """The ratio on one path, exactly; or None if the path is impossible under the reference."""
    exact = np.frompyfunc(rates.exact, 1, 1)
    stays = replace(stays, begin=exact(stays.begin), end=exact(stays.end))
    hazards, jump_rates = stay_terms(model, stays, exact=True)
    reference_hazards, reference_rates = stay_terms(reference, stays, exact=True)

    mass = rates.exact(_starting_mass(model, paths)[0])
    reference_mass = rates.exact(_starting_mass(reference, paths)[0])
    if (reference_rates == 0).any() or reference_mass == 0:
        return None

    of_jumps = mass / reference_mass * sympy.Mul(*jump_rates) / sympy.Mul(*reference_rates)
    return of_jumps * sympy.exp(rates.exact((reference_hazards - hazards).sum()))


def _starting_mass(compiled: CompiledModel, paths: Paths) -> Array:
    states = dict(zip(compiled.names, paths.initial.T))
    return np.prod([table.at(states) for table in compiled.start], axis=0)
