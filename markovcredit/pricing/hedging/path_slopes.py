"""The derivatives of a tranche's amounts by each name's intensity, under a moving economy.

No name acts on the economy, so a bump leaves the distribution of its paths alone, and

    d E[f(L)] / dx[i] = E[(d E[f(L) | path] / dp[i]) (dp[i] / dx[i])],

where p[i] is the name's default probability given the path. The first factor is `LossAdjoint`'s.

Reference: Glasserman (2004), Monte Carlo methods in financial engineering, section 7.2.
"""

from collections.abc import Sequence

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import MethodError, listed
from markovcredit.independence.sampling import PathTree
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.path_means import PathMeans
from markovcredit.pricing.hedging.adjoint import TooManyCases, adjoints_of, is_on_defaults
from markovcredit.pricing.hedging.bumps import bumped
from markovcredit.statespace.discount import Discount

# A forward difference of the probabilities is then good to six digits; the paths give about three.
_BUMP = 1e-7
_PRICES_OF_WORK = 3
_REPRICE = "use method='auto', which reprices exactly if the model is small enough"


class PathSlopes(PathMeans):
    """In place of each amount's mean, its slope by the own intensity of each of `names`."""

    def __init__(self, model: Model, names: Sequence[Name], contract: Contract, discount: Discount):
        super().__init__(as_compiled(model), [contract], discount)
        secondary = self.split.secondary.by_name
        if tied := [x for x in names if x not in secondary or secondary[x].n_obligors > 1]:
            raise MethodError(
                "method='conditional' hedges single firms that do not act on others or start "
                f"jointly, which rules out {listed(tied)}; {_REPRICE}"
            )
        if not is_on_defaults(self.amounts):
            raise MethodError(
                "method='conditional' cannot hedge a basket with several recoveries, or names "
                f"that can leave by another exit than default; {_REPRICE}"
            )
        try:
            self._adjoints = adjoints_of(self.amounts, names, [])
        except TooManyCases:
            raise MethodError(
                "the portfolio's loss takes too many values for method='conditional' to hedge; "
                "round the recoveries and notionals"
            ) from None
        self._names, self.cases = names, len(names)
        self._bumped = PathMeans(as_compiled(bumped(model, names, _BUMP)), [contract], discount)

    def cost(self, tree: PathTree, times: int, scale: float, hint: str) -> Cost:
        """A multiple of the price's."""
        cost = super().cost(tree, times, scale, hint)
        return cost._replace(seconds=_PRICES_OF_WORK * cost.seconds)

    def follow(self, tree: PathTree) -> None:
        """The bumped names follow the same paths."""
        super().follow(tree)
        self._bumped.follow(tree)

    def _undiscounted(
        self,
        batch: Sequence[tuple[float, Array]],
        masses: dict[Name, Array],
        exits: dict[Name, Array],
        times: int,
    ) -> Array:
        """By row; and by amount, then name."""
        before, after = (
            np.array([given[x][self.compiled.by_name[x].default_state] for x in self._names])
            for given in (masses, self._bumped.masses(batch)[0])
        )
        found = np.empty((len(self._names), len(self.amounts), before.shape[1]))
        for adjoint, columns in self._adjoints:
            # The paths say which shocks have come, so the adjoint has none to mix over.
            found[:, columns] = adjoint.slopes(before, before[:0])
        found *= ((after - before) / _BUMP)[:, None]
        return found.T.reshape(before.shape[1], -1)
