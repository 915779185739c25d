"""Working out the fields of a piece, and checking that the other pieces agree."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from da_pipeline import units
from da_pipeline.ensemble.options import Layout
from da_pipeline.ensemble.pieces import Piece
from da_pipeline.errors import InputError, SettingError, listed, suggestion
from da_pipeline.geometry.calendars import holds_times
from da_pipeline.geometry.detect_grid import NAME_THE_GRID, GridDetector
from da_pipeline.geometry.detect_levels import detect_levels
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.hints import Finder

_FORECAST_COORDINATES = ("forecast_period", "forecast_reference_time", "realization")


class FieldDetector:
    def __init__(self, piece: Piece, layout: Layout) -> None:
        self.piece, self.finder = piece, piece.finder
        self.grids = GridDetector(piece.finder, piece.outer_dims, layout.periodic or ())
        self.data_names = [str(name) for name in piece.finder.dataset.data_vars]

    def floating_names(self) -> list[str]:
        """The variables that could be fields."""
        finder = self.finder
        described = {finder.attribute(name, "bounds") for name in finder.known}
        described |= {*finder.candidates("latitude"), *finder.candidates("longitude")}
        return [
            name
            for name in self.data_names
            if finder.variable(name).dtype.kind == "f" and self.grids.dims(name)
            if name not in described
        ]

    def resolve(self, wanted: str) -> str:
        """The variable with this name or standard name."""
        finder, key = self.finder, "background.variables"
        names = [name for name in self.data_names if name == wanted] or [
            name for name in self.data_names if finder.attribute(name, "standard_name") == wanted
        ]
        if not names:
            cause = f"{finder.origin} has no field '{wanted}'"
            raise SettingError(key, cause, suggestion(wanted, self.data_names))
        if len(names) > 1:
            raise SettingError(key, f"'{wanted}' could be {listed(names)}", "Name those you mean.")
        if finder.variable(names[0]).dtype.kind != "f":
            cause = f"'{wanted}' in {finder.origin} does not hold floating-point numbers"
            raise SettingError(key, cause, "Convert it, or leave it out.")
        return names[0]

    def field(self, name: str) -> Field:
        finder = self.finder
        horizontal = self.grids.coordinates_of(name)
        dims = self.grids.dims(name)
        if not horizontal:
            cause = f"no horizontal coordinates were found for its dimensions ({listed(dims)})"
            raise InputError(f"{finder.origin}, variable '{name}'", cause, NAME_THE_GRID)
        grid = self.grids.grid(horizontal)
        own = self._coordinates(name)
        levels = detect_levels(finder, name, [dim for dim in dims if dim not in grid.dims], own)
        variable, timeline = finder.variable(name), self.piece.timeline
        has_periods = timeline is not None and timeline.bounds is not None
        attributes = {str(key): value for key, value in variable.attrs.items()}
        if mapping := finder.attribute(name, "grid_mapping"):
            attributes["grid_mapping"] = mapping
        return Field(
            name=name,
            grid=grid,
            levels=levels,
            sizes={dim: variable.sizes[dim] for dim in dims},
            dtype=np.result_type(variable.dtype, np.float32),
            attributes=attributes,
            coordinates=tuple(dict.fromkeys([*horizontal, *filter(None, [levels.name]), *own])),
            is_time_mean=has_periods and self._is_over_a_period(name),
        )

    def _is_over_a_period(self, name: str) -> bool:
        """In a file with time bounds: unless it says otherwise, or only other fields say so."""
        methods = {
            one: re.search(r"time\w*: (?:\w+: )*(\w+)", self.finder.attribute(one, "cell_methods"))
            for one in self.data_names
        }
        own = methods[name]
        return (
            own[1] != "point"
            if own
            else not any(one and one[1] != "point" for one in methods.values())
        )

    def _coordinates(self, name: str) -> list[str]:
        """A field's coordinates that depend on neither member nor time."""
        finder = self.finder
        dims, named = set(self.grids.dims(name)), finder.named_by(name)
        # xarray hangs every scalar coordinate on every field. The files know whose it is.
        claimed = {one for other in self.data_names for one in finder.named_by(other)}
        mappings = {finder.attribute(other, "grid_mapping") for other in self.data_names}
        return [
            one
            for one in map(str, finder.dataset.coords)
            if set(finder.dims(one)) <= dims
            and (finder.dims(one) or one in named or one not in claimed)
            and one not in {*finder.candidates("member"), *finder.candidates("time"), *mappings}
            and finder.attribute(one, "standard_name") not in _FORECAST_COORDINATES
            and finder.variable(one).dtype.kind != "m"
            and not holds_times(finder.variable(one))
        ]


def check_one_space(fields: Iterable[Field], origin: str) -> None:
    first, *others = fields
    for other in others:
        if other.grid.space != first.grid.space:
            raise InputError(
                origin,
                f"'{first.name}' lies along {listed(first.grid.space.axes)} "
                f"but '{other.name}' along {listed(other.grid.space.axes)}",
                "List fields with the same axes in `background.variables`.",
            )


