"""H(x) by interpolation, a block of the grid at a time.

Each corner of an observation's cell is first interpolated in time and height. A corner counts
only if every member has every value that this needs, and the corners that count share the weight.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from da_pipeline.arrays import Array, Booleans, Floats, Integers
from da_pipeline.errors import SettingError
from da_pipeline.geometry.curvilinear import CurvilinearGrid
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.stencils import ROUNDING, Stencil
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.lazy import deferred, opaque
from da_pipeline.observations.table import Observed, Status, Table

Reader = Callable[[str, Integers], Array]


class _Corners(NamedTuple):
    """One entry for each corner of each observation."""

    rows: Integers  # in the table
    cells: Integers  # (axis, corner)
    weights: Floats
    times: Stencil
    levels: Stencil

    def take(self, which: Integers) -> "_Corners":
        stencils = self.times.take(which), self.levels.take(which)
        return _Corners(self.rows[which], self.cells[:, which], self.weights[which], *stencils)


class _Sums(NamedTuple):
    """A block's share of H, for the table's `rows`."""

    rows: Integers
    values: Floats  # (member, row), weighted
    valid_weight: Floats
    covered_weight: Floats  # of the corners that have data at some level: water, if too shallow
    overhead_weight: Floats  # of those whose data is all above the observation


def observe(
    table: Table, fields: Mapping[str, Field], timeline: Timeline, members: int, read: Reader
) -> Any:
    """An `Observed`, or a Dask `Delayed` one if `read` gives Dask arrays."""
    shares: list[Any] = []
    reasons = np.zeros(len(table), np.int64)
    for name, rows in table.by_variable(table.is_usable):
        _check_observable(fields[name], table.source[rows[0]])
        corners, times, reasons[rows] = _locate(table.take(rows), rows, fields[name], timeline)
        if len(corners.rows):
            shares += _shares(read(name, times), corners, fields[name].levels.upward)
    table = table.reject(reasons > 0, reasons)
    return deferred(_combine, table, members, *shares)


def _check_observable(field: Field, source: int) -> None:
    is_wind = field.attributes.get("standard_name") in ("eastward_wind", "northward_wind")
    along_grid = field.attributes.get("GRIB_uvRelativeToGrid") == 1
    if is_wind and along_grid and isinstance(field.grid, CurvilinearGrid):
        cause = f"'{field.name}' is relative to the grid, and observed winds are not"
        raise SettingError(f"observations.{source}", cause, "Rotate the members' winds first.")


def _locate(
    table: Table, rows: Integers, field: Field, timeline: Timeline
) -> tuple[_Corners, Integers, Integers]:
    """The corners, the times that they need, and each row's reason for rejection or 0."""
    horizontal = field.grid.stencil(table.places)
    heights = table.upward(field.levels.kind)
    levels = field.levels.stencil(heights)
    reasons = np.where(heights > field.levels.upward.max(), Status.above_top, Status.below_floor)
    reasons[np.isnan(heights)] = Status.missing_level
    reasons[levels.inside] = 0
    reasons[~horizontal.inside] = Status.outside_grid

    owner, corner = np.nonzero((horizontal.weights > 0) & (reasons == 0)[:, None])
    times = timeline.stencil(table.time, field.is_time_mean).take(owner)
    needed, local = np.unique(times.points, return_inverse=True)
    corners = _Corners(
        rows=rows[owner],
        cells=np.array(np.unravel_index(horizontal.points[owner, corner], field.grid.shape)),
        weights=horizontal.weights[owner, corner],
        times=times._replace(points=local.reshape(times.points.shape)),
        levels=levels.take(owner),
    )
    return corners, needed, reasons


def _shares(values: Array, corners: _Corners, heights: Floats) -> Iterator[Any]:
    if not isinstance(values, dask.array.Array):
        yield _interpolate(values, corners, heights)
        return
    starts = [np.cumsum([0, *sizes[:-1]]) for sizes in values.chunks[3:]]
    along = [
        np.searchsorted(*pair, side="right") - 1 for pair in zip(starts, corners.cells, strict=True)
    ]
    origins = np.array([start[block] for start, block in zip(starts, along, strict=True)])
    corners = corners._replace(cells=corners.cells - origins)
    numbers = np.ravel_multi_index(along, values.numblocks[3:])
    order = np.argsort(numbers, kind="stable")
    blocks = values.to_delayed().ravel()
    for which in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        yield dask.delayed(_interpolate)(
            blocks[numbers[which[0]]], opaque(corners.take(which)), heights
        )


def _interpolate(block: np.ndarray, corners: _Corners, heights: Floats) -> _Sums:
    values = np.zeros((len(block), len(corners.rows)))
    for time, time_weight in zip(corners.times.points.T, corners.times.weights.T, strict=True):
        for level, level_weight in zip(
            corners.levels.points.T, corners.levels.weights.T, strict=True
        ):
            weight = time_weight * level_weight
            if weight.any():
                values += block[:, time, level, *corners.cells] * weight
    valid = np.isfinite(values.sum(axis=0))
    values[:, ~valid] = 0
    covered, overhead = valid.copy(), np.zeros(len(valid), bool)
    if not valid.all():
        covered[~valid], overhead[~valid] = _data_nearby(block, corners.take(~valid), heights)
    first = np.flatnonzero(np.diff(corners.rows, prepend=-1))
    sums = (
        np.add.reduceat(one * corners.weights, first, axis=-1)
        for one in (values, valid, covered, overhead)
    )
    return _Sums(corners.rows[first], *sums)


def _data_nearby(
    block: np.ndarray, corners: _Corners, heights: Floats
) -> tuple[Booleans, Booleans]:
    """Whether each corner's column has any data, and whether it has some above the observation."""
    has_data = np.ones((len(corners.rows), block.shape[2]), bool)
    for member in block:
        for time in corners.times.points.T:
            has_data &= np.isfinite(member[time, :, *corners.cells])
    above = heights >= heights[corners.levels.points].max(axis=1, keepdims=True)
    return has_data.sum(axis=1) > 0, (has_data & above).sum(axis=1) > 0


def _combine(table: Table, members: int, *shares: _Sums) -> Observed:
    values = np.zeros((members, len(table)))
    valid, covered, overhead = weights = np.zeros((3, len(table)))
    for rows, share, *own_weights in shares:
        values[:, rows] += share
        weights[:, rows] += own_weights
    lost = valid <= ROUNDING
    table = (
        table.reject(lost & (covered <= ROUNDING), Status.on_land_or_masked)
        .reject(lost & (overhead > 0), Status.below_floor)
        .reject(lost, Status.above_top)
    )
    return Observed(table, values / np.where(lost, np.nan, valid))
