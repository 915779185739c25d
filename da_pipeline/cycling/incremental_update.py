"""The incremental analysis update (Bloom et al. 1996): add the increments as the model runs."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from da_pipeline.analysis.blocks import statistic_name
from da_pipeline.cycling.forecasts import EnsembleState
from da_pipeline.cycling.passes import Pass
from da_pipeline.cycling.store import Store, tiled_by
from da_pipeline.ensemble.values import tiles_for
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.lazy import map_tiles


def update_incrementally(
    first: Pass,
    last: Pass,
    start: EnsembleState,
    forecast_to: Callable[[EnsembleState, int], EnsembleState],
    store: Store,
) -> EnsembleState:
    """Forecast again, adding at each step an equal part of that time's increment.

    With a linear model the parts add up, at the analysis time, to the whole analysis.
    """
    state, background, steps = start, first.result.background, first.forecast.index
    for index in range(1, steps + 1):
        state, fields = forecast_to(state, int(background.timeline.times[index])), {}
        for name, analysed in last.members_at(index).items():
            arrays = tiled_by(
                store.chunks, state.fields[name], analysed, first.forecast.state.fields[name]
            )
            arrays += [background.values(name, np.array([time])) for time in (index, steps)]
            add_part = partial(_with_part, steps, last.result.analyser.limits[name])
            values = map_tiles(
                add_part, arrays, background.tiles(name), analysed.shape[:3], analysed.dtype
            )
            fields[name] = xr.Variable(analysed.dims, values)
        state = state.with_fields(store.keep(fields))
    return state


def _with_part(
    steps: int,
    limits: tuple[float, float],
    state: np.ndarray,
    analysed: np.ndarray,
    final_forecast: np.ndarray,
    background: np.ndarray,
    final_background: np.ndarray,
) -> np.ndarray:
    # The new forecast also lacks the first one's bias correction and additive inflation.
    increment = analysed - background + (final_background - final_forecast)
    return np.clip(state + increment / steps, *limits)


def with_statistics(
    members: Mapping[str, xr.Variable], chunks: Mapping[str, int]
) -> dict[str, xr.Variable]:
    """Add the mean and the spread to the members that the model reached."""
    variables = dict(members)
    for name, own in members.items():
        for number, statistic in enumerate(("mean", "spread")):
            moment, tiles = partial(_moment, number), tiles_for(own, chunks)
            values = map_tiles(moment, tiled_by(chunks, own), tiles, own.shape[1:3], own.dtype)
            variables[statistic_name(name, statistic)] = xr.Variable(own.dims[1:], values)
    return variables


def _moment(number: int, members: np.ndarray) -> np.ndarray:
    return mean_and_spread(members)[number].astype(members.dtype)
