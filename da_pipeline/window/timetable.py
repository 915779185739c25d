"""Observations sorted into windows."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from da_pipeline.arrays import Booleans, Integers
from da_pipeline.errors import counted, listed, log
from da_pipeline.geometry.calendars import NO_TIME, Calendar
from da_pipeline.geometry.dates import DAY
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.periods import CellMethod
from da_pipeline.geometry.windows import Window
from da_pipeline.observations import binning, simulation
from da_pipeline.observations.duplicates import reject_duplicates, reject_rounded_copies
from da_pipeline.observations.sources import Source
from da_pipeline.observations.table import Observed, Status, Table
from da_pipeline.randomness import stream


class Timetable:
    def __init__(
        self,
        sources: Sequence[Source],
        windows: Sequence[Window],
        space: Space,
        seed: int,
        is_cycled: bool = False,
    ) -> None:
        self.sources, self.windows, self._space, self._seed = sources, windows, space, seed
        # A simulated network has no times of its own, and is repeated in every window.
        tables = [own.table.take(slice(0)) if own.is_network else own.table for own in sources]
        self.table = reject_duplicates(Table.join(tables), space.is_geographic)
        times = _placing_times(self.table, windows, is_cycled)
        self.has_periods = bool(_is_stated(self.table).any())
        if len(windows) == 1:  # then a row whose time cannot be read still belongs in its feedback
            times = np.where(times == NO_TIME, windows[0].time_within, times)
        self._order = np.argsort(times, kind="stable")
        self._sorted_times = times[self._order]

    def _rows(self, window: Window) -> Integers:
        first, last = np.searchsorted(self._sorted_times, [window.start, window.end], side="right")
        return self._order[first:last]

    def as_read(self, window: Window) -> Table:
        """Give the rows of the sources' own tables that lie in a window."""
        rows = self._rows(window)
        return self.table if len(rows) == len(self.table) else self.table.take(np.sort(rows))

    def observations(
        self,
        window: Window,
        observe_truth: Callable[[Table], Observed] | None = None,
        is_rough: bool = False,
    ) -> xr.Dataset:
        """Give a window's observations, after any thinning.

        Simulated ones have values only if there is a truth to observe. A table that `is_rough` is
        only for planning, and is not searched for rounded copies.
        """
        table, uses = self.as_read(window), [source.options for source in self.sources]
        # Simulated reports have no values yet, by which copies could be told from neighbours.
        if not (is_rough or all(source.is_simulated for source in self.sources)):
            table = reject_rounded_copies(table, self._space.is_geographic)
        if any(use.thin or getattr(use, "simulate", None) for use in uses):
            parts = (self._of_source(n, table, window, observe_truth) for n in range(len(uses)))
            table = Table.join(list(parts))
        return table.to_dataset()

    def _of_source(
        self,
        number: int,
        table: Table,
        window: Window,
        observe_truth: Callable[[Table], Observed] | None,
    ) -> Table:
        source = self.sources[number]
        options = source.options
        if source.is_network:
            table = simulation.at_times(source.table, options.simulate, window)
        else:
            table = table.take(table.source == number)
        if getattr(options, "simulate", None) and observe_truth and not options.is_only_ranked:
            random = stream(self._seed, "noise", number, window.time)
            table = simulation.with_errors(observe_truth(table), options, number, random)
        if options.thin:
            table = binning.thin(table, options.thin, self._space, window)
        return table

    @cached_property
    def busiest(self) -> Window:
        """The window that holds the most rows."""
        _, starts, ends = np.array(self.windows).T
        first, last = np.searchsorted(self._sorted_times, [starts, ends], side="right")
        return self.windows[int(np.argmax(last - first))]

    @cached_property
    def outside(self) -> Table:
        """The rows that fall in no window."""
        return self.table.take(~self._is_within(self.windows))

    def within(self, windows: Sequence[Window]) -> Table:
        return self.table.take(self._is_within(windows))

    def _is_within(self, windows: Sequence[Window]) -> Booleans:
        is_claimed = np.zeros(len(self.table), bool)
        for window in windows:
            is_claimed[self._rows(window)] = True
        return is_claimed


def _is_stated(table: Table) -> Booleans:
    return (table.cell_method != CellMethod.point) & (table.cell_method != CellMethod.bare_date)


def _placing_times(table: Table, windows: Sequence[Window], is_cycled: bool) -> Integers:
    """Give the time by which each row finds its window.

    That is a period's middle, or its end if no window holds that. A forecast must have reached the
    end, so a cycled run goes by the end alone.
    """
    rows = np.flatnonzero((table.cell_method != CellMethod.point) & (table.time != NO_TIME))
    if not len(rows):
        return table.time
    times, start, end = table.time.copy(), table.period_start[rows], table.period_end[rows]
    _, starts, ends = np.array(windows).T
    middle = start + (end - start) // 2
    following = np.minimum(np.searchsorted(ends, middle), len(ends) - 1)
    is_held = (starts[following] < middle) & (middle <= ends[following])
    otherwise = np.where(_is_stated(table)[rows], end, times[rows])
    times[rows] = np.where(is_held & (not is_cycled), middle, otherwise)
    return times


def warn_if_undated(table: Table) -> None:
    """Warn that a background with no time would take all of a long table at once."""
    known = table.time[(table.time != NO_TIME) & table.is_usable]
    if len(known) and np.ptp(known) > DAY:
        log.warning(
            "The background has no time, so observations spanning %.3g days are all used at "
            "once. `analysis.times` and `analysis.window` would select some.",
            np.ptp(known) / DAY,
        )


def warn_if_empty(statuses: Integers, window: Window, calendar: Calendar) -> None:
    if not (statuses == Status.assimilated).any():
        reasons = listed(Status(code).name for code in np.unique(statuses))
        why = (
            f"of {counted(len(statuses), 'row')}: {reasons}"
            if len(statuses)
            else "its window is empty"
        )
        log.warning("Nothing is assimilated at %s (%s).", calendar.text(window.time), why)
