"""Observing networks for twin experiments."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from da_pipeline.arrays import Floats
from da_pipeline.errors import SettingError, listed
from da_pipeline.geometry.calendars import microseconds
from da_pipeline.geometry.fields import Field, find_field
from da_pipeline.geometry.grids import Grid
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.normalising import Target
from da_pipeline.observations.options import Network, Reading
from da_pipeline.observations.reading import assign_to_source
from da_pipeline.observations.table import Observed, Table


def network_table(
    network: Network, options: Reading, target: Target, number: int, random: np.random.Generator
) -> Table:
    """What is observed where, with no times or values yet."""
    key = f"observations.{number}"
    if not options.variable and len(target.fields) > 1:
        cause = "nothing says which field to observe"
        raise SettingError(f"{key}.variable", cause, f"Give one of: {listed(target.fields)}.")
    field = find_field(
        options.variable or next(iter(target.fields)), target.fields, f"{key}.variable"
    )
    grid = field.grid
    if network.stations:
        places = _random_places(grid, network.stations, random)
    else:
        places = grid.places[(np.s_[:: network.every],) * len(grid.shape)].reshape(
            -1, len(grid.shape)
        )
    levels = _level_values(network, field, f"{key}.simulate.levels")
    column = {"pressure": "pressure", "height": "height"}.get(str(field.levels.kind), "level")
    table = Table.of(
        np.repeat(places, len(levels), axis=0),
        variable=field.name,
        station=np.repeat([str(station) for station in range(len(places))], len(levels)),
        error_std=options.error_std,
        **{column: np.tile(levels, len(places))},
    )
    return assign_to_source(table, options, number)


def at_times(table: Table, network: Network, window: Window) -> Table:
    """The network's rows in one window."""
    times = np.array([window.time_within])
    if network.interval:
        step = microseconds(network.interval)
        first, last = (window.start - window.time) // step + 1, (window.end - window.time) // step
        times = window.time + step * np.arange(first, last + 1)
    repeated = table.take(np.tile(np.arange(len(table)), len(times)))
    return replace(repeated, time=np.repeat(times, len(table)))


def with_noise(exact: Observed, random: np.random.Generator) -> Table:
    """From H of the truth to observations of it."""
    table = exact.table
    noise = random.normal(size=len(table)) * np.nan_to_num(table.error_std)
    return replace(table, value=exact.members[0] + noise)


def _random_places(grid: Grid, count: int, random: np.random.Generator) -> Floats:
    """Evenly spread over the grid's area."""
    cells = random.choice(grid.size, count, p=(grid.areas / grid.areas.sum()).ravel())
    index = np.array(np.unravel_index(cells, grid.shape)) + random.uniform(
        -0.5, 0.5, (len(grid.shape), count)
    )
    axes = np.moveaxis(grid.positions, -1, 0)
    positions = [map_coordinates(axis, index, order=1, mode="mirror") for axis in axes]
    return grid.space.places(np.column_stack(positions))


def _level_values(network: Network, field: Field, key: str) -> Floats:
    levels = field.levels
    if network.levels is None:
        return levels.values
    matches = np.isclose(np.array(network.levels)[:, None], levels.labels)
    if not matches.any(axis=1).all():
        known = listed(f"{label:g}" for label in levels.labels if levels.kind)
        raise SettingError(
            key, f"'{field.name}' lacks one of these levels", f"Choose from: {known}."
        )
    return levels.values[matches.argmax(axis=1)]
