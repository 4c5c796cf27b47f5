"""The rates of a model file: numbers, numbers with units, steps and named parameters."""

import re
from collections.abc import Hashable, Mapping
from decimal import Decimal
from functools import partial
from typing import cast

from markovcredit import rates
from markovcredit.errors import InputError, located, unknown
from markovcredit.io.models.format import is_parameter_name
from markovcredit.io.models.values import STEP_KEYS, as_steps, as_table, by_label
from markovcredit.rates import Rate

_QUANTITY = re.compile(
    r"(?P<number>[-+]?(?:\d++\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(?P<unit>bps?|%|)", re.IGNORECASE
)
_PER_UNIT = {"": 1, "%": 100, "bp": 10_000, "bps": 10_000}


class Parameters:
    """Reads rates, giving parameters their values and noting which are used.

    `declared` is the file's ``[parameters]`` table, and `overrides` has the caller's values.
    """

    def __init__(
        self, declared: object, overrides: Mapping[str, object], keep_symbols: bool
    ) -> None:
        self._used: set[str] = set()
        with located("[parameters]"):
            values = {name: self._value(name, x) for name, x in as_table(declared).items()}
        self._declared = set(values)
        self._overridden = set(overrides)

        self._values = {} if keep_symbols else values
        for name, value in overrides.items():
            with located(f"the value given for {name} in place of the file's"):
                self._values[name] = self._value(name, value)

    def _value(self, name: str, value: object) -> Rate:
        rate = self.rate(value, may_be_name=False)
        return rates.as_rate(rate, f"the value of {name}", signed=True)

    def rate(self, value: object, *, may_be_name: bool = True) -> Rate:
        """Text or a table as a rate. Anything else is checked by the part that takes it."""
        if isinstance(value, dict):
            return as_steps(value, partial(self.rate, may_be_name=may_be_name))
        if not isinstance(value, str):
            return cast("Rate", value)

        text = value.strip().replace("\N{MINUS SIGN}", "-")
        quantity = _QUANTITY.fullmatch(text)
        if quantity:
            # In decimal, so that "0.07%" is the float 0.0007 and not its neighbour.
            return float(Decimal(quantity["number"]) / _PER_UNIT[quantity["unit"].lower()])
        if may_be_name and is_parameter_name(text):
            return self._named(text)

        others = ", steps or the name of a parameter" if may_be_name else " or steps"
        raise InputError(f"{value!r} is not a rate", cure=f'write a number, "25bp", "1.5%"{others}')

    def _named(self, name: str) -> Rate:
        """A parameter's value; or its symbol, if it has none."""
        if name == rates.TIME_NAME:
            raise InputError(f"{name!r} stands for time", cure="give the parameter another name")
        self._used.add(name)
        if name in self._values:
            return self._values[name]

        from sympy import Symbol

        return Symbol(name)

    def amount(self, value: object, key: str) -> Rate | dict[Hashable, Rate]:
        """A rate, or one for each state of a source."""
        if isinstance(value, list):
            by_state = by_label(value, key, "[state, amount]")
        elif isinstance(value, dict) and value.keys().isdisjoint(STEP_KEYS):
            by_state = value
        else:
            return self.rate(value)
        return {state: self.rate(amount) for state, amount in by_state.items()}

    def require_no_misspelling(self) -> None:
        """Once every rate is read, raise for a value that was meant for some other name."""
        strays = self._overridden - self._used - self._declared
        if strays:
            raise unknown("parameter", min(strays), sorted(self._used))

        # An unused value is harmless, unless another parameter lacks one.
        unused = self._declared - self._used
        lacking = self._used - self._declared - self._overridden
        if unused and lacking:
            raise unknown("parameter in [parameters]:", min(unused), sorted(lacking))
