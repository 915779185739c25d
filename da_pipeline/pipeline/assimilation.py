"""The steps of one window, which recipes and the Python call both take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from da_pipeline.analysis.mapping import Analyser, Analysis
from da_pipeline.analysis.update import random_rotation
from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import counted, listed, log
from da_pipeline.geometry.calendars import NO_TIME, Calendar
from da_pipeline.geometry.dates import DAY
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.lazy import deferred
from da_pipeline.observations.interpolation import observe
from da_pipeline.observations.normalising import Target
from da_pipeline.observations.screening import reject_duplicates, screen
from da_pipeline.observations.table import Observed, Status, Table
from da_pipeline.randomness import stream
from da_pipeline.recipe.model import AnalysisOptions, Use


@dataclass(frozen=True)
class Assimilation:
    """An ensemble, with options that have been checked against it."""

    ensemble: Ensemble
    options: AnalysisOptions
    names: Sequence[str]  # of the sources
    windows: Sequence[Window]
    analyser: Analyser
    seed: int

    @classmethod
    def prepare(
        cls,
        ensemble: Ensemble,
        options: AnalysisOptions,
        sources: Sequence[Use],
        names: Sequence[str],
        seed: int,
    ) -> "Assimilation":
        reaches = [source.localization for source in sources]
        analyser = Analyser.for_fields(ensemble.fields, options, reaches)
        return cls(ensemble, options, names, options.windows(ensemble.timeline), analyser, seed)

    @property
    def target(self) -> Target:
        ensemble = self.ensemble
        only_time = self.windows[0].time_within if len(self.windows) == 1 else None
        return Target(ensemble.fields, ensemble.space, ensemble.timeline.calendar, only_time)

    def observe(self, ensemble: Ensemble, table: Table, window: Window) -> Any:
        """H(x): an `Observed`, or a `Delayed` one if the ensemble is lazy."""
        timing = self.options.timing
        if timing == "4d":
            return observe_ensemble(ensemble, table)
        together = observe_ensemble(ensemble, replace(table, time=np.full(len(table), window.time)))
        own = observe_ensemble(ensemble, table) if timing == "fgat" else None
        return deferred(_retimed, table.time, together, own)

    def screen(self, observed: Any) -> Any:
        return deferred(screen, observed, self.options.screening, self.names)

    def analyser_for(self, window: Window) -> Analyser:
        if not self.options.rotate:
            return self.analyser
        random = stream(self.seed, "rotation", window.time)
        return self.analyser.rotating(random_rotation(self.ensemble.size, random))

    def analyse(self, window: Window, observed: Any) -> Analysis:
        """The analysis of the ensemble as it was opened."""
        times = background_index(self.ensemble.timeline, np.array([window.time]))
        return self.analyser_for(window).analyse(self.ensemble, times, observed)

    def timeline(self, windows: Sequence[Window]) -> Timeline:
        """The times of these windows' products."""
        own, (times, starts, ends) = self.ensemble.timeline, np.array(windows).T
        bounds = own.take(background_index(own, times)).bounds
        if own.serves_any_time and bounds is not None:
            bounds = np.column_stack([starts, ends])
        return Timeline(times, own.calendar, bounds, own.is_dated or self.options.times is not None)


def observe_ensemble(ensemble: Ensemble, table: Table) -> Any:
    return observe(table, ensemble.fields, ensemble.timeline, ensemble.size, ensemble.values)


def _retimed(times: Integers, together: Observed, own: Observed | None) -> Observed:
    """Perturbations at the analysis time, about the mean at each observation's `own` if given."""
    table, members = replace(together.table, time=times), together.members
    if own is None:
        return Observed(table, members)
    shift = own.members.mean(axis=0) - members.mean(axis=0)
    return Observed(table.reject(~own.table.is_usable, own.table.status), members + shift)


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
        known = times[(times != NO_TIME) & self.table.is_usable]
        is_undated = not assimilation.timeline(self._windows[:1]).is_dated
        if is_undated and len(known) and np.ptp(known) > DAY:
            log.warning(
                "The background has no time, so observations spanning %.3g days are all used at "
                "once. `analysis.times` and `analysis.window` would select some.",
                np.ptp(known) / DAY,
            )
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
