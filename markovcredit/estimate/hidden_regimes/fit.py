"""A hidden economy common to all issuers, from dated rating actions."""

from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.limits import require_time
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count
from markovcredit.data.grades import Scale
from markovcredit.data.histories import Actions
from markovcredit.data.notes import positive_counts
from markovcredit.data.years import Date
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.estimate.durations import from_histories
from markovcredit.estimate.generators import generator_with, labelled, possible_transitions
from markovcredit.estimate.hidden_regimes import periods as calendar
from markovcredit.estimate.hidden_regimes.likelihood import (
    RegimeLikelihood,
    bootstrap_p_value,
    polish,
    search,
)
from markovcredit.estimate.hidden_regimes.periods import DEFAULT, DOWNGRADE, EXIT, UPGRADE, Periods
from markovcredit.estimate.hidden_regimes.results import RegimeFit
from markovcredit.estimate.likelihood.maximum import Maximum
from markovcredit.estimate.results import LikelihoodFit, Uncertainty
from markovcredit.model.chain import Chain
from markovcredit.model.entities import Factor

_NAME = "economy"
_SIGNIFICANCE, _FEWEST_DRAWS = 0.05, 19
_MAX_REGIMES = 8
_SEASONAL_ROUNDS = 4
_BRIEFEST = 2 * calendar.MONTH


def regimes(
    histories: pd.DataFrame,
    n: int = 2,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Any = None,
    bootstrap: int = 99,
    seed: int = 0,
) -> RegimeFit:
    r"""Fit a hidden economy common to all issuers, and a rating chain for each of its regimes.

    The economy is a continuous-time chain, and given its path the issuers migrate independently.
    The fit is by maximum likelihood, with the regime read once a day. If the dates cluster, as at
    month or year ends, it is read once a month, and each month of the year has a seasonal factor.

    Parameters
    ----------
    histories : DataFrame
        Rating actions with ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    n : int
        The number of regimes.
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
    bootstrap : int
        The number of simulated samples in the test against ``n - 1`` regimes; 0 for no test.
    seed : int
        Of those samples. The estimates do not depend on it.

    Returns
    -------
    RegimeFit
        Regimes are in order of the downgrades and defaults they would give the study's issuers.

    Warns
    -----
    DataWarning
        If the data do not support `n` regimes.

    Notes
    -----
    With the economy's generator :math:`G`, periods of length :math:`h`, and equal starting
    probabilities :math:`p`, the likelihood is

    .. math:: p^\top D_1 e^{Gh} D_2 \cdots e^{Gh} D_T \mathbf{1},

    where the diagonal matrix :math:`D_t` holds the likelihood of period :math:`t` in each regime.

    References
    ----------
    .. [1] Rydén, T. (1996). An EM algorithm for estimation in Markov-modulated Poisson processes.
       *Computational Statistics & Data Analysis* 21(4), 431-447.

    Examples
    --------
    Of 200 issuers, one defaults every three months, but ten times as many in the sixth year.

    >>> times = np.r_[0.1:5:0.25, 5:6:0.025, 6.1:10:0.25]
    >>> rows = [(i, 0, "B") for i in range(200)] + [(i, t, "D") for i, t in enumerate(times)]
    >>> fit = regimes(pd.DataFrame(rows, columns=["id", "time", "rating"]), end=10)
    >>> fit.supported, fit.probabilities.asof([3.0, 5.5]).idxmax(axis=1).tolist()
    (True, [0, 1])
    """
    n, seed = as_count(n, "n, the number of regimes,"), as_count(seed, "seed=", minimum=0)
    draws = as_count(bootstrap, "bootstrap=", minimum=0)
    if n > _MAX_REGIMES:
        raise InputError(f"n is {n}; fit at most {_MAX_REGIMES} regimes")
    if 0 < draws < _FEWEST_DRAWS:
        raise InputError(f"bootstrap= is {draws}; a test at 5% needs {_FEWEST_DRAWS}, or pass 0")
    require_time(0.003 * n * draws, "the bootstrap", "pass a smaller bootstrap=")
    # The duration estimate checks the input, warns of what it lacks and settles the default.
    plain = from_histories(
        histories, start=start, end=end, censor=censor, scale=scale, default=default
    )
    study = _Study(Actions.read(histories, scale, default), start, end, censor, n)
    likelihood, top = study.maximum(n)
    found = likelihood.posterior(top.values)
    rates, _ = likelihood.unpack(top.values)
    periods = likelihood.periods
    worse = np.isin(periods.kind, (DOWNGRADE, DEFAULT))
    order = np.lexsort((rates.sum(axis=1), rates @ (periods.years.sum(axis=0) * worse)))
    fits = study.fits(likelihood, top, order, plain.chain)
    economy = fits[_NAME].chain
    p_value, supported = np.nan, None
    if n > 1 and draws:
        p_value = bootstrap_p_value(study.periods, n, study.clustered, draws, seed)
        supported = p_value <= _SIGNIFICANCE
    leaving = -economy.generator.to_numpy().diagonal()
    if supported is False:
        _warn(
            f"{'a second regime is' if n == 2 else f'{n} regimes are'} not supported by the data "
            f"(p = {p_value:.2g}); use {'from_histories' if n == 2 else f'n={n - 1}'}"
        )
    elif study.clustered and leaving.max() > 1 / _BRIEFEST:
        supported = None if supported is None else False
        _warn(
            f"regime {leaving.argmax()} lasts under two months, so it is not supported: it may be "
            "a cluster of dates and no state of the economy; use fewer regimes"
        )
    if len(study.batches):
        _warn(
            f"many transitions share the time {listed(study.batches.round(3).tolist())}, as after "
            "a change of method; the month around each such time is left out"
        )
    index = pd.Index(study.ends, name="time")
    smoothed, filtered = (
        pd.DataFrame((x / x.sum(axis=0))[order].T, index, pd.RangeIndex(n, name="regime"))
        for x in (found.smoothed, found.filtered)
    )
    factor = Factor(_NAME, economy, int(filtered.iloc[-1].argmax()))
    chains = {k: fits[k].chain for k in range(n)}
    return RegimeFit(
        notes=plain.notes | study.notes,
        factor=factor,
        chains=chains,
        probabilities=smoothed,
        filtered=filtered,
        log_likelihood=top.log_likelihood,
        p_value=p_value,
        supported=supported,
        _fits=fits,
        _profile=likelihood.profile(top),
        _parameters=study.parameters(order, plain.chain),
    )


