"""The ensemble transform, for a batch of eight local solves.

With Z = (taper·R⁻¹·ρ/(K−1))^(1/2) Y, the departures e scaled alike, and A = I + ZᵀZ, a row of
perturbations x becomes

    x·A⁻¹Zᵀe + √ρ·x·A^(−1/2).

A is never diagonalised. It is made tridiagonal, and A^(−1/2) is a short sum of shifted solves
(see `quadrature`). With few observations the same sum runs on the smaller B = I + ZZᵀ, since
(A + sI)⁻¹ = (I − Zᵀ(B + sI)⁻¹Z)/(1 + s).
"""

import math
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels import quadrature, tridiagonal
from da_pipeline.kernels.compiled import inner, runtime
from da_pipeline.kernels.lanes import (
    WIDTH,
    LaneArray,
    aligned_zeros,
    as_lanes,
    lane_of,
    splat,
    transposed,
)
from da_pipeline.kernels.quadrature import SHIFTS, TERMS, WEIGHTS
from da_pipeline.kernels.tridiagonal import GROUP, dot_products

_PANEL = 128  # observations at a time, so that a tile of them stays in the nearest cache


class Batch(NamedTuple):
    """Solves that wait for the lanes to fill."""

    staged: Floats  # (row of the matrix, tile, lane, WIDTH): each lane's own, along members
    panel: Floats  # some of Z, as (tile, observation, WIDTH)
    matrix: Floats  # (member, member, lane): A; or (observation, member, lane): Z
    departures: Floats  # (member, lane): Zᵀe; or (observation, lane): e
    sizes: Integers  # the order of each lane's matrix
    traces: Floats  # of ZᵀZ, which bounds the spectrum
    points: Integers
    layers: Integers
    offsets: Integers  # scratch

    @classmethod
    def empty(cls, members: int) -> "Batch":
        size = padded(members)
        sizes, points, layers, offsets = np.zeros((4, WIDTH), np.int64)
        matrix, departures = aligned_zeros(size, size + 1, WIDTH), aligned_zeros(size, WIDTH)
        staged, panel = (
            aligned_zeros(size + 1, size // WIDTH, WIDTH, WIDTH),
            aligned_zeros(size // WIDTH, _PANEL + 1, WIDTH),
        )
        return cls(
            staged, panel, matrix, departures, sizes, np.zeros(WIDTH), points, layers, offsets
        )


class Workspace(NamedTuple):
    """Scratch arrays, each with a last axis of lanes."""

    rows: Floats  # the perturbations going in
    result: Floats  # √ρ·x·A^(−1/2) is √ρ times this, and the row after the last is A⁻¹Zᵀe
    vectors: Floats
    square: Floats
    bands: Floats
    factors: Floats
    solves: Floats
    weights: Floats

    @classmethod
    def empty(cls, members: int, rows: int) -> "Workspace":
        size = padded(members)
        # The odd width keeps successive rows out of the same cache sets.
        tall = (padded(max(rows, members) + 1), size + 1, WIDTH)
        return cls(
            rows=aligned_zeros(*tall),
            result=aligned_zeros(*tall),
            vectors=aligned_zeros(*tall),
            square=aligned_zeros(size, size + 1, WIDTH),
            bands=aligned_zeros(4, size, WIDTH),
            factors=aligned_zeros(quadrature.MOST_TERMS, size, 2, WIDTH),
            solves=aligned_zeros(size, 2 * GROUP, WIDTH),
            weights=np.zeros(quadrature.MOST_TERMS),
        )


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


@inner
def add_in_ensemble_space(
    batch: Batch,
    lane: int,
    observed: Floats,
    departures: Floats,
    index: Integers,
    weights: Floats,
    count: int,
) -> None:
    """Stage one solve's ZᵀZ and Zᵀe. Here the vectors run along members, in tiles of 8 × 8.

    `observed` is Y as (observation, tile, WIDTH), and `weights` is taper·R⁻¹·ρ/(K−1).
    """
    tiles, source, staged = observed.shape[1], as_lanes(observed), as_lanes(batch.staged)
    floats, panel, last = batch.panel, as_lanes(batch.panel), tiles * WIDTH
    for tile in range(tiles):
        staged[last, tile, lane] = splat(0.0)
    for start in range(0, count, _PANEL):
        size = min(_PANEL, count - start)
        for n in range(size):
            i, root = np.uint64(index[start + n]), math.sqrt(weights[start + n])
            departure = root * departures[i]
            for tile in range(tiles):
                z = source[i, tile] * root
                panel[tile, n] = z
                staged[last, tile, lane] = staged[last, tile, lane] + z * departure
        for row in range(tiles):
            top = row * WIDTH
            for column in range(row + 1):
                a0 = a1 = a2 = a3 = a4 = a5 = a6 = a7 = splat(0.0)
                for n in range(size):
                    z = panel[column, n]
                    a0, a1 = a0 + z * floats[row, n, 0], a1 + z * floats[row, n, 1]
                    a2, a3 = a2 + z * floats[row, n, 2], a3 + z * floats[row, n, 3]
                    a4, a5 = a4 + z * floats[row, n, 4], a5 + z * floats[row, n, 5]
                    a6, a7 = a6 + z * floats[row, n, 6], a7 + z * floats[row, n, 7]
                for r, sums in enumerate((a0, a1, a2, a3, a4, a5, a6, a7)):
                    staged[top + r, column, lane] = (
                        staged[top + r, column, lane] + sums if start else sums
                    )


@inner
def add_in_observation_space(
    batch: Batch,
    lane: int,
    observed: Floats,
    departures: Floats,
    index: Integers,
    weights: Floats,
    count: int,
) -> None:
    """Stage one solve's Z and e."""
    source, staged = as_lanes(observed), as_lanes(batch.staged)
    for n in range(count):
        i, root = np.uint64(index[n]), math.sqrt(weights[n])
        batch.departures[n, lane] = root * departures[i]
        for tile in range(observed.shape[1]):
            staged[n, tile, lane] = source[i, tile] * root


@inner
def turn(source: LaneArray, out: LaneArray) -> None:
    """Transpose eight vectors: from one for each lane along members, to one for each member."""
    turned = transposed(
        (source[0], source[1], source[2], source[3], source[4], source[5], source[6], source[7])
    )
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = turned


@inner
def _apply_functions(
    matrix: LaneArray,
    size: int,
    batch: Batch,
    vectors: LaneArray,
    count: int,
    in_observation_space: bool,
    work: Workspace,
) -> None:
    """With M = I + `matrix`, apply the quadrature to `count` vectors and append M⁻¹·departures."""
    bands, departures = as_lanes(work.bands), as_lanes(batch.departures)
    for k in range(size):
        matrix[k, k] = matrix[k, k] + 1.0
        vectors[count, k] = departures[k]
    tridiagonal.tridiagonalise(matrix, size, bands, bands[2])
    bound, largest = tridiagonal.eigenvalue_bound(bands, size), 1.0
    for lane in range(WIDTH):
        own = 1 + batch.traces[lane]
        largest = max(largest, lane_of(bound, lane) if lane_of(bound, lane) < own else own)
    octave = min(int(math.log2(largest)), quadrature.OCTAVES - 1)
    terms = TERMS[octave]
    for j in range(terms):
        work.weights[j] = WEIGHTS[octave, j]
        if in_observation_space:
            work.weights[j] /= -(1 + SHIFTS[octave, j])

    tridiagonal.reflect(matrix, size, vectors, count + 1, runtime(False))
    for k in range(size):
        bands[3, k] = vectors[count, k]
    tridiagonal.solve(bands, size, bands[3], bands[2])
    factors, solves = as_lanes(work.factors), as_lanes(work.solves)
    tridiagonal.factorise_shifted(bands, size, SHIFTS[octave], terms, factors)
    tridiagonal.sum_shifted_solves(factors, size, work.weights, terms, vectors, count, solves)
    for k in range(size):
        vectors[count, k] = bands[3, k]
    tridiagonal.reflect(matrix, size, vectors, count + 1, runtime(True))


@inner
def solve_in_ensemble_space(batch: Batch, members: int, count: int, work: Workspace) -> None:
    """Turn `count` rows of `work.rows` into `work.result`."""
    rows, result, vectors = as_lanes(work.rows), as_lanes(work.result), as_lanes(work.vectors)
    matrix, staged = as_lanes(batch.matrix), as_lanes(batch.staged)
    for tile in range(staged.shape[1]):
        turn(staged[-1, tile], as_lanes(batch.departures)[tile * WIDTH :])
    for k in range(members):
        for tile in range(k // WIDTH + 1):
            turn(staged[k, tile], matrix[k, tile * WIDTH :])
    if count <= 2 * members:
        for r in range(count):
            for k in range(members):
                result[r, k] = rows[r, k]
        _apply_functions(matrix, members, batch, result, count, runtime(False), work)
        return
    # With this many rows it is cheaper to transform the identity and multiply.
    for r in range(members):
        for k in range(members):
            vectors[r, k] = splat(1.0 if r == k else 0.0)
    _apply_functions(matrix, members, batch, vectors, members, runtime(False), work)
    dot_products(rows, count, vectors, members, members, result)
    for k in range(members):
        result[count, k] = vectors[members, k]


@inner
def solve_in_observation_space(batch: Batch, members: int, count: int, work: Workspace) -> None:
    """Turn `count` rows of `work.rows` into `work.result`."""
    rows, result, vectors = as_lanes(work.rows), as_lanes(work.result), as_lanes(work.vectors)
    staged, scaled, square = as_lanes(batch.staged), as_lanes(batch.matrix), as_lanes(work.square)
    size = 1
    for lane in range(WIDTH):
        size = max(size, batch.sizes[lane])
    for lane in range(WIDTH):  # observations of zeros make the lanes equal in size
        for n in range(batch.sizes[lane], size):
            batch.departures[n, lane] = 0.0
            for tile in range(staged.shape[1]):
                staged[n, tile, lane] = splat(0.0)
    for n in range(size):
        for tile in range(staged.shape[1]):
            turn(staged[n, tile], scaled[n, tile * WIDTH :])
    dot_products(scaled, size, scaled, size, members, square)
    dot_products(rows, count, scaled, size, members, vectors)
    _apply_functions(square, size, batch, vectors, count, runtime(True), work)
    for k in range(members):
        for n in range(size):
            square[k, n] = scaled[n, k]
    dot_products(vectors, count + 1, square, members, size, result)
    for r in range(count):
        for k in range(members):
            result[r, k] = result[r, k] + rows[r, k]
