"""The one kind of ensemble that the rest of the package sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

from da_pipeline.arrays import Array, Integers
from da_pipeline.ensemble.mosaic import Mosaic
from da_pipeline.ensemble.stores import ArrayStore, Store
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Ensemble:
    fields: Mapping[str, Field]
    coordinates: xr.Dataset  # those of the fields, with their bounds and grid mappings
    timeline: Timeline
    labels: Sequence[str]  # of all the members in the store
    members: Integers  # those of them in this ensemble
    store: Store
    chunks: Mapping[str, int]
    mosaic: Mosaic  # where it first came from

    @property
    def space(self) -> Space:
        return next(iter(self.fields.values())).grid.space

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def member_labels(self) -> list[str]:
        return [self.labels[member] for member in self.members]

    @property
    def bytes_per_time(self) -> int:
        fields = self.fields.values()
        return self.size * sum(
            len(one.levels) * one.grid.size * one.dtype.itemsize for one in fields
        )

    def values(self, name: str, times: Integers) -> Array:
        """(member, time, level, *grid.shape), at these indices into the timeline."""
        return self.store.values(self.fields[name], self.members, times, self.chunks)

    def with_members(self, members: Integers) -> "Ensemble":
        return replace(self, members=members)

    def with_arrays(
        self, arrays: Mapping[str, Array], timeline: Timeline, labels: Sequence[str]
    ) -> "Ensemble":
        """The same fields, with other values."""
        members = np.arange(len(labels))
        return replace(
            self, timeline=timeline, labels=labels, members=members, store=ArrayStore(arrays)
        )

    def loaded(self) -> "Ensemble":
        lazy = {name: self.values(name, np.arange(len(self.timeline))) for name in self.fields}
        return self.with_arrays(dask.compute(lazy)[0], self.timeline, self.member_labels)
