"""Opening the sets of states that options name: from files, or from a built-in model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from da_pipeline.arrays import Array, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.libraries import Shelf
from da_pipeline.ensemble.stores import ArrayStore
from da_pipeline.errors import SettingError
from da_pipeline.files.locations import Library
from da_pipeline.geometry.fields import Field
from da_pipeline.models.builtin import dynamics_of, inner_arrays
from da_pipeline.models.dynamics import Dynamics
from da_pipeline.models.options import ModelOptions
from da_pipeline.randomness import stream

_LARGEST_KEPT_IN_MEMORY = 2**28


@dataclass(frozen=True)
class Libraries:
    shelf: Shelf
    model: ModelOptions | None
    seed: int

    def samples(self, library: Library, key: str) -> Ensemble:
        """Its states as the members of an ensemble, which serves any time."""
        if not library.from_model:
            samples = self.shelf.samples(library.find(key))
            is_small = samples.bytes_per_time < _LARGEST_KEPT_IN_MEMORY
            return samples.loaded() if is_small else samples
        if not self.model:
            raise SettingError(f"{key}.from_model", "this needs a built-in model", "Give `files`.")
        like, count = self.shelf.like, library.from_model
        store = _Climate(
            dynamics_of(self.model, "model"), count, stream(self.seed, key), like.fields
        )
        return replace(
            like,
            timeline=like.timeline.take(np.zeros(1, np.int64)),
            labels=[str(number) for number in range(count)],
            members=np.arange(count),
            store=store,
        )


@dataclass(frozen=True)
class _Climate:
    """The model runs only once its states are read, and so never for `check`."""

    dynamics: Dynamics
    count: int
    random: np.random.Generator
    fields: Mapping[str, Field]

    @cached_property
    def _store(self) -> ArrayStore:
        states = inner_arrays(self.dynamics.climate(self.count, self.random), self.fields)
        return ArrayStore({name: one[:, None] for name, one in states.items()})

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        return self._store.values(field, members, times, chunks)
