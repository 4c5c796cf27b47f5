"""The Gaussian factor as parts of a model: drawn once, from the nodes of a quadrature rule.

Given Z = z, a firm whose own default probability by time t is F(t) has defaulted with probability

    F(t | z) = Phi((Phi^-1(F(t)) - sqrt(rho) z) / sqrt(1 - rho)),

which is the one-factor Gaussian copula of default times. A stepwise intensity meets it on a grid.

The nodes are those of the trapezoidal rule in u, where z = -2.5 + 2 sinh(u). A large book's VaR
needs close nodes in the bad tail, which Gauss-Hermite's rule does not have.

Reference: Hull and White (2004), Valuation of a CDO and an n-th to default CDS without Monte Carlo
simulation.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count, as_number, as_tuple, is_number
from markovcredit.analysis.transition import transition_matrix
from markovcredit.cycle.point_in_time import Correlation, ThroughTheCycle
from markovcredit.cycle.thresholds import as_correlation, given_factor
from markovcredit.errors import AccuracyWarning, InputError, located
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.dependence import Rule
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm, as_name
from markovcredit.rates import Steps
from markovcredit.statespace.component import Horizon

_CENTRE, _WIDTH, _REACH = -2.5, 2.0, 6.5
_DRIFT = 0.05
_FEWEST_NODES, _DEFAULT_NODES = 16, (48, 256)


@dataclass(frozen=True, eq=False)
class Copula:
    """What a firm's intensities at the nodes `z` are made from, so that its own can be bumped."""

    own: Any
    correlation: float
    times: Array
    z: Array

    def intensities(self, bump: float = 0.0) -> tuple[Array, Array]:
        """The breaks, and by node and step the intensity that gives the copula's PDs at `times`."""
        own, times = rates.as_rate(rates.Affine(shift=bump)(self.own), "an intensity"), self.times
        breaks = [t for t in rates.breaks_of(own) if t < times[-1] and abs(times - t).min() > 1e-9]
        times = np.union1d(times, breaks)
        steps = np.diff(times)
        hazard = np.cumsum(steps * [rates.step_at(own, t) for t in times[:-1] + steps / 2])
        thresholds = given_factor(-special.ndtri_exp(-hazard), self.z[:, None], self.correlation)
        return times[1:-1], np.diff(-special.log_ndtr(-thresholds), prepend=0.0).clip(0.0) / steps

    def by_node(self, bump: float = 0.0) -> list[Any]:
        """The same, as a rate for each node."""
        breaks, found = (x.tolist() for x in self.intensities(bump))
        return [Steps(breaks, row) if breaks else row[0] for row in found]

    def rule(self, factor: Name, bump: float) -> _ByNode:
        """The function of the firm's rule, had its own intensity been `bump` higher."""
        return _ByNode(factor, dict(zip(self.z.tolist(), self.by_node(bump))))


@dataclass(frozen=True, repr=False)
class _ByNode:
    """A rule's function. Firms that are alike share one, and so share their compiled tables."""

    factor: Name
    values: dict[float, Any]
    copula: Copula | None = field(default=None, compare=False)
    rated_until: float = field(default=1.0, compare=False)
    """For chains: the time at which their PDs were checked. Older pickles have only the default."""

    @property
    def horizon(self) -> Horizon | None:
        """Past this time the firm's PDs drift from its own."""
        if self.copula:
            end = float(self.copula.times[-1])
            return Horizon(
                end,
                f"gaussian_factor keeps its firms' PDs only up to horizon={end:.10g}, and they "
                "drift after it; give it a horizon= that covers the question",
            )
        if isinstance(next(iter(self.values.values())), Chain):
            return Horizon(
                self.rated_until,
                "gaussian_factor keeps a chain's PDs at one year only, and they drift after it; "
                "give it Firms with Steps of intensities, and a horizon= that covers the question",
            )
        return None

    def __call__(self, states: Mapping[Name, Any]) -> Any:
        return self.values[states[self.factor]]

    def __hash__(self) -> int:
        return hash(self.factor)

    def __repr__(self) -> str:
        return f"<rates at {len(self.values)} nodes>"


