"""Two firms with stochastic intensities, each of which inherits some of the other's.

Once A has defaulted, B's intensity is b + eta_a a. With P(c) = E[exp(-integral of c)]::

    both alive   P(a + b)
    only B alive (P(b + eta_a a) - P(a + b)) / (1 - eta_a)

Near eta = 1 that difference is taken as an integral of the slope of log P, so it is smooth.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
lazy from scipy.optimize import brentq
lazy from scipy.special import exprel

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Times
from markovcredit._lib.validation import as_number, bounded, is_collection
from markovcredit.cox.grid import POINTS, discretize
from markovcredit.cox.intensity import Intensity, exponent, forward_integral, require_hazard
from markovcredit.errors import InputError
from markovcredit.model.dependence import Contagion, Rule
from markovcredit.model.entities import Factor, as_pair
from markovcredit.model.model import Model
from markovcredit.rates import Rate
from markovcredit.solvers.gauss import GaussRule
from markovcredit.solvers.quadrature import rate_integrals
from markovcredit.statespace.curve import Curve

_NAMES = ("A", "B")
# The joint states are (N, N), (D, N), (N, D) and (D, D).
_ONE_DEFAULT = slice(1, 3)
_BOTH_DEFAULT = slice(3, 4)

# Dividing by 1 - eta loses over a digit when that is under this, so an integral takes its place.
_NEAR_ONE = 0.1
# That integral is of an analytic function over so short an interval that a few nodes are enough.
_GAUSS = GaussRule.of_order(8)

# A guaranty that still pays at this eta counts as paying at any.
_LARGEST_ETA = 1e12
# Under a negative shift, the search for the break-even eta starts from little contagion.
_FIRST_ETA = 0.125
# It grows slowly, so as not to step from below the root to an eta that the shift forbids.
_ETA_GROWTH = 1.25
# The root is found as log(1 + eta), to near rounding.
_ROOT_TOLERANCE = 1e-14


@public("results")
class GuarantyValue(NamedTuple):
    """What a guaranty adds to two bonds: the losses that it spares, less its contagion."""

    value: Any
    mitigation: Any
    contagion: Any


@public("cox")
@dataclass(frozen=True)
class InteractingPair:
    r"""Firms A and B with stochastic intensities and contagion.

    Parameters
    ----------
    a, b : Intensity
        Their intensities while both are alive.
    eta_a, eta_b : float
        A's default adds `eta_a` times `a` to B's intensity, and B's adds `eta_b` times `b` to A's.

    Notes
    -----
    With :math:`\tau_A` and :math:`\tau_B` the default times, the intensities are

    .. math:: \lambda_A = a + \eta_b \, b \, 1\{\tau_B \le t\},

    .. math:: \lambda_B = b + \eta_a \, a \, 1\{\tau_A \le t\}.

    This looping default is solved in closed form under the survival measure [1]_.

    References
    ----------
    .. [1] Collin-Dufresne, P., Goldstein, R. and Hugonnier, J. (2004). A general formula for
       valuing defaultable securities. *Econometrica* 72(5), 1377-1407.

    Examples
    --------
    >>> from markovcredit.cox import CIR
    >>> x, z = CIR(0.03, 0.5, 0.05, 0.5), CIR(0.01, 0.8, 0.02, 0.2)
    >>> pair = InteractingPair(Intensity({x: 0.2, z: 0.8}), Intensity({x: 0.8, z: 0.2}), 0.5, 0.5)
    >>> pair.default_probability(5).round(6).tolist()
    [0.116176, 0.15507]
    >>> round(pair.guaranty_value(5, (0.4, 0.3)).value, 6)
    0.119746
    """

    a: Intensity
    b: Intensity
    eta_a: float
    eta_b: float

    def __post_init__(self) -> None:
        if not (isinstance(self.a, Intensity) and isinstance(self.b, Intensity)):
            raise InputError("a and b must each be an Intensity, such as Intensity({factor: 1})")
        for name in ("eta_a", "eta_b"):
            object.__setattr__(self, name, as_number(getattr(self, name), name, minimum=0.0))

    @overload
    def joint(self, t: float) -> pd.Series: ...
    @overload
    def joint(self, t: Times) -> pd.DataFrame: ...
    def joint(self, t: float | Times) -> pd.Series | pd.DataFrame:
        r"""The joint distribution of the two firms' states at `t`.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.

        Returns
        -------
        Series or DataFrame
            The probabilities of (N, N), (D, N), (N, D) and (D, D); a row for each of several times.

        Notes
        -----
        With :math:`G(c) = E[\exp(-\int_0^t c_u du)]`, both survive with probability G(a + b), and

        .. math:: P(D, N) = (G(b + \eta_a a) - G(a + b)) / (1 - \eta_a).
        """
        times = TimeGrid.read(t, 0.0)
        states = pd.MultiIndex([["N", "D"]] * 2, [[0, 1, 0, 1], [0, 0, 1, 1]], names=_NAMES)
        return times.distributions(self._distribution(times.values), states)

    @overload
    def default_probability(self, t: float) -> pd.Series: ...
    @overload
    def default_probability(self, t: Times) -> pd.DataFrame: ...
    def default_probability(self, t: float | Times) -> pd.Series | pd.DataFrame:
        """Each firm's probability of default by `t`.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.

        Returns
        -------
        Series or DataFrame
            The cumulative PDs of A and B. For several times, a row for each.
        """
        times = TimeGrid.read(t, 0.0)
        joint = self._distribution(times.values)
        pds = joint[:, _ONE_DEFAULT] + joint[:, _BOTH_DEFAULT]
        return times.distributions(pds, pd.Index(_NAMES))

    @overload
    def odds_ratios(self, t: float) -> pd.Series: ...
    @overload
    def odds_ratios(self, t: Times) -> pd.DataFrame: ...
    def odds_ratios(self, t: float | Times) -> pd.Series | pd.DataFrame:
        """For each firm: the odds of its default by `t`, given that the other survives.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.

        Returns
        -------
        Series or DataFrame
            P(D, N) / P(N, N) for A, and P(N, D) / P(N, N) for B; a row for each of several times.
        """
        times = TimeGrid.read(t, 0.0)
        _, hazards = self._exponents(times.values)
        odds = hazards * exprel(self._one_minus_eta() * hazards)
        labelled = times.distributions(odds, pd.Index(_NAMES))
        return labelled.rename("odds") if times.single else labelled

    def guaranty_value(
        self,
        t: float | Times,
        recovery: float | Iterable[float] = 0.4,
        discount: Rate | Curve = 0.0,
    ) -> GuarantyValue:
        r"""The value of a two-way guaranty on their zero-coupon bonds.

        Parameters
        ----------
        t : float or sequence of float
            The bonds' maturity, in years.
        recovery : float or pair, default 0.4
            The fraction of face value that each bond recovers, paid at maturity.
        discount : rate, default 0
            A deterministic short rate, per year and continuously compounded.

        Returns
        -------
        value, mitigation, contagion : float or Series
            For a face value of 1 on each bond. Mitigation is the guaranty's worth with no
            contagion, and the value is that less the contagion.

        Notes
        -----
        With Z the discount factor, L the LGDs, and :math:`P_0` the `joint` distribution without
        contagion,

        .. math:: \text{mitigation} = Z (L_A P_0(D, N) + L_B P_0(N, D)),

        .. math:: \text{contagion} = Z (L_A + L_B) (P(D, D) - P_0(D, D)).

        This is Theorem 4 of the paper on guaranteed debt, in the manual's results.
        """
        times = TimeGrid.read(t, 0.0)
        lgds = 1 - _read_recoveries(recovery)
        given_rate = getattr(discount, "short_rate", discount)
        short_rate = rates.as_rate(given_rate, "the discount", signed=True)
        discount_factor = np.exp(-rate_integrals(short_rate, times.values, "the rate of discount"))

        # Contagion cannot change P(N, N), so what it adds to P(D, D) comes from the other two.
        without_contagion = replace(self, eta_a=0, eta_b=0)._distribution(times.values)
        change = without_contagion - self._distribution(times.values)
        extra_joint_default = change[:, _ONE_DEFAULT].sum(axis=1)

        mitigation = discount_factor * (without_contagion[:, _ONE_DEFAULT] @ lgds)
        contagion = discount_factor * lgds.sum() * extra_joint_default
        return GuarantyValue(
            value=times.numbers(mitigation - contagion, "value"),
            mitigation=times.numbers(mitigation, "mitigation"),
            contagion=times.numbers(contagion, "contagion"),
        )

    def break_even_eta(self, t: float, recovery: float | Iterable[float] = 0.4) -> float:
        """The eta, the same for both firms, at which the guaranty is worth nothing.

        Parameters
        ----------
        t : float
            The bonds' maturity, in years.
        recovery : float or pair, default 0.4
            The fraction of face value that each bond recovers, paid at maturity.

        Returns
        -------
        float
            The root of `guaranty_value`; infinite if the guaranty pays at any eta.
        """
        maturity = as_number(t, "the maturity", minimum=0.0)
        recoveries = _read_recoveries(recovery)

        def value(eta: float) -> float:
            return replace(self, eta_a=eta, eta_b=eta).guaranty_value(maturity, recoveries).value

        high = _LARGEST_ETA
        try:
            value(high)
        except InputError:
            # A negative shift allows only so much contagion, so approach the root from below.
            high = _FIRST_ETA
            while value(high) >= 0 and high < _LARGEST_ETA:
                high *= _ETA_GROWTH
        if value(high) >= 0:
            return math.inf

        root = brentq(lambda x: value(math.expm1(x)), 0, math.log1p(high), xtol=_ROOT_TOLERANCE)
        return math.expm1(root)

    def to_model(self, points: int = POINTS, names: tuple[Name, Name] = _NAMES) -> Model:
        """An ordinary model that approximates the pair, as in `discretize`.

        Parameters
        ----------
        points : int, default 40
            The number of levels of each factor.
        names : pair of str, default ("A", "B")
            The two firms' names in the model.

        Returns
        -------
        Model
            The factors as birth-death chains, the two firms, and their contagion.
        """
        name_a, name_b = as_pair(names)
        intensities = {name_a: self.a, name_b: self.b}
        parts = discretize(intensities, points)

        # The factors come in the order in which the intensities first name them.
        processes = dict.fromkeys([*self.a.weights, *self.b.weights])
        factors = [part.name for part in parts if isinstance(part, Factor)]
        factor_of = dict(zip(processes, factors))

        # A rule passes on the source's factors, and a contagion its shift.
        for source, target, eta in ((name_b, name_a, self.eta_b), (name_a, name_b, self.eta_a)):
            inherited = intensities[source]
            weights = {factor_of[x]: eta * weight for x, weight in inherited.weights.items()}
            rate = partial(_inheriting, intensities[target].shift, source, weights)
            parts.append(Rule(target, [*weights, source], rate))
            parts.append(Contagion(source, target, add=rates.Affine(eta)(inherited.shift)))
        return Model(parts)

    def _require_hazards(self, end: float) -> None:
        """Check each intensity under every discount that the distribution is made of."""
        discounts = {
            "while both firms are alive": [(1.0, self.a), (1.0, self.b)],
            f"with eta_a = {self.eta_a:g}": [(self.eta_a, self.a), (1.0, self.b)],
            f"with eta_b = {self.eta_b:g}": [(1.0, self.a), (self.eta_b, self.b)],
        }
        for name, intensity in (("a", self.a), ("b", self.b)):
            require_hazard([(1, intensity)], end, intensity, f" for {name}")
            for when, terms in discounts.items():
                require_hazard(terms, end, intensity, f" for {name} {when}")

    def _one_minus_eta(self) -> Array:
        return 1 - np.array([self.eta_a, self.eta_b])

    def _exponents(self, times: Array) -> tuple[Array, Array]:
        """-log P(a + b), by time; and each firm's `_mean_hazard`, by time and firm."""
        self._require_hazards(times.max())
        both_alive, _ = exponent([(1, self.a), (1, self.b)], times, self.a)
        of_a = _mean_hazard(self.a, self.b, self.eta_a, times, both_alive)
        of_b = _mean_hazard(self.b, self.a, self.eta_b, times, both_alive)
        return both_alive, np.column_stack([of_a, of_b])

    def _distribution(self, times: Array) -> Array:
        """The probabilities of the four joint states, by time and state."""
        both_alive, hazards = self._exponents(times)
        log_ratio = self._one_minus_eta() * hazards

        # Taken from the larger of the two transforms, so that nothing overflows.
        larger = np.exp(np.maximum(log_ratio, 0) - both_alive[:, None])
        one_default = larger * hazards * exprel(-np.abs(log_ratio))
        both_default = np.maximum(-np.expm1(-both_alive) - one_default.sum(axis=1), 0.0)
        return np.column_stack([np.exp(-both_alive), one_default, both_default])


