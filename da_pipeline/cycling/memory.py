"""How much memory and disk a run will need, and the tiles and the store that keep it within bounds.

A worker does one task at a time: a member's forecast, a region's observations, or a tile's solves.
Only a tile can be made smaller, so the other two decide whether a run fits at all. The numbers of
copies below were measured with `benchmarks/large_runs.py options`, and rounded up.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from da_pipeline.analysis.blocks import VALUES_IN_STRIP
from da_pipeline.analysis.update import Statistic
from da_pipeline.cycling.chunking import choose_chunks, points_in_tile
from da_pipeline.cycling.longer_forecasts import ForecastSchedule
from da_pipeline.cycling.models import Models
from da_pipeline.cycling.schedulers import LIBRARY_BYTES, Workers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError, log
from da_pipeline.geometry.fields import Field, by_grid
from da_pipeline.geometry.windows import times_around
from da_pipeline.kernels.footprints import may_reach
from da_pipeline.lazy import cut_into_tiles, tile_slices
from da_pipeline.observations.archive import MOST_ROWS_HELD
from da_pipeline.observations.regions import numbers_in, region_count
from da_pipeline.observations.table import Table
from da_pipeline.recipe.compute import Compute
from da_pipeline.recipe.model import Recipe
from da_pipeline.window.scheme import Scheme
from da_pipeline.window.timetable import Timetable

_DEFAULT_PER_WORKER = 10**9
_LARGEST_IN_MEMORY = 400 * 10**6
_MOST_KEPT, _COPIES_OF_REGIONS = 4 * 10**9, 2.5
_BYTES_PER_ROW = 150  # of a table in the driver
_BYTES_PER_FEEDBACK_ROW = 350  # in the driver, until the window is written
_BYTES_PER_STORED_ROW = 300
_FEWEST_ROWS = 6  # of a tile, before its rows are cut
_SAMPLED_ROWS, _SAMPLED_TILES = 20_000, 64

PerPoint = Callable[[Sequence[Field]], int]
Cost = Callable[[Mapping[str, int]], float]


class Plan(NamedTuple):
    chunks: Mapping[str, int]
    workers: int  # how many tasks run at once
    in_memory: bool  # whether the states between tasks stay in memory, and not in Zarr
    driver_bytes: float  # the peak of the process that runs the recipe, with any threads
    worker_bytes: float  # that of each worker process, or 0
    product_bytes: float
    scratch_bytes: float  # the disk that is needed only while the run lasts
    holds_regions: bool  # whether the regions of a large window stay in memory, and not in files
    holds_background: bool  # whether an offline window's members are read once, and then kept
    chunks_for_h: Mapping[str, int]

    @property
    def peak_bytes(self) -> float:
        return self.driver_bytes + self.workers * self.worker_bytes


class _Counts(NamedTuple):
    """The most that any window has of each."""

    times: int  # of the background
    analysed_times: int
    times_in_leg: int  # that a model forecasts in one go
    rows: int


def in_words(size: float) -> str:
    """Spell a size as a recipe would, in decimal units."""
    unit, scale = next(
        pair for pair in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 0)) if size >= pair[1]
    )
    return f"{float(f'{size / (scale or 1e3):.2g}'):g} {unit}"


def task_room(options: Compute, workers: Workers, held: float = 0) -> float:
    """Give the bytes that one task may use, beside the libraries and what the driver has `held`."""
    total = options.memory_bytes or _DEFAULT_PER_WORKER * workers.count
    if workers.are_threads:
        room = (total - LIBRARY_BYTES - held) / workers.count
    else:
        room = min(total / workers.count, workers.limit or math.inf) * 0.9 - LIBRARY_BYTES
    # Even a limit that is too small for the libraries leaves the tiles a useful size.
    return max(room, total / workers.count / 8)


def first_chunks(options: Compute, background: Ensemble, workers: Workers) -> dict[str, int]:
    """Choose tiles for checking the inputs, before it is known what the analysis will hold."""

    def per_point(fields: Sequence[Field]) -> int:
        return 32 * background.size * sum(field.column_size for field in fields)

    return choose_chunks(background, options, workers.count, task_room(options, workers), per_point)


def largest_to_load(recipe: Recipe, workers: Workers) -> float:
    """Give the size up to which a static ensemble or a library is read once, and kept in memory."""
    return min(task_room(recipe.compute, workers) / 4, 2**28) if workers.are_threads else 0


def plan_run(
    recipe: Recipe,
    scheme: Scheme,
    timetable: Timetable,
    models: Models | None,
    schedule: ForecastSchedule | None,
    workers: Workers,
    times_per_file: int,
) -> Plan:
    """Fit a run into `compute.memory`, or refuse it if a task that cannot be split is too large."""
    like, options = scheme.like, recipe.analysis
    table = Table.of_dataset(timetable.observations(timetable.busiest, is_rough=True))
    counts = _counts(recipe, scheme, timetable, models, table)
    least, member = models.forecaster.working_bytes(counts.times_in_leg) if models else (0, 0)
    region, is_split = _region_bytes(scheme, counts.rows)
    held = _driver_bytes(recipe, scheme, timetable, counts.rows, times_per_file)
    if not is_split:  # then the driver has the weighted departures, and so has every worker
        held += region / 2

    _refuse_if_beyond(
        recipe,
        workers,
        least,
        member,
        "the members need at least {} while they are forecast together"
        if recipe.model and recipe.model.batched
        else "one member needs at least {} while it is forecast",
        "Or use a longer `model.step`, which keeps fewer times.",
    )
    if key := scheme.whole_window_key:
        cause = f"`{key}` needs all of a window's observations at once, which takes at least {{}}"
        _refuse_if_beyond(
            recipe,
            workers,
            0.75 * region,
            region,
            cause,
            "Or thin the observations, or do without that option.",
        )

    stored = _stored_states(recipe, timetable, counts, times_per_file) * like.bytes_per_time
    running = schedule.most_at_once if schedule else 0
    # Each longer forecast holds its last window and its next, and may wait to be written.
    kept = 2 + (times_per_file - 1) * bool(schedule and schedule.write)
    stored += (
        running
        * (kept * counts.times + 3 * bool(recipe.model and recipe.model.command))
        * like.bytes_per_time
    )
    is_small_model = bool(
        models and recipe.model and recipe.model.name and models.forecaster.batch > 1
    )
    needs_no_workers = workers.are_threads or not models or is_small_model
    room = task_room(recipe.compute, workers, held)
    in_memory = needs_no_workers and stored <= min(_LARGEST_IN_MEMORY, room * workers.count / 3)
    held += stored * in_memory
    # Threads keep what they would otherwise read again, while it leaves a third of the room free.
    spare = workers.are_threads * min(2 / 3 * room * workers.count - stored * in_memory, _MOST_KEPT)
    regions = is_split * counts.rows * (_COPIES_OF_REGIONS * 8 * scheme.states_observed + 600)
    holds_regions = regions <= spare
    background = counts.times * like.bytes_per_time
    holds_background = (
        _is_slow_to_read(like) and not models and background + regions * holds_regions <= spare
    )
    held += regions * holds_regions + background * holds_background
    workers = _fitting(recipe, workers, held, max(member, region))
    if workers.are_threads and not models and times_per_file == 1:
        # The tiles are done before the feedback is gathered, so they can use its memory.
        feedback = _BYTES_PER_FEEDBACK_ROW * counts.rows * (not scheme.estimators)
        held, region = held - feedback, region + feedback / workers.count
    room = task_room(recipe.compute, workers, held)

    per_point = partial(_bytes_per_point, recipe, scheme, counts)
    strip = min(_strip_bytes(recipe, scheme), room / 2)
    chunks = choose_chunks(like, recipe.compute, workers.count, room - strip, per_point)
    tile = partial(_tile_bytes, scheme, table, per_point, strip)
    if recipe.compute.chunks:
        _check_chunks(recipe, workers, scheme, chunks, per_point)
    else:
        chunks = _shrunk_until(chunks, room, tile)
    task = max(member, region, tile(chunks))

    chunks_for_h = _chunks_for_h(recipe, scheme, counts, chunks, task, workers.count)

    statistics = 4 + bool(recipe.twin) + like.size * recipe.output.members
    products = len(timetable.windows) * (1 + options.smoother) * statistics * like.bytes_per_member
    if schedule and schedule.write:
        products += (
            len(timetable.windows)
            * running
            * (2 + like.size * recipe.output.members)
            * like.bytes_per_member
        )
    products += _BYTES_PER_STORED_ROW * max(
        timetable.rows_within,
        counts.rows
        * len(timetable.windows)
        * any(own.is_network or bool(own.pending) for own in timetable.sources),
    )
    scratch = stored * (not in_memory)
    scratch += (is_split and not holds_regions) * 56 * counts.rows * scheme.states_observed
    scratch += _BYTES_PER_ROW * sum(
        len(own.archive) - own.archive.rows_in_memory for own in timetable.sources
    )
    return Plan(
        chunks,
        workers.count,
        in_memory,
        LIBRARY_BYTES + held + workers.are_threads * workers.count * task,
        (not workers.are_threads) * (LIBRARY_BYTES + task),
        products
        + (bool(models) + running)
        * like.bytes_per_time
        * (1 + bool(recipe.model and recipe.model.command)),
        scratch,
        holds_regions,
        holds_background,
        chunks_for_h,
    )


def _is_slow_to_read(ensemble: Ensemble) -> bool:
    """A contiguous variable is as quickly read again from the system's cache as from our own."""
    finder = ensemble.mosaic.pieces[0].finder
    names = ensemble.fields.keys() & finder.known
    return not all(finder.variable(name).encoding.get("contiguous") for name in names)


