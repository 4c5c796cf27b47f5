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
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from markovcredit._lib.caller import warn
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit.cycle.thresholds import as_correlation
from markovcredit.errors import DataWarning, InputError
from markovcredit.estimate.embedding import Table
from markovcredit.estimate.likelihood.ordered_probit import (
    TOLERANCE,
    ProbitFit,
    log_shares,
    ordered_probit,
)
from markovcredit.estimate.nonparametric import ProbabilityFit
from markovcredit.estimate.results import Fit
from markovcredit.estimate.yearly_tables import YearlyThresholds, read_yearly_tables
from markovcredit.model.chain import Chain

type OneYear = Table | Chain | ProbabilityFit
"""Anything that gives a one-year transition table."""

# Thresholds closer than this are one: the grade between them is all but never reached.
_NARROWEST = 1e-6
# Those of different grades are the same if they agree to so many decimals.
_DECIMALS = 9
# A coefficient under this is zero, to the accuracy of the search.
_ZERO = 10 * TOLERANCE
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

    # Its two items differ in type, which an iterator's annotation cannot say.
    def __iter__(self) -> Iterator[Any]:
        return iter((self.z, self.correlation))

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Cycle index, at an asset correlation of {self.correlation:.4g}", self.z.to_frame()


def cycle_index(
    matrices: Iterable[OneYear] | Mapping[Any, OneYear] | ProbabilityFit,
    *,
    average: OneYear | None = None,
    correlation: float | None = None,
    default: Hashable | None = None,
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
    if correlation is not None:
        correlation = as_correlation(correlation)
    if correlation == 0:
        raise InputError(
            "at a correlation of 0, z changes nothing", cure="give one above 0, or none"
        )
    tables = read_yearly_tables(matrices, average, default)
    if average is None and len(tables.years) < 2:
        raise InputError("one year shows no cycle", cure="give more, or average= and correlation=")

    regression = _Regression(tables)
    if average is None:
        z, correlation = _fit_thresholds_too(regression, correlation)
    elif correlation is None:
        z, correlation = _fit_correlation_too(regression, is_counts=tables.is_counts)
    else:
        offset = regression.offset / math.sqrt(1 - correlation)
        z = _z_of(regression.fit(regression.by_year, offset).coefficients, correlation)

    index = pd.Index(tables.years, name="year", tupleize_cols=False)
    return CycleFit({}, pd.Series(z, index, name="z"), correlation)


class _Regression:
    """The tables as a probit regression, with an observation for each year and usable threshold.

    Attributes
    ----------
    thresholds : (threshold,)
        Those of the average table that are finite and distinct, grade after grade.
    offset : (observation,)
        The same, repeated for each year.
    by_year : sparse (observation, year)
        The regressors of the b_t.
    """

    def __init__(self, tables: YearlyThresholds) -> None:
        sizes = tables.sizes[:, :, None]
        below = sizes * special.ndtr(tables.observed)
        above = sizes * special.ndtr(-tables.observed)
        with np.errstate(invalid="ignore"):
            average = tables.average
            if average is None:
                average = special.ndtri(below.sum(axis=0) / (below + above).sum(axis=0))
            usable = np.isfinite(average) & (np.diff(average, prepend=np.inf) < -_NARROWEST)

        for year, down, up in zip(tables.years, below[:, usable], above[:, usable]):
            if not (down.any() and up.any()):
                raise InputError(
                    f"year {year!r} has no finite z: none of its issuers does better than another",
                    cure="leave it out, or pool it with a neighbour",
                )

        self.n_years = len(tables.years)
        self.thresholds = average[usable]
        self.offset = np.tile(self.thresholds, self.n_years)
        each_threshold = np.ones((len(self.thresholds), 1))
        self.by_year = sparse.csr_array(
            sparse.kron(-sparse.eye_array(self.n_years), each_threshold)
        )

        # Those who ended just below each threshold, and just above it.
        grade, _ = usable.nonzero()
        in_one_year = np.append(np.diff(grade) == 0, False)
        self._same_row = np.tile(in_one_year, self.n_years)[:-1]
        shares = np.exp(log_shares(tables.observed[:, usable].ravel(), self._same_row))
        self._counts = tables.sizes[:, grade].ravel() * shares

    def fit(self, design: sparse.csr_array, offset: Array) -> ProbitFit:
        """The likeliest coefficients of these regressors."""
        fit = ordered_probit(design, offset, self._counts, self._same_row)
        if fit is None:
            raise InputError(
                "the tables have too few transitions to fix every year's z",
                cure="merge grades or years, or give average= and correlation=",
            )
        return fit


def _z_of(shifts: Array, correlation: float) -> Array:
    """The z_t, from the b_t."""
    return shifts * math.sqrt(1 / correlation - 1)


def _fit_thresholds_too(regression: _Regression, correlation: float | None) -> tuple[Array, float]:
    """With no average given: z has a mean of 0 and, if no correlation is given, a variance of 1."""
    n_years = regression.n_years
    by_threshold = sparse.kron(np.ones((n_years, 1)), sparse.eye_array(len(regression.thresholds)))

    # The first year's b is 0 for now, since the thresholds take up any constant.
    design = sparse.csr_array(sparse.hstack([regression.by_year[:, 1:], by_threshold]))
    coefficients = regression.fit(design, regression.offset).coefficients
    shifts = np.append(0.0, coefficients[: n_years - 1])
    shifts -= shifts.mean()

    if correlation is None:
        if shifts.std() < _ZERO:
            return np.zeros(n_years), 0.0
        correlation = float(shifts.var() / (1 + shifts.var()))
    return _z_of(shifts, correlation), correlation


def _fit_correlation_too(regression: _Regression, *, is_counts: bool) -> tuple[Array, float]:
    """With the average given: the years' thresholds are its, stretched by 1 / sqrt(1 - rho)."""
    if len(np.unique(regression.thresholds.round(_DECIMALS))) < 2:
        raise InputError(
            "one threshold cannot tell z from the correlation", cure="give correlation="
        )
    by_stretch = sparse.csr_array(regression.offset[:, None])
    design = sparse.csr_array(sparse.hstack([regression.by_year, by_stretch]))
    fit = regression.fit(design, regression.offset)
    shifts = fit.coefficients[:-1]
    stretch = 1 + fit.coefficients[-1]

    cure = "check average=, or leave it out, or give correlation="
    if stretch <= 1 + TOLERANCE:
        if _is_noise(fit, is_counts=is_counts):
            return np.zeros(len(shifts)), 0.0
        raise InputError(
            "the years have more migration than any correlation leaves them", cure=cure
        )

    # The z_t are standard normal, so their sum of squares should pass a chi-squared test.
    z = shifts / math.sqrt(stretch**2 - 1)
    if not _UNLIKELY < special.chdtr(len(z), z @ z) < 1 - _UNLIKELY:
        size = math.sqrt(np.mean(z**2))
        warn(
            f"z has a root mean square of {size:.2g}, where about 1 is expected; {cure}",
            DataWarning,
        )
    return z, float(1 - stretch**-2)


def _is_noise(fit: ProbitFit, *, is_counts: bool) -> bool:
    """Whether the years differ from the average only by chance, by Wald's test; or not at all."""
    if not is_counts:
        return bool(np.abs(fit.coefficients).max() < _ZERO)
    statistic = fit.coefficients @ fit.information @ fit.coefficients
    return bool(special.chdtrc(len(fit.coefficients), statistic) > _UNLIKELY)
