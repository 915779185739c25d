"""Finding coordinates by their CF attributes or usual names, and the keys for when that fails."""

import re
from collections.abc import Iterable
from functools import cached_property

import cf_xarray  # noqa: F401  (adds `.cf` to xarray's objects)
import numpy as np
import xarray as xr

from da_pipeline.arrays import Floats
from da_pipeline.errors import SettingError, suggestion
from da_pipeline.options import Options

GEOGRAPHIC = (
    {"standard_name": "latitude", "units": "degrees_north"},
    {"standard_name": "longitude", "units": "degrees_east"},
)

_USUAL_NAMES = {
    "latitude": ("latitude", "lat", "lats", "nav_lat", "xlat"),
    "longitude": ("longitude", "lon", "lons", "long", "nav_lon", "xlong"),
    "x": ("x",),
    "y": ("y",),
    "level": ("z", "lev", "level", "levels", "plev", "pressure", "height", "altitude", "depth"),
    "time": ("valid_time", "time", "t", "time_counter", "times"),
    "member": (
        *("realization", "realisation", "member", "members", "number", "ensemble", "ens"),
        *("ensemble_member", "member_id", "ens_member", "ensmem", "mem", "nens", "perturbation"),
    ),
}


class CoordinateNames(Options):
    """Names of coordinates, for those that are not found from their attributes or usual names."""

    member: str | None = None
    """The dimension that counts the members."""
    time: str | None = None
    """The time at which the fields are valid."""
    latitude: str | None = None
    """In degrees, or in radians if its units say so."""
    longitude: str | None = None
    """In degrees, or in radians if its units say so."""
    x: str | None = None
    """An axis of a non-geographic grid. A dimension with no coordinate counts from 0."""
    y: str | None = None
    """Its second axis, if it has one."""
    pressure: str | None = None
    """Levels of pressure: a coordinate, or a field with a value at every point."""
    height: str | None = None
    """Levels of height, counted upwards."""
    depth: str | None = None
    """Levels of depth, counted downwards."""


class Finder:
    """Answers "which variables of this Dataset could be its latitude?" and the like."""

    def __init__(self, dataset: xr.Dataset, names: CoordinateNames, origin: str) -> None:
        self.dataset, self.names, self.origin = dataset, names, origin
        self.known = [str(name) for name in {**dataset.variables, **dataset.sizes}]
        for role, name in names:
            if name is not None and name not in self.known:
                cause = f"{origin} has no variable or dimension '{name}'"
                raise SettingError(
                    f"background.coordinates.{role}", cause, suggestion(name, self.known)
                )

    @cached_property
    def _by_attributes(self) -> dict[str, Iterable[object]]:
        cf = self.dataset.cf
        coordinates, axes, standard = cf.coordinates, cf.axes, cf.standard_names
        return {
            "latitude": [*standard.get("latitude", []), *self._in_units("degrees?_?n(orth)?")],
            "longitude": [*standard.get("longitude", []), *self._in_units("degrees?_?e(ast)?")],
            "x": axes.get("X", []),
            "y": axes.get("Y", []),
            "level": [*axes.get("Z", []), *coordinates.get("vertical", [])],
            "time": standard.get("time", []),
            "member": standard.get("realization", []),
        }

    def _in_units(self, pattern: str) -> list[str]:
        bounds = {self.attribute(name, "bounds") for name in self.known}
        return [
            name
            for name in self.known
            if re.fullmatch(pattern, self.attribute(name, "units").lower()) and name not in bounds
        ]

    def candidates(self, role: str) -> list[str]:
        """The name that the user gave, else those with CF's attributes and then the usual names."""
        if given := getattr(self.names, role, None):
            return [given]
        usual = [name for word in _USUAL_NAMES[role] for name in self.known if name.lower() == word]
        found = dict.fromkeys([*map(str, self._by_attributes[role]), *usual])
        if role in ("latitude", "longitude"):  # a rotated grid's own go by these names too
            return [
                name
                for name in found
                if not self.attribute(name, "standard_name").startswith("grid_")
            ]
        return list(found)

    def variable(self, name: str) -> xr.Variable:
        """A dimension with no coordinate counts from 0."""
        variables = self.dataset.variables
        return variables[name] if name in variables else self.dataset[name].variable

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple(map(str, self.variable(name).dims))

    def attribute(self, name: str, key: str) -> str:
        """xarray moves some attributes to the encoding as it decodes a file."""
        variable = self.variable(name)
        return str(variable.attrs.get(key) or variable.encoding.get(key) or "").strip()

    def degrees(self, name: str) -> Floats:
        values = self.variable(name).values.astype(float)
        return np.degrees(values) if self.attribute(name, "units").startswith("rad") else values

    def named_by(self, name: str) -> list[str]:
        """The variables in a field's `coordinates` attribute."""
        return [one for one in self.attribute(name, "coordinates").split() if one in self.known]