def gaussian_factor(
    firms: Iterable[Firm | RatedFirm | Pool],
    correlation: Correlation,
    horizon: float,
    *,
    frequency: float | None = None,
    nodes: int | None = None,
    name: Name = "cycle",
) -> list[Part]:
    r"""Firms tied by one Gaussian factor, as in CreditMetrics and the Gaussian copula.

    The factor is drawn at time 0 and never changes. Given it, a rated firm migrates by the chain of
    `shift` in every year, so its own PDs are kept at one year only. Any other firm has the default
    time of the Gaussian copula, and keeps its PDs at each step up to the horizon.

    Parameters
    ----------
    firms : list of Firm, RatedFirm and Pool
        Such as `portfolio.firms` gives. An intensity is a number, or `Steps` of numbers.
    correlation : float or dict
        The asset correlation, from 0 to below 1; or one for each firm's name; or, if all are
        rated, one for each grade.
    horizon : float
        The years for which the copula is to hold. The last step's intensities go on after it, so
        the PDs drift, and a question that goes past it gives an `AccuracyWarning`.
    frequency : float, optional
        Steps a year. Left out, there is one step for a horizon up to a year, and else four a year.
    nodes : int, optional
        The number of the factor's states. Left out, from 48 to 256: more for a larger book.
    name : str, default "cycle"
        The factor's name. Its states are the values of z.

    Returns
    -------
    list of parts
        The firms, the `Factor`, and a `Rule` for each firm. Contagion acts on top of them.

    Notes
    -----
    Given the factor :math:`Z = z`, a firm with the PD :math:`F(t)` and the asset correlation
    :math:`\rho` has defaulted by :math:`t` with probability

    .. math::

        F(t \mid z) = \Phi\left(\frac{\Phi^{-1}(F(t)) - \sqrt{\rho} z}{\sqrt{1 - \rho}}\right).

    References
    ----------
    .. [1] Gupton, G. M., Finger, C. C. and Bhatia, M. (1997). *CreditMetrics: technical document*.
       J. P. Morgan.
    .. [2] Hull, J. and White, A. (2004). Valuation of a CDO and an n-th to default CDS without
       Monte Carlo simulation. *Journal of Derivatives* 12(2).

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model(gaussian_factor([Firm("A", 0.02), Firm("B", 0.02)], 0.3, 1))
    >>> round(mc.default_probability(model, "A", 1), 6)
    0.019801
    >>> round(mc.kth_default_probability(model, 2, 1), 6)
    0.001638
    """
    members, name = as_tuple(firms, "the firms"), as_name(name)
    for firm in members or [None]:
        if not isinstance(firm, Firm | RatedFirm | Pool):
            raise InputError(f"each firm must be a Firm, a RatedFirm or a Pool, not {firm!r:.60}")
    times, by_firm = _times(horizon, frequency), _correlations(members, correlation)
    z, weights = _quadrature(_node_count(nodes, members, by_firm))
    states = z.tolist()
    rated = {rho for x, rho in zip(members, by_firm) if getattr(x, "rating", None) is not None}
    job = f"shifting chains for {len(rated):,} correlations"
    require_time(0.01 * len(z) * len(rated), job, "round the correlations, or give them by grade")
    kinds: dict[Hashable, _ByNode] = {}
    by_identity: dict[int, Any] = {}
    by_value: dict[Any, Any] = {}
    rules = []
    for firm, rho in zip(members, by_firm):
        if isinstance(firm, RatedFirm) and firm.rating == as_chain(firm.chain, "a chain").default:
            continue
        own: Any = firm.chain if isinstance(firm, RatedFirm) else firm.intensity
        if is_rated := isinstance(firm, RatedFirm) or isinstance(own, Chain):
            # Comparing chains is slow, so each object is looked up by value only once.
            if id(own) not in by_identity:
                by_identity[id(own)] = by_value.setdefault(own, own)
            own = by_identity[id(own)]
        if (key := (id(own) if is_rated else own, rho)) not in kinds:
            copula = Copula(own, rho, times, z) if rho and not is_rated else None
            with located(f"the firm {firm.name!r}"):
                if is_rated:
                    average = ThroughTheCycle(own, correlation if rho is None else rho)
                    values = _chains(average, states, weights, times[-1])
                else:
                    size = 100 * len(z) * len(times) * (len(kinds) + 1)
                    require_memory(size, "the intensities", "round the PDs, or lower frequency=")
                    _require_numbers(own)
                    values = copula.by_node() if copula else [own] * len(z)
            # With no correlation, a chain is the same at every node and its PDs cannot drift.
            rated_until = math.inf if rho == 0 else max(float(times[-1]), 1.0)
            kinds[key] = _ByNode(name, dict(zip(states, values)), copula, rated_until)
        rules.append(Rule(firm.name, name, kinds[key]))
    factor = Factor(name, Chain({}, states, default=False), dict(zip(states, weights.tolist())))
    return [*members, factor, *rules]


