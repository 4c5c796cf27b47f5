"""Point-in-time chains: a through-the-cycle chain, given the year's value of the factor."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, bounded, is_collection, is_number, require_known
from markovcredit.analysis.transition import transition_matrix
from markovcredit.cycle.matching import matching_generator
from markovcredit.cycle.thresholds import as_correlation, ranked_grades, shifted_matrix
from markovcredit.errors import AccuracyWarning, DataWarning, InputError, TooLargeError, listed
from markovcredit.model.chain import Chain, as_chain, exits_of, label_index, rates_by_position
from markovcredit.rates import Steps

# A mapping is invariant in its keys, which may be any labels.
type Correlation = float | Mapping[Any, float] | pd.Series

# Each step of the search solves a dense system with an unknown for every pair of states.
MAX_STATES = 40
# How far a transition probability may be from the formula's without a warning.
TOLERATED = 0.05


class ShiftedChain(NamedTuple):
    """A point-in-time chain, and the `errors` (from, to): its one-year matrix less the formula."""

    chain: Chain
    errors: Array


class ThroughTheCycle:
    """A checked chain and its correlations, ready to be shifted many times."""

    def __init__(self, chain: object, correlation: Correlation) -> None:
        self.chain = as_chain(chain, "the chain")
        _require_shiftable(self.chain)

        states = self.chain.states
        self.default = states.index(self.chain.default)
        self.grades = ranked_grades(states, exits_of(self.chain) | {self.default})
        if not self.grades:
            raise InputError(f"none of the states {listed(states)} is a grade to shift")
        self.matrix = np.array(transition_matrix(self.chain, 1), dtype=float)
        self.correlation = self._by_state(correlation)

        pds = self.matrix[self.grades, self.default]
        if len(pds) > 1 and (np.diff(pds) < 0).all():
            warn(
                "each grade of the chain has a lower PD than the one before it, and they are taken "
                "to be best first; if they are not, give its Chain states= in that order, or "
                "the key states in its file",
                DataWarning,
            )

    def _by_state(self, given: Correlation) -> Array:
        states = self.chain.states
        if not isinstance(given, Mapping | pd.Series):
            if is_collection(given):
                raise InputError(
                    "the correlations have no labels",
                    cure="give one correlation, or a dict of them by grade",
                )
            return np.full(len(states), as_correlation(given))

        by_state = np.zeros(len(states))
        for grade, value in given.items():
            require_known("grade with a correlation:", grade, states)
            by_state[states.index(grade)] = as_correlation(value, f"the correlation of {grade!r}")

        origins = sorted({origin for origin, _ in rates_by_position(self.chain)})
        if missing := [states[i] for i in origins if states[i] not in given]:
            raise InputError(
                f"there is no correlation for {listed(missing)}", cure="give each grade one"
            )
        return by_state

    def formula(self, z: float) -> Array:
        """The one-year matrix given the factor."""
        matrix = shifted_matrix(self.matrix, self.grades, self.default, z, self.correlation)
        # A PD that underflows is still no certainty of survival.
        can_default = self.matrix[:, self.default] > 0
        matrix[can_default, self.default] += np.finfo(float).tiny
        return matrix

    def shifted(self, z: float) -> ShiftedChain:
        """The chain given the factor."""
        if not self.correlation.any():
            return ShiftedChain(self.chain, np.zeros(self.matrix.shape))
        wanted = self.formula(z)
        generator, matrix = matching_generator(wanted, self.default)
        states = self.chain.states
        rates = {(states[i], states[j]): generator[i, j] for i, j in np.argwhere(generator > 0)}
        return ShiftedChain(Chain(rates, states, default=self.chain.default), matrix - wanted)

    def warn_if_far(self, errors: Array, where: str) -> None:
        """Say which transition probability is furthest from the formula's, if it matters."""
        i, j = np.unravel_index(np.abs(errors).argmax(), errors.shape)
        largest = abs(errors[i, j])
        if largest > TOLERATED:
            warn(
                f"no generator was found that gives the shifted matrix {where}: the PDs match, but "
                f"the probability from {self.chain.states[i]!r} to {self.chain.states[j]!r} is out "
                f"by {largest:.2g}; cycle.conditional_matrix gives the matrix itself",
                AccuracyWarning,
            )


