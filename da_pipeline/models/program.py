"""An external program as the forecast model, started once for each member."""

import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.pieces import Piece
from da_pipeline.errors import InputError, SettingError, suggestion
from da_pipeline.files.locations import natural_order
from da_pipeline.files.scratch import writing
from da_pipeline.geometry.calendars import PlaceholderDate
from da_pipeline.geometry.dates import SECOND
from da_pipeline.models import launching
from da_pipeline.models.logs import Logs, member_folder_name
from da_pipeline.models.options import ModelOptions
from da_pipeline.models.protocol import (
    Arrays,
    ModelState,
    find_blow_up,
    masked_like,
    member_of,
    stacked,
)
from da_pipeline.models.restart_files import RestartFiles
from da_pipeline.randomness import whole_seed

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{(\w+)(?::([^{}]*))?\}")


class Program:
    """A member's `rest` is its restart file."""

    def __init__(
        self,
        options: ModelOptions,
        files: RestartFiles,
        numbers: Sequence[str],
        logs: Logs,
        work: Path,
        seed: int,
        key: str,
    ) -> None:
        self._options, self._files, self._logs = options, files, logs
        self._work, self._seed, self._key = work, seed, key
        self.draws_noise = any(
            re.search(r"(?<!\{)\{seed\b", word) for word in options.command or ()
        )
        self._command = options.command or []
        example = ModelState(0, ["0"], {}, [], dict.fromkeys(numbers, np.zeros(1)))
        values = self._placeholders(example, SECOND, Path())
        for template in filter(None, [options.output, options.history]):
            self._filled(template, values)
        program, *_ = (self._filled(argument, values) for argument in self._command)
        linked = {Path(link).name for link in options.links}
        is_linked = os.sep in program and next(iter(Path(program).parts), "") in linked
        is_relative = os.sep in program and not Path(program).is_absolute()
        if not is_linked and (is_relative or not shutil.which(program)):
            remedy = "Give a program on the PATH, or a path as in {recipe_folder}/model.exe."
            raise SettingError(f"{key}.command", f"there is no program {program}", remedy)
        for link in options.links:
            if not Path(link).exists():
                raise SettingError(f"{key}.links", f"there is no {link}", "Correct its path.")
        used = {
            match[1]
            for one in [*self._command, options.output, options.history or ""]
            for match in _PLACEHOLDER.finditer(one)
        }
        for name in {*options.parameters, *numbers} - used:
            cause = f"the command has no {{{name}}}"
            section = "analysis" if name in numbers else key
            raise SettingError(f"{section}.parameters.{name}", cause, "Use it there, or remove it.")

    def _placeholders(self, state: ModelState, end: int, folder: Path) -> dict[str, Any]:
        label, start = state.labels[0], state.time
        calendar, step = self._files.calendar, self._options.step
        seconds = _plain((end - start) / SECOND)
        return {
            **self._options.parameters,
            **state.numbers_of(0),
            "input": str(folder / self._options.input),
            "output": str(folder / self._options.output),
            "member": int(label) if label.isdecimal() else label,
            "start": PlaceholderDate(calendar.date(start)),
            "end": PlaceholderDate(calendar.date(end)),
            "seconds": seconds,
            "hours": _plain(seconds / 3600),
            "step_seconds": _plain(step.total_seconds()) if step else seconds,
            "seed": whole_seed(self._seed, "model", label, start),
            "python": sys.executable,
        }

    def _filled(self, template: str, values: dict[str, Any]) -> str:
        def fill(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0][0]
            key = f"{self._key}.command"
            if match[1] not in values:
                raise SettingError(
                    key, f"{match[0]} is no placeholder", suggestion(match[1], values)
                )
            try:
                return format(values[match[1]], match[2] or "")
            except (ValueError, TypeError) as error:
                raise SettingError(
                    key, f"{match[0]} cannot be filled ({error})", "Correct its format."
                ) from None

        return _PLACEHOLDER.sub(fill, template)

    def advance(
        self, state: ModelState, times: Integers, folder: PathLike[str] | None
    ) -> tuple[Arrays, Sequence[Any]]:
        forecasts = [
            self._forecast(state.member(n), times, folder) for n in range(len(state.labels))
        ]
        trajectories, rest = zip(*forecasts, strict=True)
        return stacked(trajectories), rest

    def _forecast(
        self, state: ModelState, times: Integers, folder: PathLike[str] | None
    ) -> tuple[Arrays, Path | None]:
        """Forecast one member. If it fails, its working folder is left to be looked into."""
        # Each forecast has a new folder, since a killed worker's program may still be writing.
        with writing(self._work):
            self._work.mkdir(parents=True, exist_ok=True)
            parent = Path(tempfile.mkdtemp(prefix="run-", dir=self._work))
        working, restart, legs = (
            parent / member_folder_name(state.labels[0]),
            parent / "last.nc",
            [],
        )
        for leg in [times] if self._options.history else np.split(times, len(times)):
            legs.append(self._with_retries(state, leg, working, restart))
            last = {name: values[-1:] for name, values in legs[-1].items()}
            state = replace(state, time=int(leg[-1]), fields=last, rest=[restart])
        kept = Path(folder, f"{parent.name}.nc") if folder else None
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(restart, kept)
        shutil.rmtree(parent, ignore_errors=True)
        if len(legs) == 1:
            return legs[0], kept
        return {name: np.concatenate([leg[name] for leg in legs]) for name in legs[0]}, kept

    def _with_retries(
        self, state: ModelState, times: Integers, working: Path, restart: Path
    ) -> Arrays:
        label = state.labels[0]
        for _ in range(self._options.retries + 1):
            values = self._placeholders(state, int(times[-1]), working)
            fault = self._launch(state, values, working)
            result = fault or self._collect(state, times, values, working, restart)
            if not isinstance(result, str):
                return result
            self._logs.write(label, state.time, f"failed: {result}")
        raise self._logs.error(label, state.time, str(result))

    def _launch(self, state: ModelState, values: dict[str, Any], working: Path) -> str | None:
        """Lay out a clean working folder, and run the program in it. Give any fault in words."""
        options, label = self._options, state.labels[0]
        shutil.rmtree(working, ignore_errors=True)
        with writing(working):
            self._files.write(
                Path(state.rest[0]), member_of(state.fields, 0), working / options.input
            )
        for link in map(Path, options.links):
            (working / link.name).symlink_to(link)
        arguments = [self._filled(argument, values) for argument in self._command]
        self._logs.write(label, state.time, f"in {working}: {shlex.join(arguments)}")
        seconds = options.time_limit.total_seconds() if options.time_limit else None
        return launching.launch(arguments, working, self._logs.path(label), seconds)

    def _collect(
        self,
        state: ModelState,
        times: Integers,
        values: dict[str, Any],
        working: Path,
        restart: Path,
    ) -> Arrays | str:
        """Read the trajectory and move the new restart file to `restart`, or say what is wrong."""
        options = self._options

        def matching(pattern: str | None) -> list[Path]:
            found = working.glob(self._filled(pattern, values)) if pattern else []
            return sorted(found, key=natural_order)

        outputs, before = matching(options.output), member_of(state.fields, 0)
        if len(outputs) != 1:
            return f"it left {len(outputs)} files called {options.output}, not one"
        try:
            fields = self._files.read([*matching(options.history), *outputs], times)
        except InputError as error:
            return f"{error.place}: {error.cause}"
        if fault := find_blow_up(before, fields):
            return fault
        outputs[0].replace(restart)
        return masked_like(before, fields)

    def first_rest(self, piece: Piece, member: int, time: int) -> Path:
        self._files.check_start(piece, time)
        return Path(piece.origin)

    def restart_name(self, number: int, label: str) -> str:
        return f"{member_folder_name(label)}.nc"

    def save(self, rest: Any, fields: Mapping[str, xr.Variable], path: Path) -> None:
        arrays = {name: fields[name].values for name in self._files.fields}
        self._files.write(rest, arrays, path)


def _plain(number: float) -> float:
    return int(number) if number == int(number) else number
