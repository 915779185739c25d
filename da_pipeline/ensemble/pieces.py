"""One Dataset or file's share of an ensemble: some members at some times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from da_pipeline.arrays import Array
from da_pipeline.ensemble.completion import completed
from da_pipeline.ensemble.options import Layout
from da_pipeline.ensemble.synthetic import MOST_MEMBERS
from da_pipeline.errors import InputError, SettingError
from da_pipeline.files.locations import Match
from da_pipeline.geometry.calendars import Calendar, holds_times
from da_pipeline.geometry.dates import read_dates
from da_pipeline.geometry.detect_time import detect_time
from da_pipeline.geometry.hints import Finder
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import resolve_times

# NetCDF's default fill, 9.97e36, is missing whether or not a file declares it.
_DEFAULT_FILL = 9.9e36


@dataclass(frozen=True, eq=False)
class Piece:
    finder: Finder
    member_dim: str | None
    labels: list[str] | None  # of its members, if it says which they are
    time_dims: tuple[str, ...]  # at most one of them is longer than 1
    timeline: Timeline | None

    @property
    def origin(self) -> str:
        return self.finder.origin

    @property
    def outer_dims(self) -> tuple[str, ...]:
        return (*filter(None, [self.member_dim]), *self.time_dims)

    @property
    def member_count(self) -> int:
        return self.finder.dataset.sizes[self.member_dim] if self.member_dim else 1

    def member(self, member: int, time: int) -> xr.Dataset:
        """Everything that the piece holds of one member at one time, undated and not yet read."""
        dataset = self.finder.dataset
        index = {dim: time if dataset.sizes[dim] > 1 else 0 for dim in self.time_dims}
        dataset = dataset.isel(index | ({self.member_dim: member} if self.member_dim else {}))
        stale = [
            name for name, one in dataset.variables.items() if one.ndim == 0 and holds_times(one)
        ]
        stale += [self.finder.attribute(str(name), "bounds") for name in stale]
        return dataset.drop_vars(stale, errors="ignore")

    def slab(self, name: str) -> "Slab":
        variable = self.finder.variable(name)
        short = [dim for dim in self.time_dims if variable.sizes.get(dim) == 1]
        time_dim = next((dim for dim in self.time_dims if variable.sizes.get(dim, 1) > 1), None)
        member_dim = self.member_dim if self.member_dim in variable.dims else None
        return Slab(variable.isel(dict.fromkeys(short, 0)), member_dim, time_dim, self.origin)


@dataclass(frozen=True)
class Slab:
    """One variable of a piece, not yet read."""

    variable: xr.Variable
    member_dim: str | None
    time_dim: str | None
    origin: str

    def at(self, member: int, time: int) -> "Slab":
        index = {self.member_dim: member, self.time_dim: time}
        return Slab(self.variable.isel(index, missing_dims="ignore"), None, None, self.origin)

    def arranged(self, dims: tuple[str, ...], grid_rank: int) -> Array:
        """The values as (member or 1, time or 1, level, *grid), given a field's `inner_dims`."""
        outer = (self.member_dim or "_member", self.time_dim or "_time")
        array = self.variable.set_dims((*outer, *dims)).data
        return array.reshape(*array.shape[:2], -1, *array.shape[-grid_rank:])


def masked(values: np.ndarray, keep: np.ndarray | None = None) -> np.ndarray:
    """With NaN for fill values, for infinities, and where `keep` is false."""
    if keep is None and not (
        np.fmax.reduce(values, axis=None, initial=0) >= _DEFAULT_FILL
        or np.fmin.reduce(values, axis=None, initial=0) <= -_DEFAULT_FILL
    ):
        return values
    valid = np.abs(values) < _DEFAULT_FILL
    return np.where(valid if keep is None else valid & keep, values, np.nan)


def read_piece(dataset: xr.Dataset, layout: Layout, origin: str) -> Piece:
    finder = Finder(completed(dataset, layout, origin), layout.coordinates, origin)
    member_dim, labels = _detect_members(finder)
    timeline, time_dims = detect_time(finder, member_dim)
    return Piece(finder, member_dim, labels, time_dims, timeline)


def at_times(pieces: Sequence[Piece], layout: Layout) -> list[Piece]:
    """The pieces, cut down to the times that the layout asks for."""
    if layout.times is None:
        return list(pieces)
    kept, key = [], "background.times"
    calendar = next((piece.timeline.calendar for piece in pieces if piece.timeline), Calendar())
    wanted = resolve_times(layout.times, calendar, key)
    for piece in pieces:
        index = np.flatnonzero(np.isin(piece.timeline.times if piece.timeline else [], wanted))
        if piece.timeline and len(index):
            long_dims = [dim for dim in piece.time_dims if piece.finder.dataset.sizes[dim] > 1]
            finder = Finder(
                piece.finder.dataset.isel(dict.fromkeys(long_dims, index)),
                layout.coordinates,
                piece.origin,
            )
            kept.append(replace(piece, finder=finder, timeline=piece.timeline.take(index)))
    for time in set(wanted.tolist()).difference(
        *(piece.timeline.times.tolist() for piece in kept if piece.timeline)
    ):
        raise SettingError(
            key,
            f"the files have no {calendar.text(time)}",
            "`check` lists their times without this key.",
        )
    return kept


def labelled_by_name(piece: Piece, match: Match) -> Piece:
    """Add what a template read from the file's name. A time inside the file comes first."""
    if match.member is not None:
        if piece.member_count > 1:
            cause = f"its name is one member's, but it holds {piece.member_count}"
            raise InputError(match.path, cause, "Put * in place of {member} in `background.files`.")
        piece = replace(piece, labels=[member_label(match.member)])
    if match.time is not None and piece.timeline is None:
        times, exists = Calendar().times(read_dates([match.time], match.time_format))
        if not exists[0]:
            cause = f"it has no time, and '{match.time}' in its name is not a date"
            raise InputError(match.path, cause, "Give the form, as in {time:%Y%m%d%H}.")
        piece = replace(piece, timeline=Timeline(times, Calendar()))
    return piece


def label_from_path(piece: Piece, paths: list[Path]) -> Piece:
    """Name the members after their file, by as much of its path as tells it from the others."""
    path = Path(piece.origin)
    is_distinct = len({other.stem for other in paths}) == len(paths)
    name = path.stem if is_distinct else f"{path.parent.name}/{path.stem}"
    if piece.member_count == 1:
        return replace(piece, labels=[name])
    return replace(piece, labels=[f"{name}:{index}" for index in range(piece.member_count)])


def _detect_members(finder: Finder) -> tuple[str | None, list[str] | None]:
    names = [name for name in finder.candidates("member") if finder.variable(name).ndim <= 1]
    if not names:
        return None, None
    name = max(names, key=lambda name: finder.variable(name).size)
    dim = next(iter(finder.dims(name)), None)
    if finder.variable(name).size > MOST_MEMBERS:
        cause = f"'{name}' claims more members than the limit of {MOST_MEMBERS:,}"
        raise InputError(
            finder.origin, cause, "Name the right one in `background.coordinates.member`."
        )
    if name not in finder.dataset.variables and finder.variable(name).size == 1:
        return dim, None
    return dim, [member_label(value) for value in finder.variable(name).values.ravel().tolist()]


def member_label(value: object) -> str:
    """007, 7 and 7.0 are one member."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    number = text.removesuffix(".0")
    return str(int(number)) if number.isdecimal() else text
