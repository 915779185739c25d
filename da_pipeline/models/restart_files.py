"""Reading an external program's files, and putting analysed fields into a copy of one."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.agreement import check_agreement
from da_pipeline.ensemble.options import Layout
from da_pipeline.ensemble.pieces import Piece, masked, read_pieces
from da_pipeline.errors import InputError
from da_pipeline.files.netcdf import ONE_THREAD_IN_NETCDF, is_netcdf, open_netcdf, reading
from da_pipeline.geometry.calendars import Calendar
from da_pipeline.geometry.fields import Field, in_input_order
from da_pipeline.models.protocol import Arrays


@dataclass(frozen=True)
class RestartFiles:
    fields: Mapping[str, Field]
    calendar: Calendar
    like: Piece  # a file of the background, with which every other must agree
    layout: Layout

    def check(self, piece: Piece) -> None:
        """Refuse a background file that cannot serve as a member's restart file."""
        path = Path(piece.origin)
        if piece.member_count > 1 or not (path.is_file() and is_netcdf(path)):
            cause = "a `command` needs each member's own restart file, in NetCDF"
            raise InputError(piece.origin, cause, "Give those files as `background.files`.")
        for name in self.fields:
            if np.dtype(piece.finder.variable(name).encoding.get("dtype", float)).kind != "f":
                cause = f"'{name}' is packed into integers, which an analysis might overflow"
                raise InputError(
                    piece.origin, cause, "Have the model write floating-point restarts."
                )

    def check_start(self, piece: Piece, time: int) -> None:
        """A model restarts from a file's latest record, so the run must begin with that."""
        with ONE_THREAD_IN_NETCDF, ExitStack() as files:
            held = self._piece(Path(piece.origin), files).times
        if len(held) and held.max() != piece.times[time]:
            start, latest = map(self.calendar.text, (piece.times[time], held.max()))
            cause = f"the run would start from {start}, but its latest record is of {latest}"
            raise InputError(piece.origin, cause, "Start there, or remove the later records.")

    def _piece(self, path: Path, files: ExitStack) -> Piece:
        piece, *others = read_pieces(files.enter_context(open_netcdf(path)), self.layout, str(path))
        if others:
            cause = "it holds several forecasts, and so is no restart file"
            raise InputError(path, cause, "Give each member's own restart file.")
        return piece

    def _record(self, path: Path) -> dict[str, int]:
        """Find the entries of a file that hold the state: the selected, and the latest."""
        with ExitStack() as files:
            piece = self._piece(path, files)
            dims = [dim for dim in piece.time_dims if piece.finder.dataset.sizes[dim] > 1]
            return self.layout.select | {dim: int(piece.times.argmax()) for dim in dims}

    def write(self, source: Path, fields: Arrays, target: Path) -> None:
        """Copy `source`, changing only the analysed fields, and those only where not masked."""
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
        own_name = {new: old for old, new in self.layout.rename.items()}
        with ONE_THREAD_IN_NETCDF:
            record = self._record(source)
        with ONE_THREAD_IN_NETCDF, netCDF4.Dataset(target, "a") as file:
            file.set_auto_mask(False)
            for name, field in self.fields.items():
                variable = file[own_name.get(name, name)]
                dims = [self.layout.rename.get(dim, dim) for dim in variable.dimensions]
                order = [list(field.sizes).index(dim) for dim in dims if dim in field.sizes]
                index = tuple(record.get(dim, slice(None)) for dim in dims)
                before = variable[index]
                values = in_input_order(fields[name], field).transpose(order).reshape(before.shape)
                variable[index] = np.where(np.isnan(values), before, values)

    def read(self, paths: Sequence[Path], times: Integers) -> Arrays:
        """One member's fields, as (time, level, *grid). The last file is the restart file."""
        calendar = self.calendar
        found: dict[int, tuple[Piece, int]] = {}
        with ONE_THREAD_IN_NETCDF, ExitStack() as files:
            for path in paths:
                piece = self._piece(path, files)
                check_agreement(self.like, piece, self.fields.values())
                held = piece.timeline.times.tolist() if piece.timeline else [int(times[-1])]
                if path == paths[-1] and max(held) != times[-1]:
                    wanted, last = calendar.text(times[-1]), calendar.text(max(held))
                    cause = f"it should end at {wanted}, but ends at {last}"
                    raise InputError(path, cause, "Check the times that the program is given.")
                found |= {time: (piece, index) for index, time in enumerate(held)}
            for time in set(times.tolist()) - set(found):
                cause = f"no history file holds {calendar.text(time)}"
                raise InputError(paths[-1].parent, cause, "Write the fields at every `step`.")
            return {
                name: np.stack([self._field(name, *found[time]) for time in times.tolist()])
                for name in self.fields
            }

    def _field(self, name: str, piece: Piece, time: int) -> np.ndarray:
        field = self.fields[name]
        with reading(piece.origin, f"variable '{name}'"):
            values = piece.slab(name).at(0, time).arranged(field.inner_dims, len(field.grid.dims))
        return masked(values[0, 0].astype(field.dtype))
