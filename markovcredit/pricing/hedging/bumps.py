"""The change in a name's credit that a hedge is against: a rise in its own intensity.

It is that of `sensitivities`, but for a firm in a Gaussian copula. There the firm's own PD curve
rises and its correlation stays, so its intensity rises most in the factor's bad states.
"""

from collections.abc import Collection

from markovcredit._lib.typing import Name
from markovcredit.cycle.factor import bumped_copula_rule, copula_of
from markovcredit.model.dependence import Contagion, Rule
from markovcredit.model.model import Model, unconditional_contagion, with_parts


def bumped(model: Model, names: Collection[Name], bump: float) -> Model:
    """The model with the own intensity of each of `names` higher by `bump`."""
    parts = list(model.parts)
    others = dict.fromkeys(names)
    for i, part in enumerate(parts):
        if isinstance(part, Rule) and part.target in others and copula_of(part):
            parts[i] = bumped_copula_rule(part, bump)
            del others[part.target]
    return with_parts(model, [*parts, *_added(model, others, bump)])


def with_added_intensity(model: Model, names: Collection[Name], bump: float) -> Model:
    """The same, but by the same amount in every state, in a copula too."""
    return with_parts(model, [*model.parts, *_added(model, names, bump)])


def _added(model: Model, names: Collection[Name], bump: float) -> list[Contagion]:
    return [unconditional_contagion(model, name, add=bump) for name in names]
