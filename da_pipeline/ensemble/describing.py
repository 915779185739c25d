"""Working out the fields of a piece, and checking that the other pieces agree."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from da_pipeline import units
from da_pipeline.arrays import Booleans
from da_pipeline.ensemble.options import Layout, Mask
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
            is_time_mean=has_periods
            and "time: point" not in finder.attribute(name, "cell_methods"),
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


def _static(piece: Piece, name: str) -> xr.Variable:
    first = dict.fromkeys(piece.outer_dims, 0)
    return (
        piece.finder.variable(name).isel(first, missing_dims="ignore").to_base_variable().compute()
    )


def static_coordinates(piece: Piece, fields: Iterable[Field]) -> xr.Dataset:
    """The fields' coordinates, bounds and grid mappings, in memory."""
    finder, fields = piece.finder, list(fields)
    names = [name for field in fields for name in field.coordinates]
    extras = [finder.attribute(name, "bounds") for name in names]
    for field in fields:
        extras += str(field.attributes.get("grid_mapping", "")).replace(":", " ").split()
    variables = {name: _static(piece, name) for name in [*names, *extras] if name in finder.known}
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
        if name not in other.finder.known or not _same_values(
            _static(first, name), _static(other, name), is_longitude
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


def read_masks(piece: Piece, mask: Mask | None, fields: Mapping[str, Field]) -> dict[str, Booleans]:
    """The cells to keep, as (level, *grid.shape), for each field that has the mask's dimensions."""
    if mask is None:
        return {}
    finder, key = piece.finder, "background.mask"
    if mask.variable not in finder.known:
        cause = f"{finder.origin} has no variable '{mask.variable}'"
        raise SettingError(f"{key}.variable", cause, suggestion(mask.variable, finder.known))
    values = _static(piece, mask.variable)
    keep = xr.Variable(values.dims, values.values == mask.keep)
    if not keep.any():
        cause = f"'{mask.variable}' is nowhere {mask.keep:g}"
        raise SettingError(f"{key}.keep", cause, f"Choose from: {listed(np.unique(values))}.")
    masks = {}
    for name, field in fields.items():
        if set(field.grid.dims) <= set(keep.dims) or set(keep.dims) <= set(field.sizes):
            # Under a mask with levels, a field without them is kept where any level is.
            own = keep.reduce(np.any, [dim for dim in keep.dims if dim not in field.sizes])
            sizes = {dim: field.sizes[dim] for dim in field.inner_dims}
            masks[name] = own.set_dims(sizes).values.reshape(-1, *field.grid.shape)
    if not masks:
        raise SettingError(
            key, f"no field has the mask's dimensions {keep.dims}", "Check its name."
        )
    return masks
