"""The credit risk of a book of obligors: its value at risk, expected shortfall and their causes."""

from markovcredit.model.firms import firms
from markovcredit.portfolio.ecl.staging import expected_credit_loss
from markovcredit.portfolio.measures import risk
from markovcredit.portfolio.systemic import systemic_impact

__all__ = ["expected_credit_loss", "firms", "risk", "systemic_impact"]
