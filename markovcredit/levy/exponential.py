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
    """The waits for two Poisson processes, of rates `lam` and `mu`, that jump together at `rho`.

    Parameters
    ----------
    lam, mu, rho : float
        `rho` is at most the smaller of the other two.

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
        lam, mu = (as_number(x, "a rate", minimum=0.0) for x in (self.lam, self.mu))
        rho = as_number(self.rho, "rho", minimum=0.0, maximum=min(lam, mu))
        for name, value in (("lam", lam), ("mu", mu), ("rho", rho)):
            object.__setattr__(self, name, value)

    def survival(self, s: float, t: float, offset: float = 0.0) -> float:
        """The probability that the first wait is over `s` and the second over `t`.

        The first is counted from `offset` after the second is (Proposition 3.8).
        """
        s, t = (as_number(x, "a time", minimum=0.0) for x in (s, t))
        begin = as_number(offset, "the offset")
        shared = max(min(t, begin + s) - max(begin, 0.0), 0.0)
        return math.exp(-self.lam * s - self.mu * t + self.rho * shared)

    def copula(self, u: float, v: float) -> float:
        """The Marshall-Olkin copula, which joins the two survival probabilities `u` and `v`."""
        u, v = (as_number(x, "a probability", minimum=0.0, maximum=1.0) for x in (u, v))
        if not self.rho:
            return u * v
        return float(min(u ** (1 - self.rho / self.lam) * v, u * v ** (1 - self.rho / self.mu)))

    def to_model(self, names: tuple[Name, Name] = ("A", "B")) -> Model:
        """Two firms and a shock, whose default times have this distribution."""
        pair = as_pair(names)
        own = [Firm(name, rate - self.rho) for name, rate in zip(pair, (self.lam, self.mu))]
        return Model([*own, Shock(pair, self.rho)])