def _mean_hazard(
    own: Intensity, other: Intensity, eta: float, times: Array, both_alive: Array
) -> Array:
    """The mean slope of -log P(x own + other) for x from eta to 1, where it is `both_alive`."""
    if abs(1 - eta) > _NEAR_ONE:
        after_default, _ = exponent([(eta, own), (1, other)], times, own)
        return (both_alive - after_default) / (1 - eta)

    multiples = eta + (1 - eta) * (_GAUSS.nodes + 1) / 2
    slopes = [forward_integral([(x, own), (1, other)], times, own) for x in multiples]
    return _GAUSS.weights / 2 @ slopes


def _read_recoveries(recovery: object) -> Array:
    """The recovery of each of the two firms."""
    given = list(bounded(recovery, "the recovery")) if is_collection(recovery) else [recovery] * 2
    if len(given) != 2:
        raise InputError(
            f"the recoveries {given} are not a pair",
            cure="give one recovery, or one for each of the two firms",
        )
    return np.array([as_number(value, "a recovery", minimum=0, maximum=1) for value in given])


def _inheriting(
    shift: Rate, source: Name, weights: dict[Name, float], states: dict[Name, Any]
) -> Rate:
    """A firm's own shift; plus, once `source` has defaulted, the weighted levels of factors."""
    if states[source] != "D":
        return shift
    inherited = sum(weight * states[factor] for factor, weight in weights.items())
    return rates.Affine(shift=inherited)(shift)
