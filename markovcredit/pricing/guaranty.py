"""What a guaranty is worth, net of the contagion that it brings."""

from dataclasses import replace

from markovcredit.conditional.measures import decouple
from markovcredit.cox.pair import GuarantyValue
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.bonds import GuaranteedDebt
from markovcredit.pricing.valuation import price


def guaranty_value(
    debt: GuaranteedDebt, model: Model, discount: DiscountLike, without: Model | None = None
) -> GuarantyValue:
    """The value of guaranteed debt, less that of the same debt with no guaranty and no contagion.

    Parameters
    ----------
    debt : GuaranteedDebt
        The two bonds, and who guarantees whom.
    model : Model
        With the contagion that the guaranty brings.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    without : Model, optional
        The model with no guaranty. Left out, the two firms' defaults affect nobody in it.

    Returns
    -------
    GuarantyValue
        ``value``, ``mitigation`` and ``contagion``. Mitigation is the guaranty's worth with no
        contagion. The value is that less the contagion.
    """
    if not isinstance(debt, GuaranteedDebt):
        raise InputError(f"this needs a GuaranteedDebt, not {type(debt).__name__}")
    if without is None:
        without = decouple(model, [x for x in as_compiled(model).names if x not in debt.names])
    guaranteed, unguaranteed = price([debt, replace(debt, guaranty="none")], without, discount)
    with_contagion = price(debt, model, discount)
    return GuarantyValue(
        value=with_contagion.value - unguaranteed.value,
        mitigation=guaranteed.value - unguaranteed.value,
        contagion=guaranteed.value - with_contagion.value,
    )
