"""The duration estimate, for histories in which every transition is dated.

With N_ij transitions from i to j and R_i years at risk in i, the log-likelihood is the sum of
N_ij log q_ij - q_ij R_i. Its maximum, q_ij = N_ij / R_i, needs no iteration. Twice its gain when
groups have rates of their own is asymptotically chi-squared, which gives the tests.

Reference: Lando and Skodeberg (2002), "Analyzing rating transitions and rating drift with
continuous observations".
"""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import bounded, is_collection
from markovcredit.data.grades import Scale
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.transition_table import warn_of_no_defaults
from markovcredit.data.years import Date, as_years
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.estimate.covariates.design import Design
from markovcredit.estimate.covariates.fit import CovariateFit, fit_covariates
from markovcredit.estimate.covariates.groups import moves_by_covariate
from markovcredit.estimate.covariates.likelihood import DurationLikelihood
from markovcredit.estimate.generators import generator_of, labelled, possible_transitions
from markovcredit.estimate.results import LikelihoodFit, RatioTest, Uncertainty
from markovcredit.model.chain import Chain


def counts_and_years(stays: RatingStays, size: int, among: Any = True) -> tuple[Array, Array]:
    """The transitions between each pair of grades, and the years spent in each grade."""
    cells = (stays.state.astype(np.int64) * size + stays.entered)[stays.moved & among]
    years = np.bincount(stays.state, (stays.end - stays.begin) * among, size)
    return np.bincount(cells, minlength=size**2).reshape(size, size), years


def warn_of_unidentified(names: tuple[Any, ...]) -> None:
    """Name the rates that the data cannot tell."""
    if names:
        warn(f"the data cannot identify the rates of {listed(names)}", DataWarning)


def _rates(counts: Array, years: Array) -> Array:
    return counts / np.maximum(years, 1e-300)[:, None]


def _log_likelihood(counts: Array, years: Array) -> float:
    return float((special.xlogy(counts, _rates(counts, years)) - counts).sum())


@overload
def from_histories(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Any = None,
    covariates: None = None,
    macro: None = None,
) -> LikelihoodFit: ...
@overload
def from_histories(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Any = None,
    covariates: str | Iterable[Hashable],
    macro: pd.DataFrame | pd.Series | None = None,
) -> CovariateFit: ...
def from_histories(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Any = None,
    covariates: Any = None,
    macro: pd.DataFrame | pd.Series | None = None,
) -> LikelihoodFit:
    r"""The duration estimate: maximum likelihood where every rating action is dated.

    A withdrawal censors a spell. A rating after a default or a withdrawal begins a new one.
    Other exits, such as ``"Prepaid"``, are absorbing states that compete with default.

    Parameters
    ----------
    histories : DataFrame
        With ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    start, end : float or date, optional
        The window of the study. Left out, the first and the last time in the data.
    censor : {"end", "last"}
        An issuer's last rating holds to the end of the window, or is itself the last seen of it.
    scale : sequence, optional
        The grades, best first, if the frame did not come from `read_histories`.
    default : label, list of labels or False, optional
        The ratings that mean default, as for `read_histories`.
    covariates : list or dict, optional
        Columns of numbers or categories x, which multiply rates by exp(b x). A row's value holds
        until the issuer's next row. In a list, each has a coefficient for each transition. A dict
        gives each its transitions: ``"each"``; ``"all"``, ``"downgrades"``, ``"upgrades"`` or
        ``"default"``, which share one coefficient; a pair (from, to); or a list of those, in which
        a list of pairs shares one.
    macro : DataFrame or Series, optional
        Covariates common to all issuers, by date. A value holds from its date until the next.

    Returns
    -------
    LikelihoodFit
        The fitted ``chain``, with confidence intervals. With covariates, a `CovariateFit`.

    Notes
    -----
    With :math:`N_{ij}` transitions from :math:`i` to :math:`j`, and :math:`R_i` years at risk in
    :math:`i`, the generator has the rates

    .. math:: q_{ij} = N_{ij} / R_i, \qquad i \ne j.

    References
    ----------
    .. [1] Lando, D. and Skødeberg, T. M. (2002). Analyzing rating transitions and rating drift with
       continuous observations. *Journal of Banking and Finance* 26, 423-444.

    Examples
    --------
    >>> rows = [(1, 0, "A"), (1, 2, "B"), (1, 3, "D"), (2, 0, "A")]
    >>> from_histories(pd.DataFrame(rows, columns=["id", "time", "rating"]), end=8).chain.rates
    {('A', 'B'): 0.1, ('B', 'D'): 1.0}
    """
    chosen = moves_by_covariate(covariates, macro)
    actions = Actions.read(histories, scale, default)
    grades, stays = actions.grades, actions.stays(*actions.window(start, end), censor)
    counts, years = counts_and_years(stays, len(grades))
    possible = possible_transitions(len(grades), actions.absorbing)
    origin, destination = np.nonzero(possible)
    unseen = labelled(possible & (years == 0)[:, None], grades)
    warn_of_unidentified(unseen)
    chain = Chain(
        generator_of(_rates(counts, years)), grades, default=actions.default_option(default)
    )
    if not counts.any():
        warn(
            "no transition was recorded, so every fitted rate is zero; if ratings do change, check "
            "the roles of the columns in histories.attrs['roles'], and the window",
            DataWarning,
        )
    if not counts[:, -1].any() and actions.default is not None:
        warn_of_no_defaults(grades[-1])
    elif chain.default is None and default is None and not actions.no_default:
        warn(
            "no default was recorded, so the chain has no default state; if a grade means "
            "default, name it with default=",
            DataWarning,
        )
    known = Uncertainty(origin, destination, counts[possible], years[origin])
    plain = LikelihoodFit(actions.notes, chain, _log_likelihood(counts, years), unseen, known)
    if not chosen:
        return plain
    design = Design.read(list(chosen), histories, macro, actions, stays)
    likelihood = DurationLikelihood(stays, design, possible)
    return fit_covariates(likelihood, design, chosen, plain, actions, stays, possible)


