"""Each year's value of the Gaussian factor, and the asset correlation, from yearly tables.

In year t the share of grade i that ends below grade j is Phi(a_ij - b_t), where
a_ij = x_ij / sqrt(1 - rho) for the average matrix's threshold x_ij, and
b_t = z_t sqrt(rho / (1 - rho)). This is an ordered probit regression, whose multinomial
log-likelihood is concave, and is maximised by Newton's method. A binomial one for each share would
count a far downgrade once at every threshold that it passes, and let the tails set z.

Reference: Belkin, Suchower and Forest (1998), A one-parameter representation of credit risk and
transition matrices.
"""

import math
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from markovcredit._lib.caller import warn
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import bounded, is_collection
from markovcredit.analysis.transition import transition_matrix
from markovcredit.cycle.thresholds import as_correlation, normal_between, thresholds_of
from markovcredit.data.transition_table import UNSTATED, Transitions, horizon_of, units_of
from markovcredit.errors import DataWarning, InputError, listed, located
from markovcredit.estimate.nonparametric import ProbabilityFit
from markovcredit.estimate.results import Fit
from markovcredit.model.chain import Chain

_NEWTON_STEPS, _TOLERANCE, _ROUNDING = 200, 1e-9, 2e-3
# Thresholds closer than this are one: the grade between them is all but never reached.
_NARROWEST = 1e-6
# The level of the checks on `average=`, which sound data should hardly ever fail.
_UNLIKELY = 1e-4


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class CycleFit(Fit):
    """The credit cycle in a run of yearly tables. It unpacks as ``z, correlation``.

    Attributes
    ----------
    z : Series
        By year; below 0 is a bad one.
    correlation : float
        The asset correlation, as estimated or as given.
    notes : dict
        How many of each irregularity the data had, by its description.
    """

    z: pd.Series
    correlation: float

    def __iter__(self) -> Iterator[Any]:
        return iter((self.z, self.correlation))

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Cycle index, at an asset correlation of {self.correlation:.4g}", self.z.to_frame()


class _Table(NamedTuple):
    grades: list[Hashable]
    transitions: Transitions
    units: str | None

    @property
    def has_withdrawals(self) -> bool:
        return bool(self.transitions.withdrawn.any())

    def rows(self, is_counts: bool, keep_withdrawals: bool) -> tuple[Array, Array]:
        """Each grade's thresholds; and its size, which is its count, or 1, or 0 if it is empty."""
        table = self.transitions
        assert table.default is not None
        rows = np.column_stack([table.values, table.withdrawn])[table.grades]
        if is_counts and self.units != "counts" and (rows != rows.round()).any():
            raise InputError("counts and probabilities are mixed; give all years in one form")
        totals = rows.sum(axis=1) / (100 if self.units == "percent" else 1)
        for grade, total in zip(self.grades, totals):
            if not is_counts and total and abs(total - 1) > _ROUNDING:
                raise InputError(
                    f"row {grade!r} sums to {total:.4g}; if withdrawals were left out, add them "
                    "as a column 'NR'"
                )
        rows[:, -1] *= keep_withdrawals
        sizes = rows.sum(axis=1) * rows[:, [*table.grades, table.default]].any(axis=1)
        shares = rows / np.where(sizes > 0, sizes, np.inf)[:, None]
        thresholds = thresholds_of(shares, table.grades, table.default)
        return thresholds, sizes if is_counts else np.sign(sizes)


