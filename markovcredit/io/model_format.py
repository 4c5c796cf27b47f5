"""What the reader and the writer of model files agree on. docs/files.md describes the format."""

import re

from markovcredit.model.dependence import Contagion, Shock
from markovcredit.model.entities import Factor, Firm, Part, Pool, RatedFirm

FORMAT = 1

KINDS: dict[str, type[Part]] = {
    "firm": Firm,
    "rated_firm": RatedFirm,
    "pool": Pool,
    "factor": Factor,
    "contagion": Contagion,
    "shock": Shock,
}
"""A part's keys in a file are its arguments in Python."""

RATE_KEYS = ("intensity",)
AMOUNT_KEYS = ("add", "multiply", "rate")
STEP_KEYS = ("breaks", "values")

PARAMETER = re.compile(r"[^\W\d][\w{},]*")
"""A name such as a1, lambda_2 or a_{1,2}."""

NOT_NUMBERS = ("nan", "inf", "infinity")
