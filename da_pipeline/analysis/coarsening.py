"""Weight interpolation: which points are solved, and what the others take from them."""

import itertools
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Array, Floats
from da_pipeline.geometry.grids import Grid
from da_pipeline.kernels.blending import Blend
from da_pipeline.kernels.letkf import Places


class Corners(NamedTuple):
    """For every point, the solved points around it. Each array is (anything, *grid).

    A chunk carries its points' corners with it, even those in other chunks, so it needs no halo.
    Weights depend on a position alone, so a corner may be on land. The grid's last row and column
    are always solved, so nothing is interpolated across a seam.
    """

    numbers: Array  # the corners' flat indices
    shares: Array
    positions: Array  # (corner × 3, *grid)
    heights: Array  # (corner × layer, *grid), or (layer,) if they are the same everywhere


def corners_of(grid: Grid, heights: Array, every: int) -> Corners:
    sides = []
    for size in grid.shape:
        index = np.arange(size)
        low = np.where(index == size - 1, index, index - index % every)
        high = np.where(low == index, low, np.minimum(low + every, size - 1))
        share = (index - low) / np.maximum(high - low, 1)
        sides.append([(low, 1 - share), (high, share)])

    def at(values: Array, corner: tuple[tuple[np.ndarray, Floats], ...]) -> Array:
        for axis, (index, _) in enumerate(corner, 1):
            values = np.take(values, index, axis=axis)
        return values

    corners = list(itertools.product(*sides))
    own = np.arange(grid.size).reshape(1, *grid.shape), np.moveaxis(grid.positions, -1, 0), heights
    # Where a corner has no position, the point is solved itself.
    is_placed = np.all([np.isfinite(at(own[1], corner)[0]) for corner in corners], axis=0)
    numbers, positions, layers = (
        np.concatenate([np.where(is_placed, at(values, corner), values) for corner in corners])
        if values.ndim > 1
        else values
        for values in own
    )
    shares = np.array(
        [
            np.prod(np.meshgrid(*(share for _, share in corner), indexing="ij"), axis=0)
            for corner in corners
        ]
    )
    return Corners(numbers, shares, positions, layers)


def solved_places(block: Corners, like: Places) -> tuple[Places, Blend]:
    """The distinct corners of one block, and how its points blend them."""
    count, points = len(block.numbers), block.numbers[0].size
    _, first, nodes = np.unique(block.numbers.ravel(), return_index=True, return_inverse=True)
    corner, point = np.divmod(first, points)
    heights = (
        like.heights
        if block.heights.ndim == 1
        else block.heights.reshape(count, -1, points)[corner, :, point]
    )
    places = like._replace(
        positions=block.positions.reshape(count, 3, points)[corner, :, point], heights=heights
    )
    return places, Blend(
        *(np.ascontiguousarray(one.reshape(count, points).T) for one in (nodes, block.shares))
    )