def cycle_index(
    matrices: Any, *, average: Any = None, correlation: float | None = None, default: Any = None
) -> CycleFit:
    r"""Each year's z, and the asset correlation: the inverse of `cycle.shift`.

    Parameters
    ----------
    matrices : list, dict, array or ProbabilityFit
        One-year tables of probabilities, percentages or counts, or chains, or results of `cohort`;
        or one result of `cohort` over several years. Counts weigh grades and years by their size.
        The years are a dict's keys, those in the tables' titles, or else 0, 1, 2 and so on.
    average : Chain or table, optional
        The through-the-cycle chain or one-year matrix. Left out, z has a mean of 0 over the years.
    correlation : float, optional
        If it is known. With neither this nor `average`, z also has a variance of 1.
    default : label, optional
        The default state, as for `from_matrix`.

    Returns
    -------
    CycleFit
        Each year's ``z``, and the ``correlation``.

    Notes
    -----
    With :math:`x_{ij}` the average matrix's threshold and :math:`\rho` the asset correlation, the
    share of grade :math:`i` that ends year :math:`t` below grade :math:`j` is fitted, as an ordered
    probit regression, by

    .. math:: \Phi\left(\frac{x_{ij} - \sqrt{\rho} z_t}{\sqrt{1 - \rho}}\right).

    References
    ----------
    .. [1] Belkin, B., Suchower, S. and Forest, L. R. (1998). A one-parameter representation of
       credit risk and transition matrices. *CreditMetrics Monitor*, third quarter, 46-56.

    Examples
    --------
    >>> import markovcredit as mc
    >>> chain = Chain({("A", "B"): 0.1, ("B", "A"): 0.05, ("A", "D"): 0.01, ("B", "D"): 0.05})
    >>> years = {2007: 1, 2008: -1}
    >>> fit = cycle_index({x: mc.cycle.conditional_matrix(chain, z, 0.2) for x, z in years.items()})
    >>> fit.z.round(6).to_dict(), round(fit.correlation, 6)
    ({2007: 1.0, 2008: -1.0}, 0.2)
    """
    if correlation is not None and not (correlation := as_correlation(correlation)):
        raise InputError("at a correlation of 0, z changes nothing; give one above 0, or none")
    given, tables = _by_year(matrices), list[_Table]()
    with located("average="):
        known = None if average is None else _read(average, default)
    for year, table in given.items():
        with located(f"the table of year {year!r}"):
            tables.append(_read(table, default))
            if tables[-1].grades != (first := known or tables[0]).grades:
                raise InputError(
                    f"it has the grades {listed(tables[-1].grades)} where {listed(first.grades)} "
                    "are needed; give every table the same ones"
                )
    # Whole numbers that sum to 1 or to about 100 are counts too, if another year's plainly are.
    is_counts = any(x.units == "counts" for x in tables)
    # Withdrawals are an exit, as in a shift, unless only the average or only the years have them.
    keep = any(x.has_withdrawals for x in tables) and (known is None or known.has_withdrawals)
    with located("average="):
        through_cycle = None if known is None else known.rows(known.units == "counts", keep)[0]
    rows = []
    for year, table in zip(given, tables):
        with located(f"the table of year {year!r}"):
            rows.append(table.rows(is_counts, keep))
    if known is None and len(tables) < 2:
        raise InputError("one year shows no cycle; give more, or average= and correlation=")
    observed, sizes = map(np.array, zip(*rows))
    z, correlation = _fit(list(given), observed, sizes, through_cycle, correlation, is_counts)
    index = pd.Index(list(given), name="year", tupleize_cols=False)
    return CycleFit({}, pd.Series(z, index, name="z"), correlation)


