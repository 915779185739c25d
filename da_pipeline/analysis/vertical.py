"""One vertical scale on which fields and observations are placed for localisation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.heights import level_heights
from da_pipeline.errors import SettingError
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Grid
from da_pipeline.geometry.levels import Levels
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.observations.observing import ModelFields, observe
from da_pipeline.observations.regions import ByRegion
from da_pipeline.observations.table import Observed, Table

_KINDS = {"ln_p": "pressure", "m": "height"}
_UNITS = {"pressure": "ln_p", "height": "m", "model": "levels"}


@dataclass(frozen=True)
class VerticalScale:
    """A height of NaN stands for the whole column, and is never tapered vertically.

    Levels that follow a formula stand at their mean over the members.
    """

    name: str  # of the field that has the most levels
    reference: Levels  # its levels
    counts_levels: bool

    @classmethod
    def for_fields(cls, unit: str, fields: Mapping[str, Field], key: str) -> "VerticalScale":
        levels = {name: field.levels for name, field in fields.items()}
        layered = {name: one for name, one in levels.items() if len(one) > 1}
        most = max(
            levels, key=lambda name: (len(levels[name]), levels[name].kind == _KINDS.get(unit))
        )
        tallest = levels[most]
        kind = _KINDS.get(unit, tallest.kind)
        if not layered and (unit == "levels" or tallest.kind != kind):
            raise SettingError(key, "no field has such levels", "Remove the key.")
        for name, one in layered.items():
            if one.kind != kind or (kind == "model" and one.name != tallest.name):
                raise SettingError(
                    key,
                    f"'{name}' has {one.describe()}, which this cutoff cannot measure",
                    f"Use `vertical_cutoff_{_UNITS[str(one.kind)]}` on fields with one kind of "
                    "level, or say where the levels are in `background.levels`.",
                )
        return cls(most, tallest, unit == "levels")

    def has_place_for(self, levels: Levels) -> bool:
        kind = self.reference.kind
        return levels.kind == kind or (levels.at_surface and kind != "model")

    def scaled(self, upward: Array, columns: Array) -> Array:
        """`columns` holds the reference's heights along its first axis; the rest broadcasts."""
        if not self.counts_levels:
            return upward
        lows, highs = np.minimum(columns[:-1], columns[1:]), np.maximum(columns[:-1], columns[1:])
        depths = np.where(highs > lows, highs - lows, np.nan)
        return sum(
            np.clip((upward - low) / depth, 0, 1) for low, depth in zip(lows, depths, strict=True)
        )

    def _single(self, levels: Levels, columns: Array) -> Array:
        """The height of something with fixed levels, or none, shaped to go with `columns`."""
        if levels.kind == self.reference.kind:
            return levels.upward.reshape(-1, *(1 for _ in columns.shape[1:]))
        if not self.has_place_for(levels):
            return np.full((1,) * columns.ndim, np.nan)
        return (np.max if self.reference.is_under_water else np.min)(columns, axis=0, keepdims=True)

    def _columns(self, ensemble: Ensemble, name: str, times: Integers, grid: Grid) -> Array:
        """(level, *grid), with axes of length 1 for the grid if the levels are fixed."""
        heights = level_heights(ensemble, name, times, grid)
        if heights is None:
            return ensemble.field(name).levels.upward.reshape(-1, *(1 for _ in grid.dims))
        return heights.mean(axis=(0, 1))

    def layers(
        self, ensemble: Ensemble, fields: Sequence[Field], times: Integers
    ) -> tuple[Integers, Array]:
        """The layer of each row of these fields of one grid, and the layers' heights."""
        grid = fields[0].grid
        reference = self._columns(ensemble, self.name, times, grid)
        starts: dict[object, int] = {}
        parts: list[Array] = []
        layer_of_row: list[int] = []
        for field in fields:
            levels = field.levels
            key = (levels.name, levels.kind, levels.at_surface)
            if key not in starts:
                starts[key] = sum(map(len, parts))
                own = (
                    self._columns(ensemble, field.name, times, grid)
                    if levels.formula
                    else self._single(levels, reference)
                )
                parts.append(self.scaled(own, reference))
            layer_of_row += [*(starts[key] + np.arange(len(levels)))] * len(times)
        if all(one.size == len(one) and isinstance(one, np.ndarray) for one in parts):
            heights, layers = np.unique(
                np.concatenate(parts), return_inverse=True
            )  # equal heights share a solve
            return layers.ravel()[layer_of_row], heights
        return np.array(layer_of_row), np.concatenate(
            [np.broadcast_to(one, (len(one), *grid.shape)) for one in parts]
        )

    def columns_at(
        self, tables: ByRegion[Table], ensemble: Ensemble, times: Integers
    ) -> ByRegion[Observed] | list[Floats]:
        """For each region, give the heights of the model's levels at its observations."""
        field = ensemble.fields[self.name]
        columns = self._columns(ensemble, self.name, times, field.grid)
        if not self.reference.formula:
            return [columns.reshape(-1, 1)] * len(tables.parts)
        # To interpolate whole columns, pass their levels off as the members of a flat field.
        model = ModelFields(
            {"": replace(field, levels=Levels(), vector=None)},
            Timeline.undated(),
            len(columns),
            {"": ensemble.tiles(self.name)},
            lambda *_: columns[:, None, None],
            lambda *_: None,
        )
        return observe(tables.map(_as_flat_probes), model, {})

    def placed(
        self, levels: Mapping[str, Levels], observed: Observed, columns: Floats | Observed
    ) -> Observed:
        """Give each observation its own height, or the observed field's if it states none."""
        table = observed.table
        own = (
            columns.members
            if isinstance(columns, Observed)
            else np.broadcast_to(columns, (len(columns), len(table)))
        )
        heights = table.upward(self.reference.kind).copy()
        for name, rows in table.by_variable(np.isnan(heights) & table.is_usable):
            if len(levels[name]) == 1:
                heights[rows] = self._single(levels[name], own[:, rows])[0]
        return replace(observed, table=replace(table, scaled_height=self.scaled(heights, own)))


def _as_flat_probes(table: Table) -> Table:
    return replace(
        table, variable=np.full(len(table), "", object), time=np.zeros(len(table), np.int64)
    )
