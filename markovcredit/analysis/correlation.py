"""The correlations between default indicators.

With p_ab the probability that one name is in state a and another in state b, where 1 is default,
the covariance is p_00 p_11 - p_01 p_10. Each variance is a PD times its complement.

Reference: Lucas (1995), Default correlation and credit analysis, Journal of Fixed Income 4.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from markovcredit._lib.limits import require_memory
from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.standard_errors import sampling_error
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit._lib.validation import require_flags
from markovcredit.analysis.bounds import with_standard_error
from markovcredit.analysis.sums import MethodOrConditional
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.conditioning import plan_or_offer, read_method
from markovcredit.reduction.given_paths import Replicates
from markovcredit.reduction.plan import Node, planned
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Pairs

# A pair's two-by-two table, and the arrays that its correlation is worked out in.
_BYTES_A_PAIR = 128


@planned
def default_correlation(
    model: Model,
    t: float | Times,
    *,
    start: float = 0.0,
    method: MethodOrConditional = "auto",
    within_pools: bool = False,
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[pd.DataFrame]:
    r"""The correlations between the names' default indicators at `t`.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    t : float or sequence of float
        The horizon, in years on the same clock as `start`.
    start : float, default 0
        When the model is in its starting state, in years.
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`. Or
        ``"conditional"``, for many names that are independent given a few factors or firms. It
        integrates over the paths of those, and the answer has a ``standard_error`` of its shape.
    within_pools : bool, default False
        Put on a pool's diagonal the correlation between two of its names, in place of 1.
    paths : int, optional
        How many paths ``"conditional"`` starts from, rounded up to a power of two from 256. Left
        out, 8,192; fewer where that would take more than a few seconds.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    DataFrame
        Firms and pools on both axes; NaN for a name whose fate is certain. Several times are
        stacked, under an outer index of time.

    Notes
    -----
    With :math:`p_i` the PD of name i by `t`, and :math:`p_{ij}` the probability that both default,

    .. math:: \rho_{ij} = (p_{ij} - p_i p_j) / \sqrt{p_i (1 - p_i) p_j (1 - p_j)}.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> default_correlation(model, 5).round(4)
            A       B
    A  1.0000  0.2286
    B  0.2286  1.0000
    """
    require_flags(within_pools=within_pools)
    times = TimeGrid.read(t, start)
    compiled = as_compiled(model)
    solver, sampling = read_method(method, paths, seed)
    names = pd.Index(compiled.require_obligors(), tupleize_cols=False)
    require_memory(
        _BYTES_A_PAIR * len(names) ** 2 * len(times.values),
        f"the correlations of {len(names):,} names",
        "ask about a model of fewer",
    )
    correlations = partial(correlations_of, within_pools=within_pools)

    def exact_answer(tables: Array) -> pd.DataFrame:
        return times.matrices(correlations(tables), names)

    def sampled_answer(found: Replicates[Array]) -> pd.DataFrame:
        mean = np.mean(found.answers, axis=0)
        return with_standard_error(
            exact_answer(mean), _jackknife_error(correlations, found.answers)
        )

    def make_plan(sampling: Sampling | None) -> Node[pd.DataFrame]:
        tables = plan(compiled, Pairs(compiled.obligors, times, solver, sampling=sampling))
        return tables.then(sampled_answer) if sampling else tables.then(exact_answer)

    return plan_or_offer(make_plan, sampling)


def correlations_of(tables: Array, *, within_pools: bool = False) -> Array:
    """The correlation of each two-by-two table of a `Pairs` question."""
    # In this form nothing cancels when both defaults are rare, or both all but certain.
    covariance = tables[..., 0, 0] * tables[..., 1, 1] - tables[..., 0, 1] * tables[..., 1, 0]
    first_deviation = np.sqrt(tables.sum(axis=-1).prod(axis=-1))
    second_deviation = np.sqrt(tables.sum(axis=-2).prod(axis=-1))
    scale = first_deviation * second_deviation
    if not within_pools:
        covariance = np.where(np.eye(tables.shape[1], dtype=bool), scale, covariance)
    ratio = np.divide(covariance, scale, out=np.full_like(scale, np.nan), where=scale > 0)
    return np.clip(ratio, -1.0, 1.0)


def _jackknife_error(figure: Callable[[Array], Array], replicates: Sequence[Array]) -> Array:
    """The standard error of a figure of the replicates' mean, from leaving out each in turn.

    One replicate alone may have no default of a safe name, and so no correlation.
    """
    count = len(replicates)
    total = np.sum(replicates, axis=0)
    whole = figure(total / count)
    if count == 1:
        return 0 * whole
    others = (np.maximum(total - each, 0) / (count - 1) for each in replicates)
    return sampling_error(np.array([(count - 1) * (whole - figure(mean)) for mean in others]))
