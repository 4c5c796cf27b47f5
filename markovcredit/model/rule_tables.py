"""Calling a `Rule` at every combination of the states that it depends on."""

import math
from collections.abc import Hashable, Sequence
from itertools import product

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Name
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.dependence import Rule
from markovcredit.model.drafts import BaseRates, Draft, TransitionRates, UniformPoolRates

# The function is called in Python, once for each combination of states.
_MAX_CALLS = 2**20
# Until the component is finished, each is an entry of a dict, with a pair as its key.
_BYTES_A_RATE = 200
_SMALLER = "use Contagion, or depend on fewer names"


def tabulate_rule(rule: Rule, target: Draft, sources: Sequence[Draft]) -> BaseRates:
    """The rates that a rule gives its target."""
    states_by_source = [source.final_states for source in sources]
    shape = tuple(map(len, states_by_source))
    n_cases = math.prod(shape)
    if n_cases > _MAX_CALLS:
        raise TooLargeError(
            f"the rule for {rule.target!r} depends on {n_cases:,} combinations of states, and the "
            f"limit is {_MAX_CALLS:,}",
            cure=_SMALLER,
        )

    cases = (
        _call(rule, target, dict(zip(rule.depends_on, combination)))
        for combination in product(*states_by_source)
    )

    # The first case shows how large the whole table will be.
    first = next(cases)
    if not isinstance(first, UniformPoolRates):
        task = f"the table of the rule for {rule.target!r}"
        require_memory(_BYTES_A_RATE * len(first) * n_cases, task, _SMALLER)
    return BaseRates(sources=rule.depends_on, shape=shape, cases=[first, *cases])


def _call(rule: Rule, target: Draft, states: dict[Name, Hashable]) -> TransitionRates:
    """The rates at one combination, or an error that says which combination it was."""
    try:
        # The function gets a copy, which it may change.
        return target.base_transitions(rule.function(dict(states)), "what it returns")
    except KeyError as error:
        raise InputError(
            f"the rule for {rule.target!r}, given {states}, looked up {error}",
            cure="is it missing from depends_on?",
        ) from error
    except TypeError as error:
        raise InputError(
            f"the rule for {rule.target!r} is called with one dict, and given {states} it "
            f"failed: {error}"
        ) from error
    except InputError as error:
        raise InputError(
            f"the rule for {rule.target!r}, given {states}: {error.problem}", cure=error.cure
        ) from error
