"""`risk`: a portfolio's expected loss, value at risk, expected shortfall and contributions."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from markovcredit._lib.arrays import array_key
from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.public import public
from markovcredit._lib.sampling import Estimate, entropy_of
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import as_count, as_level, as_number, require_known
from markovcredit.analysis.loss_table import read_losses
from markovcredit.errors import InputError, MethodError, TooLargeError
from markovcredit.model.model import Model, as_compiled
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.portfolio.exact import plan_exact
from markovcredit.portfolio.fourier.engine import plan_conditional
from markovcredit.portfolio.monte_carlo.engine import plan_simulation
from markovcredit.reduction.plan import Node, planned
from markovcredit.statespace.dependencies import absorbed_components, submodel
from markovcredit.statespace.horizons import past_horizon

_METHODS = ("auto", "exact", "conditional", "simulation")
# What "auto" gives an exact answer, whose contributions take a solve for each name.
_EXACT_SECONDS = 60.0
_SAMPLED_SECONDS = 60.0
# Over so many names, only lumping is that quick: it needs a few kinds of name, and a short list.
_FEW_CASES, _REPLANNED_NAMES = 8, 5000
_UNLIKE_NAMES, _LUMPED_NAMES, _KINDS = 1000, 10_000, 4
# If the conditional method's ES at this level has a larger relative error, "auto" also simulates.
_LEVEL, _ERROR = 0.999, 0.005


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class PortfolioRisk(Displayed):
    """The risk of a portfolio's loss, as `portfolio.risk` returns it.

    A level that the paths cannot support brings an `AccuracyWarning`, which says how many would.

    Attributes
    ----------
    method : {"exact", "conditional", "simulation"}
        How it was found.
    """

    method: str
    _names: tuple[Name, ...]
    _engine: Engine

    @property
    def expected_loss(self) -> Estimate:
        """The mean loss."""
        return self._engine.expected_loss()

    def value_at_risk(self, level: float) -> Estimate:
        r"""The smallest loss that is exceeded with probability at most ``1 - level``.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1, such as 0.999.

        Returns
        -------
        Estimate
            The value at risk (VaR) in the units of the losses, and its standard error.

        Notes
        -----
        For the loss :math:`L` and the level :math:`\alpha`,

        .. math:: \mathrm{VaR} = \min \{x : P(L > x) \le 1 - \alpha\}.
        """
        return self._engine.value_at_risk(self._checked(level))

    def expected_shortfall(self, level: float) -> Estimate:
        r"""The mean loss over the worst ``1 - level`` of outcomes.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1, such as 0.999.

        Returns
        -------
        Estimate
            The expected shortfall (ES) in the units of the losses, and its standard error.

        Notes
        -----
        With :math:`v` the VaR of the loss :math:`L` at the level :math:`\alpha`,

        .. math:: \mathrm{ES} = v + \frac{E[\max(L - v, 0)]}{1 - \alpha}.

        References
        ----------
        .. [1] Tasche, D. (2002). Expected shortfall and beyond. *Journal of Banking and Finance*
           26(7), 1519-1533.
        """
        return self._engine.expected_shortfall(self._checked(level))

    def contributions(self, level: float) -> pd.DataFrame:
        r"""Each name's mean loss over the worst ``1 - level`` of outcomes.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1, such as 0.999.

        Returns
        -------
        DataFrame
            By name: ``value`` and ``standard_error``. The values add up to the expected shortfall.

        Notes
        -----
        This is the Euler allocation. With :math:`v` the VaR of the loss :math:`L` at the level
        :math:`\alpha`, a name with the loss :math:`L_i` contributes

        .. math:: \frac{E[L_i; L > v] + b E[L_i; L = v]}{1 - \alpha},

        where :math:`b = (1 - \alpha - P(L > v)) / P(L = v)` splits the atom at :math:`v`.

        References
        ----------
        .. [1] Tasche, D. (2002). Expected shortfall and beyond. *Journal of Banking and Finance*
           26(7), 1519-1533.
        """
        columns = dict(zip(Estimate._fields, self._engine.contributions(self._checked(level))))
        return pd.DataFrame(columns, pd.Index(self._names, name="name", tupleize_cols=False))

    def _checked(self, level: float) -> float:
        """The level, after a warning if the paths cannot support it."""
        level = as_level(level)
        if shortage := self._engine.shortage(level):
            shortage.warn(level)
        return level

    def _table(self, levels: Iterable[float] = (0.99, 0.999)) -> pd.DataFrame:
        rows = {"expected loss": self.expected_loss}
        for level in levels:
            rows[f"{100 * level:.10g}% VaR"] = self.value_at_risk(level)
            rows[f"{100 * level:.10g}% ES"] = self.expected_shortfall(level)
        return pd.DataFrame(list(rows.values()), list(rows))

    def __repr__(self) -> str:
        return f"<PortfolioRisk of {len(self._names):,} names, by method={self.method!r}>"

    def _panels(self) -> list[Panel]:
        return [Panel.of(f"Portfolio risk, by method={self.method!r}", self._table([]), 6)]


@planned
def risk(
    model: Model,
    t: float,
    losses: Any,
    *,
    method: Literal["auto", "exact", "conditional", "simulation"] = "auto",
    paths: int | None = None,
    seed: Any = 0,
    executor: Executor | None = None,
) -> Node[PortfolioRisk]:
    r"""The expected loss, value at risk (VaR) and expected shortfall (ES) of a portfolio.

    Parameters
    ----------
    model : Model
        The obligors, and the contagion, shocks and factors that tie them.
    t : float
        The horizon, in years.
    losses : DataFrame, dict, sequence or float
        A book, with ``exposure``, ``lgd`` and perhaps ``lgd_sd``, which makes the LGD a beta
        variable. Or by name: the loss at default, or ``{state: loss}`` for migration losses too.
    method : {"auto", "exact", "conditional", "simulation"}
        ``"conditional"`` integrates over the paths of the few factors or large firms given which
        the rest are independent. ``"auto"`` takes the first of the three that is quick; if
        that leaves the 99.9% ES with an error over 0.5%, it also simulates, and keeps the better.
    paths : int, optional
        How many Monte Carlo paths to simulate, or to integrate over.
    seed : int, SeedSequence or Generator, default 0
        One seed gives the same answer whatever the threads or workers.
    executor : concurrent.futures.Executor, optional
        Runs the chunks of paths, in place of a thread for each core. It is left open.

    Returns
    -------
    PortfolioRisk
        Each figure is an `Estimate`: a value, and its standard error.

    Notes
    -----
    For the loss :math:`L` at the horizon and the level :math:`\alpha`,

    .. math:: \mathrm{VaR} = \min \{x : P(L > x) \le 1 - \alpha\},

    .. math:: \mathrm{ES} = \mathrm{VaR} + \frac{E[\max(L - \mathrm{VaR}, 0)]}{1 - \alpha}.

    References
    ----------
    .. [1] Tasche, D. (2002). Expected shortfall and beyond. *Journal of Banking and Finance* 26(7),
       1519-1533.

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> found = risk(model, 5, {"A": 60, "B": 40})
    >>> found.value_at_risk(0.95)
    Estimate(value=60.0, standard_error=0.0)
    >>> found.contributions(0.95).round(2)
          value  standard_error
    name
    A      60.0             0.0
    B      34.2             0.0
    """
    compiled, table = as_compiled(model), read_losses(model, losses)
    compiled.require_numbers()
    require_known("method", method, _METHODS)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    count = None if paths is None else as_count(paths, "the number of paths", minimum=2)
    require_memory(8 * (count or 0), f"keeping {count_text(count or 0)} paths", "use fewer paths")
    if not isinstance(seed, np.random.Generator):  # which a draw would advance
        entropy_of(seed)
    horizon = as_number(t, "the horizon", minimum=0.0)
    job = Job(submodel(compiled, table.by_state), horizon, table, count, seed, executor)
    node = _choose(job) if method == "auto" else _plan(method, job)
    return node.with_warning(past_horizon(compiled, table.by_state, horizon))


_ENGINES: dict[str, Callable[[Job], Node[Engine]]] = {
    "exact": plan_exact,
    "conditional": plan_conditional,
    "simulation": plan_simulation,
}


def _plan(method: str, job: Job) -> Node[PortfolioRisk]:
    return _ENGINES[method](job).then(partial(PortfolioRisk, method, tuple(job.losses.by_state)))


def _if_quick(method: str, job: Job, seconds: float) -> Node[PortfolioRisk] | None:
    # A method that does not apply raises as it is planned.
    with suppress(MethodError, TooLargeError):
        if (node := _plan(method, job)).is_within(seconds):
            return node
    return None


def _choose(job: Job) -> Node[PortfolioRisk]:
    """The most accurate method that is quick."""
    seconds = _EXACT_SECONDS / len(job.losses.by_state)
    if _may_be_exact(job) and (exact := _if_quick("exact", job, seconds)):
        return exact
    if conditional := _if_quick("conditional", job, _SAMPLED_SECONDS):
        return conditional.then(partial(_or_simulated, job))
    return _plan("simulation", job)


def _may_be_exact(job: Job) -> bool:
    """Whether it is worth planning, which takes seconds for a large book."""
    amounts = job.losses.by_state
    # Every name is planned again for each state of a factor that never moves.
    cases = max(((x > 0).sum() for x in absorbed_components(job.compiled).values()), default=1)
    if (cases - 1) * len(amounts) > _REPLANNED_NAMES and cases > _FEW_CASES:
        return False
    if not _UNLIKE_NAMES < len(amounts) <= _LUMPED_NAMES:
        return len(amounts) <= _UNLIKE_NAMES
    starts, kinds = {x.sources[0]: x.values for x in job.compiled.start}, set()
    for name, losses in amounts.items():
        rates = job.compiled.by_name[name].base_rates.values
        kinds.add((array_key(losses), array_key(rates), name in starts and array_key(starts[name])))
        if len(kinds) > _KINDS:
            return False
    return True


def _or_simulated(job: Job, found: PortfolioRisk) -> PortfolioRisk:
    """The conditional method's answer, unless it is rough and simulation does better.

    Only trying tells: a fast factor of two states is easy to integrate over, and one of 40 is not.
    """
    value, error = found._engine.expected_shortfall(_LEVEL)
    if error <= _ERROR * abs(value):
        return found
    if not (simulation := _if_quick("simulation", job, _SAMPLED_SECONDS)):
        return found
    other = simulation.run()
    is_better = other._engine.expected_shortfall(_LEVEL).standard_error < error
    return other if is_better else found
