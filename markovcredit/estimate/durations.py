"""The duration estimate, for histories in which every transition is dated.

With N_ij transitions from i to j and R_i years at risk in i, the log-likelihood is the sum of
N_ij log q_ij - q_ij R_i. Its maximum, q_ij = N_ij / R_i, needs no iteration. Twice its gain when
groups have rates of their own is asymptotically chi-squared, which gives the tests.

Reference: Lando and Skodeberg (2002), "Analyzing rating transitions and rating drift with
continuous observations".
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import bounded, is_collection
from markovcredit.data.grades import Default, Scale
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.transition_table import warn_of_no_defaults
from markovcredit.data.years import Date, as_years
from markovcredit.errors import DataWarning, InputError, keyword
from markovcredit.estimate.covariates.design import Design, Macro
from markovcredit.estimate.covariates.fit import fit_covariates
from markovcredit.estimate.covariates.groups import Covariates, transitions_by_covariate
from markovcredit.estimate.covariates.likelihood import DurationLikelihood
from markovcredit.estimate.covariates.results import CovariateFit
from markovcredit.estimate.results import (
    LikelihoodFit,
    RatioTest,
    ratio_test,
    warn_of_unidentified,
)
from markovcredit.estimate.uncertainty import Uncertainty
from markovcredit.model.chain import Chain
from markovcredit.solvers.dense import generator_of, possible_transitions, transition_labels

# Gives a grade that nobody was in rates of 0, and not 0 / 0.
_TINY = 1e-300


class _Tally(NamedTuple):
    """The `counts` of transitions by (from, to), and the `years` at risk by grade."""

    counts: Array
    years: Array

    @classmethod
    def of(cls, stays: RatingStays, size: int, among: Array | bool = True) -> _Tally:
        """Of all the stays, or of those that `among` marks."""
        pairs = (stays.state.astype(np.int64) * size + stays.entered)[stays.moved & among]
        counts = np.bincount(pairs, minlength=size**2).reshape(size, size)
        lengths = np.where(among, stays.end - stays.begin, 0.0)
        return cls(counts, np.bincount(stays.state, lengths, size))

    @property
    def rates(self) -> Array:
        return self.counts / np.maximum(self.years, _TINY)[:, None]

    @property
    def log_likelihood(self) -> float:
        return float((special.xlogy(self.counts, self.rates) - self.counts).sum())


@overload
def from_histories(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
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
    default: Default = None,
    covariates: Covariates,
    macro: Macro | None = None,
) -> CovariateFit: ...
def from_histories(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
    covariates: Covariates | None = None,
    macro: Macro | None = None,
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
    acts_on = transitions_by_covariate(covariates, macro)
    actions = Actions.read(histories, scale, default)
    stays = actions.stays(*actions.window(start, end), censor)
    possible = possible_transitions(len(actions.grades), actions.absorbing)
    plain = _plain_fit(actions, stays, possible, default)
    if not acts_on:
        return plain

    design = Design.read(list(acts_on), histories, macro, actions, stays)
    return fit_covariates(
        DurationLikelihood(stays, design, possible),
        design=design,
        acts_on=acts_on,
        plain=plain,
        actions=actions,
        stays=stays,
        allowed=possible,
    )


def _plain_fit(
    actions: Actions, stays: RatingStays, possible: Array, default: Default
) -> LikelihoodFit:
    """The fit without covariates, with a warning for each thing that the data lack."""
    grades = actions.grades
    tally = _Tally.of(stays, len(grades))
    unidentified = transition_labels(possible & (tally.years == 0)[:, None], grades)
    warn_of_unidentified(unidentified)
    chain = Chain(generator_of(tally.rates), grades, default=actions.default_option(default))

    if not tally.counts.any():
        warn(
            "no transition was recorded, so every fitted rate is zero; if ratings do change, check "
            "the roles of the columns in histories.attrs['roles'], and the window",
            DataWarning,
        )
    if actions.default is not None and not tally.counts[:, -1].any():
        warn_of_no_defaults(grades[-1])
    elif chain.default is None and default is None and not actions.no_default:
        warn(
            "no default was recorded, so the chain has no default state; if a grade means "
            f"default, name it with {keyword('default')}",
            DataWarning,
        )

    origin, destination = np.nonzero(possible)
    uncertainty = Uncertainty(
        origin=origin,
        destination=destination,
        events=tally.counts[possible],
        exposure=tally.years[origin],
    )
    return LikelihoodFit(
        notes=actions.notes,
        chain=chain,
        log_likelihood=tally.log_likelihood,
        unidentified=unidentified,
        _uncertainty=uncertainty,
    )


def _test_of_equal_rates(groups: list[_Tally]) -> RatioTest:
    """Whether groups of stays have the same rates."""
    counts = np.array([group.counts for group in groups])
    years = np.array([group.years for group in groups])
    pooled = _Tally(counts.sum(axis=0), years.sum(axis=0))
    gain = sum(group.log_likelihood for group in groups) - pooled.log_likelihood

    # A transition that was seen gains a rate for each further group that spent time in its grade.
    seen_by_grade = counts.any(axis=0).sum(axis=1)
    further_groups = np.maximum((years > 0).sum(axis=0) - 1, 0)
    degrees_of_freedom = int(seen_by_grade @ further_groups)
    if not degrees_of_freedom:
        raise InputError("the histories have too few transitions to compare anything")
    return ratio_test(gain, degrees_of_freedom)


def homogeneity_test(
    histories: pd.DataFrame,
    breaks: Date | Iterable[Date] | None = None,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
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
    if breaks is None:
        breaks = (first + last) / 2
    dates: Iterable[Any] = bounded(breaks, "the breaks") if is_collection(breaks) else [breaks]
    cuts = sorted({as_years(date, "a break") for date in dates})
    if not cuts or cuts[0] <= first or cuts[-1] >= last:
        raise InputError(f"the breaks must lie inside the window, from {first:g} to {last:g}")

    size = len(actions.grades)
    periods = pairwise([first, *cuts, last])
    return _test_of_equal_rates(
        [_Tally.of(actions.stays(begin, until, censor), size) for begin, until in periods]
    )


def momentum_test(
    histories: pd.DataFrame,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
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
    stays = actions.stays(*actions.window(start, end), censor)
    downgraded = _entered_by_downgrade(actions)[stays.action]

    size = len(actions.grades)
    is_downgrade = np.triu(np.ones((size, size), dtype=bool), 1)
    is_downgrade[:, actions.exits] = False

    # All the downgrades out of a grade count as one transition.
    groups = []
    for among in (downgraded, ~downgraded):
        tally = _Tally.of(stays, size, among)
        downgrades = tally.counts.sum(axis=1, keepdims=True, where=is_downgrade)
        groups.append(_Tally(downgrades, tally.years))
    return _test_of_equal_rates(groups)


def _entered_by_downgrade(actions: Actions) -> Array:
    """For each action, whether the issuer came to its grade from a better one."""
    state = actions.state
    previous = np.roll(state, 1)
    same_issuer = np.append(False, actions.issuer[1:] == actions.issuer[:-1])
    was_rated = same_issuer & (previous >= 0)

    # An affirmation changes nothing: what counts is how the grade was last entered.
    is_affirmation = was_rated & (state == previous)
    last_entry = np.maximum.accumulate(np.where(is_affirmation, 0, np.arange(len(state))))
    return np.asarray((was_rated & (state > previous))[last_entry])
