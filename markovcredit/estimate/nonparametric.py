"""Transition probabilities from histories, with no Markov chain of constant rates assumed.

The cohort estimate is p_ij = N_ij / N_i, of those who began a period in i. The Aalen-Johansen
estimate is the product over the dates of transitions of I + dA(t), where dA_ij is the share of
those at risk in i who went to j, and each row of dA sums to zero. Every factor is a stochastic
matrix, so nothing cancels in the product.

Reference: Aalen and Johansen (1978), "An empirical transition matrix for non-homogeneous Markov
chains based on censored observations".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.data.grades import WITHDRAWAL, Default, Scale
from markovcredit.data.histories import CENSORED, Actions, RatingStays
from markovcredit.data.years import FIRST_CALENDAR_YEAR, Date
from markovcredit.errors import InputError
from markovcredit.estimate.matrix import MatrixFit, from_matrix
from markovcredit.estimate.panel import from_counts
from markovcredit.estimate.results import Fit, LikelihoodFit
from markovcredit.estimate.uncertainty import interval_table, tail_of
from markovcredit.model.chain import Chain
from markovcredit.ratings.labels import WITHDRAWN

_DAY = 1 / 365.25
# Times that are all whole quarters were typed as numbers, and did not come from dates.
_QUARTER = 0.25
# Calendar years differ from 365.25 days by under a day, which must not put a rating in the next.
_CALENDAR_SLACK = 0.8 * _DAY
# Other times differ only by rounding.
_ROUNDING_SLACK = 1e-9
# A variance under this is rounding error: the probability is 0 or 1.
_NO_VARIANCE = 1e-14

# Rough costs, to turn down a job that is too large: of a cohort,
_SECONDS_A_COHORT = 1e-4
# of each rating action in each cohort,
_SECONDS_AN_ACTION = 2e-8
# and of an entry of a date's matrix, which is a float in six arrays.
_BYTES_AN_ENTRY = 48


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class ProbabilityFit(Fit):
    """Transition probabilities over one horizon.

    Attributes
    ----------
    matrix : DataFrame
        The probabilities, from each row to each column.
    horizon : float
        The years that the matrix spans.
    counts : DataFrame or None
        For cohorts: where their members ended, with a column ``"NR"``.
    notes : dict
        How many of each irregularity the data had, by its description.
    """

    matrix: pd.DataFrame
    horizon: float
    counts: pd.DataFrame | None
    _sizes: Array
    """By (from, to), the size of a cohort that would estimate the entry as well."""
    _fit: Callable[[], LikelihoodFit | MatrixFit]
    """Fits the `chain`, which is slow, and so waits until it is asked for."""
    _cohorts: dict[float, pd.DataFrame] | None = None
    """The counts of each yearly cohort, by the date on which it formed."""

    @cached_property
    def chain(self) -> Chain:
        """A chain of constant rates that fits it."""
        return self._fit().chain

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        r"""The Jeffreys interval of each transition probability.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the two-sided intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            By from and to: ``estimate``, ``lower`` and ``upper``.

        Notes
        -----
        For an estimate :math:`p` from a cohort of effective size :math:`n`, the limits are
        quantiles of

        .. math:: \mathrm{Beta}(n p + 1/2, n (1 - p) + 1/2).

        References
        ----------
        .. [1] Brown, L. D., Cai, T. T. and DasGupta, A. (2001). Interval estimation for a binomial
           proportion. *Statistical Science* 16(2), 101-133.
        """
        tail = tail_of(level)
        estimate = self.matrix.to_numpy().ravel()
        size = self._sizes.ravel()
        alpha = size * estimate + 0.5
        beta = size * (1 - estimate) + 0.5
        lower = special.betaincinv(alpha, beta, tail)
        upper = special.betaincinv(alpha, beta, 1 - tail)

        index = pd.MultiIndex.from_product(self.matrix.axes, names=["from", "to"])
        return interval_table(estimate, lower, upper, index)[size > 0]

    def summary(self) -> pd.DataFrame:
        """Each probability with its 95% interval.

        Returns
        -------
        DataFrame
            By from and to: ``estimate``, ``lower`` and ``upper``.
        """
        return self.confidence_intervals()

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Transition probabilities over {self.horizon:.4g} years", self.matrix


def cohort(
    histories: pd.DataFrame,
    horizon: float = 1,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
) -> ProbabilityFit:
    """The cohort estimate: where those in each grade were a horizon later, period after period.

    Those who default in a period count as defaults, whatever follows. Those withdrawn in it are
    left out of the probabilities.

    Parameters
    ----------
    histories : DataFrame
        Rating actions with ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    horizon : float, default 1
        The length of each period, in years.
    start : float or date, optional
        When the first cohort forms. Left out, the first time in the data.
    end : float or date, optional
        When the study ends. Left out, the last time in the data.
    censor : {"end", "last"}
        An issuer's last rating holds to the end of the study, or is itself the last seen of it.
    scale : sequence, optional
        The grades, best first, if the frame did not come from `read_histories`.
    default : label, list of labels or False, optional
        The ratings that mean default, as for `read_histories`.

    Returns
    -------
    ProbabilityFit
        The transition ``matrix`` over one horizon, and the ``counts`` behind it.

    Notes
    -----
    Of :math:`N_i` issuers who began a period in :math:`i` and were not withdrawn, :math:`N_{ij}`
    ended it in :math:`j`. With both summed over the periods,

    .. math:: p_{ij} = N_{ij} / N_i.

    References
    ----------
    .. [1] Lando, D. and Skødeberg, T. M. (2002). Analyzing rating transitions and rating drift with
       continuous observations. *Journal of Banking and Finance* 26, 423-444.
    """
    actions = Actions.read(histories, scale, default)
    length = as_number(horizon, "the horizon", minimum=_DAY)
    first, last = actions.window(start, end)
    has_dates = first > FIRST_CALENDAR_YEAR and not np.all(actions.time % _QUARTER == 0)
    slack = _CALENDAR_SLACK if has_dates else _ROUNDING_SLACK

    periods = int((last - first + slack) / length)
    if not periods:
        raise InputError(f"the study lasts {last - first:.3g} years, less than one horizon")
    seconds = periods * (_SECONDS_A_COHORT + _SECONDS_AN_ACTION * len(actions.time))
    require_time(seconds, f"{periods:,} cohorts", "lengthen the horizon")

    dates = first + length * np.arange(periods + 1)
    by_period = _cohort_counts(actions, actions.stays(first, last + slack, censor), dates, slack)
    counts = by_period.sum(axis=0)

    # A grade with no members keeps them all, so that its row sums to 1.
    grades = list(actions.grades)
    sizes = counts[:, :-1].sum(axis=1, keepdims=True)
    shares = np.where(sizes > 0, counts[:, :-1] / np.maximum(sizes, 1), np.eye(len(grades)))

    outcomes = [*grades, "withdrawn" if WITHDRAWN in grades else WITHDRAWN]
    table = pd.DataFrame(counts, grades, outcomes)
    yearly = {}
    if length == 1:
        for date, own in zip(dates.round(2).tolist(), by_period):
            yearly[date] = pd.DataFrame(own, grades, table.columns)

    withdrawn = int(counts[:, -1].sum())
    return ProbabilityFit(
        notes=actions.notes | {"cohorts": periods, "members withdrawn, and left out": withdrawn},
        matrix=pd.DataFrame(shares, grades, grades),
        horizon=length,
        counts=table,
        _sizes=sizes.repeat(len(grades), axis=1),
        _fit=partial(from_counts, table, length, default=actions.default_option(default)),
        _cohorts=yearly,
    )


def _cohort_counts(actions: Actions, stays: RatingStays, dates: Array, slack: float) -> Array:
    """Where those in each grade at one of the `dates` were at the next.

    The result is indexed (period, from, to), with a last column for those withdrawn.
    """
    # Each stay's spell, and how each spell ended. One that was censored counts as withdrawn.
    has_exit = (stays.entered < 0) | np.isin(stays.entered, actions.absorbing)
    has_no_sequel = np.append(np.diff(stays.action) > 1, True)
    last_stays = np.flatnonzero(has_exit | has_no_sequel)
    spell = np.searchsorted(last_stays, np.arange(len(has_exit)))
    ending = np.maximum(stays.entered[last_stays], WITHDRAWAL)

    def stays_at(date: float) -> Array:
        still_watched = (stays.entered == CENSORED) & (stays.end + 2 * slack >= date)
        return np.flatnonzero((stays.begin <= date) & ((date < stays.end) | still_watched))

    size = len(actions.grades)
    counts = np.zeros((len(dates) - 1, size, size + 1), dtype=int)
    members = stays_at(dates[0] + slack)
    for period, next_date in enumerate(dates[1:]):
        next_members = stays_at(next_date + slack)
        outcome = ending.copy()
        outcome[spell[next_members]] = stays.state[next_members]
        # WITHDRAWAL is -1, and so picks the last column.
        np.add.at(counts[period], (stays.state[members], outcome[spell[members]]), 1)
        members = next_members
    return counts


def aalen_johansen(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
) -> ProbabilityFit:
    r"""The Aalen-Johansen estimate of the transition matrix from `start` to `end`.

    It uses every dated transition, and lets the rates change over time in any way.

    Parameters
    ----------
    histories : DataFrame
        Rating actions with ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    start : float or date, optional
        When the study begins. Left out, the first time in the data.
    end : float or date, optional
        When the study ends. Left out, the last time in the data.
    censor : {"end", "last"}
        An issuer's last rating holds to the end of the study, or is itself the last seen of it.
    scale : sequence, optional
        The grades, best first, if the frame did not come from `read_histories`.
    default : label, list of labels or False, optional
        The ratings that mean default, as for `read_histories`.

    Returns
    -------
    ProbabilityFit
        The transition ``matrix`` over the whole study, with confidence intervals.

    Notes
    -----
    The estimate is a product over the dates :math:`u` of transitions,

    .. math:: P(s, t) = \prod_{s < u \le t} (I + \Delta A(u)),

    where :math:`\Delta A_{ij}(u)` is the share of those at risk in :math:`i` who went to :math:`j`
    at :math:`u`, and each row of :math:`\Delta A` sums to zero.

    References
    ----------
    .. [1] Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
       Markov chains based on censored observations. *Scandinavian Journal of Statistics* 5(3),
       141-150.
    .. [2] Lando, D. and Skødeberg, T. M. (2002). Analyzing rating transitions and rating drift with
       continuous observations. *Journal of Banking and Finance* 26, 423-444.
    """
    actions = Actions.read(histories, scale, default)
    first, last = actions.window(start, end)
    horizon = last - first
    grades = list(actions.grades)
    stays = actions.stays(first, last, censor)
    estimate, variance = _product_and_variance(*_dated_steps(stays, len(grades)))

    # The cohort that has this binomial variance; with none, the mean number at risk.
    binomial_sizes = estimate * (1 - estimate) / np.maximum(variance, _NO_VARIANCE)
    years = np.bincount(stays.state, stays.end - stays.begin, len(grades))
    sizes = np.where(variance > _NO_VARIANCE, binomial_sizes, years[:, None] / horizon)

    matrix = pd.DataFrame(estimate, grades, grades)
    return ProbabilityFit(
        notes=actions.notes,
        matrix=matrix,
        horizon=horizon,
        counts=None,
        _sizes=sizes,
        _fit=partial(from_matrix, matrix, horizon, default=actions.default_option(default)),
    )


def _dated_steps(stays: RatingStays, size: int) -> tuple[Array, Array]:
    """I + dA by (date, from, to), and the numbers at risk by (date, from, 1)."""
    moved = stays.moved
    dates, date_of = np.unique(stays.end[moved], return_inverse=True)
    require_memory(
        _BYTES_AN_ENTRY * len(dates) * size**2,
        f"a product over {len(dates):,} dates",
        "round the times",
    )

    at_risk = np.zeros((len(dates), size, 1))
    for grade in range(size):
        in_grade = stays.state == grade
        begun = np.searchsorted(np.sort(stays.begin[in_grade]), dates)
        ended = np.searchsorted(np.sort(stays.end[in_grade]), dates)
        at_risk[:, grade, 0] = np.maximum(begun - ended, 1)

    steps = np.zeros((len(dates), size, size))
    np.add.at(steps, (date_of, stays.state[moved], stays.entered[moved]), 1)
    steps /= at_risk
    steps += np.eye(size) * (1 - steps.sum(axis=2, keepdims=True))
    return steps, at_risk


def _product_and_variance(steps: Array, at_risk: Array) -> tuple[Array, Array]:
    """The product of the steps, and Greenwood's variance of each of its entries."""
    # The products of the steps before step k, and of those from it on.
    count, size, _ = steps.shape
    before, after = np.empty((2, count + 1, size, size))
    before[0] = after[count] = np.eye(size)
    for k in range(count):
        before[k + 1] = before[k] @ steps[k]
    for k in reversed(range(count)):
        after[k] = steps[k] @ after[k + 1]

    # Each date's rows are multinomial, and their variance is carried to both ends.
    by_date = (steps @ after[1:] ** 2 - after[:-1] ** 2) / at_risk
    variance = np.einsum("tih,thj->ij", before[:-1] ** 2, by_date)
    return before[count].clip(0, 1), variance
