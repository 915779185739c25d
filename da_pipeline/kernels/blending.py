"""The LETKF with interpolated weights (Yang, Kalnay, Hunt and Bowler 2009)."""

from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels import letkf
from da_pipeline.kernels.compiled import compiled, inner
from da_pipeline.kernels.lanes import WIDTH, LaneArray, aligned_zeros, as_lanes, splat
from da_pipeline.kernels.neighbours import Places
from da_pipeline.kernels.rows import Layers, load_rows, store_rows
from da_pipeline.kernels.transform import Batch, Workspace, padded, turn
from da_pipeline.kernels.tridiagonal import GROUP


class Blend(NamedTuple):
    """(point, corner): the solved places that each point lies between, and their shares."""

    nodes: Integers
    shares: Floats


def analyse_blended(state: Floats, blend: Blend, solver: letkf.Solver, places: Places) -> None:
    """Like `Solver.analyse`, but `places` are those of the nodes."""
    members, layers = len(state), Layers.of(places.layer_of_row, places.heights.shape[1])
    batch, work = Batch.empty(members), Workspace.empty(members, np.diff(layers.starts).max())
    tiles = padded(members) // WIDTH
    mixed, products = (
        aligned_zeros(members, tiles, WIDTH),
        aligned_zeros(len(work.rows), tiles, WIDTH, WIDTH),
    )
    for layer in range(places.heights.shape[1]):
        changes = solver.weights(places, layer)
        _apply(
            state,
            layers,
            layer,
            changes.reshape(len(changes), *mixed.shape),
            blend,
            mixed,
            products,
            batch,
            work,
        )


@compiled
def _apply(
    state: Floats,
    layers: Layers,
    layer: int,
    changes: Floats,
    blend: Blend,
    mixed: Floats,
    products: Floats,
    batch: Batch,
    work: Workspace,
) -> None:
    """Add to each point's rows their product with its blend of `changes`, each node's W − I."""
    members, _, points = state.shape
    nodes, weights, staged = as_lanes(changes), as_lanes(mixed), as_lanes(products)
    rows, result = as_lanes(work.rows), as_lanes(work.result)
    for start in range(0, points, WIDTH):
        filled = min(WIDTH, points - start)
        for lane in range(filled):
            batch.points[lane], batch.layers[lane] = start + lane, layer
        count = load_rows(state, layers, batch, filled, work)
        for lane in range(filled):
            _mix(nodes, blend.nodes[start + lane], blend.shares[start + lane], weights)
            _multiply(work.rows, count, lane, weights, staged)
        for r in range(count):
            for tile in range(staged.shape[1]):
                turn(staged[r, tile], result[r, tile * WIDTH :])
            for k in range(members):
                result[r, k] = result[r, k] + rows[r, k]
        for k in range(members):
            result[count, k] = splat(0.0)  # the mean's weights are within W already
        store_rows(state, layers, batch, filled, count, 1.0, work)


@inner
def _mix(changes: LaneArray, nodes: Integers, shares: Floats, out: LaneArray) -> None:
    members, tiles = out.shape
    for j in range(members):
        for tile in range(tiles):
            out[j, tile] = changes[nodes[0], j, tile] * shares[0]
    for corner in range(1, len(nodes)):
        if shares[corner] > 0:
            node, share = nodes[corner], shares[corner]
            for j in range(members):
                for tile in range(tiles):
                    out[j, tile] = out[j, tile] + changes[node, j, tile] * share


@inner
def _multiply(rows: Floats, count: int, lane: int, weights: LaneArray, out: LaneArray) -> None:
    """One lane's rows times its weights. Here the vectors run along members."""
    members, tiles = weights.shape
    for r in range(0, count, GROUP):
        for tile in range(0, tiles, 2):
            other = min(tile + 1, tiles - 1)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for j in range(members):
                a, b = weights[j, tile], weights[j, other]
                x0, x1, x2, x3 = (
                    rows[r, j, lane],
                    rows[r + 1, j, lane],
                    rows[r + 2, j, lane],
                    rows[r + 3, j, lane],
                )
                a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
                b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
            for g, (first, second) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                out[r + g, tile, lane], out[r + g, other, lane] = first, second
