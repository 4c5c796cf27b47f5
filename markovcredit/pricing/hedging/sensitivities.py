"""The derivatives of a price, by each name's intensity or by a model's symbols."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number, by_symbol, is_symbolic
from markovcredit.analysis.bounds import with_standard_error
from markovcredit.analysis.sums import MethodOrConditional
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import unknown
from markovcredit.model.chain import Chain
from markovcredit.model.model import CHAIN_NAME, Model, as_compiled
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.hedging.bumps import with_added_intensity
from markovcredit.pricing.hedging.figures import Pricer, error_of, figures, sampled_slope
from markovcredit.pricing.hedging.path_slopes import PathSlopes
from markovcredit.pricing.instruments.base import Instrument, SingleName, require_one
from markovcredit.pricing.results import Legs
from markovcredit.pricing.valuation import on_rated_firm, terms_of
from markovcredit.rates import Rate, Steps
from markovcredit.solvers.differences import slope
from markovcredit.statespace.curve import Curve
from markovcredit.statespace.discount import Discount


def sensitivities(
    instrument: Instrument,
    model: Model | Chain | Steps | Intensity,
    discount: DiscountLike,
    at: Mapping[Any, float] | None = None,
    *,
    of: str = "value",
    method: MethodOrConditional = "auto",
    paths: int | None = None,
    seed: Seed = 0,
) -> pd.Series:
    """The derivatives of a price, by differences; of an exact price, to about eight digits.

    Parameters
    ----------
    instrument : Instrument
        One bond, swap or claim, as for `price`.
    model : Model, Chain or cox.Intensity
        On a chain, the default intensity of every rating shifts together.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.
    at : dict, optional
        Values for the symbols in the model, the instrument and the discount; the derivatives are
        by those. Left out, they are by each name's own default intensity, and by ``"discount"``.
    of : str, default "value"
        The figure of the price, such as ``"par_spread"``.
    method : {"auto", "expm", "eigen", "uniformization", "conditional"}
        As for `price`. Under ``"conditional"`` all the prices share their random numbers, and the
        answer has a ``standard_error``.
    paths : int, optional
        How many paths ``"conditional"`` starts from, as for `price`.
    seed : int, SeedSequence or Generator, default 0
        For those paths.

    Returns
    -------
    Series
        Per unit of each parameter: multiply by 1e-4 for a basis point.

    Examples
    --------
    >>> import markovcredit as mc
    >>> swap = mc.CDS("A", 5, frequency=None)
    >>> slopes = sensitivities(swap, mc.Model([mc.Firm("A", 0.02)]), 0.03, of="par_spread")
    >>> print(slopes["A"].round(6))
    0.6
    """
    require_one(instrument, "sensitivities")
    pricer = Pricer.read(method, paths, seed)
    # On a chain or an intensity, the one name's slope goes by the instrument's name for it.
    own_name = instrument.name if isinstance(instrument, SingleName) else None
    if isinstance(model, Chain | Steps):
        instrument, model = on_rated_firm(instrument, model)
        labels = {CHAIN_NAME: own_name}
    else:
        labels = {}

    position = _Position(
        instrument=instrument, model=model, discount=discount, pricer=pricer, of=of
    )
    if at is not None:
        slopes = position.by_symbols(at)
    else:
        by_name = position.by_intensities(own_name)
        slopes = {labels.get(name, name): found for name, found in by_name.items()}
        slopes["discount"] = position.by_discount()

    answer = pd.Series({key: found[0] for key, found in slopes.items()}, name=of)
    if pricer.sampling is None:
        return answer
    return with_standard_error(answer, np.array([error_of(found) for found in slopes.values()]))


@dataclass(frozen=True, eq=False)
class _Position:
    """What is priced. Each slope is an array, as `figures` gives."""

    instrument: Instrument
    model: Model | Intensity
    discount: DiscountLike
    pricer: Pricer
    of: str

    def by_intensities(self, own_name: Name | None) -> dict[Any, Array]:
        model = self.model
        if isinstance(model, Intensity):
            return {own_name: self._slope(lambda h: replace(self, model=_shifted(model, h)))}

        compiled = as_compiled(model)
        names = [x for x in compiled.obligors if compiled.by_name[x].default_state is not None]
        if self._sampled_legs is not None:
            return self._on_paths(model, names, self._sampled_legs)

        def bumped(name: Name, size: float) -> _Position:
            return replace(self, model=with_added_intensity(model, [name], size))

        return {name: self._slope(partial(bumped, name)) for name in names}

    def by_discount(self) -> Array:
        return self._slope(lambda size: replace(self, discount=_shifted(self.discount, size)))

    def by_symbols(self, at: Mapping[Any, float]) -> dict[Any, Array]:
        given = by_symbol(at, "at=")
        values = {key: as_number(value, f"the value of {key}") for key, value in given.items()}
        terms = terms_of([self.instrument, self.discount])
        known = {str(symbol) for term in terms for symbol in rates.parameters_of(term)}
        known |= self._model_symbols
        for key in values.keys() - known:
            raise unknown("parameter", key, sorted(known))

        def bumped(key: str, size: float) -> _Position:
            return self._substituted(values | {key: values[key] + size})

        there = self._substituted(values)
        return {key: there._slope(partial(bumped, key), value) for key, value in values.items()}

    @property
    def _model_symbols(self) -> set[str]:
        if isinstance(self.model, Intensity):
            return set(map(str, rates.parameters_of(self.model.shift)))
        return set(map(str, as_compiled(self.model).parameters))

    def _substituted(self, values: dict[str, float]) -> _Position:
        substitution = rates.Substitution(values)
        if isinstance(self.model, Intensity):
            model: Model | Intensity = _rewritten(self.model, substitution)
        else:
            model = self.model.subs({key: values[key] for key in self._model_symbols & set(values)})
        return replace(
            self,
            instrument=_rewritten(self.instrument, substitution),
            model=model,
            discount=_rewritten(self.discount, substitution),
        )

    def _legs(self) -> Legs:
        return self.pricer.legs(self.instrument, self.model, self.discount)

    @cached_property
    def _sampled_legs(self) -> Legs | None:
        """Its legs, if they are means over paths. The conditional method finds some exactly."""
        if self.pricer.sampling is None:
            return None
        legs = self._legs()
        return None if legs.replicates is None else legs

    def _slope(self, bumped: Callable[[float], _Position], size: float = 0.0) -> Array:
        """That by a parameter of this `size`."""

        def figures_at(bump: float) -> Array:
            position = bumped(bump)
            return figures(position.instrument, position._legs(), self.of)

        if self._sampled_legs is None:
            return slope(figures_at, size)
        return sampled_slope(figures_at, size)

    def _on_paths(self, model: Model, names: list[Name], legs: Legs) -> dict[Name, Array]:
        """From the slopes of the sampled `legs`, which may take one pass for all the names."""
        compiled = as_compiled(model)
        on_paths = PathSlopes(
            contract=self.instrument._contract(compiled),
            compiled=compiled,
            discount=Discount.read(self.discount, compiled),
            sampling=cast(Sampling, self.pricer.sampling),
            bump=partial(with_added_intensity, model),
        )
        leg_slopes = on_paths.plan(names).answer()

        def along(direction: Array, bump: float) -> Array:
            replicates = np.asarray(legs.replicates) + bump * direction
            means = dict(zip(legs.values, replicates.mean(axis=0).tolist()))
            return figures(self.instrument, Legs(means, replicates=replicates), self.of)

        by_name = np.moveaxis(leg_slopes, 2, 0)
        return {name: slope(partial(along, own), 0.0) for name, own in zip(names, by_name)}


def _rewritten[T](value: T, rewrite: Callable[[Rate], Rate]) -> T:
    """Terms of an instrument or a discount, with `rewrite` applied to each rate or symbol."""
    found: object = value
    if isinstance(value, Steps) or is_symbolic(value):
        found = rewrite(value)
    elif isinstance(value, Mapping):
        found = {key: _rewritten(item, rewrite) for key, item in value.items()}
    elif isinstance(value, list | tuple):
        found = tuple(_rewritten(item, rewrite) for item in value)
    elif is_dataclass(value) and not isinstance(value, type):
        terms = {each.name: getattr(value, each.name) for each in fields(value)}
        found = replace(value, **_rewritten(terms, rewrite))
    return cast(T, found)


def _shifted(rate: DiscountLike, shift: float) -> Any:
    """A short rate or an intensity that is higher by `shift` at all times and in all states."""
    raised = rates.Affine(shift=shift)
    if isinstance(rate, Intensity):
        return replace(rate, shift=raised(rate.shift))
    if isinstance(rate, Mapping):
        # The rates of several factors add up, so one takes the whole shift.
        name, by_state = next(iter(rate.items()))
        return {**rate, name: {state: raised(own) for state, own in by_state.items()}}
    return raised(rate.short_rate if isinstance(rate, Curve) else rate)
