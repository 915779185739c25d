"""An external program as the forecast model, started once for each member."""

import os
import re
import shlex
import shutil
import sys
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.errors import InputError, SettingError, suggestion
from da_pipeline.files.locations import natural_order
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


class _Forecast:
    """A restart file that the program wrote. It lasts for as long as a state refers to it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        weakref.finalize(self, path.unlink, missing_ok=True)

    def __fspath__(self) -> str:
        return str(self._path)


class Program:
    """A member's `rest` is its restart file. Only this process touches NetCDF; tasks just wait."""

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
        self._command = options.command or []
        example = ModelState(0, ["0"], {}, [], dict.fromkeys(numbers, np.zeros(1)))
        values = self._placeholders(example, 0, SECOND, Path())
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

    @cached_property
    def _folder(self) -> Path:
        """A new one for each run, since a killed run's programs may still be writing to theirs."""
        self._work.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="run-", dir=self._work))

    def _placeholders(
        self, state: ModelState, member: int, end: int, folder: Path
    ) -> dict[str, Any]:
        label, start = state.labels[member], state.time
        calendar, step = self._files.ensemble.timeline.calendar, self._options.step
        seconds = _plain((end - start) / SECOND)
        return {
            **self._options.parameters,
            **state.numbers_of(member),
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

    def advance(self, state: ModelState, times: Integers) -> tuple[Arrays, Sequence[Any]]:
        legs = []
        for leg in [times] if self._options.history else np.split(times, len(times)):
            fields, rest = self._run_members(state, leg)
            last = {name: one[:, -1] for name, one in fields.items()}
            state = replace(state, time=int(leg[-1]), fields=last, rest=rest)
            legs.append(fields)
        return {
            name: np.concatenate([leg[name] for leg in legs], axis=1) for name in legs[0]
        }, state.rest

    def _run_members(self, state: ModelState, times: Integers) -> tuple[Arrays, Sequence[Any]]:
        done: dict[int, tuple[Arrays, _Forecast]] = {}
        for attempt in range(self._options.retries + 1):
            pending = [member for member in range(len(state.labels)) if member not in done]
            launches = [self._prepare(state, member, int(times[-1])) for member in pending]
            try:
                faults = dask.compute(*launches)
            finally:
                launching.stop_all()
            for member, fault in zip(pending, faults, strict=True):
                result = fault or self._collect(state, member, times)
                if not isinstance(result, str):
                    done[member] = result
                    continue
                self._logs.write(state.labels[member], state.time, f"failed: {result}")
                if attempt == self._options.retries:
                    raise self._logs.error(state.labels[member], state.time, result)
        fields, rest = zip(*(done[member] for member in sorted(done)), strict=True)
        return stacked(fields), rest

    def _prepare(self, state: ModelState, member: int, end: int) -> Any:
        """Lay out a clean working folder, and return the task that starts the program in it."""
        options, label = self._options, state.labels[member]
        folder = self._folder / member_folder_name(label)
        shutil.rmtree(folder, ignore_errors=True)
        self._files.write(
            Path(state.rest[member]), member_of(state.fields, member), folder / options.input
        )
        for link in map(Path, options.links):
            (folder / link.name).symlink_to(link)
        values = self._placeholders(state, member, end, folder)
        arguments = [self._filled(argument, values) for argument in self._command]
        self._logs.write(label, state.time, f"in {folder}: {shlex.join(arguments)}")
        seconds = options.time_limit.total_seconds() if options.time_limit else None
        return dask.delayed(launching.launch, pure=False)(
            arguments, folder, self._logs.path(label), seconds
        )

    def _collect(
        self, state: ModelState, member: int, times: Integers
    ) -> tuple[Arrays, _Forecast] | str:
        """A member's trajectory and its new restart file, or what is wrong with them."""
        options, label = self._options, state.labels[member]
        folder = self._folder / member_folder_name(label)
        values = self._placeholders(state, member, int(times[-1]), folder)

        def matching(pattern: str | None) -> list[Path]:
            return (
                sorted(folder.glob(self._filled(pattern, values)), key=natural_order)
                if pattern
                else []
            )

        restarts, before = matching(options.output), member_of(state.fields, member)
        if len(restarts) != 1:
            return f"it left {len(restarts)} files called {options.output}, not one"
        try:
            fields = self._files.read([*matching(options.history), *restarts], times)
        except InputError as error:
            return f"{error.place}: {error.cause}"
        if fault := find_blow_up(before, fields):
            return fault
        with tempfile.NamedTemporaryFile(dir=self._folder, suffix=".nc", delete=False) as kept:
            return masked_like(before, fields), _Forecast(restarts[0].replace(kept.name))

    def save(self, state: ModelState, folder: Path) -> None:
        for member, path in enumerate(self.load(state.labels, folder)):
            self._files.write(Path(state.rest[member]), member_of(state.fields, member), path)

    def load(self, labels: Sequence[str], folder: Path) -> Sequence[Any]:
        return [folder / f"{member_folder_name(label)}.nc" for label in labels]


def _plain(number: float) -> float:
    return int(number) if number == int(number) else number
