"""Forecasts of a whole ensemble. Each member's task reads its start and writes its trajectory."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from da_pipeline.arrays import Integers
from da_pipeline.cycling.store import Store, form_of
from da_pipeline.ensemble.ensemble import Ensemble, with_times
from da_pipeline.ensemble.values import field_variable, is_unread
from da_pipeline.errors import InputError
from da_pipeline.files.netcdf import ONE_THREAD_IN_NETCDF
from da_pipeline.files.scratch import ScratchFolder, set_aside, take_up
from da_pipeline.geometry.calendars import Calendar
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window
from da_pipeline.models import launching
from da_pipeline.models.forecaster import Forecaster
from da_pipeline.models.protocol import ModelState


@dataclass(frozen=True)
class EnsembleState:
    """All the members at one time. Their values stay in the store, or in the background's files."""

    time: int
    calendar: Calendar
    labels: Sequence[str]
    fields: Mapping[str, xr.Variable]  # the analysed ones, with a `time` of length one
    rest: Sequence[Any]  # for each member, whatever else its model needs in order to go on
    folder: PathLike[str] | None = (
        None  # it holds the files of the `rest`, once there is a forecast
    )

    @classmethod
    def of(
        cls, state: ModelState, fields: Mapping[str, Field], calendar: Calendar
    ) -> "EnsembleState":
        variables = {
            name: field_variable(fields[name], own[:, None]) for name, own in state.fields.items()
        }
        return cls(state.time, calendar, state.labels, variables, state.rest)

    def with_fields(self, fields: Mapping[str, xr.Variable]) -> "EnsembleState":
        return replace(self, fields={**self.fields, **fields})

    def as_ensemble(self, like: Ensemble) -> Ensemble:
        return like.with_dataset(
            with_times(self.fields, Timeline(np.array([self.time]), self.calendar))
        )

    def loaded(self, members: slice = np.s_[:]) -> ModelState:
        """Read some of the members into memory."""
        with nullcontext() if self.folder else ONE_THREAD_IN_NETCDF:
            fields = {name: _read(variable, members) for name, variable in self.fields.items()}
        rest = [take_up(own) for own in self.rest[members]]
        return ModelState(self.time, self.labels[members], fields, rest)


def _read(variable: xr.Variable, members: slice) -> np.ndarray:
    return variable[members, 0].values if is_unread(variable) else variable.data[members, 0]


@dataclass(frozen=True)
class Forecast:
    fields: xr.Dataset  # from the start, which is its first time
    index: int  # of the time from which the model can go on
    state: EnsembleState  # at that time


def forecast_through(
    forecaster: Forecaster, store: Store, window: Window, start: EnsembleState
) -> Forecast:
    """Forecast to a window's analysis time, and on to its end if that is later."""
    times = forecaster.times(start.time, window)
    return _forecast(forecaster, store, start, times, int(np.searchsorted(times, window.time)))


def forecast_to(
    forecaster: Forecaster, store: Store, start: EnsembleState, time: int
) -> EnsembleState:
    return _forecast(forecaster, store, start, np.array([start.time, time]), 1).state


def _forecast(
    forecaster: Forecaster, store: Store, start: EnsembleState, times: Integers, index: int
) -> Forecast:
    forms = {name: form_of(variable, time=len(times)) for name, variable in start.fields.items()}
    arrays, folder = store.empty(forms), ScratchFolder(store.scratch)
    work = partial(_member_task, forecaster, start, times, index, arrays, folder, store.in_memory)
    try:
        results = store.run(work, [(members,) for members in forecaster.batches(len(start.labels))])
    finally:
        launching.stop_all()
    for failure in (result for result in results if isinstance(result, InputError)):
        raise failure
    fields = store.filled(arrays, forms)
    state = replace(start, time=int(times[index]), fields=at_index(fields, index))
    if index:
        state = replace(state, rest=[rest for batch in results for rest in batch], folder=folder)
    return Forecast(with_times(fields, Timeline(times, start.calendar)), index, state)


def _member_task(
    forecaster: Forecaster,
    start: EnsembleState,
    times: Integers,
    index: int,
    arrays: Mapping[str, Any],
    folder: PathLike[str],
    in_memory: bool,
    members: slice,
) -> list[Any] | InputError:
    """Forecast some members. A failure is returned, so the first to fail in order is reported."""
    try:
        state = run_through(
            forecaster, start.loaded(members), times, index, arrays, members, folder
        )
    except InputError as error:
        return error.with_traceback(None)
    return [
        rest if in_memory or not isinstance(rest, xr.Dataset) else set_aside(rest, folder)
        for rest in (state.rest if index else ())
    ]


def run_through(
    forecaster: Forecaster,
    state: ModelState,
    times: Integers,
    index: int,
    arrays: Mapping[str, Any],
    members: slice = np.s_[:],
    folder: PathLike[str] | None = None,
) -> ModelState:
    """Write the fields at all the `times` into the `arrays`, and give the state at `index`.

    The model runs in two legs, since the next cycle goes on from its whole state at that time.
    """

    def write(when: slice, fields: Mapping[str, np.ndarray]) -> None:
        for name, values in fields.items():
            arrays[name][members, when] = values

    write(np.s_[:1], {name: values[:, None] for name, values in state.fields.items()})
    if index:
        fields, state = forecaster.advance(state, times[1 : index + 1], folder)
        write(np.s_[1 : index + 1], fields)
        del fields
    if index + 1 < len(times):
        write(np.s_[index + 1 :], forecaster.advance(state, times[index + 1 :])[0])
    return state


def at_index(variables: Mapping[Any, xr.Variable], index: int) -> dict[Any, xr.Variable]:
    """Select one of the variables' times, and keep it as a dimension. Nothing is read."""
    return {
        name: variable
        if variable.sizes["time"] == 1
        else variable.isel(time=slice(index, index + 1))
        for name, variable in variables.items()
    }


def save_state(state: EnsembleState, forecaster: Forecaster, store: Store, folder: Path) -> None:
    """Write the fields of a checkpoint, and have each member's task write its own restart file."""
    store.save(state.fields, folder / "fields.zarr")
    paths = restart_paths(forecaster, state.labels, folder)
    save: Callable[..., None] = partial(_save_member, forecaster, state)
    store.run(save, [(member, path) for member, path in enumerate(paths) if path])


def _save_member(forecaster: Forecaster, state: EnsembleState, member: int, path: Path) -> None:
    fields = {name: variable[member, 0] for name, variable in state.fields.items()}
    forecaster.model.save(take_up(state.rest[member]), fields, path)


def restart_paths(forecaster: Forecaster, labels: Sequence[str], folder: Path) -> list[Path | None]:
    names = (forecaster.model.restart_name(number, label) for number, label in enumerate(labels))
    return [folder / name if name else None for name in names]
