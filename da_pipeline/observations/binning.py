"""Thinning and superobservations: at most one observation of a variable in each bin."""

from dataclasses import replace

import numpy as np
import pandas as pd

from da_pipeline.arrays import Floats, Integers
from da_pipeline.geometry.calendars import microseconds
from da_pipeline.geometry.grids import EARTH_RADIUS_KM, Space
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.options import Averaging, Bins
from da_pipeline.observations.table import Status, Table

SUPEROBSERVATION = -1  # in place of a row's number


def _horizontal_bins(places: Floats, bins: Bins, space: Space) -> list[Floats]:
    if bins.size:
        periods = np.array(space.periods or [0] * places.shape[1])
        return list(
            np.floor(
                np.where(periods > 0, places % np.where(periods > 0, periods, 1), places)
                / bins.size
            ).T
        )
    # Bands of latitude, each cut into as many cells as keeps them about square.
    bands = max(round(np.pi * EARTH_RADIUS_KM / (bins.size_km or 1)), 1)
    band = np.minimum(np.floor((places[:, 0] + 90) / 180 * bands), bands - 1)
    cells = np.maximum(np.rint(2 * bands * np.sin((band + 0.5) * np.pi / bands)), 1)
    return [band, np.floor(places[:, 1] % 360 / 360 * cells)]


def _bin_numbers(table: Table, bins: Bins, space: Space, window: Window) -> Integers:
    keys = [
        table.variable,
        *_horizontal_bins(table.places, bins, space),
        np.floor(np.log(table.pressure) / bins.vertical_ln_p)
        if bins.vertical_ln_p
        else table.pressure,
        np.floor(table.height / bins.vertical_m) if bins.vertical_m else table.height,
        table.level,
        *(
            [(table.time - window.start - 1) // microseconds(bins.interval)]
            if bins.interval
            else []
        ),
    ]
    frame = pd.DataFrame(dict(enumerate(keys)))
    return frame.groupby(list(frame.columns), dropna=False, sort=False).ngroup().to_numpy()


def thin(table: Table, bins: Bins, space: Space, window: Window) -> Table:
    rows = np.flatnonzero(table.status == Status.assimilated)
    numbers = _bin_numbers(table.take(rows), bins, space, window)
    order = np.lexsort([np.abs(table.time[rows] - window.time), table.error_std[rows], numbers])
    dropped = np.zeros(len(table), bool)
    dropped[rows[order][np.diff(numbers[order], prepend=-1) == 0]] = True
    return table.reject(dropped, Status.thinned)


def superob(table: Table, options: Averaging, space: Space, window: Window) -> Table:
    """The table, followed by a new row for each bin that holds more than one of its own."""
    rows = np.flatnonzero(table.status == Status.assimilated)
    numbers = _bin_numbers(table.take(rows), options, space, window)
    shared = np.bincount(numbers)[numbers] > 1
    parts = table.take(rows[shared])
    _, first, numbers, counts = np.unique(
        numbers[shared], return_index=True, return_inverse=True, return_counts=True
    )

    def mean(values: Floats) -> Floats:
        """Measured from the first, so that equal values stay exactly what they were."""
        return (
            values[first]
            + np.bincount(numbers, values - values[first][numbers], len(first)) / counts
        )

    periods = np.array([*space.periods, 0, 0, 0][:3])
    positions = space.positions(parts.places)
    positions = np.where(periods > 0, positions % np.where(periods > 0, periods, 1), positions)
    share = options.error_correlation + (1 - options.error_correlation) / counts
    averaged = replace(
        parts.take(first),
        row=np.full(len(first), SUPEROBSERVATION),
        station=np.array([f"mean of {count}" for count in counts], object),
        time=window.time + np.rint(mean((parts.time - window.time).astype(float))).astype(np.int64),
        places=space.places(np.column_stack([mean(axis) for axis in positions.T])),
        pressure=parts.pressure[first]
        * np.exp(mean(np.log(parts.pressure / parts.pressure[first][numbers]))),
        height=mean(parts.height),
        value=mean(parts.value),
        error_std=np.sqrt(mean(parts.error_std**2) * share),
    )
    return Table.join(
        [table.reject(np.isin(np.arange(len(table)), rows[shared]), Status.averaged), averaged]
    )
