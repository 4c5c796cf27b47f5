"""What importance sampling asks of a kernel, and what it gets back.

A *transition group* is a set of transitions whose rates share an *importance multiplier*.
portfolio/monte_carlo/ chooses the groups, the multipliers and the forced transitions, and has the
formulas for the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import Index
from markovcredit.statespace.paths import Paths, Starts


@dataclass(frozen=True)
class TransitionGroups:
    """The transition group of every transition.

    The groups come in pairs. The second of a pair has the defaults of some names, and the first has
    their other transitions. For a name that cannot default, a downgrade counts as a default: that
    is any transition to a later state.
    """

    first: Array
    """(names,) The name's first group."""
    bands: Array
    """(names,) If not 0, the name is *staged*: its states are cut into so many bands, and it has a
    pair of groups for each band in each stage of time."""
    stage_dates: Array
    """(stages,) The end of each stage."""
    count: int

    @classmethod
    def one_pair(cls, names: int, horizon: float) -> TransitionGroups:
        """The groups of plain sampling."""
        zeros = np.zeros(names, int)
        return cls(first=zeros, bands=zeros, stage_dates=np.array([horizon]), count=2)


class Forcing(NamedTuple):
    """Transitions that some names are made to take, whatever their rates.

    The times and the names are given, and the kernel draws which transition.
    """

    densities: Array
    """(names,) The probability, per year, that a forced transition falls on the name. It is empty
    if the ratios are not wanted."""
    times: Array
    """(paths, forced) Increasing along a row. A transition that is not made is at infinity."""
    names: Array
    """(paths, forced) The name that is forced at each of those times."""
    ratios: Array
    """(paths, most forced + 1) In column k, the path's likelihood with k forced transitions, over
    that with none. The kernel brings in each transition. Where a forced one was impossible, the
    whole row is infinite."""
    by_group: Array
    """(paths, transition groups + 1) Column 1 of `ratios`, split by transition group. The last
    column is for what no multiplier changes."""

    @classmethod
    def none(cls, paths: int) -> Forcing:
        """The forcing of paths whose transitions all come at their rates."""
        return cls(
            densities=np.empty(0),
            times=np.empty((paths, 0)),
            names=np.empty((paths, 0), np.uint32),
            ratios=np.ones((paths, 1)),
            by_group=np.empty((paths, 0)),
        )


class ConditionalDefault(NamedTuple):
    """A time on each path at which some firms' default intensities are read, and one defaults.

    If one firm is watched, it then defaults. If several are, and they are `contagious`, the rates
    change as if one more firm like them had defaulted.
    """

    watched: Array
    """(watched,) The firms."""
    contagious: bool
    times: Array
    """(paths,)"""
    intensities: Array
    """(paths, watched) The kernel fills it in."""

    @classmethod
    def of(cls, watched: Array | list[int], *, contagious: bool = False) -> ConditionalDefault:
        """That of some firms, before its times are drawn."""
        return cls(
            watched=np.array(watched, np.uint32),
            contagious=contagious,
            times=np.empty(0),
            intensities=np.empty((0, 0)),
        )

    def at_uniform_times(
        self, rng: np.random.Generator, paths: int, horizon: float
    ) -> ConditionalDefault:
        """The same with a time for each path, if any firm is watched."""
        if not len(self.watched):
            return self
        times = horizon * rng.random(paths)
        return self._replace(times=times, intensities=np.empty((paths, len(self.watched))))


NO_CONDITIONAL_DEFAULT = ConditionalDefault.of([])


class Proposal(NamedTuple):
    """How a chunk of paths is to differ from the model's own."""

    multipliers: Array
    """(transition groups,) The importance multiplier of each."""
    forcing: Forcing
    conditional_default: ConditionalDefault = NO_CONDITIONAL_DEFAULT


class Event:
    """The record of one transition on a path."""

    time: float
    path: Index
    name: Index
    left: Index
    entered: Index
    imposed: Index
    """1 if a shock or a conditional default brought it about, and not the name's own rate."""


class WeightedPaths(NamedTuple):
    """A chunk of paths, with all that their likelihood ratios depend on."""

    starts: Starts
    events: Array
    """(events,) of `Event`, in order of path and then of time."""
    counts: Array
    """(paths, transition groups) How many candidate events the group had."""
    hazards: Array
    """(paths, transition groups) The integral of the group's rate, without its multiplier."""
    proposal: Proposal
    candidates: int
    """The candidate events of all the paths, which measure the work."""

    def plain_paths(self) -> Paths:
        """The starts and the events alone, copied out of the kernel's larger arrays."""
        columns = (
            self.events["path"].astype(np.int32),
            self.events["time"].copy(),
            self.events["name"].astype(np.int32),
            self.events["entered"].astype(np.int32),
        )
        return Paths(self.starts, *columns)
