"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007) on arrays.

The state is (member, row, point). The rows at a point are grouped into layers, and each layer at
each point is one solve.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels import search, transform
from da_pipeline.kernels.compiled import compiled, inner, runtime
from da_pipeline.kernels.lanes import WIDTH, aligned_zeros
from da_pipeline.kernels.neighbours import Places
from da_pipeline.kernels.quadrature import LARGEST_EIGENVALUE
from da_pipeline.kernels.rows import Layers, is_masked, load_rows, store_rows
from da_pipeline.kernels.search import Footprints, Metric, Neighbours, Tree
from da_pipeline.kernels.stiff import solve_by_singular_values
from da_pipeline.kernels.transform import Batch, Workspace

# Observation space is the cheaper with up to this many local observations per member.
_FEW_OBSERVATIONS = 0.65
_WEIGHTS_AT_ONCE = 72  # few enough to stay in the cache


class Innovations(NamedTuple):
    """The observations to assimilate, as the filter sees them."""

    perturbations: Floats  # (observation, member): H of each member, less their mean
    departures: Floats  # the value less that mean
    precisions: Floats  # 1 / error variance
    footprints: Footprints
    others: Mapping[str, Floats] = {}  # whatever else a filter needs along the observations

    def reaching(self, positions: Floats, metric: Metric) -> "Innovations":
        """Those that may reach any of these positions."""
        return self.take(search.may_reach(self.footprints, positions, metric))

    def take(self, rows: Integers) -> "Innovations":
        return Innovations(
            self.perturbations[rows],
            self.departures[rows],
            self.precisions[rows],
            self.footprints.take(rows),
            {name: one[rows] for name, one in self.others.items()},
        )

    @classmethod
    def join(cls, parts: Sequence["Innovations"]) -> "Innovations":
        """Merge the parts in the order of their ranks, so that no result depends on the split."""
        footprints = Footprints.join([part.footprints for part in parts])
        order = np.argsort(footprints.ranks)
        places = np.split(np.argsort(order), np.cumsum([len(part.departures) for part in parts]))

        def merged(columns: list[Floats]) -> Floats:
            column = np.empty((len(order), *columns[0].shape[1:]))
            for rows, values in zip(places, columns, strict=False):
                column[rows] = values
            return column

        return cls(
            merged([part.perturbations for part in parts]),
            merged([part.departures for part in parts]),
            merged([part.precisions for part in parts]),
            footprints.take(order),
            {name: merged([part.others[name] for part in parts]) for name in parts[0].others},
        )


class _Observed(NamedTuple):
    perturbations: Floats  # (observation, tile, WIDTH)
    departures: Floats
    precisions: Floats  # times ρ/(K−1)
    square_sums: Floats


class Solver:
    """The observations that reach some positions, arranged for searching and solving."""

    def __init__(
        self,
        innovations: Innovations,
        positions: Floats,
        metric: Metric,
        variance_factor: float = 1.0,
        max_observations: int | None = None,
    ) -> None:
        footprints, members = innovations.footprints, innovations.perturbations.shape[1]
        nearby = search.in_reach(footprints, positions, metric)
        perturbations = aligned_zeros(len(nearby), transform.padded(members))
        perturbations[:, :members] = innovations.perturbations[nearby]
        self._observed = _Observed(
            perturbations.reshape(len(nearby), transform.padded(members) // WIDTH, WIDTH),
            innovations.departures[nearby],
            innovations.precisions[nearby] * variance_factor / (members - 1),
            np.einsum("ij,ij->i", perturbations, perturbations),
        )
        self._footprints = footprints.take(nearby)
        self._tree = search.build_tree(self._footprints, metric)
        self._members, self._count, self._metric = members, len(nearby), metric
        self._spread_factor, self._limit = math.sqrt(variance_factor), max_observations

    def analyse(self, state: Floats, places: Places) -> None:
        """Replace the background in `state` by the analysis. A row that lacks a member is left."""
        if not self._count and self._spread_factor == 1:
            return
        cutoffs = self._footprints.cutoffs, self._footprints.vertical_cutoffs
        if self._limit or not self._count or np.isfinite(cutoffs).any():
            self._update(state, places)
        else:  # every point has the same solve
            change = self.weights(Places.of_row(np.zeros((1, 3)), self._metric), 0)[
                0, :, : self._members
            ]
            recombine(state, change.T + np.eye(self._members))

    def weights(self, places: Places, layer: int) -> Floats:
        """W − I for one layer at each position, as (position, member before, member after, padded).

        The analysis is linear in the state, so W is the analysis of the identity.
        """
        members, identity = self._members, np.eye(self._members)
        positions, cutoffs, rows = places.positions, places.each_cutoff, np.zeros(members, np.int64)
        heights = np.broadcast_to(places.heights[:, layer, None], (len(positions), 1))
        changes = aligned_zeros(len(positions), members, transform.padded(members))
        for start in range(0, len(positions), _WEIGHTS_AT_ONCE):
            part = slice(start, start + _WEIGHTS_AT_ONCE)
            state = np.repeat(identity[:, :, None], len(positions[part]), axis=2)
            self._update(
                state, Places(positions[part], heights[part], rows, places.metric, cutoffs[part])
            )
            np.subtract(state.T, identity, out=changes[part, :, :members])
        return changes

    def _update(self, state: Floats, places: Places) -> None:
        layers, members = Layers.of(places.layer_of_row, places.heights.shape[1]), self._members
        _update_points(
            state,
            np.array(places.positions, np.float64, order="C"),
            np.array(places.heights, np.float64, order="C"),
            places.each_cutoff,
            layers,
            self._metric,
            self._observed,
            self._footprints,
            self._tree,
            self._spread_factor,
            self._limit or self._count,
            (Neighbours.room_for(self._count), Neighbours.room_for(self._count)),
            (Batch.empty(members), Batch.empty(members), Batch.empty(members)),
            Workspace.empty(members, np.diff(layers.starts).max()),
        )


def recombine(state: Floats, weights: Floats) -> None:
    """Make member i the sum of the members times `weights[i]`, which must add up to 1."""
    with np.errstate(invalid="ignore"):
        change = np.tensordot(weights - np.eye(len(state)), state - state[0], axes=1)
    np.add(state, change, out=state, where=np.isfinite(change))


@compiled
def _update_points(*arguments: Any) -> None:
    _visit_points(*arguments)


@inner
def _visit_points(
    state: Floats,
    positions: Floats,
    heights: Floats,
    cutoffs: Floats,
    layers: Layers,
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
            if is_masked(state, layers, layer, point):
                continue
            if in_column < 0:
                in_column = search.find_horizontal(
                    tree, footprints, metric, positions[point], column
                )
                search.shorten(footprints, column, in_column, cutoffs[point])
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
                rows = load_rows(state, layers, stiff, runtime(1), work)
                solve_by_singular_values(
                    perturbations, departures, index[:count], weights, members, rows, work
                )
                store_rows(state, layers, stiff, runtime(1), rows, spread_factor, work)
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
def _flush(
    state: Floats,
    layers: Layers,
    batch: Batch,
    filled: int,
    in_observation_space: bool,
    spread_factor: float,
    work: Workspace,
) -> None:
    """Solve a batch. Lanes never mix, so whatever is left in the unfilled ones does no harm."""
    rows = load_rows(state, layers, batch, filled, work)
    if in_observation_space:
        transform.solve_in_observation_space(batch, state.shape[0], rows, work)
    else:
        transform.solve_in_ensemble_space(batch, state.shape[0], rows, work)
    store_rows(state, layers, batch, filled, rows, spread_factor, work)
