"""The `paths`, `seed` and `executor` of a sampled answer, and the estimate that it gives."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.public import public
from markovcredit._lib.validation import as_count
from markovcredit.errors import InputError

type Seed = int | np.integer | np.random.Generator | np.random.SeedSequence | None


@public("results")
class Estimate(NamedTuple):
    """A mean over simulated paths, and its standard error."""

    value: float
    standard_error: float


@dataclass(frozen=True, eq=False)
class Sampling:
    """How many paths to draw, what seeds them, and where they are worked on.

    With no number of `paths`, the method chooses one. With no `executor`, it uses its own threads.
    """

    paths: int | None = None
    seed: Seed = 0
    executor: Executor | None = None

    @classmethod
    def read(
        cls, paths: int | None, seed: Seed, executor: Executor | None = None, *, path_bytes: int = 8
    ) -> Sampling:
        """A user's arguments, checked. The caller will keep `path_bytes` for each path."""
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
        if paths is not None:
            paths = as_count(paths, "the number of paths", minimum=2)
            task = f"keeping {count_text(paths)} paths"
            require_memory(path_bytes * paths, task, "use fewer paths")
        # A generator is valid as it is, and drawing from it here would advance it.
        if not isinstance(seed, np.random.Generator):
            entropy_of(seed)
        return cls(paths, seed, executor)

    @cached_property
    def entropy(self) -> tuple[int, ...]:
        """Drawn on first use and then kept, so that all the plans given this share their paths."""
        return entropy_of(self.seed)

    def generator(self) -> np.random.Generator:
        """Random numbers, which are the same at every call."""
        return np.random.default_rng(self.entropy)


def entropy_of(seed: Seed) -> tuple[int, ...]:
    """The entropy from which the seeds of all chunks of paths are spawned."""
    if isinstance(seed, np.random.Generator):
        return tuple(seed.integers(2**32, size=4).tolist())
    if not isinstance(seed, np.random.SeedSequence):
        entropy = None if seed is None else as_count(seed, "the seed", minimum=0)
        seed = np.random.SeedSequence(entropy)
    return tuple(seed.generate_state(4).tolist())
