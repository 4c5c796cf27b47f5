"""`risk`: a portfolio's expected loss, value at risk, expected shortfall and contributions."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Literal

import pandas as pd

from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.public import public
from markovcredit._lib.sampling import Estimate, Sampling, Seed
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_level, as_number, require_known
from markovcredit.analysis.loss_table import Losses, read_losses
from markovcredit.model.model import Model, as_compiled
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.portfolio.exact import plan_exact
from markovcredit.portfolio.fourier.engine import plan_conditional
from markovcredit.portfolio.monte_carlo.engine import plan_simulation
from markovcredit.reduction.plan import Node, plan_within, planned
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.horizons import past_horizon

# "auto" takes a method if it is expected to end within so many seconds.
_QUICK_SECONDS = 60.0
# It prefers simulation where the conditional method's 99.9% ES would have a larger relative error.
_MOST_ERROR = 0.005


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

    def __repr__(self) -> str:
        return f"<PortfolioRisk of {len(self._names):,} names, by method={self.method!r}>"

    def _panels(self) -> list[Panel]:
        return [Panel.of(f"Portfolio risk, by method={self.method!r}", figures_table(self, []), 6)]


def figures_table(risk: PortfolioRisk, levels: Iterable[float]) -> pd.DataFrame:
    """The expected loss, and the VaR and ES at each level, with their standard errors."""
    rows = {"expected loss": risk.expected_loss}
    for level in levels:
        rows[f"{100 * level:.10g}% VaR"] = risk.value_at_risk(level)
        rows[f"{100 * level:.10g}% ES"] = risk.expected_shortfall(level)
    return pd.DataFrame(list(rows.values()), list(rows))


def loss_tail_of(risk: PortfolioRisk) -> tuple[Array, Array]:
    """Increasing losses, and the probability that each is exceeded."""
    return risk._engine.tail()


def names_of(risk: PortfolioRisk) -> tuple[Name, ...]:
    """The names that have losses."""
    return risk._names


@planned
def risk(
    model: Model,
    t: float,
    losses: Losses,
    *,
    method: Literal["auto", "exact", "conditional", "simulation"] = "auto",
    paths: int | None = None,
    seed: Seed = 0,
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
        the rest are independent. ``"auto"`` takes the first of the three that applies and is
        quick, but simulates under a fast factor that matters much. `explain` shows which.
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
    compiled = as_compiled(model)
    table = read_losses(model, losses)
    compiled.require_numbers()
    require_known("method", method, ("auto", *_ENGINES))
    sampling = Sampling.read(paths, seed, executor)
    horizon = as_number(t, "the horizon", minimum=0.0)
    job = Job(
        compiled=submodel(compiled, table.by_state),
        t=horizon,
        losses=table,
        paths=sampling.paths,
        seed=seed,
        executor=executor,
    )
    if method == "auto":
        node = _first_quick_plan(job)
    else:
        node = _labelled(_ENGINES[method](job), method, job)
    return node.with_warning(past_horizon(compiled, table.by_state, horizon))


_ENGINES: dict[str, Callable[[Job], Node[Engine]]] = {
    "exact": plan_exact,
    "conditional": plan_conditional,
    "simulation": plan_simulation,
}


def _labelled(engine: Node[Engine], method: str, job: Job) -> Node[PortfolioRisk]:
    return engine.then(partial(PortfolioRisk, method, tuple(job.losses.by_state)))


def _first_quick_plan(job: Job) -> Node[PortfolioRisk]:
    """That of the most accurate method that applies and is quick, by the planner's own costs."""
    # Exact contributions will take a solve for each name.
    exact_seconds = _QUICK_SECONDS / len(job.losses.by_state)
    precise = partial(plan_conditional, most_error=_MOST_ERROR)
    candidates: list[tuple[str, Callable[[Job], Node[Engine]], float]] = [
        ("exact", plan_exact, exact_seconds),
        ("conditional", precise, _QUICK_SECONDS),
        ("simulation", plan_simulation, _QUICK_SECONDS),
        ("conditional", plan_conditional, _QUICK_SECONDS),
    ]
    for method, plan_engine, seconds in candidates:
        if engine := plan_within(seconds, partial(plan_engine, job)):
            return _labelled(engine, method, job)
    return _labelled(plan_simulation(job), "simulation", job)
