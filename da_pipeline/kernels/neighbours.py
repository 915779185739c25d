"""Localisation as a sparse matrix of tapers between points and observations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels import search
from da_pipeline.kernels.compiled import compiled
from da_pipeline.kernels.search import Footprints, Metric, Neighbours, Tree

_PAIRS_AT_ONCE = 2**16
NO_CUTOFFS = np.full(1, np.inf)


class Places(NamedTuple):
    """Where the rows of a state are."""

    positions: Floats  # (point, 3)
    heights: Floats  # (point or 1, layer); NaN for a layer that stands for the whole column
    layer_of_row: Integers
    metric: Metric
    cutoffs: Floats = NO_CUTOFFS  # (point or 1): no observation reaches a point from further away

    @classmethod
    def of_row(cls, positions: Floats, metric: Metric, cutoffs: Floats = NO_CUTOFFS) -> "Places":
        """For one row, which is a whole column."""
        return cls(positions, np.full((1, 1), np.nan), np.zeros(1, np.int64), metric, cutoffs)

    @classmethod
    def of_observations(cls, footprints: Footprints, metric: Metric) -> "Places":
        places = cls.of_row(footprints.positions, metric, footprints.mapped)
        return places._replace(heights=footprints.heights[:, None])

    @property
    def each_cutoff(self) -> Floats:
        return np.array(np.broadcast_to(self.cutoffs, len(self.positions)), np.float64)


class Patch(NamedTuple):
    """One layer at a run of points."""

    rows: Integers
    points: slice
    tapers: sparse.csr_array  # (point, observation), with each point's observations in order


def patches(footprints: Footprints, places: Places, limit: int | None = None) -> Iterator[Patch]:
    """All of a state, with at most `limit` observations for each layer at each point."""
    total, positions = len(footprints.ranks), np.array(places.positions, np.float64, order="C")
    nearby = search.in_reach(footprints, positions, places.metric)
    if not (count := len(nearby)):
        return
    footprints = footprints.take(nearby)
    tree = search.build_tree(footprints, places.metric)
    room = Neighbours.room_for(count), Neighbours.room_for(count)
    pairs = Neighbours.room_for(count + min(_PAIRS_AT_ONCE, count * len(positions)))
    cutoffs = places.each_cutoff
    for layer in np.unique(places.layer_of_row):
        rows, start = np.flatnonzero(places.layer_of_row == layer), 0
        heights = np.array(np.broadcast_to(places.heights[:, layer], len(positions)), np.float64)
        while start < len(positions):
            rest = positions[start:], heights[start:], cutoffs[start:]
            ends = _find(tree, footprints, places.metric, *rest, limit or count, room, pairs)
            entries = pairs.taper[: ends[-1]].copy(), nearby[pairs.which[: ends[-1]]], ends
            tapers = sparse.csr_array(entries, shape=(len(ends) - 1, total))
            tapers.sort_indices()
            yield Patch(rows, slice(start, start + len(ends) - 1), tapers)
            start += len(ends) - 1


@compiled
def _find(
    tree: Tree,
    footprints: Footprints,
    metric: Metric,
    positions: Floats,
    heights: Floats,
    cutoffs: Floats,
    limit: int,
    room: tuple[Neighbours, Neighbours],
    pairs: Neighbours,
) -> Integers:
    """Fill `pairs` for as many points as fit, and return where each one's begin and end."""
    column, local = room
    ends = np.zeros(len(positions) + 1, np.int64)
    for point in range(len(positions)):
        count = search.find_horizontal(tree, footprints, metric, positions[point], column)
        search.shorten(footprints, column, count, cutoffs[point])
        count = search.taper_vertically(footprints, column, count, heights[point], local)
        if count > limit:
            search.keep_strongest(local, count, footprints.ranks, limit)
            count = limit
        first = ends[point]
        if first + count > len(pairs.which):
            return ends[: point + 1]
        for n in range(count):
            pairs.which[first + n], pairs.taper[first + n] = local.which[n], local.taper[n]
        ends[point + 1] = first + count
    return ends


def column_sums(footprints: Footprints, values: Floats, places: Places) -> Floats:
    """From `values`, (observation, n), to (position, n), with the horizontal taper alone."""
    sums = np.zeros((len(places.positions), values.shape[1]))
    for patch in patches(footprints, places):
        sums[patch.points] = patch.tapers @ values
    return sums
