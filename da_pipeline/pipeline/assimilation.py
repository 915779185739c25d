"""The steps of one window, which recipes and the Python call both take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.building import build_analyser
from da_pipeline.arrays import Array, Integers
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
from da_pipeline.observations.precipitation import (
    Precipitation,
    screen_rain,
    transform_rain,
)
from da_pipeline.observations.screening import reject_duplicates, screen
from da_pipeline.observations.sources import Source, SourceReader
from da_pipeline.observations.table import Observed, Table
from da_pipeline.observations.target import Target
from da_pipeline.pipeline.libraries import Libraries
from da_pipeline.pipeline.remedies import Remedies, climatologies
from da_pipeline.pipeline.timetable import Timetable
from da_pipeline.randomness import stream
from da_pipeline.recipe.analysis import AnalysisOptions
from da_pipeline.recipe.sources import Use


def needs_of(uses: Sequence[Use], options: AnalysisOptions) -> Needs:
    """What the parameters and the sources' operators ask of the members' files."""
    operators = {
        f"observations.{n}.operator": use.operator for n, use in enumerate(uses) if use.operator
    }
    inputs = {name: key for key, one in operators.items() for name in one.inputs}
    return Needs(inputs, fields=list(options.parameters))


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
    remedies: Remedies
    climatologies: Mapping[int, Ensemble]
    seed: int

    @classmethod
    def prepare(
        cls,
        ensemble: Ensemble,
        options: AnalysisOptions,
        uses: Sequence[Use],
        names: Sequence[str],
        libraries: Libraries,
        read: Callable[[SourceReader], Source],
    ) -> "Assimilation":
        seed, remedies = libraries.seed, Remedies.of(options, ensemble, libraries)
        windows, static, centre = options.windows(ensemble.timeline), None, None
        if options.hybrid:
            state = ensemble.fields.keys() - options.parameters.keys()
            static = libraries.covering(options.hybrid.static, "analysis.hybrid.static", state)
        if options.recentre:
            centre = libraries.centre(options.recentre, windows)
        reaches = [use.localization for use in uses]
        analyser = build_analyser(options, ensemble, reaches, static, centre, seed)
        _check_uses(uses, options, bool(analyser.covariances))
        target = Target(
            ensemble.fields,
            {**ensemble.fields, **ensemble.auxiliaries},
            ensemble.space,
            ensemble.timeline.calendar,
            windows[0].time_within if len(windows) == 1 else None,
            (len(ensemble.labels), ensemble.members),
            seed,
        )
        sources = [
            read(
                SourceReader.of(
                    use, target, n, use.bias.columns(target.space.axes) if use.bias else ()
                )
            )
            for n, use in enumerate(uses)
        ]
        kernels = {
            n: one.operator for n, one in enumerate(sources) if isinstance(one.operator, Averaged)
        }
        analyser = replace(analyser, localizer=analyser.localizer.with_kernels(kernels))
        analyser = remedies.extended(
            analyser, ensemble.fields, _observables(ensemble, sources), uses
        )
        rain = climatologies(uses, sources, libraries)
        return cls(ensemble, options, uses, names, sources, windows, analyser, remedies, rain, seed)

    @cached_property
    def observables(self) -> Mapping[str, Field]:
        return _observables(self.ensemble, self.sources)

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


def _check_uses(uses: Sequence[Use], options: AnalysisOptions, has_companions: bool) -> None:
    for number, use in enumerate(uses):
        key, is_supplied = f"observations.{number}", use.operator and use.operator.supplied
        if is_supplied and options.timing != "4d":
            cause = f"H comes with {key}, so it cannot be taken at another time"
            raise SettingError("analysis.timing", cause, "Use `4d`.")
        faults = {
            "operator": is_supplied and "the table has no H of them",
            "precipitation": use.precipitation and "their rain can be negative",
            "target": use.target and "candidates are ranked by the members alone",
        }
        for name, fault in faults.items() if has_companions else ():
            if fault:
                cause = f"`getkf` and hybrids take their covariance from other states, and {fault}"
                raise SettingError(f"{key}.{name}", cause, "Keep one of the two.")


def _observables(ensemble: Ensemble, sources: Sequence[Source]) -> Mapping[str, Field]:
    """The fields, and the other quantities that are observed."""
    quantities = {name: one for source in sources for name, one in source.quantities.items()}
    return {**ensemble.auxiliaries, **quantities, **ensemble.fields}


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
