"""Ratings that are seen only now and then: maximum likelihood through exp(Qt).

Intervals come from the curvature of the likelihood, or from its profile where that is wider.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import compress
from typing import Any, overload

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, as_tuple, bounded, is_collection, require_known
from markovcredit.data.grades import Scale
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.transition_table import (
    UNSTATED,
    Transitions,
    horizon_of,
    warn_of_no_defaults,
)
from markovcredit.errors import AccuracyWarning, InputError
from markovcredit.estimate.covariates.design import Design
from markovcredit.estimate.covariates.fit import CovariateFit, fit_covariates
from markovcredit.estimate.covariates.groups import moves_by_covariate
from markovcredit.estimate.covariates.likelihood import GapLikelihood
from markovcredit.estimate.durations import warn_of_unidentified
from markovcredit.estimate.generators import (
    generator_with,
    labelled,
    possible_transitions,
    reachable,
)
from markovcredit.estimate.likelihood.maximum import equivalent_years, maximise
from markovcredit.estimate.likelihood.panel import Observations, PanelLikelihood
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import LikelihoodFit, Uncertainty
from markovcredit.model.chain import Chain
from markovcredit.ratings.state_roles import default_position

# So many transitions in a typical gap leave no trace of where they began.
_MAX_JUMPS = 30.0


def _allowed(moves: Any, grades: tuple[Any, ...], absorbing: Sequence[int | None]) -> Array:
    size = len(grades)
    if moves is None:
        return possible_transitions(size, absorbing)
    if isinstance(moves, Chain):
        moves = list(moves.rates)
    elif isinstance(moves, pd.DataFrame | np.ndarray) and moves.shape == (size, size):
        moves = labelled((np.asarray(moves) != 0) & ~np.eye(size, dtype=bool), grades)
    allowed = np.zeros((size, size), dtype=bool)
    for pair in as_tuple(moves, "moves"):
        pair = bounded(pair, "a pair of moves")
        if not is_collection(pair) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"moves is a list of pairs (from, to), and has {pair!r}")
        for grade in pair:
            require_known("grade in moves:", grade, grades)
        allowed[grades.index(pair[0]), grades.index(pair[1])] = True
    if not allowed.any():
        raise InputError("moves is empty; allow at least one")
    return allowed


def _fit(
    seen: Observations,
    grades: tuple[Any, ...],
    allowed: Array,
    notes: dict[str, Any],
    default: Any,
) -> LikelihoodFit:
    if default is not None and default is not False:
        allowed = allowed & (np.arange(len(grades)) != grades.index(default))[:, None]
    gap, origin, destination, _, count = seen
    size, (rows, columns) = len(grades), np.nonzero(allowed)
    if not allowed.any():
        raise InputError("the data have no transition, nor room for one; there is no rate to fit")
    stranded = ~reachable(allowed)[origin, destination]
    for i, j in zip(origin[stranded], destination[stranded]):
        raise InputError(
            f"the data go from {grades[i]!r} to {grades[j]!r}, which the allowed transitions "
            "cannot do"
        )
    crude = np.bincount(origin * size + destination, count, size**2).reshape(size, size)[allowed]
    years = np.bincount(origin, gap * count, size)[rows]
    typical = float(np.median(gap))
    exposure = np.maximum(years, typical)
    likelihood, high = PanelLikelihood(seen, allowed), np.full(len(crude), _MAX_JUMPS / typical)

    def scale(values: Array) -> Array:
        return np.asarray(np.sqrt(values * exposure + 0.3) / exposure)

    low = np.zeros(len(crude))
    found = maximise(likelihood, (crude + 0.1) / exposure, scale, low, high)
    years = equivalent_years(likelihood, found, exposure)
    known = Uncertainty(rows, columns, found.values * years, years, found.errors, found.correlation)
    profile = Profile(likelihood, found, scale(found.values), (low, high), rows)
    known = known.profiled(profile, found.values)
    lost = tuple(compress(labelled(allowed, grades), known.exposure == 0))
    warn_of_unidentified(lost)
    chain = Chain(generator_with(found.values, allowed), grades, default=default)
    return LikelihoodFit(notes, chain, found.log_likelihood, lost, known)


def from_counts(
    counts: Any, horizon: float = UNSTATED, *, moves: Any = None, default: Hashable | None = None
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
    length = as_number(horizon_of(counts, horizon), "the horizon", minimum=1e-9)
    units = getattr(counts, "attrs", {}).get("units")
    if units == "fraction" or table.values.sum(axis=1).max() < 1.01:
        raise InputError(
            "these are probabilities, not counts; use from_matrix, or read them with units='counts'"
        )
    table.require_rows()
    if withdrawn := int(table.withdrawn.sum()):
        table.notes["withdrawn, and left out"] = withdrawn
    origin, destination = np.nonzero(table.values)
    gap, dated = np.full(len(origin), length), np.zeros_like(origin)
    seen = Observations(gap, origin, destination, dated, table.values[origin, destination])
    allowed = _allowed(moves, table.labels, table.absorbing)
    return _fit(seen, table.labels, allowed, table.notes, table.stated_default)


@overload
def from_panel(
    histories: pd.DataFrame,
    *,
    moves: Any = None,
    exact: Hashable = False,
    scale: Scale | None = None,
    default: Any = None,
    covariates: None = None,
    macro: None = None,
) -> LikelihoodFit: ...
@overload
def from_panel(
    histories: pd.DataFrame,
    *,
    moves: Any = None,
    exact: Hashable = False,
    scale: Scale | None = None,
    default: Any = None,
    covariates: str | Iterable[Hashable],
    macro: pd.DataFrame | pd.Series | None = None,
) -> CovariateFit: ...
def from_panel(
    histories: pd.DataFrame,
    *,
    moves: Any = None,
    exact: Hashable = False,
    scale: Scale | None = None,
    default: Any = None,
    covariates: Any = None,
    macro: pd.DataFrame | pd.Series | None = None,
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
    chosen = moves_by_covariate(covariates, macro)
    actions = Actions.read(histories, scale, default)
    grades, size = actions.grades, len(actions.grades)
    stays = actions.stays(*actions.window(None, None), "last")
    kept = stays.entered >= 0
    origin, destination = stays.state[kept].astype(np.int64), stays.entered[kept].astype(np.int64)
    if not kept.any():
        raise InputError("no issuer is rated twice, so there is nothing to fit")
    stated, last = actions.default_option(default), actions.default
    if last is None:
        last = default_position(grades, set(origin[origin != destination].tolist()))
    if isinstance(exact, bool):
        timed = last if exact else -1
    else:
        require_known("exact=", exact, grades)
        timed = grades.index(exact)
    allowed = _allowed(moves, grades, [last, timed, *actions.exits])
    if timed is None or (timed >= 0 and allowed[timed].any()):
        raise InputError("exact= needs a state that absorbs; name the default with default=")
    if actions.default is not None and not (destination == actions.default).any():
        warn_of_no_defaults(grades[-1])
    which, gaps = pd.factorize((stays.end - stays.begin)[kept].round(11))
    cases, count = np.unique((which * size + origin) * size + destination, return_counts=True)
    gap, origin, destination = gaps[cases // size**2], cases // size % size, cases % size
    dated = 1 * ((destination == timed) & (origin != timed))
    seen = Observations(gap, origin, destination, dated, count)
    if not chosen:
        return _fit(seen, grades, allowed, actions.notes, stated)
    stays = RatingStays(*(x[kept] for x in vars(stays).values()))
    design = Design.read(list(chosen), histories, macro, actions, stays)
    plain = _fit(seen, grades, allowed, actions.notes, stated)
    if plain.chain.default is not None:
        allowed[grades.index(plain.chain.default)] = False
    fastest = -plain.chain.generator.to_numpy().min()
    likelihood = GapLikelihood(stays, design, allowed, timed, fastest)
    highest = _MAX_JUMPS / float(np.median(gap))
    fit = fit_covariates(likelihood, design, chosen, plain, actions, stays, allowed, highest)
    if likelihood.capped:
        warn(
            "some covariates make a rate too fast for the gaps between ratings, and it was capped "
            "there; look for outliers, or share a coefficient among transitions",
            AccuracyWarning,
        )
    return fit
