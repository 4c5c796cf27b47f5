"""Questions that go past the time up to which some rates were made to hold."""

import math
from collections.abc import Iterable

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Name
from markovcredit.errors import AccuracyWarning
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors

# A date that is a sum of periods can pass the horizon by rounding alone.
_ROUNDING = 1e-9


def past_horizon(compiled: CompiledModel, names: Iterable[Name], end: float) -> str:
    """The warning for a question about `names` up to the time `end`; empty if it needs none."""
    passed = [horizon for horizon in compiled.horizons if end > horizon.time + _ROUNDING]
    if not passed:
        return ""
    relevant = {compiled.by_name[name].horizon for name in ancestors(compiled, names)}
    for horizon in passed:
        if horizon in relevant:
            reach = f"reaches t={end:.10g}" if math.isfinite(end) else "has no last date"
            return f"this question {reach}, but {horizon.warning}"
    return ""


def warn_past_horizon(compiled: CompiledModel, end: float) -> None:
    """Warn of a job that has no plan, and follows the whole model up to the time `end`."""
    warning = past_horizon(compiled, compiled.names, end)
    if warning:
        warn(warning, AccuracyWarning)
