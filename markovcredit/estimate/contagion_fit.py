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
from markovcredit.estimate.likelihood.maximum import Maximum, maximise
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import Fit, warn_of_unidentified
from markovcredit.estimate.uncertainty import Limits, interval_table, tail_of
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.results import Simulation

# A rate so many standard errors from zero rests on a hundred events: its likelihood is normal.
_FAR_FROM_BOUND = 10
# Enough halvings to find a bound to twelve digits.
_BISECTIONS = 40
# Log-likelihoods that differ by less than this are equally good.
_SAME_HEIGHT = 1e-6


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
    """The lower bound of each parameter."""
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
        maximum = self._maximum
        tail = tail_of(level)
        if self._profile is not None:
            lower, upper = self._profile.intervals(tail)
        else:
            if _is_near_a_bound(maximum, self._low, np.inf):
                warn(
                    "this fit was saved without its likelihood, and near a bound its intervals may "
                    "be too narrow; fit the model again",
                    DataWarning,
                )
            lower, upper = _curvature_limits(maximum, self._low, tail)
        return interval_table(maximum.values, lower, upper, self.parameters.index)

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
        raise InputError(
            "the model has no symbols to estimate", cure="put sympy symbols in its rates"
        )

    low, high = _read_bounds(bounds, names)
    stays, count = read_stays(compiled, histories, start, end)
    likelihood = ContagionLikelihood(model, stays, count, low=low, high=high)

    maximum = maximise(
        likelihood, likelihood.guess, likelihood.rough_errors, low, high, capped=False
    )
    fitted, maximum = _valid_model(model, names, likelihood, maximum)
    unidentified = tuple(compress(names, maximum.unidentified))
    warn_of_unidentified(unidentified)

    profile = None
    if _is_near_a_bound(maximum, low, high):
        unit = likelihood.rough_errors(maximum.values)
        profile = Profile(likelihood, maximum, unit=unit, low=low, high=high, capped=False)

    on_bound = np.isinf(maximum.errors) & ~maximum.unidentified & (low < high)
    notes = {"moves observed": likelihood.transitions}
    notes |= positive_counts({"parameters on a bound, with no standard error": on_bound})
    return ModelFit(
        notes=notes,
        model=fitted,
        parameters=pd.Series(maximum.values, pd.Index(names, name="parameter"), name="estimate"),
        log_likelihood=maximum.log_likelihood,
        unidentified=unidentified,
        _maximum=maximum,
        _low=low,
        _profile=profile,
    )


def _read_bounds(bounds: object, names: list[str]) -> tuple[Array, Array]:
    low = np.zeros(len(names))
    high = np.full(len(names), np.inf)
    given = {} if bounds is None else by_symbol(bounds, "bounds=")
    for name, pair in given.items():
        ends = as_tuple(pair, f"the bounds of {name}")
        if len(ends) != 2:
            raise InputError(f"the bounds of {name} must be (least, most), not {pair!r}")
        require_known("parameter", name, names)

        least, most = (
            end if end in (-np.inf, np.inf) else as_number(end, f"a bound of {name}")
            for end in ends
        )
        if least > most:
            raise InputError(
                f"the bounds of {name} are {least:g} and {most:g}", cure="put the lower first"
            )
        low[names.index(name)] = least
        high[names.index(name)] = most
    return low, high


def _valid_model(
    model: Model, names: list[str], likelihood: ContagionLikelihood, maximum: Maximum
) -> tuple[Model, Maximum]:
    """The model at a maximum where no rate is negative.

    A parameter such as negative contagion is bounded where it makes a rate zero. The likelihood is
    flat beyond that, so a search may overshoot, and is then brought back to the bound.
    """

    def model_at(values: Array) -> Model:
        return model.subs(dict(zip(names, values.tolist())))

    try:
        return model_at(maximum.values), maximum
    except InputError as error:
        fault = error.problem

    # Bisect between the maximum and a point where the unidentified parameters are at their guess.
    invalid = maximum.values
    valid = np.where(maximum.unidentified, likelihood.guess, maximum.values)
    fitted = None
    for _ in range(_BISECTIONS):
        middle = (valid + invalid) / 2
        try:
            fitted = model_at(middle)
        except InputError:
            invalid = middle
        else:
            valid = middle

    if fitted is None or likelihood(valid)[0] < maximum.log_likelihood - _SAME_HEIGHT:
        raise InputError(
            f"the likeliest parameters make no valid model: {fault}",
            cure="give bounds= within which no rate is negative, or write contagion that lowers a "
            "rate with multiply=",
        )
    still_unidentified = maximum.unidentified & (valid == maximum.values)
    return fitted, replace(maximum, values=valid, unidentified=still_unidentified)


def _is_near_a_bound(maximum: Maximum, low: Array, high: Array | float) -> bool:
    """Whether any parameter is too near a bound for its estimate to be normal.

    One that may be negative counts as near, for it is also bounded where it makes a rate zero.
    """
    above_low = np.where(low >= 0, maximum.values - low, 0.0)
    room = np.minimum(above_low, high - maximum.values)
    return bool((room < _FAR_FROM_BOUND * maximum.errors).any())


def _curvature_limits(maximum: Maximum, low: Array, tail: float) -> Limits:
    """Limits from the standard errors, or from the slope at a bound."""
    values = maximum.values
    half_width = special.ndtri(1 - tail) * maximum.errors
    above_low = values - low
    with np.errstate(all="ignore"):
        # The likelihood of a rate is nearly normal in its cube root, if that is clear of zero.
        in_cube_root = half_width / (3 * above_low)
        is_clear = (half_width < 3 * above_low) & np.isfinite(above_low)
        lower = np.where(is_clear, low + above_low * (1 - in_cube_root) ** 3, values - half_width)
        upper = np.where(is_clear, low + above_low * (1 + in_cube_root) ** 3, values + half_width)

        # From a bound it falls in a straight line.
        one_sided = values + np.log(2 * tail) / maximum.gradient
    on_bound = np.isinf(half_width) & ~maximum.unidentified
    return np.maximum(lower, low), np.where(on_bound, one_sided, upper)
