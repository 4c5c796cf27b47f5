"""The symbolic parameters of a model, such as its contagion, from paths that were observed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.caller import warn
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, as_tuple, by_symbol, require_known
from markovcredit.data.notes import positive_counts
from markovcredit.data.years import Date
from markovcredit.errors import DataWarning, InputError
from markovcredit.estimate.contagion_likelihood import ContagionLikelihood
from markovcredit.estimate.contagion_stays import read_stays
from markovcredit.estimate.durations import warn_of_unidentified
from markovcredit.estimate.likelihood.maximum import Maximum, maximise
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import Fit, interval_table, tail_of
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.results import Simulation

# A rate so many standard errors from zero rests on a hundred events: its likelihood is normal.
_FAR_FROM_BOUND = 10
# Enough halvings to find a bound to twelve digits, where the log-likelihood is within _SAME_HEIGHT.
_BISECTIONS, _SAME_HEIGHT = 40, 1e-6


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class ModelFit(Fit):
    """A model whose parameters were fitted by maximum likelihood.

    Attributes
    ----------
    model : Model
        With the estimates in place of its symbols.
    parameters : Series
        The estimates, by the name of each symbol.
    log_likelihood : float
        The log-likelihood at its maximum.
    unidentified : tuple
        The parameters that the data cannot tell.
    """

    model: Model
    parameters: pd.Series
    log_likelihood: float
    unidentified: tuple[str, ...]
    _maximum: Maximum
    _low: Array
    _profile: Profile | None = None
    """None if every parameter is far from its bounds, and in a fit that release 0.1.0 pickled."""

    @property
    def chain(self) -> Chain:
        """The fitted model's joint chain."""
        return self.model.to_chain()

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        If any parameter is on or near a bound they come from the profile likelihood, and otherwise
        from the curvature of the likelihood.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the two-sided intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            By parameter: ``estimate``, ``lower`` and ``upper``.
        """
        found, tail = self._maximum, tail_of(level)
        if self._profile is not None:
            lower, upper = self._profile.intervals(tail)
        else:
            if _is_near_a_bound(found, self._low, np.inf):
                warn(
                    "this fit was saved without its likelihood, and near a bound its intervals may "
                    "be too narrow; fit the model again",
                    DataWarning,
                )
            lower, upper = _curvature_limits(found, self._low, tail)
        return interval_table(found.values, lower, upper, self.parameters.index)

    def summary(self) -> pd.DataFrame:
        """Each parameter with its 95% interval and its standard error.

        Returns
        -------
        DataFrame
            A row for each parameter. The error is from the curvature of the likelihood, and is
            infinite on a bound. Near one, read the interval.
        """
        return self.confidence_intervals().assign(standard_error=self._maximum.errors)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Parameters with log-likelihood {self.log_likelihood:.4f}", self.summary()


def contagion(
    model: Model,
    histories: pd.DataFrame | Simulation,
    *,
    end: Date | None = None,
    start: Date | None = None,
    bounds: Mapping[Any, tuple[float, float]] | None = None,
) -> ModelFit:
    r"""Maximum likelihood for the symbols in a model, from the paths of all its names.

    Parameters
    ----------
    model : Model
        With a sympy symbol for each rate or contagion effect that is to be estimated.
    histories : DataFrame or Simulation
        Rating actions with ``id`` (the model's names), ``time``, ``rating`` and, for several
        independent portfolios, ``path``. Or default times, with a column for each firm, a row for
        each portfolio and ``inf`` for a survivor. A factor's actions are the states that it enters.
        An exit that the model lacks, such as ``"NR"`` or ``"Prepaid"``, censors that name until it
        is rated again; meanwhile it acts on the others from its last state.
    end : float or date, optional
        When the study ended. For rating actions it may be left out, and is then the last time.
    start : float or date, optional
        The model's time 0. Left out it is 0; or, if the times are calendar years, the first.
    bounds : dict, optional
        ``{parameter: (low, high)}``. Left out, a parameter is not negative.

    Returns
    -------
    ModelFit
        The fitted ``model``, its ``parameters`` and their confidence intervals.

    Raises
    ------
    InputError
        If default times lack a firm that the fit depends on, or if it depends on a factor, a pool
        or a migration, which they cannot show.

    Warns
    -----
    DataWarning
        If rating actions have no row for a name that the fit depends on. It stays as it starts.

    Notes
    -----
    With :math:`q` the joint generator and :math:`q_x` its total rate out of :math:`x`, a stay in
    the joint state :math:`x` from :math:`s` to :math:`t` that ends in :math:`y` adds

    .. math:: \log q_{xy}(t) - \int_s^t q_x(u) du

    to the log-likelihood. A censored stay adds only the second term.

    References
    ----------
    .. [1] Andersen, P. K., Borgan, Ø., Gill, R. D. and Keiding, N. (1993). *Statistical Models
       Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import sympy, markovcredit as mc
    >>> a, c = sympy.symbols("a c")
    >>> model = mc.Model([mc.Pool("p", 20, a), mc.Contagion("p", "p", add=c)])
    >>> paths = mc.simulate(model.subs({a: 0.02, c: 0.01}), 5, 5000, seed=0)
    >>> contagion(model, paths).parameters.round(2).to_dict()
    {'a': 0.02, 'c': 0.01}
    """
    compiled = as_compiled(model)
    names = list(map(str, compiled.parameters))
    if not names:
        raise InputError("the model has no symbols to estimate; put sympy symbols in its rates")
    low, high = _read_bounds(bounds, names)
    stays, count = read_stays(compiled, histories, start, end)
    likelihood = ContagionLikelihood(model, stays, count, (low, high))
    found = maximise(likelihood, likelihood.guess, likelihood.rough_errors, low, high, capped=False)
    fitted, found = _valid_model(model, names, likelihood, found)
    lost = tuple(compress(names, found.unidentified))
    warn_of_unidentified(lost)

    profile = None
    if _is_near_a_bound(found, low, high):
        unit = likelihood.rough_errors(found.values)
        profile = Profile(likelihood, found, unit, (low, high), capped=False)
    on_bound = np.isinf(found.errors) & ~found.unidentified & (low < high)
    return ModelFit(
        notes={"moves observed": likelihood.transitions}
        | positive_counts({"parameters on a bound, with no standard error": on_bound}),
        model=fitted,
        parameters=pd.Series(found.values, pd.Index(names, name="parameter"), name="estimate"),
        log_likelihood=found.log_likelihood,
        unidentified=lost,
        _maximum=found,
        _low=low,
        _profile=profile,
    )


def _read_bounds(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    low, high = np.zeros(len(names)), np.full(len(names), np.inf)
    for key, pair in by_symbol({} if bounds is None else bounds, "bounds=").items():
        if len(ends := as_tuple(pair, f"the bounds of {key}")) != 2:
            raise InputError(f"the bounds of {key} must be (least, most), not {pair!r}")
        require_known("parameter", key, names)
        least, most = (
            x if x in (-np.inf, np.inf) else as_number(x, f"a bound of {key}") for x in ends
        )
        if least > most:
            raise InputError(f"the bounds of {key} are {least:g} and {most:g}; put the lower first")
        low[names.index(key)], high[names.index(key)] = least, most
    return low, high


def _valid_model(
    model: Model, names: list[str], likelihood: ContagionLikelihood, found: Maximum
) -> tuple[Model, Maximum]:
    """The model at a maximum where no rate is negative.

    A parameter such as negative contagion is bounded where it makes a rate zero. The likelihood is
    flat beyond that, so a climb may overshoot, and is then brought back to the bound.
    """

    def model_at(values: Array) -> Model:
        return model.subs(dict(zip(names, values.tolist())))

    try:
        return model_at(found.values), found
    except InputError as error:
        fault = error
    invalid = found.values
    valid = np.where(found.unidentified, likelihood.guess, found.values)
    fitted = None
    for _ in range(_BISECTIONS):
        middle = (valid + invalid) / 2
        try:
            fitted, valid = model_at(middle), middle
        except InputError:
            invalid = middle
    if fitted is None or likelihood(valid)[0] < found.log_likelihood - _SAME_HEIGHT:
        raise InputError(
            f"the likeliest parameters make no valid model: {fault}. Give bounds= within which no "
            "rate is negative, or write contagion that lowers a rate with multiply="
        )
    still_lost = found.unidentified & (valid == found.values)
    return fitted, replace(found, values=valid, unidentified=still_lost)


def _is_near_a_bound(found: Maximum, low: Array, high: Array | float) -> bool:
    """A parameter that may be negative is also bounded where it makes a rate zero: it is near."""
    above = np.where(low >= 0, found.values - low, 0.0)
    room = np.minimum(above, high - found.values)
    return bool((room < _FAR_FROM_BOUND * found.errors).any())


def _curvature_limits(found: Maximum, low: Array, tail: float) -> tuple[Array, Array]:
    """The likelihood of a rate is nearly normal in its cube root. At a bound it falls as a line."""
    reach, above = special.ndtri(1 - tail) * found.errors, found.values - low
    with np.errstate(all="ignore"):
        lower, upper = (
            low + above * np.maximum(1 + side * reach / (3 * above), 0) ** 3 for side in (-1, 1)
        )
        plain = ~(reach < 3 * above) | np.isinf(above)
        lower = np.maximum(np.where(plain, found.values - reach, lower), low)
        upper = np.where(plain, found.values + reach, upper)
        one_sided = found.values + np.log(2 * tail) / found.gradient
    return lower, np.where(np.isinf(reach) & ~found.unidentified, one_sided, upper)
