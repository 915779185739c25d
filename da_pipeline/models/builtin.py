"""The built-in models as forecast models. They advance all members at once, in this process."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError, listed
from da_pipeline.geometry.dates import SECOND
from da_pipeline.models.dynamics import Dynamics
from da_pipeline.models.lorenz import Lorenz63, Lorenz96
from da_pipeline.models.options import ModelOptions
from da_pipeline.models.protocol import Arrays, State
from da_pipeline.models.quasigeostrophic import QuasiGeostrophic

DYNAMICS: dict[str, type[Dynamics]] = {
    "lorenz63": Lorenz63,
    "lorenz96": Lorenz96,
    "quasigeostrophic": QuasiGeostrophic,
}


def dynamics_of(options: ModelOptions, key: str) -> Dynamics:
    return DYNAMICS[str(options.name)].parse(options.parameters, under=f"{key}.parameters")


class BuiltIn:
    def __init__(self, options: ModelOptions, ensemble: Ensemble, key: str) -> None:
        self.dynamics, self._key = dynamics_of(options, key), key
        self._calendar = ensemble.timeline.calendar
        template = self.dynamics.template()
        self._name, self._shape = str(template.name), template.shape
        field = ensemble.fields.get(self._name)
        if not (
            field
            and len(ensemble.fields) == 1
            and field.inner_dims == template.dims
            and all(
                dim in ensemble.coordinates
                and field.sizes[dim] == template.sizes[dim]
                and np.allclose(ensemble.coordinates[dim], template[dim], atol=1e-3)
                for dim in field.inner_dims
            )
        ):
            found = listed(f"{one.name} {dict(one.sizes)}" for one in ensemble.fields.values())
            raise SettingError(
                key,
                f"the model has just '{self._name}', on its own grid {dict(template.sizes)}, "
                f"but the background has {found}",
                "Start from this model's own products, or from `background.from_model`.",
            )

    def advance(self, state: State, times: Integers) -> tuple[Arrays, Sequence[Any]]:
        start = state.fields[self._name]
        steps = (times - state.time) // (self.dynamics.step_seconds * SECOND)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.dynamics.trajectory(
                start.reshape(-1, *self._shape).astype(float), steps.tolist()
            )
        for member in np.flatnonzero(
            ~np.isfinite(values[:, -1].reshape(len(values), -1).sum(axis=1))
        ):
            label = state.labels[int(member)]
            raise SettingError(
                self._key,
                f"member {label} blew up after {self._calendar.text(state.time)}",
                "Finished cycles are kept. Check the parameters, or try less inflation.",
            )
        shape = (len(start), len(times), *start.shape[1:])
        return {self._name: values.reshape(shape).astype(start.dtype, copy=False)}, state.rest

    def save(self, state: State, folder: Path) -> None:
        """The field is the whole state."""

    def load(self, labels: Sequence[str], folder: Path) -> Sequence[Any]:
        return [None] * len(labels)