def _warn(message: str) -> None:
    warn(message, DataWarning)


class _Study:
    """The histories as a table of periods."""

    def __init__(
        self, actions: Actions, start: Date | None, end: Date | None, censor: str, n: int
    ) -> None:
        first, last = actions.window(start, end)
        stays, size = actions.stays(first, last, censor), len(actions.grades)
        first, times = float(stays.begin.min()), stays.end[stays.moved]
        if len(times) < n:
            raise InputError(
                f"the study has {len(times)} transitions, too few for {n} regimes; widen it, or "
                "use from_histories"
            )
        pairs = (stays.state.astype(np.int64) * size + stays.entered)[stays.moved]
        cells, column = np.unique(pairs, return_inverse=True)
        origin, destination = np.divmod(cells, size)
        kind = np.where(destination > origin, DOWNGRADE, UPGRADE)
        kind[np.isin(destination, actions.exits)] = EXIT
        kind[destination == actions.default] = DEFAULT
        calendar.require_calendar_span(first, last)
        self.clustered = calendar.is_clustered(times, first, last)
        edges = calendar.period_edges(times, first, last, self.clustered, len(cells))
        self._years = calendar.years_at_risk(stays, edges, size)
        counts = np.zeros((len(edges) - 1, len(cells)))
        np.add.at(counts, (calendar.period_of(times, edges), column), 1)
        self.periods = Periods(counts, self._years[:, origin], kind, float(edges[1] - edges[0]))
        self.ends, self.batches = np.minimum(edges[1:], last), np.empty(0)
        self._possible = possible_transitions(size, actions.absorbing)
        self._seen = np.isin(np.arange(size**2), cells).reshape(size, size)
        if self.clustered:
            self.batches = calendar.batch_dates(times, edges)
            months = calendar.period_of(self.batches, edges)
            usual = ~np.isin(calendar.period_of(times, edges), months)
            if usual.sum() < n:
                raise InputError(
                    f"nearly all transitions are at the time {listed(self.batches.tolist())}; "
                    "regimes need a history of many dates, so use from_panel"
                )
            self._years[months] = 0
            self._unadjusted = calendar.with_partial_months(
                calendar.without(self.periods, months),
                times[usual],
                kind[column][usual],
                edges,
                first,
                last,
            )
            self.periods = calendar.seasonally_adjusted(self._unadjusted, self._unadjusted.rates)
        read_by_month = "transitions whose dates cluster, read by month with seasonal factors"
        self.notes = positive_counts({read_by_month: len(times) * self.clustered})

    def maximum(self, n: int) -> tuple[RegimeLikelihood, Maximum]:
        """The likelihood and its maximum. Seasonal factors and rates are fitted in turn."""
        periods = self.periods
        rates, generator = search(periods, n)
        for _ in range(_SEASONAL_ROUNDS * self.clustered):
            values = np.append(rates, generator[~np.eye(n, dtype=bool)])
            smoothed = RegimeLikelihood(periods, n).posterior(values).smoothed
            periods = calendar.seasonally_adjusted(self._unadjusted, smoothed.T @ rates)
            rates, generator = polish(periods, rates, generator)
        likelihood = RegimeLikelihood(periods, n)
        return likelihood, likelihood.maximum(rates, generator)

    def parameters(self, order: Array, plain: Chain) -> tuple[tuple[Any, Any, Any], ...]:
        """The chain, origin and destination of each rate in the likelihood, by the fit's labels."""
        labels = np.argsort(order).tolist()
        ratings = [(k, *pair) for k in labels for pair in labelled(self._seen, plain.states)]
        switches = labelled(~np.eye(len(order), dtype=bool), labels)
        return (*ratings, *((_NAME, *pair) for pair in switches))

    def fits(
        self, likelihood: RegimeLikelihood, top: Maximum, order: Array, plain: Chain
    ) -> dict[int | str, LikelihoodFit]:
        """Each regime's chain, in this order, and the economy's, with their uncertainty."""
        (rates, generator), n = likelihood.unpack(top.values), len(order)
        smoothed = likelihood.posterior(top.values).smoothed
        errors, switches = top.errors[: rates.size].reshape(n, -1), ~np.eye(n, dtype=bool)
        default = False if plain.default is None else plain.default
        fits: dict[int | str, LikelihoodFit] = {}
        for label, k in enumerate(order):
            years, spread = smoothed[k] @ self._years, np.full(self._seen.shape, np.inf)
            spread[self._seen] = errors[k]
            # The climb holds a rate just above zero, where its logarithm is finite.
            kept = np.where(rates[k] > 1e-10, rates[k], 0.0)
            chain = Chain(generator_with(kept, self._seen), plain.states, default=default)
            fits[label] = _with_uncertainty(chain, self._possible, years, spread)
        spread = np.zeros((n, n))
        spread[switches] = top.errors[rates.size :]
        economy = Chain(generator[np.ix_(order, order)], range(n), default=False)
        years = smoothed.sum(axis=1)[order] * likelihood.periods.length
        fits[_NAME] = _with_uncertainty(economy, switches, years, spread[np.ix_(order, order)])
        return fits


def _with_uncertainty(chain: Chain, possible: Array, years: Array, errors: Array) -> LikelihoodFit:
    """Rates with standard errors. One too rare to have any is bounded as a count in its years."""
    origin, destination = np.nonzero(possible)
    rates, errors, exposure = chain.generator.to_numpy()[possible], errors[possible], years[origin]
    # Not knowing the regime is worth fewer years than were spent in it.
    vague = np.isfinite(errors) & (rates * exposure >= 1)
    exposure[vague] = np.minimum(exposure[vague], rates[vague] / errors[vague] ** 2)
    known = Uncertainty(origin, destination, rates * exposure, exposure, errors)
    unseen = labelled(possible & (years == 0)[:, None], chain.states)
    return LikelihoodFit({}, chain, np.nan, unseen, known)
