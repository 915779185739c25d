"""The steps of one window, which recipes and the Python call both take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.arrays import Array, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.heights import level_heights
from da_pipeline.errors import log
from da_pipeline.geometry.calendars import NO_TIME
from da_pipeline.geometry.dates import DAY
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.lazy import deferred
from da_pipeline.observations import binning
from da_pipeline.observations.interpolation import ModelFields
from da_pipeline.observations.observing import observe
from da_pipeline.observations.precipitation import Precipitation, screen_rain, transform_rain
from da_pipeline.observations.screening import reject_duplicates, screen
from da_pipeline.observations.sources import Source
from da_pipeline.observations.table import Observed, Table
from da_pipeline.pipeline.remedies import ModelErrorSchemes
from da_pipeline.pipeline.timetable import Timetable
from da_pipeline.randomness import stream
from da_pipeline.recipe.analysis import AnalysisOptions
from da_pipeline.recipe.sources import Use


@dataclass(frozen=True)
class Assimilation:
    """An ensemble and its observations, with options that have been checked against them."""

    ensemble: Ensemble
    options: AnalysisOptions
    uses: Sequence[Use]
    names: Sequence[str]
    sources: Sequence[Source]
    observables: Mapping[str, Field]  # the fields, and the other quantities that are observed
    windows: Sequence[Window]
    analyser: Analyser
    remedies: ModelErrorSchemes
    climatologies: Mapping[int, Ensemble]
    seed: int

    @cached_property
    def _rain(self) -> dict[int, Precipitation]:
        return {n: use.precipitation for n, use in enumerate(self.uses) if use.precipitation}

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
        state = ModelFields(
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
        """H of the members and of their companions, with each observation's height."""
        observed, vertical = self._timed(ensemble, table, window), self.analyser.localizer.vertical
        for name, companion in self.analyser.companions(ensemble).items():
            observed = deferred(_accompanied, observed, name, self._timed(companion, table, window))
        if vertical is None:
            return observed
        levels = {name: one.levels for name, one in self.observables.items()}
        return vertical.place(observed, table, levels, ensemble, index_of(ensemble, window))

    def _timed(self, ensemble: Ensemble, table: Table, window: Window) -> Any:
        """H(x) as `timing` says."""
        timing = self.options.timing
        observed = None if timing == "3d" else self.h(ensemble, table)
        if timing == "4d":
            return observed
        together = self.h(ensemble, replace(table, time=np.full(len(table), window.time)))
        return deferred(_retimed, table.time, together, observed)

    def screen(self, observed: Any, table: Table) -> Any:
        """`table` is the one that was observed, which is at hand even if the result is not."""
        # What we simulated cannot be in the wrong units, however far the filter has strayed.
        suspects = {
            n: name for n, name in enumerate(self.names) if not self.sources[n].is_simulated
        }
        observed = deferred(screen_rain, observed, self._rain)
        return self.transformed(deferred(screen, observed, self.options.screening, suspects), table)

    def transformed(self, observed: Any, table: Table) -> Any:
        """With rain as the filter is to see it."""
        for source, options in self._rain.items():
            if options.transform != "none":
                states = self.climatologies.get(source)
                climate = self.h(states, table.take(table.source == source)) if states else None
                observed = deferred(transform_rain, observed, source, options, climate)
        return observed

    def perturbations(self, window: Window, chunks: Mapping[str, int]) -> dict[str, Array]:
        """Those of additive inflation, if there is any."""
        additive = self.remedies.additive
        return additive.draw(stream(self.seed, "additive", window.time), chunks) if additive else {}

    def background(self, window: Window) -> Ensemble:
        """The ensemble as it was opened, with any additive inflation."""
        if not self.remedies.additive:
            return self.ensemble
        first = self.ensemble.values(
            next(iter(self.ensemble.fields)), index_of(self.ensemble, window)
        )
        dims = next(iter(self.ensemble.fields.values())).grid.dims
        own = dict(zip(dims, getattr(first, "chunksize", ())[3:], strict=False))
        return self.ensemble.shifted(self.perturbations(window, self.ensemble.chunks or own))

    def analyser_for(self, window: Window) -> Analyser:
        return self.analyser.at(window.time, self.ensemble.size)

    def timeline(self, windows: Sequence[Window]) -> Timeline:
        """The times of these windows' products."""
        own, (times, starts, ends) = self.ensemble.timeline, np.array(windows).T
        bounds = own.take(background_index(own, times)).bounds
        if own.serves_any_time and bounds is not None:
            bounds = np.column_stack([starts, ends])
        return Timeline(times, own.calendar, bounds, own.is_dated or self.options.times is not None)


def index_of(ensemble: Ensemble, window: Window) -> Integers:
    """Of the analysis time, among the ensemble's."""
    return background_index(ensemble.timeline, np.array([window.time]))


def _retimed(times: Integers, together: Observed, own: Observed | None) -> Observed:
    """Perturbations at the analysis time, about the mean at each observation's `own` if given."""
    table, members = replace(together.table, time=times), together.members
    if own is None:
        return Observed(table, members)
    shift = own.members.mean(axis=0) - members.mean(axis=0)
    return Observed(table.reject(~own.table.is_usable, own.table.status), members + shift)


def _accompanied(observed: Observed, name: str, other: Observed) -> Observed:
    table = observed.table.reject(~other.table.is_usable, other.table.status)
    return replace(observed, table=table, companions={**observed.companions, name: other.members})
