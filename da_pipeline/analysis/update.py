"""The one local update: the transform, then relaxation, rotation and bounds."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from da_pipeline.analysis.options import Inflation
from da_pipeline.arrays import Floats
from da_pipeline.kernels import letkf, moments
from da_pipeline.kernels.blending import Blend, analyse_blended
from da_pipeline.kernels.letkf import Innovations, Places


class Plane(IntEnum):
    """What follows the members along the first axis of an updated block, counted from its end."""

    mean = -6
    spread = -5
    increment = -4
    background_spread = -3
    clipped = -2  # how many members
    partly_masked = -1


class Prior(NamedTuple):
    """What is kept of the background while the analysis takes its place."""

    mean: Floats
    spread: Floats
    inflated_spread: Floats
    inflated_perturbations: Floats | None


@dataclass(frozen=True)
class Update:
    inflation: Inflation
    max_observations: int | None
    rotation: Floats | None = None

    def apply(
        self,
        block: Floats,
        places: Places,
        innovations: Innovations,
        limits: tuple[Floats, Floats],
        factors: Floats | None = None,
        blend: Blend | None = None,
    ) -> None:
        """Analyse `block`, (member + plane, row, point), in place, and fill its planes.

        The lower and upper `limits`, and any more `factors` on the variance, broadcast against
        (row, point). With a `blend`, the `places` are those of the nodes whose weights the points
        interpolate.
        """
        prior = self.transform(block[: -len(Plane)], places, innovations, factors, blend)
        self.finish(block, prior, limits)

    def transform(
        self,
        state: Floats,
        places: Places,
        innovations: Innovations,
        factors: Floats | None = None,
        blend: Blend | None = None,
    ) -> Prior:
        """The filter's own step, in place."""
        mean, spread = moments.mean_and_spread(state)
        growth = np.sqrt(self.inflation.variance_factor * (1 if factors is None else factors))
        kept = (state - mean) * growth if self.inflation.rtpp else None
        if factors is not None:
            state += np.nan_to_num((state - mean) * (np.sqrt(factors) - 1))
        with one_blas_thread():
            solver = letkf.Solver(
                innovations,
                places.positions,
                places.metric,
                self.inflation.variance_factor,
                self.max_observations,
            )
            if blend is None:
                solver.analyse(state, places)
            else:
                analyse_blended(state, blend, solver, places)
        return Prior(mean, spread, spread * growth, kept)

    def finish(self, block: Floats, prior: Prior, limits: tuple[Floats, Floats]) -> None:
        """Relax, rotate and bound the transformed members, and fill the planes."""
        state, inflation = block[: -len(Plane)], self.inflation
        if prior.inflated_perturbations is not None:
            moments.relax_perturbations(state, prior.inflated_perturbations, inflation.rtpp)
        if inflation.rtps:
            moments.relax_spread(state, prior.inflated_spread, inflation.rtps)
        if self.rotation is not None:
            with one_blas_thread():
                letkf.recombine(state, self.rotation)

        block[Plane.clipped] = block[Plane.partly_masked] = 0
        lower, upper = limits
        if np.isfinite(lower).any() or np.isfinite(upper).any():
            block[Plane.clipped] = ((state < lower) | (state > upper)).sum(axis=0)
            np.clip(state, lower, upper, out=state)
        block[Plane.mean], block[Plane.spread] = moments.mean_and_spread(state)
        block[Plane.increment] = block[Plane.mean] - prior.mean
        block[Plane.background_spread] = prior.spread
        if (incomplete := np.isnan(prior.mean)).any():
            block[Plane.partly_masked] = incomplete & ~np.isnan(state).all(axis=0)


@cache
def _across_ones(members: int) -> Floats:
    return np.linalg.qr(np.eye(members) - 1 / members)[0][:, :-1]


def random_rotation(members: int, random: np.random.Generator) -> Floats:
    """An orthogonal matrix that keeps the mean, drawn uniformly (Sakov and Oke 2008)."""
    basis = _across_ones(members)
    turn, triangle = np.linalg.qr(random.normal(size=(members - 1, members - 1)))
    return 1 / members + basis @ (turn * np.sign(np.diag(triangle))) @ basis.T


_BLAS_LIMIT = threading.Lock()
_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask runs a task on every core already, and does not itself limit BLAS.

    The limit is the whole process's, so one thread holds it for all. Overlapping limits would
    restore each other's values, and leave it in force for good.
    """
    if not _BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_LIMIT.release()
