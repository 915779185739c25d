"""Finding the horizontal grid of a field."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import QhullError

from da_pipeline import units
from da_pipeline.arrays import Floats
from da_pipeline.errors import InputError, SettingError, listed, suggestion
from da_pipeline.geometry.curvilinear import CurvilinearGrid
from da_pipeline.geometry.detect_levels import is_vertical
from da_pipeline.geometry.grids import CartesianGrid, Grid, LatitudeLongitudeGrid, Space
from da_pipeline.geometry.hints import Finder
from da_pipeline.geometry.meshes import faces_over
from da_pipeline.geometry.projections import map_axis
from da_pipeline.geometry.unstructured import Column, UnstructuredGrid

LARGEST_GRID = 200_000_000
NAME_THE_GRID = (
    "Name them in `background.coordinates`: `latitude` and `longitude`, "
    "or `x` and `y` for a non-geographic grid. `background.grid_file` can supply them."
)


class GridDetector:
    """Gives fields that lie on the same coordinates the same Grid."""

    def __init__(
        self,
        finder: Finder,
        outer_dims: Sequence[str],
        periodic: Sequence[str],
        level_dims: Sequence[str],
    ) -> None:
        self.level_dims = level_dims
        self.finder, self.outer_dims, self.periodic = finder, outer_dims, periodic
        self._grids: dict[tuple[str, ...], Grid] = {}

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions, but for member and time."""
        return tuple(dim for dim in self.finder.dims(name) if dim not in self.outer_dims)

    def coordinates_of(self, name: str) -> tuple[str, ...] | None:
        """The names of the field's horizontal coordinates, or None if they cannot be found."""
        finder = self.finder
        if self.is_geographic:
            found = (self._pick("latitude", name), self._pick("longitude", name))
            return tuple(filter(None, found)) if all(found) else None
        if self._is_column:
            place = [
                one for role in ("latitude", "longitude") for one in finder.candidates(role)[:1]
            ]
            return tuple(place) if len(place) == 2 else ()
        found = (self._pick("y", name), self._pick("x", name))
        if finder.names.given("x", "y") or all(found):
            return tuple(filter(None, found)) or None
        others = self._across(name)
        return (
            tuple(others) if 0 < len(others) <= 2 and all(map(self._is_numeric, others)) else None
        )

    def _across(self, name: str) -> list[str]:
        return [
            dim
            for dim in self.dims(name)
            if not is_vertical(self.finder, dim) and dim not in self.level_dims
        ]

    @cached_property
    def _is_column(self) -> bool:
        finder = self.finder
        bounds = {finder.attribute(name, "bounds") for name in finder.known}
        fields = [
            str(name)
            for name, one in finder.dataset.data_vars.items()
            if one.dtype.kind == "f" and name not in bounds
        ]
        has_width = any(
            finder.dataset.sizes[dim] > 1 for name in fields for dim in self._across(name)
        )
        return not has_width and not finder.names.given("x", "y")

    @cached_property
    def is_geographic(self) -> bool:
        finder = self.finder
        if finder.names.given("x", "y"):
            return False
        return all(
            any(self.dims(name) for name in finder.candidates(role))
            for role in ("latitude", "longitude")
        )

    def _is_numeric(self, name: str) -> bool:
        variables = self.finder.dataset.variables
        return name in variables and variables[name].dtype.kind in "fiu"

    def _pick(self, role: str, name: str) -> str | None:
        finder = self.finder
        fitting = [
            candidate
            for candidate in finder.candidates(role)
            if (self._is_numeric(candidate) or getattr(finder.names, role))
            and candidate != name
            and set() < set(self.dims(candidate)) <= set(self.dims(name))
        ]
        own = finder.named_by(name)
        return min(fitting, key=lambda one: (one not in own, -len(self.dims(one))), default=None)

    def grid(self, names: tuple[str, ...]) -> Grid:
        if names not in self._grids and names[::-1] not in self._grids:
            self._grids[names] = self._build(names)
        return self._grids.get(names) or self._grids[names[::-1]]

    def _build(self, names: tuple[str, ...]) -> Grid:
        finder, place = self.finder, f"{self.finder.origin}, coordinates {listed(names)}"
        dims = tuple(dict.fromkeys(dim for name in names for dim in self.dims(name)))
        size = math.prod(finder.dataset.sizes[dim] for dim in dims)
        if len(dims) > len(names) or size > LARGEST_GRID:
            cause = f"{size:,} points along {listed(dims)} are no grid that we can use"
            raise InputError(
                place,
                cause,
                f"It may have two dimensions and {LARGEST_GRID:,} points. {NAME_THE_GRID}",
            )
        values = [self._values(name, dims) for name in names]
        is_geographic = self.is_geographic or (self._is_column and bool(names))
        if is_geographic:
            values = self._in_degrees(names, values, place)
        if size == 1 and (is_geographic or not names):
            space = Space() if names else Space((), is_geographic=False)
            return Column(space, dims or ("column",), tuple(values))
        if len(dims) == len(names) and all(len(self.dims(name)) == 1 for name in names):
            axes = tuple(axis.ravel() for axis in values)
            if not all(np.isfinite(axis).all() and len(set(axis)) == len(axis) for axis in axes):
                raise InputError(place, "some values are missing or repeated", "Mend them.")
            if is_geographic:
                return LatitudeLongitudeGrid(self._space(names, ()), dims, axes)
            return CartesianGrid(self._space(names, axes), dims, axes)
        planes = tuple(np.broadcast_arrays(*values))
        if min(planes[0].shape) < 2 or not all(
            np.fmax.reduce(one, None) > np.fmin.reduce(one, None) for one in planes
        ):
            remedy = f"If they are staggered, say so in `background.staggered`. {NAME_THE_GRID}"
            raise InputError(place, "they span no area", remedy)
        if len(dims) == 1:
            return self._unstructured(self._space(names, ()), dims[0], planes, place)
        x = map_axis(finder, names[0], "x") or dims[1]
        is_falling = (
            x in finder.dataset.variables
            and self._is_numeric(x)
            and np.median(np.diff(finder.variable(x).values)) < 0
        )
        return CurvilinearGrid(
            self._space(names, ()), dims, planes, dims.index(x), -1 if is_falling else 1
        )

    def _unstructured(self, space: Space, dim: str, planes: tuple[Floats, ...], place: str) -> Grid:
        faces = faces_over(self.finder, dim)
        grid = UnstructuredGrid(space, (dim,), planes, faces[0] if faces else None)
        try:
            if len(grid.corners()):
                return grid
        except QhullError:
            pass
        raise InputError(
            place, "these points make no triangles", "Give a mesh that covers an area."
        )

    def _values(self, name: str, dims: tuple[str, ...]) -> Floats:
        variable = self.finder.variable(name)
        variable = variable.isel(dict.fromkeys(self.outer_dims, 0), missing_dims="ignore")
        if variable.dtype.kind not in "fiu":
            place = f"{self.finder.origin}, coordinate '{name}'"
            raise InputError(place, "its values are not numbers", NAME_THE_GRID)
        values = variable.set_dims(dims).values.astype(float)
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def _in_degrees(self, names: tuple[str, ...], values: list[Floats], place: str) -> list[Floats]:
        latitude, longitude = (
            np.degrees(one) if self.finder.attribute(name, "units").startswith("rad") else one
            for name, one in zip(names, values, strict=True)
        )
        if (np.abs(latitude) > 90.001).any():
            raise InputError(place, "there are latitudes beyond ±90°", NAME_THE_GRID)
        return [latitude, longitude]

    def _space(self, names: tuple[str, ...], axes: tuple[Floats, ...]) -> Space:
        key = "background.periodic"
        if self.periodic and not axes:
            cause = "on this kind of grid, wrapping is found from the coordinates"
            raise SettingError(key, cause, "Remove the key.")
        if self.is_geographic:
            return Space()
        first, last = (self.finder.attribute(name, "units") for name in (names[0], names[-1]))
        if first and last and first != last and units.scale_to(first, last) != 1:
            place = f"{self.finder.origin}, coordinates {listed(names)}"
            cause = f"distances cannot mix their units, {first} and {last}"
            raise InputError(place, cause, f"Convert one of them. {NAME_THE_GRID}")
        for name in set(self.periodic) - set(names):
            raise SettingError(key, f"'{name}' is no axis of the grid", suggestion(name, names))
        periods = [0.0] * len(names)
        for index, axis in enumerate(axes):
            if names[index] in self.periodic:
                periods[index] = float(np.ptp(axis) * len(axis) / max(len(axis) - 1, 1))
        return Space(names, is_geographic=False, periods=tuple(periods))
