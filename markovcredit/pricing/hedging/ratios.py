"""Hedge ratios: the single-name CDS that make a swap's value insensitive to each name's spread.

With x the names' own intensities, s their par spreads and V the swap's value, the deltas d solve

    sum over j of d[j] ds[j] / dx[i] = dV / dx[i],

which is a division, name by name, unless there is contagion. A CDS at par gains its annuity for
each unit that its spread rises, so the ratio is d over that annuity.
"""

from contextlib import suppress
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic, require_known
from markovcredit.errors import InputError, listed
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.calibration.quotes import require_loss
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.conditional import needs_paths, plan_replicates
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.hedging.adjoint import TooManyCases, adjoints_of, is_on_defaults
from markovcredit.pricing.hedging.independent import IndependentNames
from markovcredit.pricing.hedging.path_slopes import PathSlopes
from markovcredit.pricing.hedging.repricing import by_repricing
from markovcredit.pricing.instruments.base import Swap, require_one
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.terms import by_name, for_each
from markovcredit.pricing.results import Legs
from markovcredit.pricing.single_names import FlowTable
from markovcredit.pricing.valuation import sampling_of, terms_of
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors
from markovcredit.statespace.discount import Discount

_BASIS_POINT, _USUAL_RECOVERY = 1e-4, 0.4
# The absolute error of a slope that is in closed form, and of one that is a difference.
_ROUNDING, _DIFFERENCING = 1e-14, 1e-10
_CHUNK_CELLS = 2_000_000


def hedge_ratios(
    instrument: Swap,
    model: Model,
    discount: Any,
    *,
    maturity: float | None = None,
    recovery: Any = None,
    method: Literal["auto", "conditional"] = "auto",
    paths: int | None = None,
    seed: Any = 0,
) -> pd.DataFrame:
    r"""The notional of each name's CDS that offsets a small change in that name's spread.

    One name's spread moves, by a parallel shift of its own intensity, while the other names'
    spreads stay. So do shocks, contagion and the correlations of `cycle.gaussian_factor`. A buyer
    of protection on the swap sells the CDS.

    Parameters
    ----------
    instrument : Tranche, Index, KthToDefault or another swap
        With the `spread` that it pays, on which its deltas depend.
    model : Model
        The names and their risk-neutral intensities.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    maturity : float, optional
        That of the CDS, which are at par. Left out, the swap's.
    recovery : float or dict, optional
        That of the CDS. Left out, each name's in the swap, and 0.4 where it has none.
    method : {"auto", "conditional"}
        ``"conditional"`` is for many different names under an economy that changes, as in `price`.
    paths : int, optional
        How many paths ``"conditional"`` starts from, as in `price`.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    DataFrame
        A row for each name that can influence the swap; for a pool, it is for each of its names.
        ``spread`` is the par spread of its CDS. ``delta`` and ``cds_delta`` are the gains of
        protection on the swap and on the CDS, per unit of notional, for a basis point on that
        spread. ``hedge_ratio`` is the first over the second. A name that can no longer default
        has a ratio of 0. With ``method="conditional"``, ``standard_error`` is that of the ratio.

    Notes
    -----
    With :math:`x_i` the names' own intensities, :math:`s_j` their par spreads and :math:`V` the
    swap's value, the deltas :math:`d_j` per unit of spread solve

    .. math:: \sum_j d_j \frac{\partial s_j}{\partial x_i} = \frac{\partial V}{\partial x_i},

    and the hedge ratio is :math:`d_j` over the annuity of that name's CDS.

    Firms that are independent, given common shocks and factors that never change, take one forward
    and one backward pass for all the names, as they do on each path of ``"conditional"``. Any other
    model is repriced four times for each name.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model([mc.Firm("A", 0.01), mc.Firm("B", 0.03)])
    >>> first = mc.KthToDefault(1, 5, spread=0.024)
    >>> hedge_ratios(first, model, 0.03)["hedge_ratio"].round(3).to_dict()
    {'A': 0.931, 'B': 0.976}
    """
    require_one(instrument, "hedge_ratios")
    if not isinstance(instrument, Swap):
        raise InputError(
            "hedge_ratios takes a swap, such as a Tranche, an Index or a KthToDefault, and not a "
            f"{type(instrument).__name__}; use sensitivities"
        )
    require_known("method", method, ("auto", "conditional"))
    compiled, sampling = as_compiled(model), sampling_of(method, paths, seed, model)
    compiled.require_numbers()
    rate = Discount.read(discount, compiled)
    if any(map(is_symbolic, terms_of([instrument, rate.curve, maturity, recovery]))):
        raise InputError("hedge ratios need numbers; give every symbol a value")
    contract = instrument._contract(compiled)
    reached = ancestors(compiled, needed_names(compiled, [contract], rate))
    names = [x for x in compiled.obligors if x in reached and compiled.by_name[x].defaults.any()]
    if not names:
        raise InputError("no name of this swap can default, so there is no CDS to hedge it with")
    swaps = _hedges(instrument, contract, compiled, names, maturity, recovery)
    found, pieces = None, instrument._pieces(compiled)
    if sampling and not pieces and needs_paths(compiled, contract, rate):
        legs = plan_replicates(PathSlopes(model, names, contract, rate), rate, sampling).answer()
        prices, _, jacobian = by_repricing([], swaps, model, discount)
        by_leg = dict(zip(contract.legs, legs.swapaxes(0, 1)))
        found = prices, _value_slope(instrument, by_leg), jacobian
    elif not rate.killing and (independent := IndependentNames.of(model, names)):
        with suppress(TooManyCases):
            found = _by_adjoint(instrument, contract, swaps, compiled, independent, rate)
    found = found or by_repricing(pieces or [(1.0, instrument)], swaps, model, discount)
    table = _hedge_table(compiled, names, *found)
    return table if sampling else table.drop(columns="standard_error")


