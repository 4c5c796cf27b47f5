"""Ratings that are seen only now and then: maximum likelihood through exp(Qt).

Intervals come from the curvature of the likelihood, or from its profile where that is wider.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import compress
from typing import overload

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, as_tuple, bounded, is_collection, require_known
from markovcredit.data.grades import Default, Scale
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.notes import Notes
from markovcredit.data.transition_table import (
    UNSTATED,
    Transitions,
    horizon_of,
    warn_of_no_defaults,
)
from markovcredit.errors import AccuracyWarning, InputError, keyword
from markovcredit.estimate.covariates.design import Design, Macro
from markovcredit.estimate.covariates.fit import fit_covariates
from markovcredit.estimate.covariates.groups import Covariates, transitions_by_covariate
from markovcredit.estimate.covariates.panel_likelihood import GapLikelihood
from markovcredit.estimate.covariates.results import CovariateFit
from markovcredit.estimate.embedding import Table
from markovcredit.estimate.likelihood.maximum import equivalent_years, maximise
from markovcredit.estimate.likelihood.panel import GAP_DECIMALS, Observations, PanelLikelihood
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.matrix import SHORTEST_HORIZON
from markovcredit.estimate.results import LikelihoodFit, warn_of_unidentified
from markovcredit.estimate.uncertainty import Uncertainty
from markovcredit.model.chain import Chain
from markovcredit.ratings.state_roles import default_position
from markovcredit.solvers.dense import (
    generator_with,
    possible_transitions,
    reachable,
    transition_labels,
)

type AllowedTransitions = Iterable[Sequence[Hashable]] | Chain | pd.DataFrame | Array
"""As ``moves=``: pairs (from, to); or a chain or a square table, whose zeros are not allowed."""

# So many transitions in a typical gap leave no trace of where they began.
_MAX_JUMPS = 30.0
# Added to each count for the first guess, so that no rate starts on its bound.
_GUESS_EVENTS = 0.1
# Added to each expected count, so that a rate of zero has a rough error above zero.
_ERROR_EVENTS = 0.3
# No row of rounded probabilities sums to more than this.
_LARGEST_PROBABILITY_SUM = 1.01
# The position of the state whose entries are dated, if there is none.
_NOT_DATED = -1


def from_counts(
    counts: Table,
    horizon: float = UNSTATED,
    *,
    moves: AllowedTransitions | None = None,
    default: Hashable | None = None,
) -> LikelihoodFit:
    r"""Maximum likelihood from the numbers that went from each grade to each over one horizon.

    Parameters
    ----------
    counts : DataFrame or array_like
        How many issuers went from each row to each column, such as `read_matrix` returns. Those
        withdrawn are left out.
    horizon : float, optional
        In years. Left out, those that `read_matrix` found stated, or else 1.
    moves : list of (from, to), optional
        The transitions that can be made at once. Left out, all but those out of default and the
        other exits.
    default : label or False, optional
        As for `Chain`. The rows of default and of other exits, such as ``"Prepaid"``, may be
        left out.

    Returns
    -------
    LikelihoodFit
        The fitted ``chain``, with confidence intervals.

    Notes
    -----
    With the counts :math:`N_{ij}` over the horizon :math:`h`, the generator :math:`Q` maximises

    .. math:: \sum_{i,j} N_{ij} \log (e^{Qh})_{ij}.

    References
    ----------
    .. [1] Kalbfleisch, J. D. and Lawless, J. F. (1985). The analysis of panel data under a Markov
       assumption. *Journal of the American Statistical Association* 80(392), 863-871.

    Examples
    --------
    >>> round(from_counts([[90, 10], [0, 0]]).chain.rates[0, 1], 5)
    0.10536
    """
    table = Transitions.read(counts, default)
    length = as_number(horizon_of(counts, horizon), "the horizon", minimum=SHORTEST_HORIZON)
    units = getattr(counts, "attrs", {}).get("units")
    if units == "fraction" or table.values.sum(axis=1).max() < _LARGEST_PROBABILITY_SUM:
        raise InputError(
            "these are probabilities, not counts",
            cure=f"use from_matrix, or read them with {keyword('units', 'counts')}",
        )
    table.require_rows()
    if withdrawn := int(table.withdrawn.sum()):
        table.notes["withdrawn, and left out"] = withdrawn

    origin, destination = np.nonzero(table.values)
    seen = Observations(
        gap=np.full(len(origin), length),
        origin=origin,
        destination=destination,
        dated=np.zeros_like(origin),
        number=table.values[origin, destination],
    )
    allowed = _allowed_transitions(moves, table.labels, table.absorbing)
    return _plain_fit(seen, table.labels, allowed, table.notes, table.stated_default)


@overload
def from_panel(
    histories: pd.DataFrame,
    *,
    moves: AllowedTransitions | None = None,
    exact: Hashable = False,
    scale: Scale | None = None,
    default: Default = None,
    covariates: None = None,
    macro: None = None,
) -> LikelihoodFit: ...
@overload
def from_panel(
    histories: pd.DataFrame,
    *,
    moves: AllowedTransitions | None = None,
    exact: Hashable = False,
    scale: Scale | None = None,
    default: Default = None,
    covariates: Covariates,
    macro: Macro | None = None,
) -> CovariateFit: ...
def from_panel(
    histories: pd.DataFrame,
    *,
    moves: AllowedTransitions | None = None,
    exact: Hashable = False,
    scale: Scale | None = None,
    default: Default = None,
    covariates: Covariates | None = None,
    macro: Macro | None = None,
) -> LikelihoodFit:
    r"""Maximum likelihood from ratings that are seen at irregular times, and not in between.

    Parameters
    ----------
    histories : DataFrame
        With ``id``, ``time`` and ``rating``, such as `read_histories` returns.
    moves : list of (from, to), optional
        The transitions that can be made at once. Left out, all but those out of an exit or of
        default, which is the last grade if none is named and nobody leaves it.
    exact : bool or label, default False
        Whether defaults are dated exactly; or an absorbing state whose entries are.
    scale : sequence, optional
        The grades, best first, if the frame did not come from `read_histories`.
    default : label, list of labels or False, optional
        The ratings that mean default, as for `read_histories`.
    covariates : list or dict, optional
        Columns that multiply the rates, as for `from_histories`. A gap between two observations has
        the covariates of the row that begins it.
    macro : DataFrame or Series, optional
        Covariates common to all issuers, by date. A gap is split at those dates.

    Returns
    -------
    LikelihoodFit
        The fitted ``chain``, with confidence intervals. With covariates, a `CovariateFit`.

    Notes
    -----
    Where gap :math:`k` lasts :math:`t_k` years and goes from :math:`i_k` to :math:`j_k`, the
    generator :math:`Q` maximises

    .. math:: \sum_k \log (e^{Q t_k})_{i_k j_k}.

    References
    ----------
    .. [1] Kalbfleisch, J. D. and Lawless, J. F. (1985). The analysis of panel data under a Markov
       assumption. *Journal of the American Statistical Association* 80(392), 863-871.
    .. [2] Jackson, C. H. (2011). Multi-state models for panel data: the msm package for R. *Journal
       of Statistical Software* 38(8).
    """
    acts_on = transitions_by_covariate(covariates, macro)
    actions = Actions.read(histories, scale, default)
    grades = actions.grades
    gaps = _gaps_between_ratings(actions)

    default_state = actions.default
    if default_state is None:
        default_state = default_position(grades, set(gaps.state[gaps.moved].tolist()))
    dated_state = _dated_state(exact, grades, default_state)
    allowed = _allowed_transitions(moves, grades, [default_state, dated_state, *actions.exits])
    if dated_state != _NOT_DATED and allowed[dated_state].any():
        raise InputError(
            f"exact= needs a state that absorbs, and moves= leads out of {grades[dated_state]!r}",
            cure="leave those transitions out",
        )
    if actions.default is not None and not (gaps.entered == actions.default).any():
        warn_of_no_defaults(grades[-1])

    # The covariates are read first, so that a mistake in them does not wait for a fit.
    design = Design.read(list(acts_on), histories, macro, actions, gaps) if acts_on else None
    seen = _distinct_observations(gaps, len(grades), dated_state)
    plain = _plain_fit(seen, grades, allowed, actions.notes, actions.default_option(default))
    if design is None:
        return plain

    if plain.chain.default is not None:
        allowed[grades.index(plain.chain.default)] = False
    fastest = -plain.chain.generator.to_numpy().min()
    likelihood = GapLikelihood(gaps, design, allowed, dated_state=dated_state, fastest=fastest)
    fit = fit_covariates(
        likelihood,
        design=design,
        acts_on=acts_on,
        plain=plain,
        actions=actions,
        stays=gaps,
        allowed=allowed,
        highest=_MAX_JUMPS / float(np.median(seen.gap)),
    )
    if likelihood.capped:
        warn(
            "some covariates make a rate too fast for the gaps between ratings, and it was capped "
            "there; look for outliers, or share a coefficient among transitions",
            AccuracyWarning,
        )
    return fit


def _gaps_between_ratings(actions: Actions) -> RatingStays:
    """The stays that end in another rating."""
    stays = actions.stays(*actions.window(None, None), "last")
    rated_again = stays.entered >= 0
    if not rated_again.any():
        raise InputError("no issuer is rated twice, so there is nothing to fit")
    return RatingStays(**{name: array[rated_again] for name, array in vars(stays).items()})


def _dated_state(exact: Hashable, grades: tuple[Hashable, ...], default_state: int | None) -> int:
    """The position of the state that ``exact=`` means, or `_NOT_DATED`."""
    if exact is False:
        return _NOT_DATED
    if exact is not True:
        require_known("exact=", exact, grades)
        return grades.index(exact)
    if default_state is None:
        raise InputError("exact= needs a state that absorbs", cure="name the default with default=")
    return default_state


def _distinct_observations(gaps: RatingStays, size: int, dated_state: int) -> Observations:
    """Gaps with the same length and the same two ratings, counted together."""
    length_code, lengths = pd.factorize((gaps.end - gaps.begin).round(GAP_DECIMALS))
    shape = (len(lengths), size, size)
    codes = np.ravel_multi_index((length_code, gaps.state, gaps.entered), shape)
    distinct, number = np.unique(codes, return_counts=True)

    length_code, origin, destination = np.unravel_index(distinct, shape)
    is_dated = (destination == dated_state) & (origin != dated_state)
    return Observations(
        gap=lengths[length_code],
        origin=origin,
        destination=destination,
        dated=is_dated.astype(np.int64),
        number=number,
    )


def _allowed_transitions(
    moves: object, grades: tuple[Hashable, ...], absorbing: Sequence[int | None]
) -> Array:
    """``moves=`` as a mask (from, to)."""
    size = len(grades)
    if moves is None:
        return possible_transitions(size, absorbing)
    if isinstance(moves, Chain):
        moves = list(moves.rates)
    elif isinstance(moves, pd.DataFrame | np.ndarray) and moves.shape == (size, size):
        moves = transition_labels((np.asarray(moves) != 0) & possible_transitions(size), grades)

    allowed = np.zeros((size, size), dtype=bool)
    for given in as_tuple(moves, "moves"):
        pair = bounded(given, "a pair of moves")
        if not is_collection(pair) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"moves is a list of pairs (from, to), and has {pair!r}")
        for grade in pair:
            require_known("grade in moves:", grade, grades)
        allowed[grades.index(pair[0]), grades.index(pair[1])] = True
    if not allowed.any():
        raise InputError("moves is empty", cure="allow at least one")
    return allowed


def _require_possible(seen: Observations, grades: tuple[Hashable, ...], allowed: Array) -> None:
    """Raise unless the transitions `allowed` could have given these observations."""
    if not allowed.any():
        raise InputError(
            "the data have no transition, nor room for one, so there is no rate to fit"
        )
    impossible = ~reachable(allowed)[seen.origin, seen.destination]
    if impossible.any():
        first = impossible.argmax()
        raise InputError(
            f"the data go from {grades[seen.origin[first]]!r} to "
            f"{grades[seen.destination[first]]!r}, which the allowed transitions cannot do"
        )


def _plain_fit(
    seen: Observations,
    grades: tuple[Hashable, ...],
    allowed: Array,
    notes: Notes,
    default: Hashable | None,
) -> LikelihoodFit:
    """The fit without covariates. `default` is as for a `Chain`."""
    if default is not None and default is not False:
        allowed = allowed.copy()
        allowed[grades.index(default)] = False
    _require_possible(seen, grades, allowed)

    # The first guess is as if each gap held one transition at most, at its end.
    size = len(grades)
    origin, destination = np.nonzero(allowed)
    counts = np.bincount(seen.origin * size + seen.destination, seen.number, size**2)
    years_by_grade = np.bincount(seen.origin, seen.gap * seen.number, size)
    typical_gap = float(np.median(seen.gap))
    exposure = np.maximum(years_by_grade[origin], typical_gap)
    guess = (counts.reshape(size, size)[allowed] + _GUESS_EVENTS) / exposure

    def rough_errors(rates: Array) -> Array:
        return np.asarray(np.sqrt(rates * exposure + _ERROR_EVENTS) / exposure)

    likelihood = PanelLikelihood(seen, allowed)
    low = np.zeros(len(guess))
    high = np.full(len(guess), _MAX_JUMPS / typical_gap)
    maximum = maximise(likelihood, guess, rough_errors, low, high)
    rates = maximum.values

    years = equivalent_years(likelihood, maximum, exposure)
    profile = Profile(
        likelihood, maximum, unit=rough_errors(rates), low=low, high=high, groups=origin
    )
    uncertainty = Uncertainty(
        origin=origin,
        destination=destination,
        events=rates * years,
        exposure=years,
        errors=maximum.errors,
        correlation=maximum.correlation,
    ).profiled(profile, rates)

    unidentified = tuple(compress(transition_labels(allowed, grades), uncertainty.exposure == 0))
    warn_of_unidentified(unidentified)
    return LikelihoodFit(
        notes=notes,
        chain=Chain(generator_with(rates, allowed), grades, default=default),
        log_likelihood=maximum.log_likelihood,
        unidentified=unidentified,
        _uncertainty=uncertainty,
    )
