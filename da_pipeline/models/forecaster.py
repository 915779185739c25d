"""A model as cycling uses it: from a state, through a window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.options import Layout
from da_pipeline.errors import SettingError
from da_pipeline.files.code import NamedFunction
from da_pipeline.files.netcdf import reading
from da_pipeline.geometry.calendars import microseconds
from da_pipeline.geometry.dates import SECOND
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window
from da_pipeline.models.builtin import BuiltIn
from da_pipeline.models.function import FunctionModel
from da_pipeline.models.logs import Logs
from da_pipeline.models.options import ModelOptions
from da_pipeline.models.program import Program
from da_pipeline.models.protocol import Arrays, Carried, Model, ModelState
from da_pipeline.models.restart_files import RestartFiles


@dataclass(frozen=True)
class Trajectory:
    """A forecast from its start, which is its first time, to the end of a window."""

    times: Integers
    fields: Arrays  # (member, time, level, *grid)
    index: int  # of the analysis time
    state: ModelState  # at the analysis time, as the model left it
    shifts: Arrays = field(default_factory=dict)  # what `fields` have gained by that time

    def shifted(self, shifts: Arrays) -> "Trajectory":
        """With these (member or 1, level, *grid) built up evenly from the start."""
        span = self.times[self.index] - self.times[0]
        shares = (self.times - self.times[0]) / span if span else np.ones(len(self.times))
        fields, totals = dict(self.fields), dict(self.shifts)
        for name, shift in shifts.items():
            gained = np.moveaxis(np.multiply.outer(shares, shift), 0, 1)
            fields[name] = (fields[name] + gained).astype(fields[name].dtype, copy=False)
            totals[name] = totals.get(name, 0) + shift
        return replace(self, fields=fields, shifts=totals)

    def as_ensemble(self, like: Ensemble) -> Ensemble:
        timeline = Timeline(self.times, like.timeline.calendar)
        return like.with_arrays(self.fields, timeline, self.state.labels)


@dataclass(frozen=True)
class Forecaster:
    model: Model
    step: int | None
    key: str
    carried: Carried

    def _for_model(self, state: ModelState) -> ModelState:
        hidden, count = self.carried.hidden, len(state.labels)
        if not hidden:
            return state
        return replace(
            state,
            fields={name: one for name, one in state.fields.items() if name not in hidden},
            numbers={
                name: state.fields[name].reshape(count, -1).mean(axis=1)
                for name in self.carried.numbers
            },
        )

    def times(self, start: int, window: Window) -> Integers:
        """From the start, by steps that land on the analysis time, to the window's end."""
        if not self.step:
            return np.unique([start, window.time, max(window.end, window.time)])
        first = (start - window.time) // self.step + 1
        last = -((window.time - window.end) // self.step)
        return np.append(start, window.time + self.step * np.arange(first, max(last, 0) + 1))

    def through(self, state: ModelState, window: Window, stops: Sequence[int] = ()) -> Trajectory:
        """`stops` are more times at which to keep the fields."""
        times = self.times(state.time, window)
        times = np.union1d(times, stops) if stops else times
        index = int(np.searchsorted(times, window.time))
        parts: list[Arrays] = [{name: values[:, None] for name, values in state.fields.items()}]
        # In two legs, since the next cycle goes on from the whole state at the analysis time.
        if index:
            fields, state = self.advance(state, times[1 : index + 1])
            parts.append(fields)
        if index + 1 < len(times):
            parts.append(self.advance(state, times[index + 1 :])[0])
        joined = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
        return Trajectory(times, joined, index, state)

    def advance(self, state: ModelState, times: Integers) -> tuple[Arrays, ModelState]:
        fields, rest = self.model.advance(self._for_model(state), times)
        fields = dict(fields) | {
            name: np.repeat(state.fields[name][:, None], len(times), axis=1)
            for name in (*self.carried.fields, *self.carried.hidden)
        }
        last = {name: values[:, -1] for name, values in fields.items()}
        return fields, ModelState(int(times[-1]), state.labels, last, rest)

    def check_times(self, start: int, windows: Sequence[Window]) -> None:
        if isinstance(self.model, BuiltIn):
            seconds = self.model.dynamics.step_seconds
            spans = [self.step or 0, *(window.time - start for window in windows)]
            if any(span % (seconds * SECOND) for span in spans):
                cause = f"the model's time step is {seconds / 3600:g} h"
                raise SettingError(
                    self.key, cause, "Make `step` and the analysis times multiples of it."
                )

    def first_state(self, ensemble: Ensemble, index: int, time: int) -> ModelState:
        """The ensemble at one of its times, with the rest of each member from its own source."""
        lazy = {name: ensemble.values(name, np.array([index]))[:, 0] for name in ensemble.fields}
        rest: list[Any] = [None] * ensemble.size
        for member, (number, *within) in enumerate(ensemble.mosaic.slots[ensemble.members, index]):
            piece = ensemble.mosaic.pieces[number]
            if isinstance(self.model, Program):
                rest[member] = Path(piece.origin)
            elif isinstance(self.model, FunctionModel):
                with reading(piece.origin):
                    rest[member] = piece.member(*within)
        return ModelState(time, ensemble.member_labels, dask.compute(lazy)[0], rest)

    def save(self, state: ModelState, folder: Path) -> None:
        folder.mkdir(parents=True)
        np.savez(folder / "fields.npz", *state.fields.values(), names=list(state.fields))
        self.model.save(self._for_model(state), folder)

    def load(self, time: int, labels: Sequence[str], folder: Path) -> ModelState:
        with np.load(folder / "fields.npz") as file:
            fields = {str(name): file[f"arr_{n}"] for n, name in enumerate(file["names"])}
        return ModelState(time, labels, fields, self.model.load(labels, folder))


def forecaster(
    options: ModelOptions,
    key: str,
    ensemble: Ensemble,
    layout: Layout,
    *,
    carried: Carried,
    seed: int,
    logs: Path,
    work: Path,
    function: Callable[..., Any] | None = None,
) -> Forecaster:
    """Set up the model, and check what can be checked without running it."""
    step = microseconds(options.step) if options.step else None
    member_logs = Logs(logs, ensemble.timeline.calendar)
    model: Model
    if options.name:
        model = BuiltIn(options, ensemble, carried.numbers, seed, key)
        step = step or model.dynamics.step_seconds * SECOND
    elif options.command:
        files = RestartFiles(ensemble, layout)
        for piece in ensemble.mosaic.pieces:
            files.check(piece)
        model = Program(options, files, carried.numbers, member_logs, work, seed, key)
    else:
        function = function or NamedFunction(str(options.python), f"{key}.python")
        model = FunctionModel(
            function, options.parameters, ensemble, carried, member_logs, seed, key
        )
    return Forecaster(model, step, key, carried)
