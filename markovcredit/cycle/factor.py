"""The Gaussian factor as parts of a model: drawn once, from the nodes of a quadrature rule.

Given Z = z, a firm whose own default probability by time t is F(t) has defaulted with probability

    F(t | z) = Phi((Phi^-1(F(t)) - sqrt(rho) z) / sqrt(1 - rho)),

which is the one-factor Gaussian copula of default times. A stepwise intensity meets it on a grid.

Reference: Hull and White (2004), Valuation of a CDO and an n-th to default CDS without Monte Carlo
simulation.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number, as_tuple, is_number
from markovcredit.analysis.transition import transition_matrix
from markovcredit.cycle.nodes import as_node_count, default_node_count, nodes_and_weights
from markovcredit.cycle.point_in_time import Correlation, ThroughTheCycle
from markovcredit.cycle.thresholds import as_correlation, given_factor
from markovcredit.errors import AccuracyWarning, InputError, located
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.dependence import Rule, unmapped_function, with_unmapped_function
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm, as_name
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.component import Horizon

type _Obligor = Firm | RatedFirm | Pool

# Two times that are closer than this are one: a step between them would be rounding error.
_SAME_TIME = 1e-9
# Beyond a year, the copula is met every quarter unless the caller says otherwise.
_QUARTERLY = 4
# A chain's PD at the horizon may drift by this share of itself without a warning.
_TOLERATED_DRIFT = 0.05
# The drift of a smaller PD is measured against this one.
_SMALLEST_PD = 1e-6
# Rough costs, to turn down a job that is too large: of shifting a chain to one node,
_SECONDS_A_SHIFT = 0.01
# and of keeping one step of one node's intensity.
_BYTES_A_STEP = 100


@dataclass(frozen=True, eq=False)
class Copula:
    """What a firm's intensities at the nodes are made from, so that its own can be bumped.

    Attributes
    ----------
    own : rate
        The firm's intensity without the factor: a number, or `Steps` of numbers.
    correlation : float
        Its asset correlation.
    times : (time,)
        The times at which the copula holds, from 0 to the horizon.
    z : (node,)
        The values of the factor.
    """

    own: Rate
    correlation: float
    times: Array
    z: Array

    def intensities(self, bump: float = 0.0) -> tuple[Array, Array]:
        """The breaks, and by node and step the intensity that gives the copula's PDs at `times`."""
        own = rates.as_rate(rates.Affine(shift=bump)(self.own), "an intensity")
        own_breaks = [
            t
            for t in rates.breaks_of(own)
            if t < self.times[-1] and abs(self.times - t).min() > _SAME_TIME
        ]
        times = np.union1d(self.times, own_breaks)
        lengths = np.diff(times)
        middles = times[:-1] + lengths / 2
        hazard = np.cumsum(lengths * [rates.step_at(own, t) for t in middles])

        # Survival is exp(-hazard), and is kept as a logarithm so that neither tail loses digits.
        thresholds = given_factor(-special.ndtri_exp(-hazard), self.z[:, None], self.correlation)
        hazard_by_node = -special.log_ndtr(-thresholds)
        return times[1:-1], np.diff(hazard_by_node, prepend=0.0).clip(0.0) / lengths

    def by_node(self, bump: float = 0.0) -> list[Rate]:
        """The intensity at each node, as a rate."""
        breaks, intensities = self.intensities(bump)
        if not len(breaks):
            return list(intensities[:, 0].tolist())
        times = breaks.tolist()
        return [Steps(times, row) for row in intensities.tolist()]

    def rule(self, factor: Name, bump: float) -> _ByNode:
        """The function of the firm's rule, had its own intensity been `bump` higher."""
        return _ByNode(factor, dict(zip(self.z.tolist(), self.by_node(bump))))


