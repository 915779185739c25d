"""The height of every level in every column, for fields whose levels follow a formula."""

from functools import lru_cache

import dask.array
import numpy as np
from scipy.spatial import cKDTree

from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.expressions import evaluate, names_in
from da_pipeline.geometry.formulas import LEVEL_NUMBER
from da_pipeline.geometry.grids import Grid
from da_pipeline.geometry.levels import upward


def level_heights(
    ensemble: Ensemble, name: str, times: Integers, onto: Grid | None = None
) -> Array | None:
    """The upward coordinate, shaped like the field's values. None if its levels are fixed."""
    field = ensemble.field(name)
    formula, count = field.levels.formula, len(field.levels)
    if formula is None:
        return None
    grid, column = field.grid, (-1, *(1 for _ in field.grid.dims))
    symbols = dict.fromkeys(names_in(formula.expression), 0.0) | {
        LEVEL_NUMBER: np.arange(1.0, count + 1).reshape(column)
    }
    for symbol, (variable, factor) in formula.terms.items():
        if variable in ensemble.constants:
            symbols[symbol] = ensemble.constants[variable].reshape(column) * factor
        else:
            symbols[symbol] = ensemble.values(variable, times).astype(float) * factor
            grid = ensemble.field(variable).grid
    heights = upward(
        "pressure" if formula.role == "pressure" else "height",
        evaluate(formula.expression, symbols),
    )
    heights = np.broadcast_to(
        heights, (ensemble.size, len(times), heights.shape[-len(column)], *grid.shape)
    )
    heights = _restaggered(heights, count)
    onto = onto or field.grid
    return heights if grid is onto else _regridded(heights, grid, onto)


def _restaggered(heights: Array, count: int) -> Array:
    """From the levels' interfaces to their middles, or the other way."""
    if heights.shape[2] == count:
        return heights
    middles = (heights[:, :, 1:] + heights[:, :, :-1]) / 2
    if middles.shape[2] == count:
        return middles
    ends = 2 * heights[:, :, :1] - middles[:, :, :1], 2 * heights[:, :, -1:] - middles[:, :, -1:]
    return np.concatenate([ends[0], middles, ends[1]], axis=2)


@lru_cache(maxsize=8)
def _neighbours(source: Grid, target: Grid) -> tuple[Integers, Floats]:
    """The up to four source points nearest to each target point, if they are about equally near."""
    positions = np.nan_to_num(source.positions.reshape(-1, 3))
    distances, index = cKDTree(positions).query(np.nan_to_num(target.positions.reshape(-1, 3)), k=4)
    near = distances <= 1.25 * distances[:, :1]
    columns = int(near.sum(axis=1).max())
    return index[:, :columns].T, near[:, :columns].T.astype(float)


def _regridded(heights: Array, source: Grid, target: Grid) -> Array:
    if isinstance(heights, dask.array.Array):
        heights = heights.rechunk({axis: -1 for axis in range(heights.ndim) if axis != 3})
    flat = heights.reshape(*heights.shape[:3], -1)
    total = weight = 0
    for index, near in zip(*_neighbours(source, target), strict=True):
        values = flat[..., index]
        total, weight = total + np.nan_to_num(values) * near, weight + ~np.isnan(values) * near
    return (total / np.where(weight > 0, weight, np.nan)).reshape(*heights.shape[:3], *target.shape)
