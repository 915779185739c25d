"""The analysis of one window: every chunk of grid points becomes local solves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from da_pipeline.analysis.blocks import FieldAnalysis, Stack, analyse_block
from da_pipeline.analysis.localization import Localizer, Reach, localizer
from da_pipeline.analysis.options import Filter, Inflation
from da_pipeline.analysis.update import Plane, Update
from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.geometry.fields import Field, by_grid, find_field
from da_pipeline.geometry.grids import Grid
from da_pipeline.kernels.letkf import Innovations, Places
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.kernels.search import spatial_order
from da_pipeline.lazy import compute, deferred, opaque
from da_pipeline.observations.table import Observed, Status, Table

_OBSERVATIONS_PER_TASK = 50_000
_UNBOUNDED = (-math.inf, math.inf)


class Tile(NamedTuple):
    """The analysis of a part of one grid, in memory."""

    region: tuple[slice, ...]  # empty for the whole of every grid
    fields: dict[str, FieldAnalysis]


@dataclass(frozen=True)
class Analysis:
    """One array of analysed blocks for each grid, lazy if the background is."""

    stacks: Sequence[tuple[Stack, Array]]

    def fields(self) -> dict[str, FieldAnalysis]:
        return {
            name: one for stack, array in self.stacks for name, one in stack.unstack(array).items()
        }

    def computed(self) -> dict[str, FieldAnalysis]:
        """The whole of every field, in memory."""
        stacks, arrays = zip(*self.stacks, strict=True)
        return Analysis(list(zip(stacks, compute(*arrays), strict=True))).fields()

    @property
    def tile_count(self) -> int:
        return sum(getattr(array, "npartitions", 1) for _, array in self.stacks)

    def tiles(self, at_once: int) -> Iterator[Tile]:
        """Compute each block once, `at_once` at a time, so that only those are ever in memory."""
        for stack, array in self.stacks:
            if not isinstance(array, dask.array.Array):
                yield Tile((), stack.unstack(array))
                continue
            regions = [region[2:] for region in dask.array.core.slices_from_chunks(array.chunks)]
            blocks = array.to_delayed().ravel()
            for start in range(0, len(blocks), at_once):
                batch = slice(start, start + at_once)
                yield from map(
                    Tile, regions[batch], map(stack.unstack, dask.compute(*blocks[batch]))
                )


class Feedback(NamedTuple):
    """A window's observations, with the ensemble's view of each before and after."""

    table: Table
    background: Floats
    background_spread: Floats
    analysis: Floats
    analysis_spread: Floats


@dataclass(frozen=True)
class Analyser:
    """The filter, set up for one ensemble's fields and one list of sources."""

    localizer: Localizer
    update: Update
    limits: Mapping[str, tuple[float, float]]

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
        return cls(
            localizer(options.localization, sources, fields),
            Update(options.inflation, options.localization.max_observations),
            limits,
        )

    def rotating(self, rotation: Floats) -> "Analyser":
        return replace(self, update=replace(self.update, rotation=rotation))

    def without_inflation(self) -> "Analyser":
        return replace(self, update=replace(self.update, inflation=Inflation()))

    def innovations(self, observed: Observed) -> Innovations:
        used = observed.table.status == Status.assimilated
        table, members = observed.table.take(used), observed.members[:, used]
        mean, _ = mean_and_spread(members)
        footprints = self.localizer.footprints(table)
        return Innovations((members - mean).T, table.value - mean, table.error_std**-2, footprints)

    def analyse(self, ensemble: Ensemble, times: Integers, observed: Any) -> Analysis:
        """Analyse the ensemble at these of its times. `observed` may be a Dask `Delayed`."""
        innovations = deferred(self.innovations, observed)
        stacks = []
        for grid, fields in by_grid(ensemble.fields.values()).items():
            layer_of_row = np.zeros(len(times) * sum(len(one.levels) for one in fields), np.int64)
            heights = np.full(1, np.nan)
            if self.localizer.vertical:
                layer_of_row, heights = self.localizer.vertical.layers(ensemble, fields, times)
            stack = Stack.of(fields, len(times), layer_of_row, self.limits)
            values = [ensemble.values(field.name, times) for field in fields]
            stacks.append((stack, self._map(stack, grid, innovations, heights, values)))
        return Analysis(stacks)

    def _map(
        self, stack: Stack, grid: Grid, innovations: Any, heights: Array, values: list[Array]
    ) -> Array:
        analyse = partial(analyse_block, stack, self.update)
        positions = np.moveaxis(grid.positions, -1, 0)
        if not any(map(dask.is_dask_collection, [innovations, heights, *values])):
            return analyse(innovations, positions, heights, *values)

        whole = tuple((size,) for size in grid.shape)
        chunks = next(
            (one.chunks[3:] for one in values if isinstance(one, dask.array.Array)), whole
        )
        return dask.array.map_blocks(
            analyse,
            # One node that all blocks share, rather than a copy in each task.
            innovations if dask.is_dask_collection(innovations) else opaque(innovations),
            dask.array.from_array(positions, (-1, *chunks), name=False),
            opaque(heights)
            if heights.ndim == 1
            else dask.array.asarray(heights).rechunk((-1, *chunks)),
            *(dask.array.asarray(one).rechunk((-1, -1, -1, *chunks)) for one in values),
            drop_axis=0,
            chunks=((len(values[0]) + len(Plane),), (len(stack.layer_of_row),), *chunks),
            meta=np.empty((0,) * (2 + len(chunks)), stack.dtype),
            token="analyse",
        )

    def feedback(self, observed: Observed) -> Feedback:
        """Analyse H(x) too, as one more row at each observation's own place."""
        table, members = observed.table, observed.members
        rows = np.flatnonzero(np.isfinite(members).all(axis=0))
        analysed = np.full((2, len(table)), np.nan)
        parts = np.array_split(rows, len(rows) // _OBSERVATIONS_PER_TASK + 1)
        innovations = self.innovations(observed)
        if len(parts) > 1:
            shared, task = opaque(innovations), dask.delayed(self._analyse_at)
            pieces = [opaque(observed.take(part)) for part in parts]
            analysed[:, rows] = np.hstack(dask.compute(*(task(one, shared) for one in pieces)))
        elif len(rows):
            analysed[:, rows] = self._analyse_at(observed.take(rows), innovations)
        return Feedback(table, *mean_and_spread(members), *analysed)

    def _analyse_at(self, observed: Observed, innovations: Innovations) -> Floats:
        """The analysis mean and spread at these observations."""
        table = observed.table
        footprints = self.localizer.footprints(table)
        order = spatial_order(footprints.positions)  # neighbours in turn reuse the cache
        block = np.empty((len(observed.members) + len(Plane), 1, len(table)))
        block[: -len(Plane), 0] = observed.members[:, order]
        metric, one_layer = self.localizer.space.metric, np.zeros(1, np.int64)
        places = Places(
            footprints.positions[order], footprints.heights[order, None], one_layer, metric
        )
        lower, upper = np.array(
            [self.limits.get(name, _UNBOUNDED) for name in table.variable[order]]
        ).T
        self.update.apply(block, places, innovations, (lower, upper))
        return block[[Plane.mean, Plane.spread], 0][:, np.argsort(order)]
