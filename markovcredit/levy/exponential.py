"""The bivariate exponential distribution.

P(first > s, second > t) = exp(-lam s - mu t + rho min(s, t)), as in Marshall and Olkin (1967),
"A multivariate exponential distribution".
"""

import math
from dataclasses import dataclass

from markovcredit._lib.public import public
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import as_number
from markovcredit.model.dependence import Shock
from markovcredit.model.entities import Firm, as_pair
from markovcredit.model.model import Model


@public("levy")
@dataclass(frozen=True)
class BivariateExponential:
    r"""The Marshall-Olkin distribution: the waits for two Poisson processes with common jumps.

    Parameters
    ----------
    lam : float
        The first process's jumps per year, common ones included.
    mu : float
        The second process's jumps per year, common ones included.
    rho : float
        The common jumps per year; at most the smaller of `lam` and `mu`.

    Notes
    -----
    The waits S and T have the joint survival function [1]_

    .. math:: P(S > s, T > t) = \exp(-\lambda s - \mu t + \rho \min(s, t)).

    References
    ----------
    .. [1] Marshall, A. W. and Olkin, I. (1967). A multivariate exponential distribution. *Journal
       of the American Statistical Association* 62(317), 30-44.

    Examples
    --------
    >>> import math
    >>> waits = BivariateExponential(0.02, 0.03, 0.01)
    >>> round(-math.log(waits.survival(1, 2)), 12)
    0.07
    """

    lam: float
    mu: float
    rho: float

    def __post_init__(self) -> None:
        lam = as_number(self.lam, "a rate", minimum=0.0)
        mu = as_number(self.mu, "a rate", minimum=0.0)
        rho = as_number(self.rho, "rho", minimum=0.0, maximum=min(lam, mu))
        for name, value in (("lam", lam), ("mu", mu), ("rho", rho)):
            object.__setattr__(self, name, value)

    def survival(self, s: float, t: float, offset: float = 0.0) -> float:
        r"""The probability that the first wait is over `s` and the second over `t`.

        Parameters
        ----------
        s : float
            The first wait's length, in years.
        t : float
            The second wait's length, in years.
        offset : float, default 0
            How many years after the second wait the first begins.

        Returns
        -------
        float
            The joint survival probability.

        Notes
        -----
        With c the time for which the two waits overlap (Proposition 3.8 of [1]_), it is

        .. math:: \exp(-\lambda s - \mu t + \rho c).

        References
        ----------
        .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for
           credit risk. *SIAM Journal on Financial Mathematics* 7.
        """
        s = as_number(s, "a time", minimum=0.0)
        t = as_number(t, "a time", minimum=0.0)
        offset = as_number(offset, "the offset")

        # The first wait covers (offset, offset + s), and the second (0, t).
        overlap = max(min(t, offset + s) - max(offset, 0.0), 0.0)
        return math.exp(-self.lam * s - self.mu * t + self.rho * overlap)

    def copula(self, u: float, v: float) -> float:
        r"""The Marshall-Olkin copula, which joins the two survival probabilities `u` and `v`.

        Parameters
        ----------
        u : float
            The first wait's survival probability, from 0 to 1.
        v : float
            The second wait's survival probability, from 0 to 1.

        Returns
        -------
        float
            The joint survival probability.

        Notes
        -----
        As in Definition 3.3 of [1]_,

        .. math:: C(u, v) = \min(u^{1 - \rho / \lambda} v, u v^{1 - \rho / \mu}).

        References
        ----------
        .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for
           credit risk. *SIAM Journal on Financial Mathematics* 7.
        """
        u = as_number(u, "a probability", minimum=0.0, maximum=1.0)
        v = as_number(v, "a probability", minimum=0.0, maximum=1.0)
        if not self.rho:
            return u * v
        return float(min(u ** (1 - self.rho / self.lam) * v, u * v ** (1 - self.rho / self.mu)))

    def to_model(self, names: tuple[Name, Name] = ("A", "B")) -> Model:
        """Two firms and a shock, whose default times have this distribution.

        Parameters
        ----------
        names : pair of str, default ("A", "B")
            The two firms' names in the model.

        Returns
        -------
        Model
            Firms with intensities ``lam - rho`` and ``mu - rho``, and a `Shock` at the rate `rho`.
        """
        pair = as_pair(names)
        own = [Firm(name, rate - self.rho) for name, rate in zip(pair, (self.lam, self.mu))]
        return Model([*own, Shock(pair, self.rho)])
