"""A generator from transition probabilities."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Times
from markovcredit._lib.validation import (
    as_number,
    bounded,
    is_collection,
    require_flags,
    require_known,
)
from markovcredit.analysis.transition import transition_matrices
from markovcredit.data.transition_table import UNSTATED, Transitions, horizon_of, probabilities
from markovcredit.errors import InputError, keyword
from markovcredit.estimate.embedding import REPAIRS, Diagnosis, Table, diagnosis_of
from markovcredit.estimate.nearest_generator import Target, nearest_generator
from markovcredit.estimate.results import Fit
from markovcredit.model.chain import Chain, as_chain
from markovcredit.rates import Steps
from markovcredit.solvers.dense import generator_of

# A mapping is invariant in its keys, and horizons may be ints or floats.
type Tables = Table | Sequence[Table] | Mapping[Any, Table]

METHODS = ("best", *REPAIRS)
# In years. Rates are divided by the horizon, so it must be positive.
SHORTEST_HORIZON = 1e-9


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class MatrixFit(Fit):
    """A chain fitted to transition probabilities.

    Attributes
    ----------
    chain : Chain
        The chain with the fitted generator Q.
    distance : float
        The sum of ``abs(exp(Q horizon) - P)``, over all the horizons.
    matrix : DataFrame
        P as it was fitted, without withdrawals and rescaled; for several horizons, the first.
    diagnosis : Diagnosis
        Whether any generator reproduces the matrix exactly.
    notes : dict
        How many of each irregularity the data had, by its description.
    """

    chain: Chain
    distance: float
    matrix: pd.DataFrame
    diagnosis: Diagnosis

    def summary(self) -> pd.DataFrame:
        """The fitted rates, with a row for each transition and a column for each step in time.

        Returns
        -------
        DataFrame
            Rates per year, indexed by from and to.
        """
        fitted = self.chain.rates
        dates = sorted({0.0}.union(*map(rates.breaks_of, fitted.values())))
        columns = ["rate"] if len(dates) == 1 else [f"rate from {date:g}" for date in dates]
        table = [[rates.step_at(rate, date) for date in dates] for rate in fitted.values()]
        return pd.DataFrame(table, pd.MultiIndex.from_tuples(fitted, names=["from", "to"]), columns)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Generator at a distance of {self.distance:.4g}", self.chain.at(0).generator


def from_matrix(
    P: Tables,
    horizon: float | Times = UNSTATED,
    method: str = "best",
    *,
    missing: str | None = None,
    monotone: bool = False,
    floor: float = 0.0,
    default: Hashable | None = None,
) -> MatrixFit:
    r"""Fit a generator to transition probabilities.

    Parameters
    ----------
    P : DataFrame, array_like, list or dict
        Fractions, percent or counts, such as `read_matrix` returns. For a stepwise generator:
        ``{horizon: table}``, or a list of tables with a list of horizons.
    horizon : float or list, optional
        The years that P spans. Left out, those that `read_matrix` found stated, or else 1.
    method : {"best", "log", "diagonal", "weighted", "projection", "jlt"}
        ``"best"`` minimises the distance itself. ``"log"`` is the logarithm, if that is a
        generator; the next three repair it; and ``"jlt"`` assumes one transition a period at most.
    missing : {"proportional", "conservative", "diagonal"}, optional
        Withdrawals go to every state, to downgrades and default, or to staying put. A column of
        them is removed proportionally unless you say otherwise. Rows that fall short of one by
        more than 0.002 raise until you choose.
    monotone : bool, default False
        Make the default probability rise down the scale, at every horizon.
    floor : float, default 0
        The least PD over the horizon.
    default : label or False, optional
        As for `Chain`. The rows of default and of other exits, such as ``"Prepaid"``, may be
        left out.

    Returns
    -------
    MatrixFit
        The fitted ``chain``, its ``distance`` from P, and a ``diagnosis`` of the embedding problem.

    Notes
    -----
    Over the horizon :math:`h`, ``"best"`` seeks the generator :math:`Q` that minimises

    .. math:: \sum_{i,j} \left| (e^{Qh})_{ij} - p_{ij} \right|.

    ``"diagonal"`` and ``"weighted"`` [1]_ and ``"projection"`` [2]_ remove the negative rates of
    :math:`\log(P) / h`. ``"jlt"`` [3]_ takes

    .. math:: q_{ij} = \frac{p_{ij} \log p_{ii}}{(p_{ii} - 1) h}, \qquad i \ne j.

    References
    ----------
    .. [1] Israel, R. B., Rosenthal, J. S. and Wei, J. Z. (2001). Finding generators for Markov
       chains via empirical transition matrices, with applications to credit ratings. *Mathematical
       Finance* 11(2), 245-265.
    .. [2] Kreinin, A. and Sidelnikova, M. (2001). Regularization algorithms for transition
       matrices. *Algo Research Quarterly* 4, 23-40.
    .. [3] Jarrow, R. A., Lando, D. and Turnbull, S. M. (1997). A Markov model for the term
       structure of credit risk spreads. *Review of Financial Studies* 10(2), 481-523.

    Examples
    --------
    >>> from markovcredit.datasets import jarrow_lando_turnbull
    >>> round(from_matrix(jarrow_lando_turnbull()).distance, 5)
    0.00237
    """
    require_known("method", method, METHODS)
    require_flags(monotone=monotone)
    given = _by_horizon(P, horizon)
    dates = list(given)
    tables = [probabilities(table, missing, default) for table in given.values()]
    floor = as_number(floor, "the floor", minimum=0.0, maximum=1.0)
    _require_consistent(tables, method, is_constrained=monotone or floor > 0)

    # Each period's generator carries the matrix reached so far on to the next table.
    labels = tables[0].labels
    chains = []
    reached = np.eye(len(labels))
    distance = 0.0
    for table, length in zip(tables, np.diff(dates, prepend=0.0)):
        if method == "best":
            generator = _best_generator(table, reached, tables[0], floor, monotone)
        else:
            generator = generator_of(REPAIRS[method](table.values))
        chains.append(Chain(generator / length, labels, default=table.stated_default))
        reached = reached @ transition_matrices(chains[-1], length)[0]
        distance += float(np.abs(reached - table.values).sum())

    notes = dict(sum((Counter(table.notes) for table in tables), Counter()))
    if horizon is UNSTATED and not isinstance(P, Mapping) and dates[0] != 1:
        notes[f"table taken to span {dates[0]:.4g} years, as its file says"] = 1
    return MatrixFit(
        notes=notes,
        chain=chains[0] if len(chains) == 1 else as_chain(Steps(dates[:-1], chains), "the fit"),
        distance=distance,
        matrix=pd.DataFrame(tables[0].values, list(labels), list(labels)),
        diagnosis=diagnosis_of(tables[0]),
    )


def _by_horizon(P: Tables, horizon: float | Times) -> dict[float, object]:
    """The tables as they were given, in order of their horizons."""
    stated = bounded(horizon_of(P, horizon), "the horizon")
    pairs: list[tuple[object, object]]
    if isinstance(P, Mapping):
        pairs = list(P.items())
    elif is_collection(stated):
        if not isinstance(P, list | tuple | np.ndarray) or len(P) != len(stated):
            raise InputError(
                f"there are {len(stated)} horizons", cure="give a list with a table for each"
            )
        pairs = list(zip(stated, P))
    else:
        pairs = [(stated, P)]

    tables = {
        as_number(date, "the horizon", minimum=SHORTEST_HORIZON): table for date, table in pairs
    }
    if not tables or len(tables) < len(pairs):
        raise InputError(
            "a horizon is repeated" if tables else "there is no table",
            cure="give at least one horizon, and each only once",
        )
    return {date: tables[date] for date in sorted(tables)}


def _require_consistent(tables: list[Transitions], method: str, *, is_constrained: bool) -> None:
    """Raise for tables and options that do not go together."""
    if any(table.labels != tables[0].labels for table in tables):
        raise InputError("the tables of the several horizons must have the same grades")
    if method != "best" and (is_constrained or len(tables) > 1):
        raise InputError(
            f"{keyword('method', method)} takes neither constraints nor several horizons",
            cure=f"use {keyword('method', 'best')}",
        )
    if is_constrained and tables[0].default is None:
        raise InputError(
            "constraints on default risk need a default state, and the table has none",
            cure=f"name a state that absorbs with {keyword('default')}",
        )


def _best_generator(
    table: Transitions, before: Array, first: Transitions, floor: float, monotone: bool
) -> Array:
    """The generator of one period that takes the matrix `before` nearest to `table`.

    The constraints are on the grades and the default state of the `first` table.
    """
    size = len(table.labels)
    absorbing = table.values.diagonal() == 1
    if floor or monotone:
        # A grade that nobody happened to leave may need a rate, to meet the constraints.
        absorbing &= np.isin(np.arange(size), table.absorbing)

    grades = np.eye(size)[first.grades]
    floored = grades if floor else np.empty((0, size))
    target = Target(
        matrix=table.values,
        before=before,
        floored=floored,
        floors=np.full(len(floored), floor),
        default=first.default or 0,  # With no default state there is no constraint to read it.
    )
    rising = np.diff(grades, axis=0) if monotone else None
    return nearest_generator(target, absorbing, rising)
