"""The output folder: what goes where, and the care that nothing finished is lost."""

import json
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from da_pipeline.errors import InputError, counted
from da_pipeline.geometry.calendars import Calendar

GROUPS = ("analysis", "feedback")
RECIPE, SUMMARY = "recipe.yaml", "summary.json"
RECIPE_HEADER = "# The recipe of this folder's products, with every default filled in.\n"

_STAMP = re.compile(r"-?\d{8,}T\d{6}\.nc")


def stamp(time: int, calendar: Calendar) -> str:
    text = calendar.text(time).split(".")[0]
    return text[0] + text[1:].replace("-", "").replace(":", "")


@dataclass(frozen=True)
class Folder:
    path: Path

    def files(self, group: str) -> list[Path]:
        """A group's products in order of time. Other files that users keep there are not ours."""
        found = [path for path in (self.path / group).glob("*.nc") if _STAMP.fullmatch(path.name)]
        return sorted(found, key=lambda path: (int(path.name[:-14]), path.name[-14:]))

    def products(self) -> list[Path]:
        notes = [self.path / name for name in (SUMMARY, RECIPE) if (self.path / name).exists()]
        return [*notes, *(path for group in GROUPS for path in self.files(group))]

    def check_apart_from(self, inputs: Iterable[Path]) -> None:
        products = {path.resolve() for path in self.products()}
        for path in inputs:
            if path.resolve() in products:
                cause = f"this input would be replaced by the products in {self.path}"
                raise InputError(path, cause, "Choose another `output.path` or `--output`.")

    def check_empty(self) -> None:
        if products := self.products():
            raise InputError(
                self.path,
                f"it already holds {counted(len(products), 'product')}",
                "Choose another folder with `--output`, or replace them with `--overwrite`.",
            )

    @contextmanager
    def publisher(self, overwrite: bool) -> Iterator["Publisher"]:
        """Lock the folder for one run. If that publishes nothing, the folder is left as it was."""
        created = [path for path in (self.path, *self.path.parents) if not path.exists()]
        # The system drops the lock with its process, so a dead run never blocks the next.
        lock, staging = (
            filelock.FileLock(self.path / ".lock", blocking=False),
            self.path / ".staging",
        )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            cause = "another run is writing to this folder"
            raise InputError(self.path, cause, "Wait for it, or choose another folder.") from None
        except OSError as error:
            cause = f"the folder cannot be written ({error.strerror})"
            raise InputError(
                self.path, cause, "Choose another `output.path` or `--output`."
            ) from error
        try:
            if not overwrite:
                self.check_empty()
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            yield Publisher(self.path, staging, self.products())
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            (self.path / ".lock").unlink(missing_ok=True)
            lock.release()
            for path in created:
                with suppress(OSError):  # it holds products
                    path.rmdir()


class Publisher:
    """Files are written aside, and take their names only when they are whole."""

    def __init__(self, path: Path, staging: Path, outdated: list[Path]) -> None:
        self._path, self._staging, self._outdated = path, staging, outdated
        self._staged: dict[Path, Path] = {}

    def stage(self, name: str) -> Path:
        """Where to write the file that `publish` will call `name`."""
        self._staged[self._path / name] = self._staging / f"{len(self._staged)}.part"
        return self._staged[self._path / name]

    def stage_json(self, name: str, content: Any) -> None:
        self.stage(name).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")

    def publish(self) -> None:
        """An earlier run's products go only now, when there is something to take their place."""
        while self._outdated:
            self._outdated.pop(0).unlink()
        for final, staged in self._staged.items():
            final.parent.mkdir(exist_ok=True)
            staged.replace(final)
        self._staged.clear()
