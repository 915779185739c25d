"""Tapered sums over the observations that reach each point."""

import numpy as np

from da_pipeline.arrays import Floats
from da_pipeline.kernels import search
from da_pipeline.kernels.compiled import compiled
from da_pipeline.kernels.search import Footprints, Metric, Neighbours, Tree


def column_sums(
    footprints: Footprints, values: Floats, positions: Floats, metric: Metric
) -> Floats:
    """From `values`, (observation, n), to (position, n), with the horizontal taper alone."""
    nearby = search.in_reach(footprints, positions, metric)
    sums, footprints = np.zeros((len(positions), values.shape[1])), footprints.take(nearby)
    tree, found = search.build_tree(footprints, metric), Neighbours.room_for(len(nearby))
    if len(nearby):
        _add(tree, footprints, metric, np.array(positions, order="C"), values[nearby], found, sums)
    return sums


@compiled
def _add(
    tree: Tree,
    footprints: Footprints,
    metric: Metric,
    positions: Floats,
    values: Floats,
    found: Neighbours,
    sums: Floats,
) -> None:
    for point in range(len(positions)):
        for n in range(search.find_horizontal(tree, footprints, metric, positions[point], found)):
            for column in range(values.shape[1]):
                sums[point, column] += found.taper[n] * values[found.which[n], column]
