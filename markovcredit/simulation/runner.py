"""`simulate`: exact paths of any model."""

from concurrent.futures import Executor
from functools import partial

from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.sampling import Seed
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.validation import as_count, as_number, require_known
from markovcredit.errors import InputError, MethodError, keyword
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.costs import only_defaults
from markovcredit.simulation.next_reaction.tables import SMALLER_MODEL
from markovcredit.simulation.results import Simulation
from markovcredit.simulation.source import BYTES_PER_DRAWN_START, PathSource, gather_chunks
from markovcredit.simulation.starts import StartSampler
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.horizons import warn_past_horizon

_METHODS = ("auto", "total_hazard", "jumps")
_FEWER_PATHS = "use fewer paths, or several runs with different seeds"


def simulate(
    model: Model,
    horizon: float,
    paths: int,
    *,
    seed: Seed = None,
    method: str = "auto",
    executor: Executor | None = None,
    start: float = 0.0,
) -> Simulation:
    r"""Monte Carlo paths of a model, exact in time, with no state space built.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    horizon : float
        The time at which the paths end, in years.
    paths : int
        The number of independent paths to draw.
    seed : int, SeedSequence or Generator, optional
        One seed gives the same paths whatever the threads or workers.
    method : {"auto", "total_hazard", "jumps"}
        ``"total_hazard"`` keeps each name's exponential until it is used up, and ``"jumps"`` draws
        them all anew after each event. ``"auto"`` is like the first for small or densely linked
        models; for others it draws a homogeneous group of names and then a member, at a cost that
        follows events, not names.
    executor : concurrent.futures.Executor, optional
        Runs the chunks, in place of a thread for each core. It is left open.
    start : float, default 0
        When the model is in its starting state, in years.

    Returns
    -------
    Simulation
        The paths, with their default times, events and estimates.

    Notes
    -----
    In the total hazard construction [1]_, each name draws a unit exponential :math:`E_i`, and makes
    its transition when its integrated exit rate reaches it:

    .. math:: \tau_i = \inf\{t : \int_0^t \lambda_i(u) du \ge E_i\}.

    References
    ----------
    .. [1] Shaked, M. and Shanthikumar, J. G. (1987). The multivariate hazard construction.
       *Stochastic Processes and their Applications* 24, 241-258.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> simulate(model, 5, 100_000, seed=1).default_probability().round(2)
       estimate  standard_error
    A      0.11             0.0
    B      0.15             0.0
    """
    compiled = as_compiled(model)
    count = as_count(paths, "the number of paths")
    times = TimeGrid.read(as_number(horizon, "the horizon", minimum=0.0), start)
    end = float(times.values[0])
    _check_options(compiled, method, executor)

    # Far too many paths raise before any table is built.
    task = f"simulating {count:,} paths"
    drawn_starts = len(StartSampler.of(compiled).drawn_columns)
    require_memory(count * (1 + BYTES_PER_DRAWN_START * drawn_starts), task, _FEWER_PATHS)

    cure = SMALLER_MODEL
    if method != "auto":
        cure = f"use {keyword('method', 'auto')}, or fewer firms or steps"
    source = PathSource.plain(compiled, times.start, end, seed, method=method, cure=cure)
    require_memory(count * source.bytes_per_path, task, _FEWER_PATHS)
    if executor is None:
        require_time(count * source.seconds_per_path, task, f"{_FEWER_PATHS}, or an executor")

    warn_past_horizon(compiled, end)
    chunks = gather_chunks([partial(source.draw, x) for x in source.chunks(count)], executor)
    return Simulation(
        horizon=end,
        paths=count,
        start=times.start,
        _compiled=compiled,
        _chunks=tuple(chunks),
        _entropy=source.entropy,
    )


def _check_options(compiled: CompiledModel, method: str, executor: object) -> None:
    compiled.require_numbers()
    require_known("method", method, _METHODS)
    if method == "total_hazard" and not only_defaults(compiled):
        raise MethodError(
            f"{keyword('method', method)} is for names that only default",
            cure=f"use {keyword('method', 'auto')}",
        )
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
