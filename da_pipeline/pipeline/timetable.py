"""Observations sorted into windows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.errors import counted, listed, log
from da_pipeline.geometry.calendars import NO_TIME, Calendar
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.table import Status, Table


class Timetable:
    def __init__(self, table: Table, windows: Sequence[Window]) -> None:
        self.table, self._windows, times = table, windows, table.time
        if len(windows) == 1:  # then a row whose time cannot be read still belongs in its feedback
            times = np.where(times == NO_TIME, windows[0].time_within, times)
        self._order = np.argsort(times, kind="stable")
        self._sorted_times = times[self._order]

    def _rows(self, window: Window) -> Integers:
        first, last = np.searchsorted(self._sorted_times, [window.start, window.end], side="right")
        return np.sort(self._order[first:last])

    def within(self, window: Window) -> Table:
        return self.table.take(self._rows(window))

    @cached_property
    def outside(self) -> Table:
        """The rows that fall in no window."""
        unclaimed = np.ones(len(self.table), bool)
        for window in self._windows:
            unclaimed[self._rows(window)] = False
        return self.table.take(unclaimed)


def warn_if_empty(table: Table, window: Window, calendar: Calendar) -> None:
    if not (table.status == Status.assimilated).any():
        reasons = listed(Status(code).name for code in np.unique(table.status))
        why = f"of {counted(len(table), 'row')}: {reasons}" if len(table) else "its window is empty"
        log.warning("Nothing is assimilated at %s (%s).", calendar.text(window.time), why)
