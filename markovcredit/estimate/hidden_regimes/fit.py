"""A hidden economy common to all issuers, from dated rating actions."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.limits import require_time
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count
from markovcredit.data.grades import Default, Scale
from markovcredit.data.histories import Actions
from markovcredit.data.years import Date
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.estimate.durations import from_histories
from markovcredit.estimate.hidden_regimes import em
from markovcredit.estimate.hidden_regimes.bootstrap import bootstrap_p_value
from markovcredit.estimate.hidden_regimes.likelihood import RegimeLikelihood
from markovcredit.estimate.hidden_regimes.periods import MONTH
from markovcredit.estimate.hidden_regimes.results import RegimeFit
from markovcredit.estimate.hidden_regimes.seasons import seasonally_adjusted
from markovcredit.estimate.hidden_regimes.study import Study
from markovcredit.estimate.results import LikelihoodFit, default_option
from markovcredit.estimate.uncertainty import Uncertainty
from markovcredit.model.chain import Chain
from markovcredit.model.entities import Factor
from markovcredit.solvers.dense import generator_with, possible_transitions, transition_labels

_ECONOMY = "economy"
# Each regime adds a whole chain of rates, and a history holds only a few cycles.
_MAX_REGIMES = 8
# The level of the test of one more regime.
_SIGNIFICANCE = 0.05
# The smallest p-value is 1 / (draws + 1), so fewer draws could never reach that level.
_FEWEST_DRAWS = 19
# A rough cost of one draw for each regime, to turn down a job that is too long.
_SECONDS_A_DRAW = 0.003
# Seasonal factors and rates depend on each other, and are fitted in turn so many times.
_SEASONAL_ROUNDS = 4
# Where dates cluster, a regime with a shorter mean stay may be only a cluster.
_BRIEFEST = 2 * MONTH
# The search holds a rate just above zero. One under this is reported as zero.
_ZERO_RATE = 1e-10


def regimes(
    histories: pd.DataFrame,
    n: int = 2,
    *,
    start: Date | None = None,
    end: Date | None = None,
    censor: str = "end",
    scale: Scale | None = None,
    default: Default = None,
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
    n = as_count(n, "n, the number of regimes,")
    seed = as_count(seed, "seed=", minimum=0)
    draws = as_count(bootstrap, "bootstrap=", minimum=0)
    _require_feasible(n, draws)

    # The duration estimate checks the input, warns of what it lacks and settles the default.
    plain = from_histories(
        histories, start=start, end=end, censor=censor, scale=scale, default=default
    )
    actions = Actions.read(histories, scale, default)
    study = Study(actions, start=start, end=end, censor=censor, n=n)
    fitted = _Fitted(study, n, plain.chain)
    fits = {label: fitted.regime(label) for label in range(n)}
    economy = fitted.economy()

    p_value = np.nan
    if n > 1 and draws:
        p_value = bootstrap_p_value(study.periods, n, study.clustered, draws, seed)
    supported = _verdict(p_value, economy.chain, clustered=study.clustered)
    if len(study.batches):
        warn(
            f"many transitions share the time {listed(study.batches.round(3).tolist())}, as after "
            "a change of method, so the month around each such time is left out",
            DataWarning,
        )

    filtered = fitted.by_time(fitted.posterior.filtered)
    return RegimeFit(
        notes=plain.notes | study.notes,
        factor=Factor(_ECONOMY, economy.chain, int(filtered.iloc[-1].argmax())),
        chains={label: fit.chain for label, fit in fits.items()},
        probabilities=fitted.by_time(fitted.posterior.smoothed),
        filtered=filtered,
        log_likelihood=fitted.maximum.log_likelihood,
        p_value=p_value,
        supported=supported,
        _fits=fits | {_ECONOMY: economy},
        _profile=fitted.likelihood.profile(fitted.maximum),
        _parameters=fitted.parameter_labels(),
    )


def _require_feasible(n: int, draws: int) -> None:
    if n > _MAX_REGIMES:
        raise InputError(f"n is {n}", cure=f"fit at most {_MAX_REGIMES} regimes")
    if 0 < draws < _FEWEST_DRAWS:
        raise InputError(
            f"bootstrap= is {draws}, too few for a test at 5%",
            cure=f"pass at least {_FEWEST_DRAWS}, or 0 for no test",
        )
    require_time(_SECONDS_A_DRAW * n * draws, "the bootstrap", "pass a smaller bootstrap=")


def _verdict(p_value: float, economy: Chain, *, clustered: bool) -> bool | None:
    """Whether the data support so many regimes, with a warning if not. None with no test."""
    n = len(economy.states)
    if p_value > _SIGNIFICANCE:
        subject = "a second regime is" if n == 2 else f"{n} regimes are"
        instead = "from_histories" if n == 2 else f"n={n - 1}"
        message = f"{subject} not supported by the data (p = {p_value:.2g})"
        warn(f"{message}; use {instead}", DataWarning)
        return False

    exit_rates = -economy.generator.to_numpy().diagonal()
    is_too_brief = clustered and exit_rates.max() > 1 / _BRIEFEST
    if is_too_brief:
        warn(
            f"regime {exit_rates.argmax()} lasts under two months, so it is not supported: it may "
            "be a cluster of dates and no state of the economy; use fewer regimes",
            DataWarning,
        )
    return None if np.isnan(p_value) else not is_too_brief


class _Fitted:
    """The maximum of a study's likelihood, with its regimes labelled from the calmest.

    The chains take their states and their default state from the `plain` one.
    """

    def __init__(self, study: Study, n: int, plain: Chain) -> None:
        self._study = study
        self._plain = plain

        periods = study.periods
        rates, generator = em.search(periods, n)
        if study.clustered:
            for _ in range(_SEASONAL_ROUNDS):
                likelihood = RegimeLikelihood(periods, n)
                smoothed = likelihood.posterior(likelihood.pack(rates, generator)).smoothed
                periods = seasonally_adjusted(study.unadjusted, smoothed.T @ rates)
                rates, generator = em.polish(periods, rates, generator)

        self.likelihood = RegimeLikelihood(periods, n)
        self.maximum = self.likelihood.maximum(rates, generator)
        self.posterior = self.likelihood.posterior(self.maximum.values)
        self._rates, self._generator = self.likelihood.unpack(self.maximum.values)

        # For each label, the regime's position in the likelihood. Ties go by the total rate.
        adverse_years = np.where(periods.is_adverse, periods.years.sum(axis=0), 0.0)
        self._order = np.lexsort((self._rates.sum(axis=1), self._rates @ adverse_years))

    def regime(self, label: int) -> LikelihoodFit:
        """The rating chain of one regime."""
        study = self._study
        k = self._order[label]
        rates = np.where(self._rates[k] > _ZERO_RATE, self._rates[k], 0.0)
        generator = generator_with(rates, study.seen)
        chain = Chain(generator, self._plain.states, default=default_option(self._plain))

        errors = np.full(study.seen.shape, np.inf)
        errors[study.seen] = self.maximum.errors[: self._rates.size].reshape(self._rates.shape)[k]
        years = self.posterior.smoothed[k] @ study.years_by_grade
        return _with_uncertainty(chain, study.possible, years, errors)

    def economy(self) -> LikelihoodFit:
        """The chain of the regimes."""
        n = len(self._order)
        by_label = np.ix_(self._order, self._order)
        chain = Chain(self._generator[by_label], range(n), default=False)

        switches = possible_transitions(n)
        errors = np.zeros((n, n))
        errors[switches] = self.maximum.errors[self._rates.size :]
        years = self.posterior.smoothed.sum(axis=1)[self._order] * self.likelihood.periods.length
        return _with_uncertainty(chain, switches, years, errors[by_label])

    def by_time(self, probabilities: Array) -> pd.DataFrame:
        """Probabilities by (regime, period), as a table with a column for each label."""
        normalised = probabilities / probabilities.sum(axis=0)
        times = pd.Index(self._study.ends, name="time")
        labels = pd.RangeIndex(len(self._order), name="regime")
        return pd.DataFrame(normalised[self._order].T, times, labels)

    def parameter_labels(self) -> tuple[tuple[Hashable, Hashable, Hashable], ...]:
        """The chain, origin and destination of each rate in the likelihood."""
        labels = np.argsort(self._order).tolist()
        transitions = transition_labels(self._study.seen, self._plain.states)
        switches = transition_labels(possible_transitions(len(labels)), labels)
        of_ratings = [(label, *pair) for label in labels for pair in transitions]
        of_economy = [(_ECONOMY, *pair) for pair in switches]
        return (*of_ratings, *of_economy)


def _with_uncertainty(chain: Chain, possible: Array, years: Array, errors: Array) -> LikelihoodFit:
    """Rates with standard `errors` by (from, to), after so many `years` in each state.

    A rate that is too rare to have an error is bounded as a count in its years.
    """
    origin, destination = np.nonzero(possible)
    rates = chain.generator.to_numpy()[possible]
    errors = errors[possible]

    # Not knowing the regime is worth fewer years than were spent in it.
    exposure = years[origin]
    has_error = np.isfinite(errors) & (rates * exposure >= 1)
    equivalent = rates[has_error] / errors[has_error] ** 2
    exposure[has_error] = np.minimum(exposure[has_error], equivalent)

    uncertainty = Uncertainty(
        origin=origin,
        destination=destination,
        events=rates * exposure,
        exposure=exposure,
        errors=errors,
    )
    return LikelihoodFit(
        notes={},
        chain=chain,
        log_likelihood=np.nan,
        unidentified=transition_labels(possible & (years == 0)[:, None], chain.states),
        _uncertainty=uncertainty,
    )
