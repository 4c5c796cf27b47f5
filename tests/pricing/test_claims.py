import math

import pytest

import markovcredit as mc
from markovcredit import pricing


def test_a_claim_of_ones_own(looping):
    claim = pricing.Claim(
        {
            "protection": pricing.OnMove({"A": {"D": 0.6}}, 5),
            "again": pricing.OnMove(lambda a, b: 0.6 * (a["A"] != b["A"]), 5, depends_on="A"),
            "annuity": [
                pricing.WhileIn({"A": "N"}, 2),
                pricing.WhileIn(lambda s: s["A"] == "N", 5, start=2),
            ],
            "both": pricing.OnDate(pricing.Total(lambda count: count == 2), 5),
        }
    )
    legs = mc.price(claim, looping, 0.03).legs
    assert [1e4 * legs[x] / legs["annuity"] for x in ("protection", "again")] == pytest.approx(
        [139.052039821] * 2
    )
    assert legs["both"] == pytest.approx(0.042746519336 * math.exp(-0.15))


STEPS = mc.Steps([1], [1.0, 2.0])


@pytest.mark.parametrize("payment", [pricing.OnMove, pricing.OnDate, pricing.WhileIn])
@pytest.mark.parametrize("amount", [STEPS, {"A": {"D": STEPS}}])
def test_steps_are_no_amount(looping, payment, amount):
    with pytest.raises(mc.InputError, match="one payment for each period"):
        mc.price(pricing.Claim([payment(amount, 2)]), looping, 0)