def _by_year(given: Any) -> dict[Any, Any]:
    if isinstance(given, ProbabilityFit):
        _require_one_year(given.horizon)
        cohorts: dict[float, Any] = given._cohorts or {0.0: given}
        given = {int(x) if x.is_integer() else x: table for x, table in cohorts.items()}
    if isinstance(given, Mapping | pd.Series) and len(given):
        return dict(given.items())
    given = bounded(given, "the matrices")
    if isinstance(given, pd.DataFrame) or not is_collection(given) or not (tables := list(given)):
        raise InputError("this needs a table for each year, in a list or in a dict by year")
    titles = (str(getattr(x, "attrs", {}).get("title", "")) for x in tables)
    found = [re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", title) for title in titles]
    years = [int(x[0]) for x in found if len(x) == 1]
    return dict(zip(years, tables) if len(set(years)) == len(tables) else enumerate(tables))


def _require_one_year(horizon: float) -> None:
    if not math.isclose(horizon, 1):
        raise InputError(f"it spans {horizon:g} years; the cycle is fitted to one-year tables")


def _read(given: Any, default: Any) -> _Table:
    if isinstance(given, ProbabilityFit):
        _require_one_year(given.horizon)
        given = given.matrix if given.counts is None else given.counts
    elif isinstance(given, Chain):
        given, default = transition_matrix(given, 1), given.default if default is None else default
    _require_one_year(horizon_of(given, UNSTATED))
    table = Transitions.read(given, default)
    if table.default is None or not table.grades:
        raise InputError("it needs grades and a default state; name that with default=")
    rows = np.column_stack([table.values, table.withdrawn])[table.grades]
    units = getattr(given, "attrs", {}).get("units") or units_of(rows)
    return _Table([table.labels[i] for i in table.grades], table, units)


def _fit(
    years: list[Any],
    observed: Array,
    sizes: Array,
    known: Array | None,
    correlation: float | None,
    is_counts: bool,
) -> tuple[Array, float]:
    """From the thresholds `observed` by year and grade, and those `known` for the average."""
    sizes = sizes[:, :, None]
    below, above = sizes * special.ndtr(observed), sizes * special.ndtr(-observed)
    if known is None:
        with np.errstate(invalid="ignore"):
            thresholds = special.ndtri(below.sum(axis=0) / (below + above).sum(axis=0))
    else:
        thresholds = known
    with np.errstate(invalid="ignore"):
        used = np.isfinite(thresholds) & (np.diff(thresholds, prepend=np.inf) < -_NARROWEST)
    for year, down, up in zip(years, below[:, used], above[:, used]):
        if not (down.any() and up.any()):
            raise InputError(
                f"year {year!r} has no finite z: none of its issuers does better than another; "
                "leave it out, or pool it with a neighbour"
            )
    thresholds, grade = thresholds[used], used.nonzero()[0]
    count, cells = len(years), len(thresholds)
    by_year = sparse.csr_array(sparse.kron(-sparse.eye_array(count), np.ones((cells, 1))))
    offset = np.tile(thresholds, count)
    if known is None:
        # The first year's b is 0 for now, since the thresholds take up any constant.
        design = [by_year[:, 1:], sparse.kron(np.ones((count, 1)), sparse.eye_array(cells))]
    elif correlation is None:
        if len(np.unique(thresholds.round(9))) < 2:
            raise InputError("one threshold cannot tell z from the correlation; give correlation=")
        design = [by_year, sparse.csr_array(offset[:, None])]
    else:
        design, offset = [by_year], offset / math.sqrt(1 - correlation)
    joined = np.tile(np.append(np.diff(grade) == 0, False), count)[:-1]
    counts = sizes[:, grade, 0].ravel() * np.exp(_log_shares(observed[:, used].ravel(), joined))
    regressors = sparse.csr_array(sparse.hstack(design))
    found, information = _ordered_probit(regressors, offset, counts, joined)
    if known is None:
        shifts = np.append(0.0, found[: count - 1])
        shifts -= shifts.mean()
        if correlation is None and shifts.std() < 10 * _TOLERANCE:
            return np.zeros(count), 0.0
        correlation = correlation or float(shifts.var() / (1 + shifts.var()))
        return shifts * math.sqrt(1 / correlation - 1), correlation
    if correlation is not None:
        return found * math.sqrt(1 / correlation - 1), correlation
    if found[-1] <= _TOLERANCE and _is_noise(found, information, is_counts):
        return np.zeros(count), 0.0
    return _with_fitted_correlation(found[:count], 1 + found[-1])


def _is_noise(coefficients: Array, information: Array, is_counts: bool) -> bool:
    """Whether the years differ from the average only by chance, by Wald's test; or not at all."""
    if not is_counts:
        return bool(np.abs(coefficients).max() < 10 * _TOLERANCE)
    statistic = coefficients @ information @ coefficients
    return bool(special.chdtrc(len(coefficients), statistic) > _UNLIKELY)


def _with_fitted_correlation(shifts: Array, stretch: float) -> tuple[Array, float]:
    """The years' thresholds are the average ones stretched by 1 / sqrt(1 - rho)."""
    cure = "check average=, or leave it out, or give correlation="
    if stretch <= 1 + _TOLERANCE:
        raise InputError(f"the years have more migration than any correlation leaves them; {cure}")
    z = shifts / math.sqrt(stretch**2 - 1)
    if not _UNLIKELY < special.chdtr(len(z), z @ z) < 1 - _UNLIKELY:
        size = math.sqrt(np.mean(z**2))
        message = f"z has a root mean square of {size:.2g}, where about 1 is expected; {cure}"
        warn(message, DataWarning)
    return z, float(1 - stretch**-2)


def _log_shares(thresholds: Array, joined: Array) -> Array:
    """The log-probabilities of ending just below each threshold, and just above it.

    Thresholds fall along a row of a table. `joined` says if each is in the same row as the next.
    """
    lower = np.append(np.where(joined, thresholds[1:], -np.inf), -np.inf)
    upper = np.append(np.inf, np.where(joined, thresholds[:-1], np.inf))
    with np.errstate(divide="ignore"):
        return np.log([normal_between(lower, thresholds), normal_between(thresholds, upper)])


def _ordered_probit(
    design: Any, offset: Array, counts: Array, joined: Array
) -> tuple[Array, Array]:
    """The likeliest coefficients and their information, for `counts` below and above thresholds."""
    found, (below, above) = np.zeros(design.shape[1]), counts
    for _ in range(_NEWTON_STEPS):
        eta = offset + design @ found
        density = -(eta**2 + math.log(2 * math.pi)) / 2
        if not np.isfinite(log_shares := _log_shares(eta, joined)).all():
            break
        down, up = np.exp(density - log_shares)
        own = below * down * (down + eta) + above * up * (up - eta)
        with_next = -(below * down)[:-1] * up[1:] * joined
        weights = sparse.diags_array([with_next, own, with_next], offsets=[-1, 0, 1])
        hessian = (design.T @ weights @ design).toarray()
        try:
            step = np.linalg.solve(hessian, design.T @ (below * down - above * up))
        except np.linalg.LinAlgError:
            break
        if (largest := np.abs(step).max()) < _TOLERANCE:
            return found + step, hessian
        # No step closes more than half of a gap between thresholds, so they stay in order.
        closing = np.diff(design @ step)[joined] / -np.diff(eta)[joined]
        found += step / max(1.0, largest, 2 * closing.max(initial=0))
    raise InputError(
        "the tables have too few transitions to fix every year's z; merge grades or years, or give "
        "average= and correlation="
    )
