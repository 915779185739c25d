"""Where an ensemble's values are: in arrays, or still in their files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import dask.array
import numpy as np

from da_pipeline.arrays import Array, Booleans, Integers
from da_pipeline.ensemble.mosaic import Mosaic
from da_pipeline.ensemble.pieces import Slab, masked
from da_pipeline.files.netcdf import reading
from da_pipeline.geometry.fields import Field


class Store(Protocol):
    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        """(member, time, level, *grid.shape), NaN where masked, chunked along the grid alone."""


def chunk_shape(field: Field, chunks: Mapping[str, int]) -> tuple[int, ...]:
    return (-1, -1, -1, *(chunks.get(dim, -1) for dim in field.grid.dims))


def as_slice(index: Integers) -> slice | Integers:
    """A run of indices as a slice, which reads faster and copies nothing."""
    first = int(index[0])
    is_run = index.tolist() == list(range(first, first + len(index)))
    return slice(first, first + len(index)) if is_run else index


@dataclass(frozen=True)
class ArrayStore:
    """With no `chunks`, Dask arrays keep their own. One chunk of NumPy needs no graph."""

    arrays: Mapping[str, Array]

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        array = self.arrays[field.name][as_slice(members)][:, as_slice(times)]
        if isinstance(array, dask.array.Array):
            return array.rechunk(chunk_shape(field, chunks) if chunks else {0: -1, 1: -1, 2: -1})
        if any(chunks.get(dim, size) < size for dim, size in field.sizes.items()):
            return dask.array.from_array(array, chunk_shape(field, chunks), name=False)
        return array


@dataclass(frozen=True)
class ShiftedStore:
    """Another store's values plus `shifts`, (member, level, *grid), at every time."""

    store: Store
    shifts: Mapping[str, Array]
    members: Integers  # those of the store that the shifts are for

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        values = self.store.values(field, members, times, chunks)
        if field.name not in self.shifts:
            return values
        shift = self.shifts[field.name][as_slice(np.searchsorted(self.members, members))]
        return values + shift[:, None].astype(field.dtype)


@dataclass(frozen=True)
class MosaicStore:
    """Values that stay in their files until a block of them is computed."""

    mosaic: Mosaic
    masks: Mapping[str, Booleans]

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        reader = self.reader(field, members, times)
        meta = np.empty((0,) * reader.ndim, field.dtype)
        shape = chunk_shape(field, chunks)
        return dask.array.from_array(reader, shape, name=False, getitem=BlockReader.read, meta=meta)

    def reader(self, field: Field, members: Integers, times: Integers) -> "BlockReader":
        slots = self.mosaic.slots[np.ix_(members, times)]
        slabs = {int(n): self.mosaic.pieces[n].slab(field.name) for n in np.unique(slots[..., 0])}
        shape = (*slots.shape[:2], len(field.levels), *field.grid.shape)
        return BlockReader(
            field.name,
            field.inner_dims,
            slabs,
            slots,
            self.masks.get(field.name),
            shape,
            field.dtype,
        )


@dataclass(frozen=True)
class BlockReader:
    """What `dask.array.from_array` slices. It travels to workers, so it holds no grid."""

    name: str
    dims: tuple[str, ...]
    slabs: Mapping[int, Slab]
    slots: Integers
    mask: Booleans | None
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, key: tuple[slice, ...]) -> np.ndarray:
        region = key[3:]
        sizes = [len(range(size)[part]) for size, part in zip(self.shape[3:], region, strict=True)]
        slots = self.slots[key[:2]]
        block = np.empty((*slots.shape[:2], self.shape[2], *sizes), self.dtype)
        for time in range(slots.shape[1]):
            sources = slots[:, time, [0, 2]]  # members of one piece at one time are read together
            for source in np.unique(sources, axis=0):
                members = np.flatnonzero((sources == source).all(axis=1))
                block[as_slice(members), time] = self._read(slots[members, time], region)
        keep = None if self.mask is None else self.mask[(slice(None), *region)]
        return masked(block, keep)

    def _read(self, slots: Integers, region: tuple[slice, ...]) -> np.ndarray:
        slab = self.slabs[slots[0, 0]]
        selection: dict[Any, Any] = dict(zip(self.dims[-len(region) :], region, strict=True))
        selection |= {slab.member_dim: as_slice(slots[:, 1]), slab.time_dim: as_slice(slots[:1, 2])}
        with reading(slab.origin, f"variable '{self.name}'"):
            variable = slab.variable.isel(selection, missing_dims="ignore").compute()
        return replace(slab, variable=variable).arranged(self.dims, len(region))[:, 0]
