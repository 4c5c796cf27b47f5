"""Cash flows, sensitivities and calibration. `price` and the instruments are at the top level."""

from markovcredit.pricing.calibration.conversion import spread_from_upfront, upfront_from_spread
from markovcredit.pricing.calibration.intensities import (
    calibrate_base_intensities,
    calibrate_cds_curve,
    calibrate_risk_premia,
)
from markovcredit.pricing.calibration.parameters import calibrate
from markovcredit.pricing.calibration.pool import calibrate_pool
from markovcredit.pricing.counterparty.exposure import exposure_profile
from markovcredit.pricing.guaranty import guaranty_value
from markovcredit.pricing.hedging.jump_to_default import jump_to_default
from markovcredit.pricing.hedging.ratios import hedge_ratios
from markovcredit.pricing.hedging.sensitivities import sensitivities
from markovcredit.pricing.instruments.claims import Claim, OnDate, OnMove, Total, WhileIn
from markovcredit.pricing.term_structure import spread_curve

__all__ = [
    "Claim",
    "OnDate",
    "OnMove",
    "Total",
    "WhileIn",
    "calibrate",
    "calibrate_base_intensities",
    "calibrate_cds_curve",
    "calibrate_pool",
    "calibrate_risk_premia",
    "exposure_profile",
    "guaranty_value",
    "hedge_ratios",
    "jump_to_default",
    "sensitivities",
    "spread_curve",
    "spread_from_upfront",
    "upfront_from_spread",
]
