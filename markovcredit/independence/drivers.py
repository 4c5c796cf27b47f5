"""The primary components: those few given whose paths all the others are independent chains.

A component is primary if another's rate reads it, or if it starts jointly with another. Whatever a
primary component reads is primary too, so together with the shocks they are a Markov chain.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

from typing import Any, NamedTuple

from markovcredit.errors import MethodError, listed
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import marginal_start
from markovcredit.statespace.effects import Group

MAX_PRIMARY, MAX_SHOCKS = 64, 128
SIMULATE = "use method='simulation' (Monte Carlo)"


class PrimarySet(NamedTuple):
    """A model in two parts."""

    primary: CompiledModel
    """With every shock, whose members may be secondary."""
    secondary: CompiledModel


def primary_set(compiled: CompiledModel, cure: str = SIMULATE) -> PrimarySet:
    """Split a model; or, if too much of it is primary, raise `MethodError` with that `cure`."""
    read: set[Any] = {x for parents in compiled.parents.values() for x in parents}
    names = {name for x in read for name in (x.names if isinstance(x, Group) else [x])}
    drivers = len(names)
    names.update(x for table in compiled.start if len(table.sources) > 1 for x in table.sources)
    others = set(compiled.names) - names
    if len(names) > MAX_PRIMARY or not others:
        cause = "act on others, by contagion or feedback"
        raise MethodError(
            f"method='conditional' needs a few factors or firms (at most {MAX_PRIMARY}) given "
            f"which the rest are independent, but {len(names):,} of {len(compiled.names):,} names "
            f"({listed([x for x in compiled.names if x in names][:3])}, ...) "
            f"{cause if drivers == len(names) else f'start jointly or {cause}'}; {cure}"
        )
    if len(compiled.shocks) > MAX_SHOCKS:
        raise MethodError(
            f"method='conditional' takes at most {MAX_SHOCKS} shocks, and the model has "
            f"{len(compiled.shocks):,}; {cure}"
        )
    first, second = (
        tuple(c for c in compiled.components if c.name in part) for part in (names, others)
    )
    return PrimarySet(
        CompiledModel(first, compiled.shocks, marginal_start(compiled, names)),
        CompiledModel(second, (), marginal_start(compiled, others)),
    )
