"""Smooth random fields, on any grid and whatever its chunks."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from pydantic import model_validator

from da_pipeline.arrays import Array, Floats
from da_pipeline.errors import SettingError
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Grid, Space
from da_pipeline.lazy import Tiles, map_tiles
from da_pipeline.options import Options, Positive, Refusal

LENGTHS = ("length_km", "length", "length_levels")
_WAVES = 128
_POINTS_AT_ONCE = 4096


class Smoothness(Options):
    length_km: Positive | None = None
    """The random fields' correlation falls with the distance d as exp(−d²/2·length²)."""
    length: Positive | None = None
    """The same on a non-geographic grid, in the coordinates' units."""
    length_levels: Positive | None = None
    """The same in the vertical, in levels. Default: all levels share one pattern."""

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self.length_km and self.length:
            raise Refusal("`length_km` and `length` exclude each other", "Keep one.")
        return self

    def check_for(self, fields: list[Field], key: str) -> None:
        wanted = "length_km" if fields[0].grid.space.is_geographic else "length"
        if getattr(self, wanted) is None:
            raise SettingError(key, f"random fields on this grid need a `{wanted}`", "Give it.")
        if self.length_levels and all(len(one.levels) == 1 for one in fields):
            raise SettingError(f"{key}.length_levels", "there are no levels", "Remove the key.")


def smooth_noise(
    field: Field, options: Smoothness, members: int, random: np.random.Generator, std: float = 1.0
) -> Callable[[Tiles], Array]:
    """Draw noise whose mean over the members is zero. It is a sum of waves.

    The function that is returned makes the noise on any tiles, as (member, 1, level, *grid).
    """
    grid, levels = field.grid, len(field.levels)
    wavenumbers = _wavenumbers(grid.space, options.length_km or options.length or 1, random)
    mixing = np.ones((levels, 1))
    if options.length_levels:
        apart = np.subtract.outer(np.arange(levels), np.arange(levels)) / options.length_levels
        eigenvalues, vectors = np.linalg.eigh(np.exp(-0.5 * apart**2))
        mixing = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
    # Each category has a pattern of its own.
    size = members, field.categories.count, mixing.shape[1], 2 * _WAVES
    amplitudes = (mixing @ random.normal(size=size)).reshape(members, -1, 2 * _WAVES) / _WAVES**0.5
    amplitudes = std * (amplitudes - amplitudes.mean(axis=0))[:, None]
    return partial(
        on_grid,
        grid,
        partial(_sum_of_waves, wavenumbers, amplitudes),
        (members, 1, field.column_size),
    )


def on_grid(
    grid: Grid, function: Callable[[Floats], Floats], leading: tuple[int, ...], tiles: Tiles
) -> Array:
    """Make (*leading, *grid) tile by tile, from each tile's positions, which are (3, *tile)."""
    return map_tiles(function, [np.moveaxis(grid.positions, -1, 0)], tiles, leading, float)


def _wavenumbers(space: Space, length: float, random: np.random.Generator) -> Floats:
    wavenumbers = random.normal(scale=1 / length, size=(_WAVES, 3))
    for axis, period in enumerate(space.metric.periods):
        if period:  # whole waves leave no seam
            unit = 2 * np.pi / period
            wavenumbers[:, axis] = unit * np.rint(wavenumbers[:, axis] / unit)
    return wavenumbers


def _sum_of_waves(wavenumbers: Floats, amplitudes: Floats, positions: Floats) -> Floats:
    points, parts = np.nan_to_num(positions.reshape(3, -1)), []
    for start in range(0, points.shape[1], _POINTS_AT_ONCE):
        phases = wavenumbers @ points[:, start : start + _POINTS_AT_ONCE]
        parts.append(np.tensordot(amplitudes, np.vstack([np.cos(phases), np.sin(phases)]), axes=1))
    return np.concatenate(parts, axis=-1).reshape(*amplitudes.shape[:3], *positions.shape[1:])


def topped_up(members: Floats, floor: float, noise: Floats) -> Floats:
    """With as much of the noise as brings the spread, where it is lower, to about the floor."""
    return members + noise * np.sqrt(np.maximum(floor**2 - members.var(axis=0, ddof=1), 0))
