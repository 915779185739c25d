"""One number for the size of a difference between states."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from da_pipeline.arrays import Floats
from da_pipeline.errors import SettingError, listed
from da_pipeline.geometry.fields import Field, fields_called, find_field
from da_pipeline.geometry.regions import Region, check_region, is_between, is_within
from da_pipeline.options import Options, Positive
from da_pipeline.units import scale_to

_HEAT_CAPACITY, _GAS_CONSTANT, _TEMPERATURE, _PRESSURE = 1005.7, 287.04, 280.0, 1e5
# Dry total energy in J/kg (Ehrendorfer et al. 1999): standard names, units and weights.
_ENERGY = (
    (("eastward_wind", "x_wind"), "m s-1", 0.5),
    (("northward_wind", "y_wind"), "m s-1", 0.5),
    (("air_temperature",), "K", 0.5 * _HEAT_CAPACITY / _TEMPERATURE),
    (("surface_air_pressure",), "Pa", 0.5 * _GAS_CONSTANT * _TEMPERATURE / _PRESSURE**2),
)


class Weights(NamedTuple):
    """Of one field's squares. They are the product of the two."""

    levels: Floats
    points: Floats  # (*grid)


Norm = Mapping[str, Weights]


class Measure(Options):
    norm: Literal["energy"] | dict[str, Positive] | None = None
    """`{field: weight}` for the sum of those fields' mean squares, over area and levels; or
    `energy`, the dry total energy in J/kg. Default: the field observed, if there is only one."""
    region: Region = {}
    """Measure only here, as in `{latitude: [30, 60], longitude: [-130, -60]}`. The level
    coordinate may be limited too, by its name and in its units."""

    def norm_for(self, fields: Mapping[str, Field], observed: Iterable[str], key: str) -> Norm:
        weights = self._field_weights(fields, observed, f"{key}.norm")
        chosen = [fields[name] for name in weights]
        known = [
            *chosen[0].grid.space.axes,
            *(one.levels.name for one in chosen if one.levels.name),
        ]
        check_region(self.region, known, f"{key}.region")
        return {one.name: self._within(one, weights[one.name], f"{key}.region") for one in chosen}

    def _field_weights(
        self, fields: Mapping[str, Field], observed: Iterable[str], key: str
    ) -> dict[str, float]:
        if self.norm == "energy":
            return _energy(fields, key)
        if self.norm:
            return {
                find_field(name, fields, f"{key}.{name}").name: one
                for name, one in self.norm.items()
            }
        names = list(fields.keys() & set(observed)) or list(fields)
        if len(names) > 1:
            cause = f"the squares of {listed(sorted(names))} cannot simply be added"
            raise SettingError(key, cause, "Give `{field: weight}`, or `energy`.")
        return {names[0]: 1.0}

    def _within(self, field: Field, weight: float, key: str) -> Weights:
        grid, levels = field.grid, np.ones(len(field.levels))
        points = grid.areas * is_within(self.region, grid.places, grid.space)
        if field.levels.name in self.region:
            levels *= is_between(field.levels.labels, self.region[field.levels.name])
        if not (points.any() and levels.any()):
            raise SettingError(key, f"no point of '{field.name}' is in it", "Widen it.")
        levels = np.tile(levels, field.categories.count)
        return Weights(weight * levels / levels.sum(), points / points.sum())


def _energy(fields: Mapping[str, Field], key: str) -> dict[str, float]:
    weights = {}
    for names, units, weight in _ENERGY:
        found = {one.name: one for name in names for one in fields_called(name, fields.values())}
        if found:
            field = max(found.values(), key=lambda one: len(one.levels))
            if not (scale := scale_to(field.units or "", units)):
                cause = f"the units of '{field.name}' cannot be converted to {units}"
                raise SettingError(key, cause, "Give them in `background.units`.")
            weights[field.name] = weight * scale**2
    if not weights:
        cause = "no field has the standard name of a wind, air temperature or surface pressure"
        raise SettingError(key, cause, "Give `{field: weight}`.")
    return weights