def _hedge_table(
    compiled: CompiledModel, names: list[Name], prices: list[Any], slopes: Array, jacobian: Array
) -> pd.DataFrame:
    """From the value's slopes by name, which have a row for each replicate if they are sampled."""
    slopes = np.atleast_2d(slopes)
    spreads, annuities = np.array([(x.par_spread, x.annuity) for x in prices]).T
    live = np.flatnonzero((annuities > 0) & (np.abs(np.diag(jacobian)) > 100 * _DIFFERENCING))
    deltas, ratios = np.zeros((2, *slopes.shape))
    try:
        deltas[:, live] = np.linalg.solve(jacobian[np.ix_(live, live)], slopes[:, live].T).T
    except np.linalg.LinAlgError:
        raise InputError(
            f"the spreads of {listed(names)} cannot shift one at a time; use sensitivities"
        ) from None
    deltas /= [compiled.by_name[x].n_obligors for x in names]
    ratios[:, live] = deltas[:, live] / annuities[live]
    columns = {
        "spread": spreads,
        "delta": _BASIS_POINT * deltas.mean(axis=0),
        "cds_delta": _BASIS_POINT * annuities,
        "hedge_ratio": ratios.mean(axis=0),
        "standard_error": ratios.std(axis=0) / np.sqrt(max(len(ratios) - 1, 1)),
    }
    return pd.DataFrame(columns, pd.Index(names, name="name", tupleize_cols=False))


def _hedges(
    instrument: Any,
    contract: Contract,
    compiled: CompiledModel,
    names: list[Name],
    maturity: float | None,
    recovery: Any,
) -> list[CDS]:
    if recovery is not None:
        recoveries = for_each(by_name(recovery, "the recovery"), tuple(names), compiled, "recovery")
    elif isinstance(own := getattr(instrument, "recovery", _USUAL_RECOVERY), float | int):
        recoveries = dict.fromkeys(names, own)
    else:
        held = getattr(instrument, "names", None) or [x for x in names if x in contract.names]
        recoveries = for_each(own, tuple(held), compiled, "recovery")
    end = max(flow.end for flow in contract.legs["protection"]) if maturity is None else maturity
    frequency = getattr(instrument, "frequency", 4)
    swaps = [CDS(x, end, recoveries.get(x, _USUAL_RECOVERY), frequency) for x in names]
    for swap in swaps:
        require_loss(swap.recovery, swap.name)
    return swaps


