"""The steps of one window, which recipes and the Python call both take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import numpy as np

from da_pipeline.analysis.mapping import Analyser, Analysis
from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import counted, listed, log
from da_pipeline.geometry.calendars import NO_TIME, Calendar
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.observations.interpolation import observe
from da_pipeline.observations.normalising import Target
from da_pipeline.observations.screening import reject_duplicates, screen
from da_pipeline.observations.table import Status, Table
from da_pipeline.recipe.model import AnalysisOptions, Use


@dataclass(frozen=True)
class Assimilation:
    """An ensemble, with options that have been checked against it."""

    ensemble: Ensemble
    options: AnalysisOptions
    names: Sequence[str]  # of the sources
    windows: Sequence[Window]
    analyser: Analyser

    @classmethod
    def prepare(
        cls,
        ensemble: Ensemble,
        options: AnalysisOptions,
        sources: Sequence[Use],
        names: Sequence[str],
    ) -> "Assimilation":
        reaches = [source.localization for source in sources]
        analyser = Analyser.for_fields(ensemble.fields, options, reaches)
        return cls(ensemble, options, names, options.windows(ensemble.timeline), analyser)

    @property
    def target(self) -> Target:
        only_time = None
        if len(self.windows) == 1:
            time, start, end = self.windows[0]
            only_time = time if start < time <= end else end
        return Target(
            self.ensemble.fields, self.ensemble.space, self.ensemble.timeline.calendar, only_time
        )

    def observe(self, table: Table) -> Any:
        """H(x) and screening: an `Observed`, or a `Delayed` one if the ensemble is lazy."""
        ensemble = self.ensemble
        observed = observe(
            table, ensemble.fields, ensemble.timeline, ensemble.size, ensemble.values
        )
        screened = dask.delayed(screen) if dask.is_dask_collection(observed) else screen
        return screened(observed, self.options.screening, self.names)

    def time_index(self, window: Window) -> Integers:
        return background_index(self.ensemble.timeline, np.array([window.time]))

    def analyse(self, window: Window, observed: Any) -> Analysis:
        return self.analyser.analyse(self.ensemble, self.time_index(window), observed)

    def timeline(self, window: Window) -> Timeline:
        """The time of a window's product."""
        timeline = self.ensemble.timeline.take(self.time_index(window))
        is_dated = timeline.is_dated or self.options.times is not None
        return replace(timeline, times=np.array([window.time]), is_dated=is_dated)


class Timetable:
    """All the sources' observations, sorted into windows."""

    def __init__(self, tables: Sequence[Table], assimilation: Assimilation) -> None:
        is_geographic = assimilation.ensemble.space.is_geographic
        self.table = reject_duplicates(Table.join(tables), is_geographic)
        self._windows = assimilation.windows
        # With one analysis, a row whose time cannot be read still belongs in its feedback.
        only_time = assimilation.target.only_time
        times = self.table.time
        times = times if only_time is None else np.where(times == NO_TIME, only_time, times)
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
        why = (
            f"its {counted(len(table), 'row')} are: {reasons}"
            if len(table)
            else "its window is empty"
        )
        log.warning("Nothing is assimilated at %s (%s).", calendar.text(window.time), why)
