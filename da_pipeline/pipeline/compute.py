"""Schedulers and chunks."""

import math
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import dask
import dask.system

from da_pipeline.analysis.update import one_blas_thread
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError, listed
from da_pipeline.geometry.fields import by_grid
from da_pipeline.recipe.model import Compute

_BLOCK_BYTES = 128 * 2**20
_FEWEST_POINTS = 2048  # below this, a task costs more than its solves
_CONNECT_SECONDS = 10


def _has_active_client() -> bool:
    if "distributed" not in sys.modules:  # slow to import, and no client exists without it
        return False
    try:
        sys.modules["distributed"].default_client()
    except ValueError:
        return False
    return True


def local_workers(options: Compute) -> int:
    return options.workers or dask.system.CPU_COUNT


@contextmanager
def scheduler(options: Compute) -> Iterator[int]:
    """Make the recipe's scheduler Dask's own, and give the number of tasks that it runs at once."""
    with one_blas_thread(), _configured(options) as tasks:
        yield tasks


@contextmanager
def _configured(options: Compute) -> Iterator[int]:
    workers = local_workers(options)
    if options.scheduler is None and options.workers is None and _has_active_client():
        yield max(sum(sys.modules["distributed"].default_client().nthreads().values()), 1)
    elif options.scheduler in (None, "threads"):
        with dask.config.set(scheduler="threads", num_workers=workers):
            yield workers
    elif options.scheduler == "processes":
        # One pool for the whole run: Dask would start a new one for every computation.
        with (
            ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool,
            dask.config.set(scheduler="processes", pool=pool, chunksize=1),
        ):
            yield workers
    else:
        import distributed

        try:
            client = distributed.Client(options.scheduler, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            cause = f"no scheduler answers at {options.scheduler}"
            raise SettingError("compute.scheduler", cause, "Start one, or correct it.") from error
        with client:
            yield max(sum(client.nthreads().values()), 1)


def choose_chunks(ensemble: Ensemble, options: Compute) -> dict[str, int]:
    """Blocks that fit the memory, and enough of them to keep every worker busy."""
    grids = by_grid(ensemble.fields.values())
    if options.chunks:
        dims = [dim for grid in grids for dim in grid.dims]
        for dim in options.chunks.keys() - set(dims):
            raise SettingError(
                f"compute.chunks.{dim}",
                "only the grid is cut into chunks: a solve needs all members and levels",
                f"Choose from: {listed(dict.fromkeys(dims))}.",
            )
        return dict(options.chunks)

    chunks: dict[str, int] = {}
    workers = local_workers(options)
    for grid, fields in grids.items():
        column_bytes = 8 * ensemble.size * sum(len(field.levels) for field in fields)
        points = max(math.ceil(grid.size / (2 * workers)), _FEWEST_POINTS)
        points = max(min(points, _BLOCK_BYTES // column_bytes), 1)
        # Whole rows where possible, since files store them in one piece.
        for dim, size in reversed(list(zip(grid.dims, grid.shape, strict=True))):
            even = math.ceil(size / math.ceil(size / min(points, size)))
            chunks[dim] = min(chunks.get(dim, even), even)
            points = max(math.ceil(points / size), 1)
    return dict(reversed(chunks.items()))