def _value_slope(instrument: Any, slopes: dict[Any, Any]) -> Any:
    """That of a swap's value, from those of its legs, in which it is linear."""
    # Any point will do at which the annuity, net of a rebate, is not zero: that swap has ended.
    point = dict.fromkeys(slopes, 1.0) | {"annuity": 4.0}
    base = instrument._price(Legs(point)).value
    return sum(
        (instrument._price(Legs(point | {x: point[x] + 1})).value - base) * slopes[x]
        for x in slopes
    )


def _by_adjoint(
    instrument: Swap,
    contract: Contract,
    swaps: list[CDS],
    compiled: CompiledModel,
    firms: IndependentNames,
    rate: Discount,
) -> tuple[list[Any], Array, Array] | None:
    """The prices of the CDS, and the slopes of the value and of their spreads by intensity."""
    names, pieces = firms.names, instrument._pieces(compiled)
    table = FlowTable([contract])
    if not is_on_defaults(table.amounts):
        return None
    noise = _ROUNDING if firms.is_closed_form else _DIFFERENCING
    value = partial(FlowTable.legs, discount=rate, breaks=firms.breaks, fastest=firms.first_rate())
    place = {name: i for i, name in enumerate(names)}
    adjoints = adjoints_of([] if pieces else table.amounts, names, firms.shocks)
    singles = [*swaps, *(swap for _, swap in pieces)]
    single = FlowTable([x._contract(compiled) for x in singles])
    rows = [place[x.sources[0]] if x.sources else 0 for x in single.amounts]
    # A CDS pays the same in every state but default. Its settlement is the same in that too.
    ranks = [np.argsort(compiled.by_name[names[i]].defaults)[[0, -1]] for i in rows]
    ends = (x.values[at] if x.sources else [x.values] * 2 for x, at in zip(single.amounts, ranks))
    alive, dead = np.array(list(ends), dtype=float).T

    def single_means(times: Array) -> Array:
        own, changes, arrivals = firms.probabilities(times)
        for members, q in zip(firms.shocks, arrivals):
            own[members] += q * (1 - own[members])
            changes[members] *= 1 - q
        p, change = ((x @ firms.weights)[rows].T for x in (own, changes))
        return np.stack([alive + (dead - alive) * p, (dead - alive) * change], axis=-1)

    def swap_means(times: Array) -> Array:
        own, changes, arrivals = firms.probabilities(times)
        found = np.empty((len(times), len(table.amounts), len(names)))
        flat = own.reshape(len(own), -1), arrivals.reshape(len(arrivals), own[0].size)
        for adjoint, at in adjoints:
            by_pd = adjoint.slopes(*flat).reshape(len(names), len(at), *own.shape[1:])
            found[:, at] = np.einsum("iftc,itc->tfi", by_pd, changes * firms.weights)
        return found

    def in_chunks(means: Any, times: Array) -> Array:
        count = 1 + len(times) * len(names) * len(firms.weights) // _CHUNK_CELLS
        return np.concatenate(list(map(means, np.array_split(times, min(count, len(times))))))

    legs = value(single, partial(in_chunks, single_means), noise=noise, cases=2)
    if pieces:
        slopes = np.zeros(len(names))
        for (weight, swap), own in zip(pieces, legs[len(swaps) :]):
            slopes[place[swap.name]] += weight * _value_slope(instrument, own)[1]
    else:
        (own,) = value(table, partial(in_chunks, swap_means), noise=noise, cases=len(names))
        slopes = _value_slope(instrument, own)
    prices, moves = [], np.zeros(len(names))
    for i, (swap, own) in enumerate(zip(swaps, legs)):
        prices.append(at_par := swap._price(Legs({leg: float(x[0]) for leg, x in own.items()})))
        if at_par.annuity:
            change = own["protection"][1] - at_par.par_spread * own["annuity"][1]
            moves[i] = change / at_par.annuity
    return prices, slopes, np.diag(moves)
