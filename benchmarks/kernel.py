"""Time the kernel beside a NumPy loop: search, weights and update, in CPU µs per column.

    python benchmarks/kernel.py [--rounds 9]

The case is a periodic 96 × 48 plane with 29 rows per column, float64, and a Gaspari–Cohn taper
that reaches zero at 6 cells. Both run on one thread, in interleaved rounds, and must agree.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from threadpoolctl import threadpool_limits

from da_pipeline.kernels import letkf
from da_pipeline.kernels.search import Footprints, Metric

WIDTH, HEIGHT, ROWS, CUTOFF = 96, 48, 29, 6.0
CASES = [(40, 15), (20, 50), (40, 200), (100, 600)]


@dataclass
class Case:
    state: np.ndarray  # (member, row, point)
    points: np.ndarray
    stations: np.ndarray
    perturbations: np.ndarray
    departures: np.ndarray


def make_case(members: int, local_observations: int) -> Case:
    random = np.random.default_rng(0)
    count = round(local_observations * WIDTH * HEIGHT / (np.pi * CUTOFF**2))
    y, x = np.indices((HEIGHT, WIDTH), float).reshape(2, -1)
    observed = random.normal(size=(count, members))
    return Case(
        state=random.normal(size=(members, ROWS, x.size)),
        points=np.column_stack([x, y]),
        stations=random.uniform(0, [WIDTH, HEIGHT], (count, 2)),
        perturbations=observed - observed.mean(axis=1, keepdims=True),
        departures=random.normal(size=count),
    )


def kernel(case: Case) -> np.ndarray:
    count = len(case.stations)
    footprints = Footprints.of_points(np.pad(case.stations, ((0, 0), (0, 1))), CUTOFF)
    places = letkf.Places(
        positions=np.pad(case.points, ((0, 0), (0, 1))),
        heights=np.full((1, 1), np.nan),
        layer_of_row=np.zeros(ROWS, np.int64),
        metric=Metric(0.0, (float(WIDTH), float(HEIGHT), 0.0)),
    )
    innovations = letkf.Innovations(case.perturbations, case.departures, np.ones(count), footprints)
    state = case.state.copy()
    letkf.analyse(state, places, innovations)
    return state


def numpy_loop(case: Case) -> np.ndarray:
    members = len(case.state)
    box = np.array([WIDTH, HEIGHT])
    columns = np.ascontiguousarray(case.state.T)
    neighbours = cKDTree(case.stations, boxsize=box).query_ball_point(case.points, CUTOFF)
    for column, point, near in zip(columns, case.points, map(np.array, neighbours), strict=True):
        offsets = (case.stations[near] - point + box / 2) % box - box / 2
        z = 2 * np.hypot(*offsets.T) / CUTOFF
        inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        outer = 4 + z * (-5 + z * (5 / 3 + z * (5 / 8 + z * (z / 12 - 1 / 2)))) - 2 / (3 * z)
        observed = case.perturbations[near]
        weighted = observed.T * np.where(z <= 1, inner, outer)
        values, vectors = np.linalg.eigh((members - 1) * np.eye(members) + weighted @ observed)
        mean_weights = vectors @ (vectors.T @ (weighted @ case.departures[near]) / values)
        weights = (vectors * np.sqrt((members - 1) / values)) @ vectors.T + mean_weights[:, None]
        mean = column.mean(axis=1, keepdims=True)
        column[:] = mean + (column - mean) @ weights
    return columns.T


def microseconds(method: Callable[[Case], np.ndarray], case: Case) -> float:
    start = time.process_time()
    method(case)
    return (time.process_time() - start) * 1e6 / len(case.points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    print("| members | local observations | NumPy loop | kernel | ratio | largest difference |")
    print("|---|---|---|---|---|---|")
    for members, local_observations in CASES:
        case = make_case(members, local_observations)
        difference = np.abs(kernel(case) - numpy_loop(case)).max()
        if not difference < 1e-9:
            raise SystemExit(f"The answers differ by {difference:.1e}.")
        times = [
            (microseconds(numpy_loop, case), microseconds(kernel, case)) for _ in range(rounds)
        ]
        theirs, ours = map(statistics.median, zip(*times, strict=True))
        cells = f"{theirs:.0f} | {ours:.1f} | {theirs / ours:.1f} | {difference:.0e}"
        print(f"| {members} | {local_observations} | {cells} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