def _counts(
    recipe: Recipe, scheme: Scheme, timetable: Timetable, models: Models | None, busiest: Table
) -> _Counts:
    windows, options, rows = timetable.windows, recipe.analysis, len(busiest)
    if not models:
        most = max(
            len(times_around(scheme.like.timeline, own))
            for own in windows[:: len(windows) // 50 + 1]
        )
        periods = times_around(scheme.like.timeline, timetable.busiest, busiest.period_edges)
        return _Counts(max(most, len(periods)), 1, 0, rows)
    starts = np.array([models.start, *(window.time for window in windows[:-1])])
    longest = int(np.argmax(np.array([max(own.end, own.time) for own in windows]) - starts))
    times = models.forecaster.times(int(starts[longest]), windows[longest])
    index, analysed = int(np.searchsorted(times, windows[longest].time)), 1
    if options.outer_loop or options.incremental_update:
        analysed = len(times)
    elif options.smoother or options.running_in_place:
        analysed = 2
    return _Counts(len(times), analysed, max(index, len(times) - 1 - index), rows)


def _stored_states(
    recipe: Recipe, timetable: Timetable, counts: _Counts, times_per_file: int
) -> float:
    """Count the ensembles of one time that are in the store at once."""
    options, waiting = recipe.analysis, (times_per_file - 1) * 1.2 * counts.analysed_times
    if not recipe.model:
        return waiting
    cycle = counts.times + 1.2 * counts.analysed_times
    cycles: float = (
        3 if options.running_in_place or options.outer_loop else 1 + options.incremental_update
    )
    cycles += 2 * bool(options.outer_loop and options.inflation.additive)
    if options.impact and len(timetable.windows) > 1:
        spacing = timetable.windows[1].time - timetable.windows[0].time
        cycles = 2 + options.impact.lead.total_seconds() * 1e6 / spacing
    return cycles * cycle + waiting + 2 + 3 * bool(recipe.model.command)


def _region_bytes(scheme: Scheme, rows: int) -> tuple[float, bool]:
    """Give what the task of one region needs, and whether a window has several."""
    count = 1 if scheme.whole_window_key else region_count(rows, scheme.states_observed)
    return 32 * numbers_in(rows, scheme.states_observed) / count, count > 1


def _driver_bytes(
    recipe: Recipe, scheme: Scheme, timetable: Timetable, window_rows: int, times_per_file: int
) -> float:
    like, options = scheme.like, recipe.analysis
    held = [
        MOST_ROWS_HELD if source.pending else source.archive.rows_in_memory
        for source in timetable.sources
    ]
    is_copied = len(held) > 1 or len(timetable.windows) > 1 or sum(held) < window_rows
    rows = sum(held) + window_rows * is_copied
    columns = sum(
        column.nbytes for source in timetable.sources for column in source.columns.values()
    )
    # These are held as whole fields of one state, in double precision and with their copies.
    bias, states = options.model_bias, 0
    states += 4 + 2 * bias.modes + 2 * bias.harmonics * bool(bias.training) if bias else 0
    states += 4 * bool(options.recentre) + bool(recipe.background.from_model) * 2 * like.size
    vertical = scheme.analyser.localizer.vertical
    states += (
        2 * options.weights_every.bit_length() ** 2 * bool(vertical and vertical.reference.formula)
    )
    values = sum(field.column_size * field.grid.size for field in like.fields.values())
    geometry = sum(300 * grid.size for grid in by_grid(like.fields.values()))
    return (
        _BYTES_PER_ROW * rows
        + _BYTES_PER_FEEDBACK_ROW * window_rows * times_per_file
        + columns
        + 8 * states * values
        + geometry
    )


def _bytes_per_point(
    recipe: Recipe, scheme: Scheme, counts: _Counts, fields: Sequence[Field]
) -> int:
    """Give what a task needs for each point of its tile, for the analysis or for H."""
    options, size = recipe.analysis, scheme.like.size
    others = sum(covariance.size(size) for covariance in scheme.covariances.values())
    fields = [field for field in scheme.like.fields.values() if field.grid is fields[0].grid]
    stored, inflation = max(field.dtype.itemsize for field in fields), options.inflation
    # A value is read and written. Only a strip at a time is in double precision.
    copies = 2.5 * stored + (8 + stored) * bool(inflation.additive or options.model_bias)
    copies += 32 * bool(options.incremental_update or options.impact or inflation.adaptive)
    rows = counts.analysed_times * sum(field.column_size for field in fields)
    analysis = rows * ((size + len(Statistic)) * copies + 24 * others)
    return int(max(analysis, _h_bytes_per_point(recipe, scheme, counts, fields)))


def _h_bytes_per_point(
    recipe: Recipe, scheme: Scheme, counts: _Counts, fields: Sequence[Field]
) -> int:
    """Give what H needs for each point. It reads one field at a time."""
    options, size = recipe.analysis, scheme.like.size
    others = sum(covariance.size(size) for covariance in scheme.covariances.values())
    stored = max(field.dtype.itemsize for field in fields)
    per_value = 2.5 * stored + 32 * any(field.levels.formula for field in fields)
    per_value += (8 + stored) * bool(options.inflation.additive or options.model_bias)
    levels = max(field.column_size for field in fields)
    return int(counts.times * levels * (size * per_value + 40 * others))


def _chunks_for_h(
    recipe: Recipe,
    scheme: Scheme,
    counts: _Counts,
    chunks: Mapping[str, int],
    task: float,
    workers: int,
) -> dict[str, int]:
    """Join as many tiles as fit in a `task`'s bytes, since each read of a file has a fixed cost."""
    joined, grids = dict(chunks), by_grid(scheme.like.fields.values())
    has_operators = bool(scheme.operator.by_source)  # which may read several fields at once
    if len(grids) == 1 and not (recipe.model or recipe.compute.chunks or has_operators):
        ((grid, fields),) = grids.items()
        needed = points_in_tile(grid, chunks) * _h_bytes_per_point(recipe, scheme, counts, fields)
        most = int(min(task // needed, grid.size // points_in_tile(grid, chunks) // (2 * workers)))
        for dim in grid.dims[:1]:
            joined[dim] *= max(most, 1)
    return joined


def _strip_bytes(recipe: Recipe, scheme: Scheme) -> float:
    """Give what the strip of a tile needs. Options add temporary copies of it."""
    options, inflation, size = recipe.analysis, recipe.analysis.inflation, scheme.like.size
    copies = 1.5 + 4 * (inflation.where == "observed") + bool(inflation.rtpp)
    copies += 3 * bool(inflation.rtpp or inflation.rtps or options.rotate or inflation.adaptive)
    copies += 4 * bool(options.filter != "letkf" or options.hybrid)
    copies += 4 * sum(covariance.size(size) for covariance in scheme.covariances.values()) / size
    values = scheme.like.bytes_per_time / 2  # a small grid has no full strip
    return 8 * copies * min(VALUES_IN_STRIP, values)


def _tile_bytes(
    scheme: Scheme, table: Table, per_point: PerPoint, strip: float, chunks: Mapping[str, int]
) -> float:
    """Give what the largest tile needs, with the observations in its reach. Both are sampled."""
    sample = table.take(slice(None, None, len(table) // _SAMPLED_ROWS + 1))
    sample = sample.take(sample.is_usable)
    footprints, largest = scheme.analyser.localizer.footprints(sample), 0.0
    per_row = (len(table) // _SAMPLED_ROWS + 1) * (24 * scheme.states_observed + 400)
    for grid, fields in by_grid(scheme.like.fields.values()).items():
        tiles = tile_slices(
            cut_into_tiles(grid.shape, tuple(chunks.get(dim, -1) for dim in grid.dims))
        )
        in_reach = max(
            len(may_reach(footprints, grid.positions[tile].reshape(-1, 3), grid.space.metric))
            for tile in tiles[:: len(tiles) // _SAMPLED_TILES + 1]
        )
        largest = max(
            largest, points_in_tile(grid, chunks) * per_point(fields) + in_reach * per_row
        )
    return largest + strip


def _shrunk_until(chunks: dict[str, int], room: float, cost: Cost) -> dict[str, int]:
    """Shrink the tiles until they fit, or until that hardly helps.

    Whole rows are much the quickest to read and write, so first the tiles get fewer of those.
    """
    needed, first = cost(chunks), next(iter(chunks), "")
    while needed > room:
        longest = max(chunks, key=chunks.__getitem__)
        smaller = chunks | {longest: math.ceil(chunks[longest] / 2)}
        if chunks[first] > _FEWEST_ROWS and longest != first:
            smaller = chunks | {first: chunks[first] * 3 // 4}
        elif cost(smaller) > 0.9 * needed:
            break
        chunks, needed = smaller, cost(smaller)
    return chunks


def _check_chunks(
    recipe: Recipe, workers: Workers, scheme: Scheme, chunks: Mapping[str, int], per_point: PerPoint
) -> None:
    for grid, fields in (
        by_grid(scheme.like.fields.values()).items() if recipe.compute.memory else ()
    ):
        most = max(recipe.compute.memory_bytes // workers.count // per_point(fields), 1)
        if (asked := points_in_tile(grid, chunks)) > most:
            cause = f"a chunk of {asked:,} points does not fit `compute.memory`"
            raise SettingError("compute.chunks", cause, f"Keep it to {most:,}, or remove the key.")


def _refuse_if_beyond(
    recipe: Recipe, workers: Workers, least: float, usual: float, cause: str, otherwise: str
) -> None:
    """Refuse a task that cannot be split, if a worker lacks even the `least` that it needs."""
    sharing = 1 if workers.are_threads else workers.count
    within_limit = 0.9 * workers.limit - LIBRARY_BYTES if workers.limit else math.inf
    available = min(recipe.compute.memory_bytes / sharing or math.inf, within_limit)
    if least > available:
        enough = in_words(1.05 * sharing * (usual + LIBRARY_BYTES) / 0.9).replace(" ", "")
        fewer = ", or use fewer `compute.workers`" * (sharing > 1)
        raise SettingError(
            "compute.memory",
            f"{cause.format(in_words(least))}, and a worker has {in_words(max(available, 0))}",
            f"Give the workers {enough} in all{fewer}. {otherwise}",
        )


def _fitting(recipe: Recipe, workers: Workers, held: float, task: float) -> Workers:
    """Use fewer threads if only some of their tasks fit side by side."""
    if not workers.are_threads:
        return workers
    total = recipe.compute.memory_bytes or workers.limit or math.inf
    room = max(total - LIBRARY_BYTES - held, total / 4)
    if task * workers.count <= room or workers.count == 1:
        return workers
    count = max(int(room // task), 1)
    log.info(
        "To stay within %s, only %d of the %d threads will work.",
        in_words(total),
        count,
        workers.count,
    )
    return replace(workers, count=count)


def warn_if_over(recipe: Recipe, plan: Plan) -> None:
    """Warn if the things that cannot be split take the workers past their limit."""
    needed = plan.workers * plan.worker_bytes or plan.driver_bytes
    if recipe.compute.memory and needed > 1.1 * recipe.compute.memory_bytes:
        log.warning(
            "The workers will need about %s, which is more than `compute.memory`. Each process "
            "takes %s for its libraries, and neither a member nor the table of observations can be "
            "split.",
            *(in_words(needed), in_words(LIBRARY_BYTES)),
        )