@dataclass(frozen=True, repr=False)
class _ByNode:
    """A rule's function: a firm's intensity or chain in each state of the factor.

    Homogeneous firms share one, and so share their compiled tables.
    """

    factor: Name
    values: Mapping[Hashable, Rate | Chain]
    copula: Copula | None = field(default=None, compare=False)
    rated_until: float = field(default=1.0, compare=False)
    """For chains: the time at which their PDs were checked. Older pickles have only the default."""

    @property
    def horizon(self) -> Horizon | None:
        """Past this time the firm's PDs drift from its own."""
        if self.copula is not None:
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

    def __call__(self, states: Mapping[Name, Hashable]) -> Rate | Chain:
        return self.values[states[self.factor]]

    def __hash__(self) -> int:
        return hash(self.factor)

    def __repr__(self) -> str:
        return f"<rates at {len(self.values)} nodes>"


def copula_of(rule: Rule) -> Copula | None:
    """The Gaussian copula that gives a rule's target its intensities, or None.

    Only `gaussian_factor` makes such a rule, for a firm or a pool with an intensity and a
    correlation above zero. If the model's rates have been rewritten since, as by `subs` or
    `observe`, this is still the copula that the rule was made from.
    """
    function = unmapped_function(rule)
    return function.copula if isinstance(function, _ByNode) else None


def bumped_copula_rule(rule: Rule, bump: float) -> Rule:
    """A rule that has a `copula_of`, had its target's own intensity been `bump` higher."""
    function = unmapped_function(rule)
    if not isinstance(function, _ByNode) or function.copula is None:
        raise TypeError(f"{rule} is not the rule of a copula")
    return with_unmapped_function(rule, function.copula.rule(function.factor, bump))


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
    members = _as_obligors(firms)
    name = as_name(name)
    times = _copula_times(horizon, frequency)
    by_firm = _correlations(members, correlation)

    if nodes is None:
        sizes = [firm.size if isinstance(firm, Pool) else 1 for firm in members]
        z, weights = nodes_and_weights(default_node_count(sizes, by_firm))
    else:
        z, weights = nodes_and_weights(as_node_count(nodes))

    of_rated = {rho for firm, rho in zip(members, by_firm) if _is_rated(firm)}
    require_time(
        _SECONDS_A_SHIFT * len(z) * len(of_rated),
        f"shifting chains for {len(of_rated):,} correlations",
        "round the correlations, or give them by grade",
    )

    functions = _RuleFunctions(factor=name, z=z, weights=weights, times=times, by_grade=correlation)
    rules = [
        Rule(firm.name, name, functions.of(firm, rho))
        for firm, rho in zip(members, by_firm)
        if not _is_in_default(firm)
    ]
    states = functions.states
    factor = Factor(name, Chain({}, states, default=False), dict(zip(states, weights.tolist())))
    return [*members, factor, *rules]


def _as_obligors(firms: object) -> tuple[_Obligor, ...]:
    members = as_tuple(firms, "the firms")
    if not members:
        raise InputError("there are no firms", cure="give at least one Firm, RatedFirm or Pool")
    for firm in members:
        if not isinstance(firm, Firm | RatedFirm | Pool):
            raise InputError(f"each firm must be a Firm, a RatedFirm or a Pool, not {firm!r:.60}")
    return members


def _is_rated(firm: _Obligor) -> bool:
    return not isinstance(firm, Firm) and firm.rating is not None


def _is_in_default(firm: _Obligor) -> bool:
    return isinstance(firm, RatedFirm) and firm.rating == as_chain(firm.chain, "a chain").default


def _copula_times(horizon: float, frequency: float | None) -> Array:
    """Equal steps from 0, and the horizon."""
    end = as_number(horizon, "the horizon", minimum=1e-6, maximum=1000.0)
    if frequency is None:
        frequency = _QUARTERLY if end > 1 else 1
    step = 1 / as_number(frequency, "the frequency", minimum=1e-3, maximum=366.0)
    count = math.ceil(end / step - _SAME_TIME)
    return np.append(np.arange(count) * step, end)


def _correlations(firms: Sequence[_Obligor], given: Correlation) -> list[float | None]:
    """Each firm's correlation; None where it is by grade."""
    if not isinstance(given, Mapping | pd.Series):
        return [as_correlation(given)] * len(firms)

    by_key = {key: as_correlation(rho, f"the correlation of {key!r}") for key, rho in given.items()}
    missing = [firm.name for firm in firms if firm.name not in by_key]
    if not missing:
        return [by_key[firm.name] for firm in firms]
    if len(missing) == len(firms) and all(map(_is_rated, firms)):
        return [None] * len(firms)
    raise InputError(
        f"there is no correlation for {missing[0]!r}",
        cure="give one for each name, or, if all the firms are rated, one for each grade",
    )


