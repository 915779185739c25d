"""Chunks that fit the memory, keep every worker busy, and follow the files' own."""

import math

from da_pipeline.analysis.update import Statistic
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError, listed, log
from da_pipeline.geometry.fields import Field, by_grid
from da_pipeline.geometry.grids import Grid
from da_pipeline.recipe.compute import Compute

_MEMORY_PER_WORKER = 10**9
# A task holds its input, its float64 block, and its result, which waits beside the next one's.
_COPIES_PER_TASK = 4
# What a process needs besides blocks: the libraries, and room for the observations.
_SHARE_FOR_BLOCKS = 0.5
_LARGEST_BLOCK = 256 * 2**20  # beyond this, larger blocks gain nothing
_FEWEST_POINTS = 2048  # below this, a task costs more than its solves
_BLOCKS_PER_WORKER = 4


def choose_chunks(
    ensemble: Ensemble, options: Compute, workers: int, companions: int = 0
) -> dict[str, int]:
    """`companions` counts the other states that a block holds beside the members."""
    grids = by_grid(ensemble.fields.values())
    if options.chunks:
        dims = [dim for grid in grids for dim in grid.dims]
        for dim in options.chunks.keys() - set(dims):
            raise SettingError(
                f"compute.chunks.{dim}",
                "only the grid is cut into chunks: a solve needs all members and levels",
                f"Choose from: {listed(dict.fromkeys(dims))}.",
            )
    chunks: dict[str, int] = dict(options.chunks or {})
    block_bytes = (
        _SHARE_FOR_BLOCKS
        * (options.memory_bytes or _MEMORY_PER_WORKER * workers)
        / (workers * _COPIES_PER_TASK)
    )
    for grid, fields in grids.items():
        column_bytes = (
            8
            * (ensemble.size + companions + len(Statistic))
            * sum(len(field.levels) for field in fields)
        )
        most = max(int(block_bytes // column_bytes), 1)
        if options.chunks:
            asked = math.prod(
                min(chunks.get(dim, size), size)
                for dim, size in zip(grid.dims, grid.shape, strict=True)
            )
            if options.memory and asked > most:
                cause = f"a chunk of {asked:,} points does not fit `compute.memory`"
                raise SettingError(
                    "compute.chunks", cause, f"Keep it to {most:,}, or remove the key."
                )
            continue
        wanted = max(math.ceil(grid.size / (_BLOCKS_PER_WORKER * workers)), _FEWEST_POINTS)
        wanted = max(min(wanted, most, _LARGEST_BLOCK // column_bytes), 1)
        for dim, size in _shape_of(wanted, most, grid, _stored_chunks(ensemble, fields[0])).items():
            chunks[dim] = min(chunks.get(dim, size), size)
    return chunks


def _stored_chunks(ensemble: Ensemble, field: Field) -> dict[str, int]:
    return dict(
        ensemble.mosaic.pieces[0].finder.variable(field.name).encoding.get("preferred_chunks", {})
    )


def _shape_of(wanted: int, most: int, grid: Grid, stored: dict[str, int]) -> dict[str, int]:
    """Whole multiples of the stored chunks, if one of them fits. Whole rows, where possible."""
    steps = [min(stored.get(dim, 1), size) for dim, size in zip(grid.dims, grid.shape, strict=True)]
    if math.prod(steps) > min(most, _BLOCKS_PER_WORKER * wanted):
        if math.prod(steps) > 8 * wanted:
            log.warning(
                "The files' chunks are much larger than a block, so each is read many times."
            )
        steps = [1] * len(steps)
    count, shape = max(wanted // math.prod(steps), 1), {}
    for dim, size, step in reversed(list(zip(grid.dims, grid.shape, steps, strict=True))):
        available = math.ceil(size / step)
        taken = math.ceil(available / math.ceil(available / min(count, available)))  # evenly
        shape[dim], count = min(taken * step, size), max(count // available, 1)
    return dict(reversed(shape.items()))