def _require_shiftable(chain: Chain) -> None:
    if not all(map(is_number, rates_by_position(chain).values())):
        raise InputError(
            "only a chain whose rates are constant numbers can be shifted",
            cure="write numbers for its symbols, or take the chain in force at t with chain.at(t)",
        )
    if chain.default is None:
        raise InputError(
            "the chain has no default state, so it has no PDs",
            cure="give it default= in Chain, or the key default in its file",
        )
    if len(chain.states) > MAX_STATES:
        raise TooLargeError(
            f"a shift takes {MAX_STATES} states, not {len(chain.states)}", cure="merge some grades"
        )


@overload
def shift(chain: Chain, z: float, correlation: Correlation) -> Chain: ...
@overload
def shift(chain: Chain, z: Iterable[float], correlation: Correlation) -> Steps[Chain]: ...
def shift(
    chain: Chain, z: float | Iterable[float], correlation: Correlation
) -> Chain | Steps[Chain]:
    r"""The point-in-time chain, for a year in which the Gaussian factor is `z`.

    Its one-year PDs are those of `conditional_matrix`, and the other entries of its one-year matrix
    are fitted to that by least squares.

    Parameters
    ----------
    chain : Chain
        The through-the-cycle chain, with constant rates and its best grade first.
    z : float or sequence of float
        In standard deviations; below 0 is a bad year. Or one for each year from now.
    correlation : float or dict
        The asset correlation, from 0 to below 1; or one for each grade.

    Returns
    -------
    Chain or Steps of chains
        For several years, a chain for each, and then `chain` again.

    Warns
    -----
    AccuracyWarning
        If a transition probability is over 0.05 from the formula's, which may have no generator.

    Notes
    -----
    With the asset correlation :math:`\rho`, a through-the-cycle one-year PD :math:`c` becomes

    .. math:: c(z) = \Phi\left(\frac{\Phi^{-1}(c) - \sqrt{\rho} z}{\sqrt{1 - \rho}}\right).

    References
    ----------
    .. [1] Belkin, B., Suchower, S. and Forest, L. R. (1998). A one-parameter representation of
       credit risk and transition matrices. *CreditMetrics Monitor*, third quarter, 46-56.

    Examples
    --------
    >>> import markovcredit as mc
    >>> chain = Chain({("A", "B"): 0.1, ("B", "A"): 0.05, ("A", "D"): 0.01, ("B", "D"): 0.05})
    >>> round(mc.default_probability(shift(chain, -2, 0.2), "B", 1), 4)
    0.1942
    >>> shift(chain, [-2, -1], 0.2).breaks
    (1.0, 2.0)
    """
    average = ThroughTheCycle(chain, correlation)
    is_path = is_collection(z)
    given = bounded(z, "z") if is_path else [z]
    years = [as_number(value, "z") for value in given]
    if not years or isinstance(z, set | frozenset | pd.DataFrame):
        raise InputError("z must be a number, or a list with one for each year")

    by_z = {value: average.shifted(value) for value in dict.fromkeys(years)}
    worst = max(by_z, key=lambda value: np.abs(by_z[value].errors).max())
    average.warn_if_far(by_z[worst].errors, f"at z = {worst:g}")

    chains = [by_z[value].chain for value in years]
    if not is_path:
        return chains[0]
    return Steps(range(1, len(years) + 1), [*chains, average.chain])


def conditional_matrix(chain: Chain, z: float, correlation: Correlation) -> pd.DataFrame:
    r"""The one-year transition matrix given the Gaussian factor, which `shift` aims at.

    An exit, such as prepayment, keeps its share of those who do not default. The mean over a
    standard normal z is the chain's own matrix.

    Parameters
    ----------
    chain : Chain
        The through-the-cycle chain, with constant rates and its best grade first.
    z : float
        The factor, in standard deviations; below 0 is a bad year.
    correlation : float or dict
        The asset correlation, from 0 to below 1; or one for each grade.

    Returns
    -------
    DataFrame
        One-year transition probabilities, from each row to each column.

    Notes
    -----
    With the asset correlation :math:`\rho`, each probability :math:`c` of ending in a grade or
    worse becomes

    .. math:: c(z) = \Phi\left(\frac{\Phi^{-1}(c) - \sqrt{\rho} z}{\sqrt{1 - \rho}}\right).

    References
    ----------
    .. [1] Belkin, B., Suchower, S. and Forest, L. R. (1998). A one-parameter representation of
       credit risk and transition matrices. *CreditMetrics Monitor*, third quarter, 46-56.
    """
    average = ThroughTheCycle(chain, correlation)
    labels = label_index(average.chain.states)
    return pd.DataFrame(average.formula(as_number(z, "z")), labels, labels)