def _times(horizon: Any, frequency: Any) -> Array:
    end = as_number(horizon, "the horizon", minimum=1e-6, maximum=1000.0)
    if frequency is None:
        frequency = 4 if end > 1 else 1
    step = 1 / as_number(frequency, "the frequency", minimum=1e-3, maximum=366.0)
    return np.append(np.arange(math.ceil(end / step - 1e-9)) * step, end)


def _correlations(firms: tuple[Any, ...], given: Any) -> list[float | None]:
    """Each firm's correlation; None where it is by grade."""
    if not isinstance(given, Mapping | pd.Series):
        return [as_correlation(given)] * len(firms)
    by_key = {key: as_correlation(x, f"the correlation of {key!r}") for key, x in given.items()}
    if not (missing := [firm.name for firm in firms if firm.name not in by_key]):
        return [by_key[firm.name] for firm in firms]
    rated = all(getattr(firm, "rating", None) is not None for firm in firms)
    if rated and len(missing) == len(firms):
        return [None] * len(firms)
    raise InputError(
        f"there is no correlation for {missing[0]!r}; give one for each name, or, if all the firms "
        "are rated, one for each grade"
    )


def _node_count(nodes: Any, firms: tuple[Any, ...], correlations: list[float | None]) -> int:
    """By default, enough that the firms' own risk blurs the loss from one node to the next."""
    if nodes is not None:
        count = as_count(nodes, "the number of nodes", minimum=_FEWEST_NODES)
        return int(as_number(count, "the number of nodes", minimum=_FEWEST_NODES, maximum=4096))
    typical = np.array([0.25 if rho is None else rho for rho in correlations])
    precision = np.dot([getattr(firm, "size", 1) for firm in firms], typical / (1 - typical))
    return int(
        np.clip(max(2.6 * math.sqrt(precision), 32 / math.sqrt(1 - typical.max())), *_DEFAULT_NODES)
    )


def _quadrature(count: int) -> tuple[Array, Array]:
    first, last = (math.asinh((end - _CENTRE) / _WIDTH) for end in (-_REACH, _REACH))
    u = np.linspace(first, last, count)
    z = _CENTRE + _WIDTH * np.sinh(u)
    weights = np.exp(-(z**2) / 2) * np.cosh(u)
    return z, weights / weights.sum()


def _chains(average: ThroughTheCycle, z: list[float], weights: Array, horizon: float) -> Any:
    """The chain at each node."""
    chains, gaps = zip(*map(average.shifted, z))
    average.warn_if_far(np.tensordot(weights, np.abs(gaps), 1), "on average over z")
    if horizon != 1:
        own, *given = (
            transition_matrix(x, horizon).to_numpy()[:, average.default]
            for x in (average.chain, *chains)
        )
        mixed = weights @ np.array(given)
        worst = int((drift := np.abs(mixed - own) / np.maximum(own, 1e-6)).argmax())
        if drift[worst] > _DRIFT:
            warn(
                f"a fixed factor keeps a chain's PDs at one year only: at {horizon:g} years that "
                f"of {average.chain.states[worst]!r} is {mixed[worst]:.3g}, not {own[worst]:.3g}; "
                "to keep them, give Firms with Steps of intensities",
                AccuracyWarning,
            )
    return chains


def _require_numbers(own: Any) -> None:
    if not all(map(is_number, rates.leaves(own))):
        raise InputError(
            "the Gaussian factor needs an intensity that is a number, or Steps of them"
        )
