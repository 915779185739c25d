"""The steps of one window, which recipes and the Python call both take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.mapping import Analysis
from da_pipeline.analysis.update import random_rotation
from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.heights import level_heights
from da_pipeline.ensemble.opening import Needs
from da_pipeline.errors import SettingError, log
from da_pipeline.geometry.calendars import NO_TIME
from da_pipeline.geometry.dates import DAY
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.lazy import deferred
from da_pipeline.observations import binning
from da_pipeline.observations.interpolation import State
from da_pipeline.observations.observing import observe
from da_pipeline.observations.operators.averaging import Averaged
from da_pipeline.observations.screening import reject_duplicates, screen
from da_pipeline.observations.sources import Source, SourceReader
from da_pipeline.observations.table import Observed, Table
from da_pipeline.observations.target import Target
from da_pipeline.pipeline.timetable import Timetable
from da_pipeline.randomness import stream
from da_pipeline.recipe.model import AnalysisOptions, Use


def needs_of(uses: Sequence[Use]) -> Needs:
    """What the sources' operators ask of the members' files."""
    operators = {
        f"observations.{n}.operator": use.operator for n, use in enumerate(uses) if use.operator
    }
    return Needs({name: key for key, one in operators.items() for name in one.inputs})


@dataclass(frozen=True)
class Assimilation:
    """An ensemble and its observations, with options that have been checked against them."""

    ensemble: Ensemble
    options: AnalysisOptions
    uses: Sequence[Use]
    names: Sequence[str]
    sources: Sequence[Source]
    windows: Sequence[Window]
    analyser: Analyser
    seed: int

    @classmethod
    def prepare(
        cls,
        ensemble: Ensemble,
        options: AnalysisOptions,
        uses: Sequence[Use],
        names: Sequence[str],
        seed: int,
        read: Callable[[SourceReader], Source],
    ) -> "Assimilation":
        analyser = Analyser.for_fields(ensemble.fields, options, [use.localization for use in uses])
        windows = options.windows(ensemble.timeline)
        for number, use in enumerate(uses):
            if use.operator and use.operator.supplied and options.timing != "4d":
                cause = f"H comes with observations.{number}, so it cannot be taken at another time"
                raise SettingError("analysis.timing", cause, "Use `4d`.")
        target = Target(
            ensemble.fields,
            {**ensemble.fields, **ensemble.auxiliaries},
            ensemble.space,
            ensemble.timeline.calendar,
            windows[0].time_within if len(windows) == 1 else None,
            (len(ensemble.labels), ensemble.members),
            seed,
        )
        sources = [read(SourceReader.of(use, target, number)) for number, use in enumerate(uses)]
        kernels = {
            n: one.operator for n, one in enumerate(sources) if isinstance(one.operator, Averaged)
        }
        analyser = replace(analyser, localizer=analyser.localizer.with_kernels(kernels))
        return cls(ensemble, options, uses, names, sources, windows, analyser, seed)

    @cached_property
    def observables(self) -> Mapping[str, Field]:
        """The fields, and the other quantities that are observed."""
        quantities = {
            name: one for source in self.sources for name, one in source.quantities.items()
        }
        return {**self.ensemble.auxiliaries, **quantities, **self.ensemble.fields}

    @cached_property
    def timetable(self) -> Timetable:
        """The rows of the sources that have times of their own."""
        tables = [one.table.take(slice(0)) if one.is_network else one.table for one in self.sources]
        table = reject_duplicates(Table.join(tables), self.ensemble.space.is_geographic)
        known = table.time[(table.time != NO_TIME) & table.is_usable]
        if not self.timeline(self.windows[:1]).is_dated and len(known) and np.ptp(known) > DAY:
            log.warning(
                "The background has no time, so observations spanning %.3g days are all used at "
                "once. `analysis.times` and `analysis.window` would select some.",
                np.ptp(known) / DAY,
            )
        return Timetable(table, self.windows)

    def binned(self, table: Table, window: Window) -> Table:
        """After thinning and superobservations."""
        if not any(use.thin or use.superob for use in self.uses):
            return table
        parts = [table.take(table.source == number) for number in range(len(self.uses))]
        for number, use in enumerate(self.uses):
            if use.thin:
                parts[number] = binning.thin(parts[number], use.thin, self.ensemble.space, window)
            if use.superob:
                parts[number] = binning.superob(
                    parts[number], use.superob, self.ensemble.space, window
                )
        return Table.join(parts)

    def h(self, ensemble: Ensemble, table: Table) -> Any:
        """H(x) at the table's times: an `Observed`, or a `Delayed` one if the ensemble is lazy."""
        variables = {**ensemble.fields, **ensemble.auxiliaries}
        state = State(
            variables,
            ensemble.timeline,
            ensemble.size,
            ensemble.values,
            partial(level_heights, ensemble),
        )
        return observe(
            table, state, {n: one.operator for n, one in enumerate(self.sources) if one.operator}
        )

    def observe(self, ensemble: Ensemble, table: Table, window: Window) -> Any:
        """H(x) as `timing` says, with each observation's height for localisation."""
        timing, vertical = self.options.timing, self.analyser.localizer.vertical
        observed = None if timing == "3d" else self.h(ensemble, table)
        if timing != "4d":
            together = self.h(ensemble, replace(table, time=np.full(len(table), window.time)))
            observed = deferred(_retimed, table.time, together, observed)
        if vertical is None:
            return observed
        levels = {name: one.levels for name, one in self.observables.items()}
        return vertical.place(observed, table, levels, ensemble, _index(ensemble, window))

    def screen(self, observed: Any) -> Any:
        # What we simulated cannot be in the wrong units, however far the filter has strayed.
        suspects = {
            n: name for n, name in enumerate(self.names) if not self.sources[n].is_simulated
        }
        return deferred(screen, observed, self.options.screening, suspects)

    def analyser_for(self, window: Window) -> Analyser:
        if not self.options.rotate:
            return self.analyser
        random = stream(self.seed, "rotation", window.time)
        return self.analyser.rotating(random_rotation(self.ensemble.size, random))

    def analyse(self, window: Window, observed: Any) -> Analysis:
        """The analysis of the ensemble as it was opened."""
        return self.analyser_for(window).analyse(
            self.ensemble, _index(self.ensemble, window), observed
        )

    def timeline(self, windows: Sequence[Window]) -> Timeline:
        """The times of these windows' products."""
        own, (times, starts, ends) = self.ensemble.timeline, np.array(windows).T
        bounds = own.take(background_index(own, times)).bounds
        if own.serves_any_time and bounds is not None:
            bounds = np.column_stack([starts, ends])
        return Timeline(times, own.calendar, bounds, own.is_dated or self.options.times is not None)


def _index(ensemble: Ensemble, window: Window) -> Integers:
    return background_index(ensemble.timeline, np.array([window.time]))


def _retimed(times: Integers, together: Observed, own: Observed | None) -> Observed:
    """Perturbations at the analysis time, about the mean at each observation's `own` if given."""
    table, members = replace(together.table, time=times), together.members
    if own is None:
        return Observed(table, members)
    shift = own.members.mean(axis=0) - members.mean(axis=0)
    return Observed(table.reject(~own.table.is_usable, own.table.status), members + shift)
