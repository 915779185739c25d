"""The one kind of ensemble that the rest of the package sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import dask
import numpy as np
import xarray as xr

from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.mosaic import Mosaic
from da_pipeline.ensemble.stores import ArrayStore, ShiftedStore, Store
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
    auxiliaries: Mapping[str, Field]  # in the store too, for H and the levels, but not analysed
    constants: Mapping[str, Floats]  # terms of the levels' formulas that lie on no grid

    def field(self, name: str) -> Field:
        return self.fields.get(name) or self.auxiliaries[name]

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
        return self.store.values(self.field(name), self.members, times, self.chunks)

    def with_members(self, members: Integers) -> "Ensemble":
        return replace(self, members=members)

    def shifted(self, shifts: Mapping[str, Array]) -> "Ensemble":
        """With these (member, level, *grid) added at every time."""
        return (
            replace(self, store=ShiftedStore(self.store, shifts, self.members)) if shifts else self
        )

    def with_arrays(
        self, arrays: Mapping[str, Array], timeline: Timeline, labels: Sequence[str]
    ) -> "Ensemble":
        """The same fields with other values. Auxiliaries that are not given stay as they began."""
        outer = (len(labels), len(timeline))
        absent = self.auxiliaries.keys() - arrays.keys()
        kept = {
            name: np.broadcast_to(self._first[name], (*outer, *self._first[name].shape))
            for name in absent
        }
        store = ArrayStore({**kept, **arrays})
        return replace(
            self, timeline=timeline, labels=labels, members=np.arange(len(labels)), store=store
        )

    @cached_property
    def _first(self) -> dict[str, np.ndarray]:
        lazy = {name: self.values(name, np.zeros(1, np.int64))[0, 0] for name in self.auxiliaries}
        return dict(dask.compute(lazy)[0])

    def loaded(self) -> "Ensemble":
        lazy = {
            name: self.values(name, np.arange(len(self.timeline)))
            for name in [*self.fields, *self.auxiliaries]
        }
        return self.with_arrays(dask.compute(lazy)[0], self.timeline, self.member_labels)
