"""Hedge ratios: the single-name CDS that make a swap's value insensitive to each name's spread.

With x the names' own intensities, s their par spreads and V the swap's value, the deltas d solve

    sum over j of d[j] ds[j] / dx[i] = dV / dx[i],

which is a division, name by name, unless there is contagion. A CDS at par gains its annuity for
each unit that its spread rises, so the ratio is d over that annuity.
"""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from markovcredit._lib.sampling import Seed
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic, require_known
from markovcredit.errors import InputError, listed
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.calibration.quotes import require_loss
from markovcredit.pricing.cashflows import Contract, DiscountLike
from markovcredit.pricing.engines.conditional import needs_paths
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.hedging.bumps import bumped
from markovcredit.pricing.hedging.path_slopes import PathSlopes
from markovcredit.pricing.hedging.repricing import plan_repricing
from markovcredit.pricing.hedging.slopes import DIFFERENCING_ERROR, HedgeSlopes, value_slope
from markovcredit.pricing.hedging.static_slopes import plan_static_slopes
from markovcredit.pricing.instruments.base import Swap, require_one
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.terms import ByName, by_name, for_each
from markovcredit.pricing.valuation import terms_of
from markovcredit.reduction.conditioning import read_method
from markovcredit.reduction.plan import Node, planned
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors
from markovcredit.statespace.discount import Discount

_BASIS_POINT = 1e-4
# The market's convention for senior unsecured debt.
_USUAL_RECOVERY = 0.4
# A spread with a smaller slope does not respond to the name's intensity.
_LEAST_SLOPE = 100 * DIFFERENCING_ERROR


@planned
def hedge_ratios(
    instrument: Swap,
    model: Model,
    discount: DiscountLike,
    *,
    maturity: float | None = None,
    recovery: ByName | None = None,
    method: Literal["auto", "conditional"] = "auto",
    paths: int | None = None,
    seed: Seed = 0,
) -> Node[pd.DataFrame]:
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
    and one backward pass for all the names, as they do on each path of ``"conditional"``. Anything
    else is repriced for each name; `explain` shows which.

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
            f"{type(instrument).__name__}",
            cure="use sensitivities",
        )
    require_known("method", method, ("auto", "conditional"))
    _, sampling = read_method(method, paths, seed)
    compiled = as_compiled(model)
    compiled.require_numbers()
    rate = Discount.read(discount, compiled)
    if any(map(is_symbolic, terms_of([instrument, rate.curve, maturity, recovery]))):
        raise InputError("hedge ratios need numbers", cure="give every symbol a value")

    contract = instrument._contract(compiled)
    names = _hedged_names(compiled, contract, rate)
    if maturity is None:
        maturity = max(flow.end for flow in contract.legs["protection"])
    hedges = _hedges(instrument, compiled, names, maturity, recovery)
    pieces = instrument._single_name_parts(compiled)

    if sampling and not pieces and needs_paths(compiled, contract, rate):
        on_paths = PathSlopes(
            contract=contract,
            compiled=compiled,
            discount=rate,
            sampling=sampling,
            bump=partial(bumped, model),
        )
        children = [on_paths.plan(names), plan_repricing([], hedges, model, discount)]
        slopes = Node(children, lambda answers: _with_values(instrument, contract, *answers))
    else:
        at_once = plan_static_slopes(instrument, hedges, model, rate)
        slopes = at_once or plan_repricing(pieces or [(1.0, instrument)], hedges, model, discount)

    table = slopes.then(partial(_hedge_table, compiled, names))
    return table if sampling else table.then(lambda found: found.drop(columns="standard_error"))


def _hedged_names(compiled: CompiledModel, contract: Contract, discount: Discount) -> list[Name]:
    """Those that can default, and can influence the contract."""
    reached = ancestors(compiled, needed_names(compiled, [contract], discount))
    names = [x for x in compiled.obligors if x in reached and compiled.by_name[x].defaults.any()]
    if not names:
        raise InputError("no name of this swap can default, so there is no CDS to hedge it with")
    return names


def _hedges(
    swap: Swap, compiled: CompiledModel, names: list[Name], maturity: float, recovery: ByName | None
) -> list[CDS]:
    if recovery is None:
        recoveries = swap._recoveries(names, compiled)
    else:
        recoveries = for_each(by_name(recovery, "the recovery"), tuple(names), compiled, "recovery")
    hedges = []
    for name in names:
        hedge = CDS(name, maturity, recoveries.get(name, _USUAL_RECOVERY), swap._premiums_a_year)
        require_loss(hedge.recovery, name)
        hedges.append(hedge)
    return hedges


def _with_values(
    swap: Swap, contract: Contract, leg_slopes: Array, of_hedges: HedgeSlopes
) -> HedgeSlopes:
    """From the slopes of the swap's legs, by replicate, leg and name."""
    by_leg = dict(zip(contract.legs, leg_slopes.swapaxes(0, 1)))
    return of_hedges._replace(value=value_slope(swap, by_leg))


def _hedge_table(compiled: CompiledModel, names: list[Name], slopes: HedgeSlopes) -> pd.DataFrame:
    value_slopes = np.atleast_2d(slopes.value)
    annuities = np.array([price.annuity for price in slopes.prices])
    can_default = (annuities > 0) & (np.abs(np.diag(slopes.spreads)) > _LEAST_SLOPE)

    deltas = np.zeros(value_slopes.shape)
    jacobian = slopes.spreads[np.ix_(can_default, can_default)]
    try:
        deltas[:, can_default] = np.linalg.solve(jacobian, value_slopes[:, can_default].T).T
    except np.linalg.LinAlgError:
        raise InputError(
            f"the spreads of {listed(names)} cannot shift one at a time", cure="use sensitivities"
        ) from None
    deltas /= [compiled.by_name[name].n_obligors for name in names]
    ratios = np.divide(deltas, annuities, out=np.zeros(deltas.shape), where=can_default)

    columns = {
        "spread": [price.par_spread for price in slopes.prices],
        "delta": _BASIS_POINT * deltas.mean(axis=0),
        "cds_delta": _BASIS_POINT * annuities,
        "hedge_ratio": ratios.mean(axis=0),
        "standard_error": ratios.std(axis=0) / np.sqrt(max(len(ratios) - 1, 1)),
    }
    return pd.DataFrame(columns, pd.Index(names, name="name", tupleize_cols=False))
