"""Laying a model's many small arrays and records end to end, as the grouped kernel reads them."""

from collections.abc import Callable, Hashable

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import record_dtype

type Fields = dict[str, int]
"""The fields of a record that do not start at zero."""


class PackedArrays:
    """Arrays laid end to end along their last axis, each of them once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._places: dict[Hashable, int] = {}
        self._length = 0

    def place(self, key: Hashable, make: Callable[[], Array]) -> int:
        """Where the array for `key` begins. It is made if it is new."""
        if key not in self._places:
            self._places[key] = self._length
            self.arrays.append(make())
            self._length += self.arrays[-1].shape[-1]
        return self._places[key]

    def place_of(self, values: Array) -> int:
        """Where a vector with these values begins."""
        return self.place((values.dtype, values.tobytes()), lambda: values)


def as_records(rows: list[Fields], record: type) -> Array:
    """An array of records, from rows that all give the same fields."""
    records = np.zeros(len(rows), record_dtype(record))
    if rows:
        for field in rows[0]:
            records[field] = [row[field] for row in rows]
    return records
