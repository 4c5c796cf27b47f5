"""Rating histories as a table of periods: by day or, if their dates cluster, by month."""

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.histories import Actions
from markovcredit.data.notes import Notes
from markovcredit.data.years import Date
from markovcredit.errors import InputError, listed
from markovcredit.estimate.hidden_regimes import seasons
from markovcredit.estimate.hidden_regimes.periods import (
    DEFAULT,
    DOWNGRADE,
    EXIT,
    UPGRADE,
    Periods,
    period_edges,
    period_of,
    require_calendar_span,
    years_at_risk,
)
from markovcredit.solvers.dense import possible_transitions


class Study:
    """The histories between `start` and `end`, which must be enough for `n` regimes.

    Attributes
    ----------
    periods : Periods
        The table. If the dates are `clustered`, its years at risk have seasonal factors.
    unadjusted : Periods
        The same without those factors.
    years_by_grade : (period, grade)
        The years at risk, with no factors.
    ends : (period,)
        The time at which each period ends.
    batches : (batch,)
        The times that so many transitions share that their months are left out.
    possible, seen : (from, to) bool
        The transitions that could be made, and those that were. The latter are the table's columns.
    """

    def __init__(
        self, actions: Actions, *, start: Date | None, end: Date | None, censor: str, n: int
    ) -> None:
        opening, last = actions.window(start, end)
        stays = actions.stays(opening, last, censor)
        first = float(stays.begin.min())
        times = stays.end[stays.moved]
        if len(times) < n:
            raise InputError(
                f"the study has {len(times)} transitions, too few for {n} regimes",
                cure="widen it, or use from_histories",
            )
        require_calendar_span(first, last)

        # A column for each pair of grades that some transition has.
        size = len(actions.grades)
        pairs = (stays.state.astype(np.int64) * size + stays.entered)[stays.moved]
        distinct, column = np.unique(pairs, return_inverse=True)
        origin, destination = np.divmod(distinct, size)
        kind = _kinds(origin, destination, actions)
        self.possible = possible_transitions(size, actions.absorbing)
        self.seen = np.zeros((size, size), dtype=bool)
        self.seen[origin, destination] = True

        # A row for each period.
        self.clustered = seasons.is_clustered(times, first, last)
        edges = period_edges(times, first, last, by_month=self.clustered, n_transitions=len(kind))
        self.ends = np.minimum(edges[1:], last)
        self.years_by_grade = years_at_risk(stays, edges, size)
        counts = np.zeros((len(edges) - 1, len(kind)))
        np.add.at(counts, (period_of(times, edges), column), 1)
        self.periods = self.unadjusted = Periods(
            counts=counts,
            years=self.years_by_grade[:, origin],
            kind=kind,
            length=float(edges[1] - edges[0]),
        )

        self.batches = np.empty(0)
        self.notes: Notes = {}
        if self.clustered:
            kept = self._leave_out_batches(times, edges, n)
            self.unadjusted = seasons.with_partial_months(
                self.unadjusted,
                times=times[kept],
                kinds=kind[column][kept],
                edges=edges,
                first=first,
                last=last,
            )
            self.periods = seasons.seasonally_adjusted(self.unadjusted, self.unadjusted.rates)
            note = "transitions whose dates cluster, read by month with seasonal factors"
            self.notes[note] = len(times)

    def _leave_out_batches(self, times: Array, edges: Array, n: int) -> Array:
        """Empty the months that have a batch, and return which of the `times` are in others."""
        self.batches = seasons.batch_dates(times, edges)
        months = period_of(self.batches, edges)
        kept = ~np.isin(period_of(times, edges), months)
        if kept.sum() < n:
            raise InputError(
                f"nearly all transitions are at the time {listed(self.batches.tolist())}, and "
                "regimes need a history of many dates",
                cure="use from_panel",
            )
        self.years_by_grade[months] = 0
        self.unadjusted = self.unadjusted.without(months)
        return kept


def _kinds(origin: Array, destination: Array, actions: Actions) -> Array:
    kind = np.where(destination > origin, DOWNGRADE, UPGRADE)
    kind[np.isin(destination, actions.exits)] = EXIT
    kind[destination == actions.default] = DEFAULT
    return kind
