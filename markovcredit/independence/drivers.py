"""The drivers: those few components given whose paths all the others are independent chains.

A component is a driver if another's rate reads it, or if it starts jointly with another. Whatever a
driver reads is a driver too, so together with the shocks they are a Markov chain.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations, where they are
called primary.
"""

from dataclasses import dataclass, replace

from markovcredit._lib.typing import Name
from markovcredit.errors import MethodError, keyword, listed
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock
from markovcredit.statespace.dependencies import absorbed_components, children, marginal_start
from markovcredit.statespace.effects import Group

# Each driver and each shock is a branch of the tree of paths, at every one of its jumps.
MAX_DRIVERS = 64
MAX_SHOCKS = 128


@dataclass(frozen=True, eq=False)
class Drivers:
    """A model in two parts."""

    whole: CompiledModel
    driving: CompiledModel
    """The drivers, with every shock. A shock's members may be driven names."""
    driven: CompiledModel
    """The names that are independent given those."""
    cure: str
    """What the caller offers, wherever conditioning turns out not to work."""

    @property
    def are_static(self) -> bool:
        """Whether no driver can leave the state in which it starts. Shocks may still come."""
        return len(absorbed_components(self.driving)) == len(self.driving.components)

    @property
    def have_competing_shocks(self) -> bool:
        """Whether some shock competes with an exit."""
        return any(competes_with_exit(self.whole, shock) for shock in self.whole.shocks)

    @property
    def need_paths(self) -> bool:
        """Whether it matters when things happen to them, and not only their states at the end."""
        return not self.are_static or self.have_competing_shocks

    def require_paths(self) -> None:
        """Raise unless their paths can be drawn, and the names be followed along those."""
        if len(self.whole.shocks) > MAX_SHOCKS:
            raise MethodError(
                f"{keyword('method', 'conditional')} takes at most {MAX_SHOCKS} shocks, and the "
                f"model has {len(self.whole.shocks):,}",
                cure=self.cure,
            )
        if self.whole.has_functions:
            raise MethodError(
                f"{keyword('method', 'conditional')} takes constant or stepwise rates, and one "
                "here is a function of time",
                cure=f"use Steps, or {self.cure}",
            )


def find_drivers(compiled: CompiledModel, cure: str) -> Drivers:
    """Split a model; or, if too much of it drives the rest, raise `MethodError` with `cure`."""
    sources = {source for parents in compiled.parents.values() for source in parents}
    acting: set[Name] = set()
    for source in sources:
        acting.update(source.names if isinstance(source, Group) else [source])
    joint_tables = (table for table in compiled.start if len(table.sources) > 1)
    drivers = acting.union(*(table.sources for table in joint_tables))
    driven = set(compiled.names) - drivers

    if len(drivers) > MAX_DRIVERS or not driven:
        examples = [name for name in compiled.names if name in drivers][:3]
        cause = "act on others, by contagion or feedback"
        if drivers != acting:
            cause = f"start jointly or {cause}"
        raise MethodError(
            f"{keyword('method', 'conditional')} needs a few factors or firms (at most "
            f"{MAX_DRIVERS}) given which the rest are independent, but {len(drivers):,} of "
            f"{len(compiled.names):,} names ({listed(examples)}, ...) {cause}",
            cure=cure,
        )
    return Drivers(
        whole=compiled,
        driving=_part(compiled, drivers, compiled.shocks),
        driven=_part(compiled, driven, ()),
        cure=cure,
    )


def _part(
    compiled: CompiledModel, names: set[Name], shocks: tuple[CompiledShock, ...]
) -> CompiledModel:
    components = tuple(each for each in compiled.components if each.name in names)
    return CompiledModel(components, shocks, marginal_start(compiled, names))


def competes_with_exit(compiled: CompiledModel, shock: CompiledShock) -> bool:
    """Whether a member may leave by another exit first, so that the shock's time matters."""
    return any(compiled.by_name[name].has_exits for name in shock.members)


def without_order_independent_shocks(
    compiled: CompiledModel,
) -> tuple[CompiledModel, list[CompiledShock]]:
    """The model without the shocks of which it matters only whether they came; and those shocks.

    Such a shock has a rate of its own, competes with no exit, and its members act on nobody else.
    """
    if not compiled.shocks:
        return compiled, []
    readers = children(compiled)
    kept = []
    removed = []
    for shock in compiled.shocks:
        reached = {reader for name in shock.members for reader in readers[name]}
        groups = {reader for reader in reached if isinstance(reader, Group)}
        reached = reached.union(*(readers[group] for group in groups)) - groups
        acts_outside = not reached.issubset(shock.members)
        if acts_outside or shock.rate.sources or competes_with_exit(compiled, shock):
            kept.append(shock)
        else:
            removed.append(shock)
    return replace(compiled, shocks=tuple(kept)), removed
