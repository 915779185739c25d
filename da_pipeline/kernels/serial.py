"""The serial square-root filter with covariance localisation (Whitaker and Hamill 2002).

An observation with perturbations y, departure d and variance v = var(y) + R moves a row's mean by
k·d and its perturbations x by −α·k·y, where k = taper·cov(x, y)/v and α = 1/(1 + √(R/v)). Its y
and d are as the earlier observations left them. Once those are known, any row can replay them.
"""

import math

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels.compiled import compiled, inner
from da_pipeline.kernels.footprints import Metric
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.kernels.moments import perturbations_of
from da_pipeline.kernels.neighbours import Patch, Places, patches

_Pairs = tuple[Integers, Integers, Floats]  # each point's start, then observations and tapers
_Turns = tuple[Floats, Floats, Floats]  # y, d and 1/R


def in_turn(innovations: Innovations, metric: Metric, limit: int | None) -> Innovations:
    """Each observation as it stands when its turn comes."""
    footprints, turns = innovations.footprints, _turns(innovations)
    if not len(footprints.ranks):
        return innovations
    places = Places.of_observations(footprints, metric)
    for patch in patches(footprints, places, limit):
        _take_turns(patch.points.start, _pairs(patch), turns)
    return innovations._replace(perturbations=turns[0], departures=turns[1])


def replay(state: Floats, innovations: Innovations, places: Places, limit: int | None) -> None:
    """Analyse `state`, (member, row, point), with observations that are `in_turn`."""
    turns = _turns(innovations)
    for patch in patches(innovations.footprints, places, limit):
        before = perturbations_of(state[:, patch.rows, patch.points]).T
        after = before.copy(order="C")
        _replay(after, _pairs(patch), turns)
        state[:, patch.rows, patch.points] += np.nan_to_num(after - before).T


def _turns(innovations: Innovations) -> _Turns:
    y, d, precisions = (np.array(one, np.float64, order="C") for one in innovations[:3])
    return y, d, precisions


def _pairs(patch: Patch) -> _Pairs:
    tapers = patch.tapers
    return tapers.indptr.astype(np.int64), tapers.indices.astype(np.int64), tapers.data


@inner
def _absorb(x: Floats, point: int, before: int, pairs: _Pairs, turns: _Turns) -> float:
    """Update perturbations by those in reach that come `before`, and give the mean's increment."""
    starts, which, tapers = pairs
    perturbations, departures, precisions = turns
    increment = 0.0
    for n in range(starts[point], starts[point + 1]):
        i = which[n]
        if i >= before:
            break
        products = squares = 0.0
        for k in range(len(x)):
            products += x[k] * perturbations[i, k]
            squares += perturbations[i, k] ** 2
        error = (len(x) - 1) / precisions[i]
        gain = tapers[n] * products / (squares + error)
        increment += gain * departures[i]
        gain /= 1 + math.sqrt(error / (squares + error))
        for k in range(len(x)):
            x[k] -= gain * perturbations[i, k]
    return increment


@compiled
def _take_turns(first: int, pairs: _Pairs, turns: _Turns) -> None:
    perturbations, departures, _ = turns
    for point in range(len(pairs[0]) - 1):
        i = first + point
        departures[i] -= _absorb(perturbations[i], point, i, pairs, turns)


@compiled
def _replay(rows: Floats, pairs: _Pairs, turns: _Turns) -> None:
    """From perturbations, (point, row, member), to the analysis less the background's mean."""
    for point in range(len(rows)):
        for row in range(rows.shape[1]):
            increment = _absorb(rows[point, row], point, len(turns[1]), pairs, turns)
            for k in range(rows.shape[2]):
                rows[point, row, k] += increment
