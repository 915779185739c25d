"""The filter, set up for one ensemble's fields and one list of sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from da_pipeline.analysis.blocks import Stack
from da_pipeline.analysis.coarsening import corners_of
from da_pipeline.analysis.localization import Localizer, Reach, localizer
from da_pipeline.analysis.mapping import Analysis, GridAnalysis
from da_pipeline.analysis.options import Filter, Inflation
from da_pipeline.analysis.update import Plane, Update
from da_pipeline.arrays import Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError
from da_pipeline.geometry.fields import Field, by_grid, find_field
from da_pipeline.geometry.unstructured import Column, UnstructuredGrid
from da_pipeline.kernels.letkf import Innovations, Places
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.kernels.search import spatial_order
from da_pipeline.lazy import compute, deferred, opaque, streamed
from da_pipeline.observations.table import Observed, Status, Table

_OBSERVATIONS_PER_TASK = 10_000
_UNBOUNDED = (-math.inf, math.inf)


class Feedback(NamedTuple):
    """A window's observations, with the ensemble's view of each before and after."""

    table: Table
    background: Floats
    background_spread: Floats
    analysis: Floats
    analysis_spread: Floats


@dataclass(frozen=True)
class Analyser:
    localizer: Localizer
    update: Update
    limits: Mapping[str, tuple[float, float]]
    weights_every: int

    @classmethod
    def for_fields(
        cls, fields: Mapping[str, Field], options: Filter, sources: Sequence[Reach | None]
    ) -> "Analyser":
        limits = dict.fromkeys(fields, _UNBOUNDED)
        for name, bounds in options.bounds.items():
            limits[find_field(name, fields, f"analysis.bounds.{name}").name] = (
                -math.inf if bounds.min is None else bounds.min,
                math.inf if bounds.max is None else bounds.max,
            )
        found = localizer(options.localization, sources, fields)
        if options.weights_every > 1:
            _check_coarsening(options.weights_every, fields, found)
        update = Update(options.inflation, options.localization.max_observations)
        return cls(found, update, limits, options.weights_every)

    def rotating(self, rotation: Floats) -> "Analyser":
        return replace(self, update=replace(self.update, rotation=rotation))

    def without_inflation(self) -> "Analyser":
        return replace(self, update=replace(self.update, inflation=Inflation()))

    def innovations(self, observed: Observed) -> Innovations:
        used = observed.table.status == Status.assimilated
        table, perturbations = observed.table.take(used), observed.members.T[used]
        first = perturbations[:, :1].copy()
        perturbations -= first  # so that identical members have perturbations of exactly zero
        mean = perturbations.mean(axis=1, keepdims=True)
        perturbations -= mean
        departures = table.value - (first + mean)[:, 0]
        return Innovations(
            perturbations, departures, table.error_std**-2, self.localizer.footprints(table)
        )

    def analyse(self, ensemble: Ensemble, times: Integers, observed: Any) -> Analysis:
        """Analyse the ensemble at these of its times. `observed` may be a Dask `Delayed`."""
        innovations, grids = deferred(self.innovations, observed), []
        for grid, fields in by_grid(ensemble.fields.values()).items():
            layer_of_row = np.zeros(len(times) * sum(len(one.levels) for one in fields), np.int64)
            heights = np.full(1, np.nan)
            if self.localizer.vertical:
                layer_of_row, heights = self.localizer.vertical.layers(ensemble, fields, times)
            if ensemble.chunks:  # a recipe's blocks are computed apart, and would each redo this
                (heights,) = compute(heights)
            geometry = (np.moveaxis(grid.positions, -1, 0), heights)
            grids.append(
                GridAnalysis(
                    Stack.of(fields, len(times), layer_of_row, self.limits),
                    self.update,
                    innovations,
                    corners_of(grid, heights, self.weights_every)
                    if self.weights_every > 1
                    else geometry,
                    [ensemble.values(field.name, times) for field in fields],
                )
            )
        return Analysis(grids)

    def feedback(self, observed: Observed) -> Feedback:
        """Analyse H(x) too, as one more row at each observation's own place."""
        table, innovations = observed.table, self.innovations(observed)
        before = mean_and_spread(observed.members)
        rows = np.flatnonzero(np.isfinite(before[0]))
        footprints = self.localizer.footprints(table.take(rows))
        order = spatial_order(footprints.positions)  # neighbours share their observations
        parts = np.array_split(order, -(-len(rows) // _OBSERVATIONS_PER_TASK)) if len(rows) else []

        def task(part: Integers) -> Any:
            places = Places(
                footprints.positions[part],
                footprints.heights[part, None],
                np.zeros(1, np.int64),
                self.localizer.space.metric,
            )
            limits = np.array(
                [self.limits.get(name, _UNBOUNDED) for name in table.variable[rows[part]]]
            ).T
            arguments = self.update, observed.members[:, rows[part]], places, limits
            if len(parts) == 1:
                return _analyse_rows(innovations, *arguments)
            return deferred(
                _analyse_rows,
                opaque(innovations.reaching(places.positions, places.metric)),
                *arguments,
            )

        after = np.full((2, len(table)), np.nan)
        for part, values in zip(parts, streamed(map(task, parts)), strict=True):
            after[:, rows[part]] = values
        return Feedback(table, *before, *after)


def _analyse_rows(
    innovations: Innovations, update: Update, members: Floats, places: Places, limits: Floats
) -> Floats:
    """The analysis mean and spread of one row at each place."""
    block = np.empty((len(members) + len(Plane), 1, members.shape[1]))
    block[: len(members), 0] = members
    update.apply(block, places, innovations, (limits[0], limits[1]))
    return block[[Plane.mean, Plane.spread], 0]


def _check_coarsening(every: int, fields: Mapping[str, Field], found: Localizer) -> None:
    key = "analysis.weights_every"
    for grid in by_grid(fields.values()):
        if isinstance(grid, UnstructuredGrid | Column):
            raise SettingError(
                key, f"there is no nth point on this {grid.kind()}", "Remove the key."
            )
        if found.cutoffs.min() < every * grid.spacing:
            cause = f"a cutoff of {found.cutoffs.min():g} would fit between the solved points"
            raise SettingError(key, cause, "Solve more of them, or use a longer cutoff.")
    if np.isinf(found.cutoffs).all():
        raise SettingError(
            key, "with no cutoff the weights are the same everywhere", "Remove the key."
        )
