"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007) on arrays.

The state is (member, row, point). The rows at a point are grouped into layers, and each layer at
each point is one solve.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Booleans, Floats, Integers
from da_pipeline.kernels import transform
from da_pipeline.kernels.compiled import WIDTH
from da_pipeline.kernels.footprints import Footprints, Metric, may_reach
from da_pipeline.kernels.lanes import aligned_zeros, padded
from da_pipeline.kernels.moments import perturbations_of
from da_pipeline.kernels.neighbours import Neighbourhoods, Places, Search
from da_pipeline.kernels.quadrature import LARGEST_EIGENVALUE
from da_pipeline.kernels.rows import Layers
from da_pipeline.kernels.stiff import weights_by_singular_values
from da_pipeline.kernels.subspace import changes_of_members, coordinates_of, scale_observations
from da_pipeline.kernels.tapering import look_up_tapers
from da_pipeline.kernels.transform import NO_STATE, NO_WEIGHTS, Workspace

# Observation space is the cheaper with up to this many local observations per member.
_FEW_OBSERVATIONS = 0.65
_NUMBERS_AT_ONCE = 2**20


class Innovations(NamedTuple):
    """The observations to assimilate, as the filter sees them."""

    perturbations: Floats  # (observation, member): H of each member, less their mean
    departures: Floats  # the value less that mean
    precisions: Floats  # 1 / error variance
    footprints: Footprints
    others: Mapping[str, Floats] = {}  # whatever else a filter needs along the observations

    def reaching(self, positions: Floats, metric: Metric) -> "Innovations":
        """Those that may reach any of these positions."""
        return self.take(may_reach(self.footprints, positions, metric))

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
        self._search = Search(innovations.footprints, positions, metric, max_observations)
        nearby, members = self._search.nearby, innovations.perturbations.shape[1]
        # Z before tapering. The spare row gives the kernel one to read if none is nearby.
        self._observed = aligned_zeros(len(nearby) + 1, padded(members))
        self._square_sums = np.empty(len(nearby))
        scale_observations(
            np.require(innovations.perturbations, np.float64, ["C", "W"]),
            nearby,
            innovations.departures[nearby],
            np.sqrt(innovations.precisions[nearby] * variance_factor / (members - 1)),
            self._observed,
            self._square_sums,
        )
        self._members, self._metric, self._limit = members, metric, max_observations
        self._spread_factor = math.sqrt(variance_factor)

    def analyse(self, state: Floats, places: Places) -> None:
        """Replace the background in `state` by the analysis. A row that lacks a member is left."""
        footprints, members = self._search.footprints, self._members
        count, cutoffs = len(footprints.ranks), (footprints.cutoffs, footprints.vertical_cutoffs)
        if not count and self._spread_factor == 1:
            return
        if self._limit or not count or np.isfinite(cutoffs).any():
            layers = Layers.of(places.layer_of_row, places.heights.shape[1])
            wanted = layers.have_values(state) & self.may_change(places.heights)
            self._solve(places, wanted, layers, state, NO_WEIGHTS)
            return
        # Every point has the same solve.
        weights = self.weights(Places.of_row(np.zeros((1, 3)), self._metric), 0)[0]
        change = coordinates_of(np.eye(members) - 1 / members) @ weights[: members - 1, :members]
        recombine(state, changes_of_members(change).T + np.eye(members))

    def may_change(self, heights: Floats) -> Booleans:
        """Say at which heights inflation or some observation could change a row."""
        return self._search.may_reach(heights) | (self._spread_factor != 1)

    def weights(self, places: Places, layer: int) -> Floats:
        """Give one layer's weights at each position, as (position, coordinate, member), padded.

        A row's perturbations times these are its changes, both in the form that `subspace` gives.
        """
        count, size = len(places.positions), padded(self._members)
        weights = aligned_zeros(count, size, size)
        in_layer = places._replace(heights=places.heights[:, layer, None])
        layers = Layers.of(np.zeros(self._members, np.int64), 1)
        self._solve(in_layer, np.ones((count, 1), bool), layers, NO_STATE, weights)
        return weights

    def tapers_of(
        self, places: Places, ranks: Integers, starts: Integers, rows: Integers
    ) -> Floats:
        """Give the tapers of some observations, which are zero for those that a solve lacks.

        Position n has one layer, and asks about `ranks[rows[starts[n] : starts[n + 1]]]`.
        """
        own, tapers = self._search.footprints.ranks, np.zeros(len(rows))
        order = np.append(np.argsort(own), len(own))
        which = order[np.searchsorted(own[order[:-1]], ranks)]
        which = np.where(np.append(own, -1)[which] == ranks, which, len(own))[rows]
        scratch, every = np.zeros(len(order)), np.ones((len(places.positions), 1), bool)
        for found in self._search.neighbourhoods(places, every):
            look_up_tapers(np.column_stack(found[:4]), found.pairs, starts, which, scratch, tapers)
        return tapers

    def _solve(
        self, places: Places, wanted: Booleans, layers: Layers, state: Floats, weights: Floats
    ) -> None:
        """Do the `wanted` solves, each in the cheapest way that is accurate."""
        members, work = self._members, Workspace.empty(self._members, layers.most_rows)
        observed = self._observed.reshape(len(self._observed), -1, WIDTH)
        for found in self._search.neighbourhoods(places, wanted):
            solves = np.column_stack(found[:4])
            is_stiff = self._are_stiff(found)
            is_needed = ~is_stiff & ((found.counts > 0) | (self._spread_factor != 1))
            has_few = found.counts <= _FEW_OBSERVATIONS * members
            for in_observation_space in (True, False):
                if (chosen := is_needed & (has_few == in_observation_space)).any():
                    transform.solve_each(
                        solves[chosen],
                        found.pairs.which,
                        found.pairs.tapers,
                        observed,
                        members,
                        in_observation_space,
                        self._spread_factor,
                        state,
                        layers,
                        weights,
                        work,
                    )
            if is_stiff.any():
                self._solve_stiff(found, np.flatnonzero(is_stiff), layers, state, weights)

    def _are_stiff(self, found: Neighbourhoods) -> Booleans:
        """Find the solves in which the trace of ZᵀZ, a bound on its eigenvalues, is too large."""
        is_stiff = ~(found.counts * self._square_sums.max(initial=0) < LARGEST_EIGENVALUE - 1)
        if is_stiff.any():
            which, tapers = found.padded(np.flatnonzero(is_stiff))
            traces = (tapers * self._square_sums[which]).sum(axis=1)
            is_stiff[is_stiff] = ~(traces < LARGEST_EIGENVALUE - 1)
        return is_stiff

    def _solve_stiff(
        self, found: Neighbourhoods, solves: Integers, layers: Layers, state: Floats, out: Floats
    ) -> None:
        members = self._members
        step = _NUMBERS_AT_ONCE // (members * (members + found.counts.max())) + 1
        for start in range(0, len(solves), step):
            part = solves[start : start + step]
            which, tapers = found.padded(part)
            tapered = self._observed[which, :members] * np.sqrt(tapers[..., None])
            weights = weights_by_singular_values(tapered, self._spread_factor)
            if not len(state):
                out[found.points[part], : members - 1, :members] = weights
                continue
            for layer in np.unique(found.layers[part]):
                is_own = found.layers[part] == layer
                cells = np.s_[:, layers.rows_of(layer)[:, None], found.points[part[is_own]]]
                with np.errstate(invalid="ignore"):
                    rows = coordinates_of(perturbations_of(state[cells]).T)
                    change = changes_of_members(rows @ weights[is_own]).T
                state[cells] += np.where(np.isfinite(change), change, 0)


def recombine(state: Floats, weights: Floats) -> None:
    """Make member i the sum of the members times `weights[i]`, which must add up to 1."""
    with np.errstate(invalid="ignore"):
        change = np.tensordot(weights - np.eye(len(state)), state - state[0], axes=1)
    np.add(state, change, out=state, where=np.isfinite(change))
