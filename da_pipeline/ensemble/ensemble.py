"""The one kind of ensemble that the rest of the package sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import dask.array
import numpy as np
import xarray as xr

from da_pipeline.arrays import Array, Integers
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.timeline import Timeline


class Store(Protocol):
    """Wherever the values are."""

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        """(member, time, level, *grid.shape), NaN where masked, chunked along the grid alone."""


@dataclass(frozen=True)
class ArrayStore:
    """Values that are already NumPy or Dask arrays. They keep their own chunks along the grid."""

    arrays: Mapping[str, Array]

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        array = self.arrays[field.name][as_slice(members)][:, as_slice(times)]
        if isinstance(array, dask.array.Array):
            return array.rechunk({0: -1, 1: -1, 2: -1})
        if chunks:
            return dask.array.from_array(array, chunk_shape(field, chunks), name=False)
        return array


def chunk_shape(field: Field, chunks: Mapping[str, int]) -> tuple[int, ...]:
    return (-1, -1, -1, *(chunks.get(dim, -1) for dim in field.grid.dims))


def as_slice(index: Integers) -> slice | Integers:
    """A run of indices as a slice, which reads faster and copies nothing."""
    is_run = len(index) == 1 or (np.diff(index) == 1).all()
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index


@dataclass(frozen=True, eq=False)
class Ensemble:
    fields: Mapping[str, Field]
    coordinates: xr.Dataset  # those of the fields, with their bounds and grid mappings
    timeline: Timeline
    labels: Sequence[str]  # of all the members in the store
    members: Integers  # those of them in this ensemble
    store: Store
    chunks: Mapping[str, int]

    @property
    def space(self) -> Space:
        return next(iter(self.fields.values())).grid.space

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def member_labels(self) -> list[str]:
        return [self.labels[member] for member in self.members]

    def values(self, name: str, times: Integers) -> Array:
        """(member, time, level, *grid.shape), at these indices into the timeline."""
        return self.store.values(self.fields[name], self.members, times, self.chunks)

    def with_members(self, members: Integers) -> "Ensemble":
        return replace(self, members=members)
