"""An ensemble that stands for a covariance: the members' own blended and modulated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import dask.array
import numpy as np

from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.libraries import sample_values
from da_pipeline.ensemble.stores import as_slice
from da_pipeline.geometry.fields import Field


@dataclass(frozen=True)
class Covariance:
    """(own·P + static·B) ∘ Σₘ modeₘ·modeₘᵀ, where B is the covariance of the `samples`."""

    own: float = 1.0
    static: float = 0.0
    samples: Ensemble | None = None
    modes: Mapping[str | None, Floats] | None = None  # (mode, level) by field; None for any other

    def size(self, members: int) -> int:
        blended = members * bool(self.own) + (self.samples.size if self.samples else 0)
        return blended * (len(self.modes[None]) if self.modes else 1)

    def about(self, ensemble: Ensemble) -> Ensemble:
        """With the ensemble's mean. Nothing is computed until its values are asked for."""
        size = self.size(ensemble.size)
        labels, store = [str(number) for number in range(size)], _Store(self, ensemble)
        return replace(ensemble, labels=labels, members=np.arange(size), store=store)


@dataclass(frozen=True)
class _Store:
    covariance: Covariance
    ensemble: Ensemble

    def values(
        self, field: Field, members: Integers, times: Integers, chunks: Mapping[str, int]
    ) -> Array:
        covariance, samples = self.covariance, self.covariance.samples
        own = self.ensemble.values(field.name, times).astype(float)
        mean, parts = own.mean(axis=0), []
        if covariance.own:
            parts.append(_root(own, covariance.own))
        if samples:
            root = np.zeros((samples.size, *(1,) * mean.ndim))
            if field.name in samples.fields:
                states = sample_values(samples, field.name)[:, None].astype(float)
                root = np.nan_to_num(_root(states, covariance.static))
            parts.append(0 * mean + root)
        root = np.concatenate(parts)
        if covariance.modes:
            modes = covariance.modes.get(field.name, covariance.modes[None])
            shape = (-1, *(1,) * len(field.grid.dims))
            root = np.concatenate([root * mode.reshape(shape) for mode in modes])
        values = (mean + np.sqrt(len(root) - 1) * root)[as_slice(members)]
        if isinstance(own, dask.array.Array):
            return values.rechunk((-1, -1, -1, *own.chunks[3:]))
        return values.rechunk({0: -1, 1: -1, 2: -1}) if hasattr(values, "rechunk") else values


def _root(members: Array, weight: float) -> Array:
    from_first = members - members[0]
    return (from_first - from_first.mean(axis=0)) * np.sqrt(weight / (len(members) - 1))
