"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007) on arrays.

The state is (member, row, point). The rows at a point are grouped into layers, and each layer at
each point is one solve.
"""

import math
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels import search, transform
from da_pipeline.kernels.compiled import compiled, inner, runtime
from da_pipeline.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    as_lanes,
    load,
    splat,
    store,
    where_positive,
)
from da_pipeline.kernels.quadrature import LARGEST_EIGENVALUE
from da_pipeline.kernels.search import Footprints, Metric, Neighbours, Tree
from da_pipeline.kernels.stiff import solve_by_singular_values
from da_pipeline.kernels.transform import Batch, Workspace

# Observation space is the cheaper with up to this many local observations per member.
_FEW_OBSERVATIONS = 0.65


class Innovations(NamedTuple):
    """The observations to assimilate, as the filter sees them."""

    perturbations: Floats  # (observation, member): H of each member, less their mean
    departures: Floats  # the value less that mean
    precisions: Floats  # 1 / error variance
    footprints: Footprints


class Places(NamedTuple):
    """Where the rows of a state are."""

    positions: Floats  # (point, 3)
    heights: Floats  # (point or 1, layer); NaN for a layer that stands for the whole column
    layer_of_row: Integers
    metric: Metric


class _Layers(NamedTuple):
    rows: Integers  # sorted by layer
    starts: Integers  # of each layer among them, and the end of the last


class _Observed(NamedTuple):
    perturbations: Floats  # (observation, tile, WIDTH)
    departures: Floats
    precisions: Floats  # times ρ/(K−1)
    square_sums: Floats


def analyse(
    state: Floats,
    places: Places,
    innovations: Innovations,
    *,
    variance_factor: float = 1.0,
    max_observations: int | None = None,
) -> None:
    """Replace the background in `state` by the analysis. A row with a missing member is left."""
    members = len(state)
    footprints = innovations.footprints
    nearby = np.flatnonzero(search.may_reach(footprints, places.positions, places.metric))
    if not len(nearby) and variance_factor == 1:
        return
    nearby = nearby[search.spatial_order(footprints.positions[nearby])]
    footprints = footprints.take(nearby)
    perturbations = aligned_zeros(len(nearby), transform.padded(members))
    perturbations[:, :members] = innovations.perturbations[nearby]
    observed = _Observed(
        perturbations.reshape(len(nearby), transform.padded(members) // WIDTH, WIDTH),
        innovations.departures[nearby],
        innovations.precisions[nearby] * variance_factor / (members - 1),
        np.einsum("ij,ij->i", perturbations, perturbations),
    )
    tree = search.build_tree(footprints, places.metric)

    def update(state: Floats, positions: Floats, heights: Floats, layer_of_row: Integers) -> None:
        sizes = np.bincount(layer_of_row, minlength=heights.shape[1])
        _update_points(
            state,
            np.array(positions, np.float64, order="C"),
            np.array(heights, np.float64, order="C"),
            _Layers(np.argsort(layer_of_row, kind="stable"), np.append(0, sizes.cumsum())),
            places.metric,
            observed,
            footprints,
            tree,
            math.sqrt(variance_factor),
            max_observations or len(nearby),
            (Neighbours.room_for(len(nearby)), Neighbours.room_for(len(nearby))),
            (Batch.empty(members), Batch.empty(members), Batch.empty(members)),
            Workspace.empty(members, sizes.max()),
        )

    localised = (
        np.isfinite(footprints.cutoffs).any() or np.isfinite(footprints.vertical_cutoffs).any()
    )
    if localised or max_observations or not len(nearby):
        update(state, places.positions, places.heights, places.layer_of_row)
        return
    # Every point has the same solve, and it is linear: find it once, by analysing the identity.
    analysed = np.eye(members)[:, :, None].copy()
    update(analysed, np.zeros((1, 3)), np.full((1, 1), np.nan), np.zeros(members, np.int64))
    recombine(state, analysed[:, :, 0])


def recombine(state: Floats, weights: Floats) -> None:
    """Make member i the sum of the members times `weights[i]`, which must add up to 1."""
    with np.errstate(invalid="ignore"):
        change = np.tensordot(weights - np.eye(len(state)), state - state[0], axes=1)
    np.add(state, change, out=state, where=np.isfinite(change))


@compiled
def _update_points(
    state: Floats,
    positions: Floats,
    heights: Floats,
    layers: _Layers,
    metric: Metric,
    observed: _Observed,
    footprints: Footprints,
    tree: Tree,
    spread_factor: float,
    limit: int,
    neighbours: tuple[Neighbours, Neighbours],
    batches: tuple[Batch, Batch, Batch],
    work: Workspace,
) -> None:
    members = state.shape[0]
    column, local = neighbours
    few, many, stiff = batches
    index, weights = local.which, local.taper
    perturbations, departures = observed.perturbations, observed.departures
    n_few = n_many = runtime(0)
    for point in range(len(positions)):
        in_column = -1
        for layer in range(heights.shape[1]):
            if _is_masked(state, layers, layer, point):
                continue
            if in_column < 0:
                in_column = search.find_horizontal(
                    tree, footprints, metric, positions[point], column
                )
            height = heights[min(point, len(heights) - 1), layer]
            count = search.taper_vertically(footprints, column, in_column, height, local)
            if count == 0 and spread_factor == 1:
                continue
            if count > limit:
                search.keep_strongest(local, count, footprints.ranks, limit)
                count = limit
            trace = 0.0
            for n in range(count):
                weights[n] *= observed.precisions[index[n]]
                trace += weights[n] * observed.square_sums[index[n]]

            if 1 + trace > LARGEST_EIGENVALUE:
                stiff.points[0], stiff.layers[0] = point, layer
                rows = _load_rows(state, layers, stiff, runtime(1), work)
                solve_by_singular_values(
                    perturbations, departures, index[:count], weights, members, rows, work
                )
                _store_rows(state, layers, stiff, runtime(1), rows, spread_factor, work)
            elif count <= _FEW_OBSERVATIONS * members:
                transform.add_in_observation_space(
                    few, n_few, perturbations, departures, index, weights, count
                )
                few.points[n_few], few.layers[n_few] = point, layer
                few.sizes[n_few], few.traces[n_few] = count, trace
                n_few = (n_few + 1) % WIDTH
                if n_few == 0:
                    _flush(state, layers, few, runtime(WIDTH), runtime(True), spread_factor, work)
            else:
                transform.add_in_ensemble_space(
                    many, n_many, perturbations, departures, index, weights, count
                )
                many.points[n_many], many.layers[n_many], many.traces[n_many] = point, layer, trace
                n_many = (n_many + 1) % WIDTH
                if n_many == 0:
                    _flush(state, layers, many, runtime(WIDTH), runtime(False), spread_factor, work)
    if n_few:
        _flush(state, layers, few, n_few, runtime(True), spread_factor, work)
    if n_many:
        _flush(state, layers, many, n_many, runtime(False), spread_factor, work)


@inner
def _is_masked(state: Floats, layers: _Layers, layer: int, point: int) -> bool:
    for r in range(layers.starts[layer], layers.starts[layer + 1]):
        if not math.isnan(state[0, layers.rows[r], point]):
            return False
    return True


@inner
def _flush(
    state: Floats,
    layers: _Layers,
    batch: Batch,
    filled: int,
    in_observation_space: bool,
    spread_factor: float,
    work: Workspace,
) -> None:
    """Solve a batch. Lanes never mix, so whatever is left in the unfilled ones does no harm."""
    rows = _load_rows(state, layers, batch, filled, work)
    if in_observation_space:
        transform.solve_in_observation_space(batch, state.shape[0], rows, work)
    else:
        transform.solve_in_ensemble_space(batch, state.shape[0], rows, work)
    _store_rows(state, layers, batch, filled, rows, spread_factor, work)


@inner
def _locate_row(layers: _Layers, batch: Batch, filled: int, r: int, points: int) -> bool:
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
def _load_rows(state: Floats, layers: _Layers, batch: Batch, filled: int, work: Workspace) -> int:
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
def _store_rows(
    state: Floats,
    layers: _Layers,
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
