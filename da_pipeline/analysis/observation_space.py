"""The analysis at the observations: H(x) is only more rows, each at its observation's place."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from da_pipeline.analysis.analyser import UNBOUNDED, Analyser
from da_pipeline.analysis.departures import WeightedDepartures
from da_pipeline.analysis.filters import LocalProblem
from da_pipeline.analysis.update import Statistic, Update
from da_pipeline.analysis.variable_localization import Exclusions, may_update
from da_pipeline.arrays import Booleans, Floats, Integers
from da_pipeline.kernels.blas import one_blas_thread
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.kernels.moments import perturbations_of
from da_pipeline.kernels.neighbours import Places
from da_pipeline.kernels.scores import crps
from da_pipeline.kernels.search import spatial_order
from da_pipeline.lazy import deferred, opaque, streamed

_OBSERVATIONS_PER_TASK, _FEWEST_TO_SHARE = 10_000, 500


class Posterior(NamedTuple):
    """Along the observations. Each has two rows: x = H(x), and g = R⁻¹Y if it is assimilated."""

    mean: Floats  # of x
    spread: Floats
    crps: Floats
    unbounded_mean: Floats
    increment: Floats  # of g
    covariance: Floats  # of x and g under (I − KH)P; NaN for a filter that has no such matrix
    variance: Floats  # of g, likewise
    may_update: Booleans  # whether it may update the very thing that it observes
    gains: Floats  # (observation, member or 0): the perturbations of g, before any relaxation


def analyse_observed(
    analyser: Analyser, evidence: WeightedDepartures, rows: Integers, keeps_gains: bool
) -> Posterior:
    """It is NaN except at these `rows` of the table."""
    observed = evidence.observed
    table, metric = observed.table, analyser.localizer.space.metric
    footprints = analyser.localizer.footprints(table.take(rows))
    own_factors = analyser.factors_at(evidence.footprints.positions)
    ensembles = {
        name: (members, evidence.weighted(evidence.inflated(own_factors, name)))
        for name, members in {"": observed.members, **observed.companions}.items()
    }
    in_evidence, values = np.full(len(table), -1), table.corrected
    in_evidence[evidence.rows] = np.arange(len(evidence.rows))

    def task(groups: Integers, innovations: Innovations) -> Any:
        part = groups.ravel()
        own, positions, states = rows[part], footprints.positions[part], {}
        is_used = in_evidence[own] >= 0
        for name, (members, weighted) in ensembles.items():
            states[name] = state = np.zeros((len(members), 2, len(part)))
            state[:, 0] = members[:, own]
            state[:, 1, is_used] = weighted[in_evidence[own[is_used]]].T
        factors = None
        if analyser.factors:
            factors = np.array([analyser.factors.at(positions), np.ones(len(part))])
        limits = np.array([analyser.limits.get(name, UNBOUNDED) for name in table.variable[own]]).T
        solved = footprints.positions[groups[0]], footprints.heights[groups[0], None]
        places = Places(*solved, np.zeros(2 * len(groups), np.int64), metric)
        arguments = analyser.update, states, places, limits, factors, values[own], keeps_gains
        if len(rows) <= _OBSERVATIONS_PER_TASK:
            return _analyse_rows(innovations, *arguments)
        return deferred(_analyse_rows, opaque(innovations.reaching(positions, metric)), *arguments)

    found = np.full((7 + keeps_gains * len(observed.members), len(table)), np.nan)
    allowed = np.zeros(len(table), bool)
    for exclusions, among in _by_exclusions(analyser, table.variable[rows]):
        innovations = analyser.innovations(evidence, exclusions, analyser.update)
        parts = [
            among[one] for one in _parts(footprints.positions[among], footprints.heights[among])
        ]
        results = streamed(task(part, innovations) for part in parts)
        for part, result in zip(parts, results, strict=True):
            found[:, rows[part.ravel()]] = result
        allowed[rows[among]] = may_update(table, exclusions)[rows[among]]
    return Posterior._make([*found[:7], allowed, found[7:].T])


def _parts(positions: Floats, heights: Floats) -> Iterator[Integers]:
    """The observations of each task, as (row, solve). Those at the same place share a solve."""
    if len(positions) < _FEWEST_TO_SHARE:
        yield np.arange(len(positions))[None]
        return
    places = np.column_stack([np.nan_to_num(heights, nan=np.inf), positions])
    left = np.lexsort(places.T)
    for size in (16, 4, 1):
        is_first = np.append(True, (places[left[1:]] != places[left[:-1]]).any(axis=1))[: len(left)]
        starts, group = np.flatnonzero(is_first), is_first.cumsum() - 1
        whole = np.diff(starts, append=len(left)) // size * size
        is_taken = np.arange(len(left)) - starts[group] < whole[group]
        taken, left = left[is_taken].reshape(-1, size), left[~is_taken]
        if taken.size:
            taken = taken[spatial_order(positions[taken[:, 0]])]  # neighbours share observations
            yield from np.array_split(taken.T, -(-taken.size // _OBSERVATIONS_PER_TASK), axis=1)


def _by_exclusions(
    analyser: Analyser, variables: np.ndarray
) -> Iterator[tuple[Exclusions, Integers]]:
    groups: dict[Exclusions, list[str]] = {}
    for name in set(variables):
        groups.setdefault(analyser.exclusions.get(name, frozenset()), []).append(name)
    for exclusions, names in groups.items():
        among = np.isin(variables, names) if len(groups) > 1 else np.ones(len(variables), bool)
        yield exclusions, np.flatnonzero(among)


def _analyse_rows(
    innovations: Innovations,
    update: Update,
    states: dict[str, Floats],
    places: Places,
    limits: Floats,
    factors: Floats | None,
    values: Floats,
    keeps_gains: bool,
) -> Floats:
    """The numbers of a `Posterior`, stacked. `states` are the members, as "", and companions."""
    block = np.concatenate([states[""], np.empty((len(Statistic), *states[""].shape[1:]))])
    members = block[: -len(Statistic)]
    companions = {name: one.copy() for name, one in states.items() if name}
    prior = update.begin(members, companions, factors)
    shape = len(places.layer_of_row), -1
    companions = {name: one.reshape(len(one), *shape) for name, one in companions.items()}
    problem = LocalProblem(members.reshape(len(members), *shape), places, innovations, companions)
    with one_blas_thread():
        exact = update.filter.analyse_exactly(problem, update.inflation.variance_factor)
    moments = np.full((2, len(values)), np.nan)
    if exact is not None:
        exact = perturbations_of(exact.reshape(len(exact), 2, -1))
        moments = np.einsum("krp,kp->rp", exact, exact[:, 1]) / (len(exact) - 1)
    unbounded, gains = members[:, 0].mean(axis=0), np.empty((0, len(values)))
    if keeps_gains:
        gains = perturbations_of(members[:, 1])
        gains = gains if update.rotation is None else update.rotation @ gains
    lower, upper = (
        np.array([own, np.full(len(own), end)]) for own, end in zip(limits, UNBOUNDED, strict=True)
    )
    update.finish(block, prior, (lower, upper))
    mean, spread, increment = block[
        [Statistic.mean, Statistic.spread, Statistic.increment], [0, 0, 1]
    ]
    return np.vstack(
        [mean, spread, crps(members[:, 0], values), unbounded, increment, moments, gains]
    )
