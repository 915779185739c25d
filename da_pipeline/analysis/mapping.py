"""Every chunk of grid points becomes local solves, through `map_blocks`."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from da_pipeline.analysis.blocks import FieldAnalysis, Stack, analyse_block
from da_pipeline.analysis.solves import Geometry
from da_pipeline.analysis.update import Statistic, Update
from da_pipeline.arrays import Array
from da_pipeline.lazy import compute, opaque, streamed


class Tile(NamedTuple):
    """The analysis of a part of one grid, in memory."""

    region: tuple[slice, ...]  # empty for the whole of every grid
    fields: dict[str, FieldAnalysis]


def grid_chunks(values: Sequence[Array]) -> tuple[tuple[int, ...], ...]:
    """Of the first of these (member, time, level, *grid) that has any."""
    whole = tuple((size,) for size in values[0].shape[3:])
    return next((one.chunks[3:] for one in values if isinstance(one, dask.array.Array)), whole)


@dataclass(frozen=True)
class GridAnalysis:
    """All that the analysis of one grid's fields is made from."""

    stack: Stack
    update: Update
    innovations: Any  # or a Dask `Delayed` of them
    geometry: Geometry
    values: Sequence[Array]  # (member, time, level, *grid): the members', then each companion's
    companions: Sequence[str]

    @property
    def is_lazy(self) -> bool:
        return any(map(dask.is_dask_collection, [self.innovations, *self.geometry, *self.values]))

    @cached_property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return grid_chunks(self.values)

    def array(self) -> Array:
        """(member + plane, row, *grid), lazy if any input is."""
        analyse = partial(analyse_block, self.stack, self.update, self.companions)
        if not self.is_lazy:
            return analyse(self.innovations, *self.geometry, *self.values)
        chunks = self.chunks

        def chunked(array: Array) -> Any:
            if array is None:
                return None
            own = (*(-1,) * (array.ndim - len(chunks)), *chunks)
            if isinstance(array, dask.array.Array):
                return array.rechunk(own)
            return (
                opaque(array) if array.ndim == 1 else dask.array.from_array(array, own, name=False)
            )

        return dask.array.map_blocks(
            analyse,
            # One node that all blocks share, rather than a copy in each task.
            self.innovations
            if dask.is_dask_collection(self.innovations)
            else opaque(self.innovations),
            *map(chunked, [*self.geometry, *self.values]),
            drop_axis=0,
            chunks=(
                (len(self.values[0]) + len(Statistic),),
                (len(self.stack.layer_of_row),),
                *chunks,
            ),
            meta=np.empty((0,) * (2 + len(chunks)), self.stack.dtype),
            token="analyse",
        )

    @cached_property
    def regions(self) -> list[tuple[slice, ...]]:
        return list(dask.array.core.slices_from_chunks(self.chunks)) if self.is_lazy else [()]

    def within(self, region: tuple[slice, ...]) -> "GridAnalysis":
        """The same for one chunk, with only the observations that reach it."""
        if not region:
            return self
        geometry = self.geometry.within(region)
        innovations = self.innovations
        if not dask.is_dask_collection(innovations):
            innovations = innovations.reaching(geometry.solved_positions, self.stack.metric)
        return replace(
            self,
            innovations=innovations,
            geometry=geometry,
            values=[one[..., *region] for one in self.values],
        )


@dataclass(frozen=True)
class Analysis:
    grids: Sequence[GridAnalysis]

    def fields(self) -> dict[str, FieldAnalysis]:
        """The whole of every field, lazy if the background is."""
        return self._unstacked([grid.array() for grid in self.grids])

    def computed(self) -> dict[str, FieldAnalysis]:
        return self._unstacked(compute(*(grid.array() for grid in self.grids)))

    def _unstacked(self, arrays: Sequence[Array]) -> dict[str, FieldAnalysis]:
        parts = (grid.stack.unstack(array) for grid, array in zip(self.grids, arrays, strict=True))
        return {name: one for part in parts for name, one in part.items()}

    @property
    def tile_count(self) -> int:
        return sum(len(grid.regions) for grid in self.grids)

    def tiles(self) -> Iterator[Tile]:
        """In order, each computed once. Only the few that are under way are ever in memory."""
        places = [(grid, region) for grid in self.grids for region in grid.regions]
        blocks = streamed(grid.within(region).array() for grid, region in places)
        with closing(blocks):
            for (grid, region), block in zip(places, blocks, strict=True):
                yield Tile(region, grid.stack.unstack(block))
