"""For each observation, a localised sum over the grid. It is taken chunk by chunk."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.mapping import grid_chunks
from da_pipeline.analysis.solves import geometry_of
from da_pipeline.analysis.variable_localization import may_update
from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.diagnostics.norms import Norm, Weights
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.kernels.moments import perturbations_of
from da_pipeline.kernels.neighbours import Patch, patches
from da_pipeline.kernels.search import Footprints, may_reach
from da_pipeline.lazy import compute, opaque, streamed
from da_pipeline.observations.table import Table


class Snapshot(NamedTuple):
    """An ensemble at one of its times."""

    ensemble: Ensemble
    time: int  # an index into its timeline

    def values(self, name: str) -> Array:
        return self.ensemble.values(name, np.array([self.time]))


class Chunk(NamedTuple):
    """One field in one chunk. Wherever a value is missing, all of these are zero."""

    perturbations: Floats  # (member, level, point), of the first snapshot
    means: Floats  # (snapshot, level, point)
    weights: Floats  # (level, point)
    patches: Iterator[Patch]
    lost: float  # the weight of the points that only some of the states lack


# From a chunk and (observation, n) to the chunk's part of each observation's sum, and of totals.
Term = Callable[[Chunk, Floats], tuple[Floats, Floats]]


def sum_over_grid(
    term: Term,
    analyser: Analyser,
    norm: Norm,
    snapshots: Sequence[Snapshot],
    table: Table,
    inputs: Floats,
) -> tuple[Floats, Floats]:
    """`inputs` run along the table. An observation acts only on the fields that it may update."""
    footprints, sums, totals = analyser.localizer.footprints(table), np.zeros(len(table)), []
    for name, weights in norm.items():
        allowed = np.flatnonzero(may_update(table, analyser.exclusions.get(name, frozenset())))
        own = term, footprints.take(allowed), inputs[allowed]
        for rows, own_sums, own_total in streamed(_tasks(*own, analyser, snapshots, name, weights)):
            sums[allowed[rows]] += own_sums
            totals.append(own_total)
    return sums, np.sum(totals, axis=0)


def _tasks(
    term: Term,
    footprints: Footprints,
    inputs: Floats,
    analyser: Analyser,
    snapshots: Sequence[Snapshot],
    name: str,
    weights: Weights,
) -> Iterator[Any]:
    (ensemble, time), values = snapshots[0], [one.values(name) for one in snapshots]
    field, metric = ensemble.fields[name], analyser.localizer.space.metric
    layer_of_row, heights = analyser.layers(ensemble, [field], np.array([time]))
    whole = geometry_of(field.grid, compute(heights)[0])
    for region in dask.array.core.slices_from_chunks(grid_chunks(values)):
        if not weights.points[region].any():
            continue
        places, _ = whole.within(region).places(layer_of_row, metric)
        rows = may_reach(footprints, places.positions, metric)
        task = partial(
            _sum_chunk,
            term,
            rows,
            inputs[rows],
            partial(patches, footprints.take(rows), places, analyser.localizer.max_observations),
            np.outer(weights.levels, weights.points[region]),
        )
        arrays = [one[..., *region] for one in values]
        is_lazy = any(map(dask.is_dask_collection, arrays))
        yield opaque(task)(*arrays) if is_lazy else task(*arrays)


def _sum_chunk(
    term: Term,
    rows: Integers,
    inputs: Floats,
    find_patches: Callable[[], Iterator[Patch]],
    weights: Floats,
    *values: np.ndarray,
) -> tuple[Integers, Floats, Floats]:
    states = [one.reshape(len(one), *weights.shape).astype(float) for one in values]
    means = np.array([one.mean(axis=0) for one in states])
    is_known = np.isfinite(means).all(axis=0)
    is_masked = np.all([np.isnan(one).all(axis=0) for one in states], axis=0)
    lost = weights[~is_known & ~is_masked].sum()
    own = (np.where(is_known, one, 0) for one in (perturbations_of(states[0]), means, weights))
    return rows, *term(Chunk._make([*own, find_patches(), lost]), inputs)