class _RuleFunctions:
    """Makes the functions of the firms' rules: one for each own rate or chain, and correlation."""

    def __init__(
        self, *, factor: Name, z: Array, weights: Array, times: Array, by_grade: Correlation
    ) -> None:
        self.states = z.tolist()
        self._factor = factor
        self._z = z
        self._weights = weights
        self._times = times
        self._by_grade = by_grade
        self._functions: dict[tuple[object, float | None], _ByNode] = {}
        self._chain_by_identity: dict[int, object] = {}
        self._chain_by_value: dict[object, object] = {}

    def of(self, firm: _Obligor, rho: float | None) -> _ByNode:
        """The function for a firm with this correlation, which is None if it is by grade."""
        own = firm.chain if isinstance(firm, RatedFirm) else firm.intensity
        has_chain = isinstance(firm, RatedFirm) or isinstance(own, Chain)
        key = (id(self._first_equal(own)) if has_chain else own, rho)
        if key not in self._functions:
            with located(f"the firm {firm.name!r}"):
                make = self._of_chain if has_chain else self._of_intensity
                self._functions[key] = make(own, rho)
        return self._functions[key]

    def _first_equal(self, chain: object) -> object:
        # Comparing chains is slow, so each object is looked up by value only once.
        if id(chain) not in self._chain_by_identity:
            self._chain_by_identity[id(chain)] = self._chain_by_value.setdefault(chain, chain)
        return self._chain_by_identity[id(chain)]

    def _of_chain(self, chain: object, rho: float | None) -> _ByNode:
        average = ThroughTheCycle(chain, self._by_grade if rho is None else rho)
        chains, errors = zip(*map(average.shifted, self.states))
        average.warn_if_far(np.tensordot(self._weights, np.abs(errors), 1), "on average over z")

        horizon = float(self._times[-1])
        if horizon != 1:
            _warn_of_drift(average, chains, self._weights, horizon)
        # With no correlation, a chain is the same at every node and its PDs cannot drift.
        rated_until = math.inf if rho == 0 else max(horizon, 1.0)
        return _ByNode(self._factor, dict(zip(self.states, chains)), rated_until=rated_until)

    def _of_intensity(self, own: object, rho: float | None) -> _ByNode:
        steps = len(self._z) * len(self._times) * (len(self._functions) + 1)
        require_memory(
            _BYTES_A_STEP * steps, "the intensities", "round the PDs, or lower frequency="
        )
        if not isinstance(own, float | Steps) or not all(map(is_number, rates.leaves(own))):
            raise InputError(
                "the Gaussian factor needs an intensity that is a number, or Steps of them"
            )
        if not rho:
            return _ByNode(self._factor, dict.fromkeys(self.states, own))
        copula = Copula(own=own, correlation=rho, times=self._times, z=self._z)
        return _ByNode(self._factor, dict(zip(self.states, copula.by_node())), copula)


def _warn_of_drift(
    average: ThroughTheCycle, chains: Sequence[Chain], weights: Array, horizon: float
) -> None:
    """Warn if the chains at the nodes do not average to the firm's own PDs at the horizon."""

    def pds(chain: Chain) -> Array:
        return transition_matrix(chain, horizon).to_numpy()[:, average.default]

    own = pds(average.chain)
    mixed = weights @ np.array([pds(chain) for chain in chains])
    drift = np.abs(mixed - own) / np.maximum(own, _SMALLEST_PD)
    worst = int(drift.argmax())
    if drift[worst] > _TOLERATED_DRIFT:
        warn(
            f"a fixed factor keeps a chain's PDs at one year only: at {horizon:g} years that "
            f"of {average.chain.states[worst]!r} is {mixed[worst]:.3g}, not {own[worst]:.3g}; "
            "to keep them, give Firms with Steps of intensities",
            AccuracyWarning,
        )
