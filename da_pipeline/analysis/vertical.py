"""One vertical scale on which fields and observations are placed for localisation."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from da_pipeline.arrays import Floats
from da_pipeline.errors import SettingError
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.levels import Levels
from da_pipeline.observations.table import Table

_KINDS = {"ln_p": "pressure", "m": "height"}
_UNITS = {"pressure": "ln_p", "height": "m", "model": "levels"}


@dataclass(frozen=True)
class VerticalScale:
    """A height of NaN stands for the whole column, and is never tapered vertically."""

    reference: Levels  # the levels of the field that has the most
    counts_levels: bool
    fields: Mapping[str, Levels]

    @classmethod
    def for_fields(cls, unit: str, fields: Mapping[str, Field], key: str) -> "VerticalScale":
        levels = {name: field.levels for name, field in fields.items()}
        layered = {name: one for name, one in levels.items() if len(one) > 1}
        tallest = max(levels.values(), key=lambda one: (len(one), one.kind == _KINDS.get(unit)))
        kind = _KINDS.get(unit, tallest.kind)
        if not layered and (unit == "levels" or tallest.kind != kind):
            raise SettingError(key, "no field has such levels", "Remove the key.")
        for name, one in layered.items():
            if one.kind != kind or (kind == "model" and one.name != tallest.name):
                raise SettingError(
                    key,
                    f"'{name}' has {one.describe()}, which this cutoff cannot measure",
                    f"Use `vertical_cutoff_{_UNITS[str(one.kind)]}` on fields with one kind of "
                    "level, or name the levels in `background.coordinates`.",
                )
        return cls(tallest, unit == "levels", levels)

    def _scaled(self, upward: Floats) -> Floats:
        if not self.counts_levels:
            return upward
        return np.interp(upward, np.sort(self.reference.upward), np.arange(len(self.reference)))

    def of_levels(self, levels: Levels) -> Floats:
        reference = self.reference
        if levels.kind == reference.kind and levels.kind:
            return self._scaled(levels.upward)
        if not levels.at_surface or reference.kind == "model":
            return np.full(1, np.nan)
        nearest = reference.upward.max() if reference.is_under_water else reference.upward.min()
        return self._scaled(np.full(1, nearest))

    def of_observations(self, table: Table) -> Floats:
        """Where they say they are, else where the field that they observe is."""
        heights = self._scaled(table.upward(self.reference.kind))
        for name, rows in table.by_variable(np.isnan(heights)):
            heights[rows] = self.of_levels(self.fields[name])[0]
        return heights
