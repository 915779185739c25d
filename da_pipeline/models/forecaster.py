"""A model as cycling uses it, with its time step and the parameters that the filter carries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.options import Layout
from da_pipeline.errors import SettingError
from da_pipeline.files.code import NamedFunction
from da_pipeline.geometry.calendars import microseconds
from da_pipeline.geometry.dates import SECOND
from da_pipeline.geometry.windows import Window
from da_pipeline.models.builtin import BuiltIn
from da_pipeline.models.function import FunctionModel
from da_pipeline.models.logs import Logs
from da_pipeline.models.options import ModelOptions
from da_pipeline.models.program import Program
from da_pipeline.models.protocol import Arrays, Carried, Model, ModelState
from da_pipeline.models.restart_files import RestartFiles

_LARGEST_BATCH = 64 * 10**6


@dataclass(frozen=True)
class Forecaster:
    model: Model
    step: int | None
    key: str
    carried: Carried
    member_bytes: int  # of one member's analysed fields
    rest_bytes: int  # of its other variables, if the model holds them in memory
    is_batched: bool  # whether one task takes all the members, as suits a small built-in model
    stepwise: bool = False  # whether to call it for each step, so that any step can be repeated

    def batches(self, members: int) -> list[slice]:
        """List the members of each task."""
        return [np.s_[:]] if self.is_batched else [slice(n, n + 1) for n in range(members)]

    def working_bytes(self, times: int) -> tuple[int, int]:
        """Give the least and the usual memory for forecasting one member to so many times at once.

        The least is the start, the model's copy of it, and the result. A function usually also has
        temporary arrays, and often promotes its result to double precision.
        """
        least = self.member_bytes * (2 + times) + self.rest_bytes * 2
        return least, least + (self.member_bytes * 2 + self.rest_bytes) * times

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

    def advance(
        self, state: ModelState, times: Integers, folder: PathLike[str] | None = None
    ) -> tuple[Arrays, ModelState]:
        """Give the fields at these later times, and the state at the last."""
        if self.stepwise and len(times) > 1 and folder:
            steps = []
            for time in times[:, None]:
                step, state = self.advance(state, time, folder)
                steps.append(step)
            return {name: np.concatenate([own[name] for own in steps], 1) for name in step}, state
        fields, rest = self.model.advance(self._for_model(state), times, folder)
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
        files = RestartFiles(
            ensemble.fields, ensemble.timeline.calendar, ensemble.mosaic.pieces[0], layout
        )
        for piece in ensemble.mosaic.pieces:
            files.check(piece)
        model = Program(options, files, carried.numbers, member_logs, work, seed, key)
    else:
        function = function or NamedFunction(str(options.python), f"{key}.python")
        model = FunctionModel(
            function, options.parameters, ensemble, carried, member_logs, seed, key
        )
    rest_bytes = 0
    if isinstance(model, FunctionModel):
        own = ensemble.mosaic.pieces[0].member(0, 0)
        rest_bytes = own.drop_vars(list(ensemble.fields)).nbytes
    # A batch shares its random draws, so this choice must not depend on the `compute` section.
    is_batched = isinstance(model, BuiltIn) and ensemble.bytes_per_time <= _LARGEST_BATCH
    return Forecaster(model, step, key, carried, ensemble.bytes_per_member, rest_bytes, is_batched)
