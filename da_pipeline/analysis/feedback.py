"""The analysis at the observations: H(x) is only more rows, each at its observation's place."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from da_pipeline.analysis.analyser import UNBOUNDED, Analyser
from da_pipeline.analysis.evidence import Evidence
from da_pipeline.analysis.update import Plane, Update
from da_pipeline.analysis.variables import Deafness, is_heard
from da_pipeline.arrays import Booleans, Floats, Integers
from da_pipeline.kernels.letkf import Innovations, Places
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.kernels.search import Footprints, spatial_order
from da_pipeline.lazy import deferred, opaque, streamed
from da_pipeline.observations.table import Observed, Table

_OBSERVATIONS_PER_TASK = 10_000


class Fit(NamedTuple):
    """The terms of Desroziers et al. (2005) for each assimilated observation, in units of R.

    If ρHPHᵀ and R are right, `squares` average 1 + ρ·`variances`, and `gains` ρ·`variances`.
    """

    rows: Integers  # in the table
    footprints: Footprints
    squares: Floats  # OMB·R⁻¹OMB
    gains: Floats  # OMB·R⁻¹AMB
    variances: Floats  # the diagonal of R⁻¹HPHᵀ, before ρ
    is_heard: Booleans  # whether it may update the very thing that it observes


class Feedback(NamedTuple):
    """A window's observations, with the ensemble's view of each before and after."""

    table: Table
    background: Floats
    background_spread: Floats
    analysis: Floats
    analysis_spread: Floats
    fit: Fit


def feedback_of(analyser: Analyser, observed: Observed) -> Feedback:
    table, evidence = observed.table, analyser.evidence(observed)
    before = mean_and_spread(observed.members)
    rows = np.flatnonzero(np.isfinite(before[0]))
    footprints = analyser.localizer.footprints(table.take(rows))
    weighted = evidence.weighted(evidence.perturbations)
    variances = np.einsum("ij,ij->i", weighted, evidence.perturbations) / (weighted.shape[1] - 1)
    if analyser.factors:
        weighted = evidence.weighted(
            evidence.inflated(analyser.factors.at(evidence.footprints.positions))
        )
    in_evidence = np.full(len(table), -1)
    in_evidence[evidence.rows] = np.arange(len(evidence.rows))

    def task(part: Integers, innovations: Innovations) -> Any:
        own, metric = rows[part], analyser.localizer.space.metric
        positions, heights = footprints.positions[part], footprints.heights[part, None]
        state = np.zeros((len(observed.members), 2, len(part)))
        is_used = in_evidence[own] >= 0
        state[:, 0], state[:, 1, is_used] = (
            observed.members[:, own],
            weighted[in_evidence[own[is_used]]].T,
        )
        factors = None
        if analyser.factors:
            factors = np.array([analyser.factors.at(positions), np.ones(len(part))])
        limits = np.array([analyser.limits.get(name, UNBOUNDED) for name in table.variable[own]]).T
        places = Places(positions, heights, np.zeros(2, np.int64), metric)
        arguments = analyser.update, state, places, limits, factors
        if len(rows) <= _OBSERVATIONS_PER_TASK:
            return _analyse_rows(innovations, *arguments)
        return deferred(_analyse_rows, opaque(innovations.reaching(positions, metric)), *arguments)

    after, heard = np.full((3, len(table)), np.nan), np.zeros(len(table), bool)
    for deafness, among in _by_deafness(analyser, table.variable[rows]):
        innovations = analyser.innovations(evidence, deafness)
        order = among[spatial_order(footprints.positions[among])]  # neighbours share observations
        parts = np.array_split(order, -(-len(order) // _OBSERVATIONS_PER_TASK))
        results = streamed(task(part, innovations) for part in parts)
        for part, values in zip(parts, results, strict=True):
            after[:, rows[part]] = values
        heard[rows[among]] = is_heard(table, deafness)[rows[among]]
    mean, spread, increments = after
    return Feedback(table, *before, mean, spread, _fit(evidence, increments, variances, heard))


def _by_deafness(analyser: Analyser, variables: np.ndarray) -> Iterator[tuple[Deafness, Integers]]:
    groups: dict[Deafness, list[str]] = {}
    for name in set(variables):
        groups.setdefault(analyser.deafness.get(name, frozenset()), []).append(name)
    for deafness, names in groups.items():
        among = np.isin(variables, names) if len(groups) > 1 else np.ones(len(variables), bool)
        yield deafness, np.flatnonzero(among)


def _fit(evidence: Evidence, increments: Floats, variances: Floats, heard: Booleans) -> Fit:
    rows, departures = evidence.rows, evidence.departures
    squares, gains = departures * evidence.weighted(departures), departures * increments[rows]
    return Fit(rows, evidence.footprints, squares, gains, variances, heard[rows])


def _analyse_rows(
    innovations: Innovations,
    update: Update,
    state: Floats,
    places: Places,
    limits: Floats,
    factors: Floats | None,
) -> Floats:
    """Each place has two rows, H(x) and R⁻¹Y. Give the first's mean and spread, and the second's
    increment."""
    block = np.empty((len(state) + len(Plane), *state.shape[1:]))
    block[: len(state)] = state
    lower, upper = (
        np.array([own, np.full(len(own), end)]) for own, end in zip(limits, UNBOUNDED, strict=True)
    )
    update.apply(block, places, innovations, (lower, upper), factors)
    return block[[Plane.mean, Plane.spread, Plane.increment], [0, 0, 1]]
