"""Moving a batch's rows between the state, (member, row, point), and the lanes."""

import math
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels.compiled import inner
from da_pipeline.kernels.lanes import WIDTH, as_lanes, load, splat, store, where_positive
from da_pipeline.kernels.transform import Batch, Workspace


class Layers(NamedTuple):
    rows: Integers  # sorted by layer
    starts: Integers  # of each layer among them, and the end of the last

    @classmethod
    def of(cls, layer_of_row: Integers, count: int) -> "Layers":
        sizes = np.bincount(layer_of_row, minlength=count)
        return cls(np.argsort(layer_of_row, kind="stable"), np.append(0, sizes.cumsum()))


@inner
def is_masked(state: Floats, layers: Layers, layer: int, point: int) -> bool:
    for r in range(layers.starts[layer], layers.starts[layer + 1]):
        if not math.isnan(state[0, layers.rows[r], point]):
            return False
    return True


@inner
def _locate_row(layers: Layers, batch: Batch, filled: int, r: int, points: int) -> bool:
    """Set each lane's offset of its layer's row r within a member, or −1 if it has no such row.

    Return whether the lanes lie side by side in memory, as they mostly do.
    """
    adjacent = True
    for lane in range(WIDTH):
        layer = batch.layers[lane]
        at = layers.starts[layer] + r
        exists = lane < filled and at < layers.starts[layer + 1]
        batch.offsets[lane] = layers.rows[at] * points + batch.points[lane] if exists else -1
        adjacent &= exists and batch.offsets[lane] == batch.offsets[0] + lane
    return adjacent


@inner
def load_rows(state: Floats, layers: Layers, batch: Batch, filled: int, work: Workspace) -> int:
    """Put each lane's perturbations in `work.rows`; return the most rows that a lane has."""
    members, count = state.shape[0], 0
    for lane in range(filled):
        layer = batch.layers[lane]
        count = max(count, layers.starts[layer + 1] - layers.starts[layer])
    flat, offsets = state.reshape(members, -1), batch.offsets
    floats, rows = work.rows, as_lanes(work.rows)
    for r in range(count):
        if _locate_row(layers, batch, filled, r, state.shape[2]):
            for k in range(members):
                rows[r, k] = load(flat, k, offsets[0])
        else:
            for k in range(members):
                for lane in range(filled):
                    floats[r, k, lane] = flat[k, max(offsets[lane], 0)]
    for r in range(count):
        # Measured from the first member, identical members have perturbations of exactly zero.
        first, total = rows[r, 0], splat(0.0)
        for k in range(members):
            total += rows[r, k] - first
        mean = total / float(members)
        for k in range(members):
            rows[r, k] = rows[r, k] - first - mean
    return count


@inner
def store_rows(
    state: Floats,
    layers: Layers,
    batch: Batch,
    filled: int,
    count: int,
    spread_factor: float,
    work: Workspace,
) -> None:
    """Add to each member its change: the mean's increment and the new perturbation less the old."""
    members = state.shape[0]
    flat, offsets = state.reshape(members, -1), batch.offsets
    floats, rows, result = work.result, as_lanes(work.rows), as_lanes(work.result)
    for r in range(count):
        increment = splat(0.0)
        for k in range(members):
            increment += rows[r, k] * result[count, k]
        complete = increment * 0.0 + 1.0  # NaN where a member is missing
        for k in range(members):
            change = result[r, k] * spread_factor - rows[r, k] + increment
            result[r, k] = where_positive(complete, change)
    for r in range(count):
        if _locate_row(layers, batch, filled, r, state.shape[2]):
            for k in range(members):
                store(flat, k, offsets[0], load(flat, k, offsets[0]) + result[r, k])
        else:
            for k in range(members):
                for lane in range(filled):
                    if offsets[lane] >= 0:
                        flat[k, offsets[lane]] += floats[r, k, lane]