def static_values(piece: Piece, name: str, must_be_constant: bool = False) -> xr.Variable:
    """A variable at the piece's first member and time."""
    variable = piece.finder.variable(name).to_base_variable()
    first = variable.isel(dict.fromkeys(piece.outer_dims, 0), missing_dims="ignore").compute()
    if must_be_constant and variable.size > first.size and not variable.broadcast_equals(first):
        cause = "it changes with the member or the time, and must not"
        raise InputError(f"{piece.origin}, variable '{name}'", cause, "Analyse one time at a time.")
    return first


def static_coordinates(piece: Piece, fields: Iterable[Field]) -> xr.Dataset:
    """The fields' coordinates, bounds and grid mappings, in memory."""
    finder, fields = piece.finder, list(fields)
    names = [name for field in fields for name in field.coordinates]
    extras = [finder.attribute(name, "bounds") for name in names]
    for field in fields:
        extras += str(field.attributes.get("grid_mapping", "")).replace(":", " ").split()
    axes = {name for field in fields for name in field.coordinates[: len(field.grid.space.axes)]}
    variables = {
        name: static_values(piece, name, name in axes)
        for name in [*names, *extras]
        if name in finder.known
    }
    for name, variable in variables.items():
        bounds = finder.attribute(name, "bounds")
        variable.attrs = {**variable.attrs, **({"bounds": bounds} if bounds else {})}
        variable.encoding = {}
    coordinates = {name: variables.pop(name) for name in dict.fromkeys(names)}
    return xr.Dataset(variables, coordinates)


def check_agreement(first: Piece, other: Piece, fields: Iterable[Field]) -> None:
    """Refuse a piece whose fields are not on the first one's grid, or not in its units."""
    remedy = "All members need the same fields on the same grid: regrid it, or leave it out."
    coordinates: dict[str, bool] = {}
    fields = list(fields)
    field_axes = {
        name for one in fields if one.grid.space.is_geographic for name in one.coordinates[:2]
    }
    for field in fields:
        place = f"{other.origin}, variable '{field.name}'"
        if field.name not in other.finder.known:
            raise InputError(place, f"it is missing, though {first.origin} has it", remedy)
        sizes = dict(other.finder.variable(field.name).sizes)
        sizes = {dim: size for dim, size in sizes.items() if dim not in other.outer_dims}
        if sizes != dict(field.sizes):
            cause = f"its grid is {sizes}, but {dict(field.sizes)} in {first.origin}"
            raise InputError(place, cause, remedy)
        _check_units(first.finder, other.finder, field.name)
        for index, name in enumerate(field.coordinates):
            if index < len(field.grid.space.axes) or name == field.levels.name:
                coordinates[name] = field.grid.space.is_geographic and index == 1
    for name, is_longitude in coordinates.items():
        if name in other.finder.known and name not in field_axes:
            _check_units(first.finder, other.finder, name)
        if name not in other.finder.known or not _same_values(
            static_values(first, name),
            static_values(other, name, must_be_constant=True),
            is_longitude,
        ):
            cause = f"its grid differs from that of {first.origin}"
            raise InputError(f"{other.origin}, coordinate '{name}'", cause, remedy)


def _check_units(first: Finder, other: Finder, name: str) -> None:
    expected, found = first.attribute(name, "units"), other.attribute(name, "units")
    if expected and found and units.conversion(found, expected) != units.Conversion():
        cause = f"its units are {found}, but {expected} in {first.origin}"
        raise InputError(
            f"{other.origin}, variable '{name}'", cause, "Convert it to the same units."
        )


def _same_values(first: xr.Variable, other: xr.Variable, is_longitude: bool) -> bool:
    """Equal but for rounding: within float32's precision or a hundredth of the spacing."""
    if dict(first.sizes) != dict(other.sizes):
        return False
    expected, found = first.values, other.transpose(*first.dims).values
    if expected.dtype.kind not in "fiu" or found.dtype.kind not in "fiu":
        return bool((expected == found).all())
    expected, found = expected.astype(float), found.astype(float)
    difference = (found - expected + 180) % 360 - 180 if is_longitude else found - expected
    axes = [axis for axis, size in enumerate(expected.shape) if size > 1]
    spacing = max((np.nanmedian(np.abs(np.diff(expected, axis=axis))) for axis in axes), default=0)
    tolerance = np.maximum(3e-7 * np.abs(expected), 0.01 * spacing)
    return bool(((np.abs(difference) <= tolerance) | (np.isnan(expected) & np.isnan(found))).all())


def with_widest_type(field: Field, pieces: Iterable[Piece]) -> Field:
    types = [piece.finder.variable(field.name).dtype for piece in pieces]
    return replace(field, dtype=np.result_type(field.dtype, *types))
