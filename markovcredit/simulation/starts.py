"""Drawing the states in which paths start."""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Starts


class StartSampler(NamedTuple):
    """A model's starting distribution, split into what is certain and what must be drawn."""

    row: Array
    """(components,) Each one's starting state; or one that is possible, if it is uncertain."""
    uncertain: list[tuple[list[int], Array]]
    """For each set of components that are drawn together: their numbers, and their joint
    distribution, with an axis for each."""

    @classmethod
    def of(cls, compiled: CompiledModel) -> StartSampler:
        """The sampler of a model."""
        number = {name: i for i, name in enumerate(compiled.names)}
        row = np.zeros(len(compiled.names), dtype=np.int32)
        uncertain = []

        # Thousands of names may share one array of probabilities.
        supports: dict[int, list[list[int]]] = {}
        for table in compiled.start:
            if id(table.values) not in supports:
                supports[id(table.values)] = np.argwhere(table.values).tolist()
            support = supports[id(table.values)]
            columns = [number[name] for name in table.sources]
            for column, position in zip(columns, support[0]):
                row[column] = position
            if len(support) > 1:
                uncertain.append((columns, table.values))
        return cls(row, uncertain)

    @property
    def drawn_columns(self) -> list[int]:
        """The components whose starting states are uncertain."""
        return [column for columns, _ in self.uncertain for column in columns]

    def draw(self, rng: np.random.Generator, paths: int) -> Starts:
        """The starts of so many paths."""
        all_columns = np.array(self.drawn_columns, dtype=np.int64)
        drawn = np.empty((paths, len(all_columns)), dtype=np.int32)
        first = 0
        for columns, probabilities in self.uncertain:
            joint_states = rng.choice(probabilities.size, paths, p=probabilities.ravel())
            positions = np.unravel_index(joint_states, probabilities.shape)
            drawn[:, first : first + len(columns)] = np.column_stack(positions)
            first += len(columns)
        return Starts(self.row, all_columns, drawn)
