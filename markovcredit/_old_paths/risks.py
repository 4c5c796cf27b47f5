"""Where the engines inside a `PortfolioRisk` were, in released pickles."""

from importlib import import_module
from typing import TYPE_CHECKING, cast

import numpy as np

if TYPE_CHECKING:
    from markovcredit.simulation.grouped.layout import GroupedTables

MODULES = {
    "portfolio.conditional": "portfolio.fourier.engine",
    "portfolio.fourier": "portfolio.fourier.transform",
    "portfolio.inversion": "portfolio.fourier.inversion",
    "portfolio.lattice": "portfolio.fourier.lattice",
    "portfolio.loss_paths": "portfolio.monte_carlo.paths",
    "portfolio.loss_terms": "portfolio.fourier.terms",
    "portfolio.simulation": "portfolio.monte_carlo.engine",
    "portfolio.tilting": "portfolio.monte_carlo.importance_sampling",
    "portfolio.weighted_losses": "portfolio.monte_carlo.estimates",
    "simulation.chunks": "simulation.starts",
    "simulation.class_layout": "simulation.grouped.layout",
}
NAMES = {
    "portfolio.fourier:Mixture": "portfolio.fourier.transform:PathMixture",
    "portfolio.loss_paths:Chunk": "simulation.source:Chunk",
    "portfolio.loss_paths:LossPaths": "_old_paths.risks:OldLossPaths",
    "portfolio.simulation:_Simulated": "portfolio.monte_carlo.engine:SimulatedRisk",
    "simulation.class_layout:ClassTables": "simulation.grouped.layout:GroupedTables",
    "simulation.class_layout:State": "simulation.grouped.layout:PathState",
}
FIELDS = {
    "portfolio.simulation:_Simulated": {
        "_centre": "mean_guess",
        "_chunks": "chunks",
        "_contributions": "known_contributions",
        "_mixture": "mixture",
        "_names": "components",
        "_sample": "sample",
        "_source": "loss_paths",
    },
}


class OldLossPaths:
    """Turns into a `LossPaths` as it is unpickled. It once held the fields of its `PathSource`.

    Those classes are in higher layers, so they are imported by name.
    """

    def __setstate__(self, state: dict[str, object]) -> None:
        tables = _with_renamed_records(cast("GroupedTables", state["tables"]))
        source = import_module("markovcredit.simulation.source").PathSource(
            tables=tables,
            starts=state["sampler"],
            entropy=state["entropy"],
            names=len(tables.base_at),
            # Only a new plan reads this.
            seconds_per_event=0.0,
            group_count=state["features"],
            candidates_per_path=state["load"],
        )
        kept = ("losses", "offsets", "spans", "default_state", "beta")
        self.__class__ = import_module("markovcredit.portfolio.monte_carlo.paths").LossPaths
        vars(self).update({name: state[name] for name in kept}, source=source, forcing=None)


def _with_renamed_records(tables: GroupedTables) -> GroupedTables:
    """Released tables, with today's names for the fields of their records."""
    layout = import_module("markovcredit.simulation.grouped.layout")
    record_dtype = import_module("markovcredit.simulation.conventions").record_dtype

    def renamed(records: np.ndarray, record: type) -> np.ndarray:
        # NumPy copies the fields of records by position.
        return records.astype(record_dtype(record))

    opening = tables.opening._replace(
        names=renamed(tables.opening.names, layout.NameRecord),
        groups=renamed(tables.opening.groups, layout.RateGroup),
        rows=renamed(tables.opening.rows, layout.Row),
        buckets=renamed(tables.opening.buckets, layout.Bucket),
        transitions=renamed(tables.opening.transitions, layout.Transition),
    )
    return tables._replace(
        opening=opening,
        links=renamed(tables.links, layout.Link),
        sources=renamed(tables.sources, layout.Source),
    )