def _ratio_test(groups: list[tuple[Array, Array]]) -> RatioTest:
    """Whether groups of stays have the same rates."""
    counts, years = (np.array(x) for x in zip(*groups))
    pooled = _log_likelihood(counts.sum(axis=0), years.sum(axis=0))
    statistic = max(2 * (sum(_log_likelihood(*x) for x in groups) - pooled), 0.0)
    freedom = int(counts.any(axis=0).sum(axis=1) @ np.maximum((years > 0).sum(axis=0) - 1, 0))
    if not freedom:
        raise InputError("the histories have too few transitions to compare anything")
    return RatioTest(statistic, freedom, float(special.chdtrc(freedom, statistic)))


def homogeneity_test(
    histories: pd.DataFrame,
    breaks: Date | Iterable[Date] | None = None,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Any = None,
) -> RatioTest:
    r"""Test whether the rates are the same in every period.

    Parameters
    ----------
    histories : DataFrame
        Rating actions with ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    breaks : list of years or dates, optional
        Where the periods meet. Left out, the middle of the window.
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
    RatioTest
        The ``statistic``, its ``degrees_of_freedom`` and the chi-squared ``p_value``.

    Notes
    -----
    With :math:`\ell_k` the maximum log-likelihood of period :math:`k` alone, and :math:`\ell` that
    of one generator for all, the statistic is

    .. math:: 2 \left(\sum_k \ell_k - \ell\right).
    """
    actions = Actions.read(histories, scale, default)
    first, last = actions.window(start, end)
    breaks = (first + last) / 2 if breaks is None else breaks
    given: Any = bounded(breaks, "the breaks") if is_collection(breaks) else [breaks]
    cuts = sorted({as_years(date, "a break") for date in given})
    if not cuts or cuts[0] <= first or cuts[-1] >= last:
        raise InputError(f"the breaks must lie inside the window, from {first:g} to {last:g}")
    periods = pairwise([first, *cuts, last])
    return _ratio_test(
        [counts_and_years(actions.stays(*x, censor), len(actions.grades)) for x in periods]
    )


def momentum_test(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Any = None,
) -> RatioTest:
    """Test whether those who came to a grade by a downgrade are downgraded at the others' rate.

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
    RatioTest
        The ``statistic``, its ``degrees_of_freedom`` and the chi-squared ``p_value``.

    Notes
    -----
    This is a likelihood-ratio test for rating drift, or momentum, which a Markov chain does not
    have.

    References
    ----------
    .. [1] Lando, D. and Skødeberg, T. M. (2002). Analyzing rating transitions and rating drift with
       continuous observations. *Journal of Banking and Finance* 26, 423-444.
    """
    actions = Actions.read(histories, scale, default)
    state, before = actions.state, np.roll(actions.state, 1)
    continues = np.append(False, actions.issuer[1:] == actions.issuer[:-1]) & (before >= 0)
    # An affirmation changes nothing: what counts is how the grade was last entered.
    entry = np.maximum.accumulate(np.where(continues & (state == before), 0, np.arange(len(state))))
    stays = actions.stays(*actions.window(start, end), censor)
    downgraded = (continues & (state > before))[entry][stays.action]
    groups = (
        counts_and_years(stays, len(actions.grades), among) for among in (downgraded, ~downgraded)
    )
    down = np.triu(np.ones((len(actions.grades),) * 2, dtype=bool), 1)
    down[:, actions.exits] = False
    return _ratio_test(
        [((counts * down).sum(axis=1, keepdims=True), years) for counts, years in groups]
    )
