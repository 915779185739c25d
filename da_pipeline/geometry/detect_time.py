"""Finding the time at which a Dataset's fields are valid."""

import numpy as np
import xarray as xr

from da_pipeline import units
from da_pipeline.errors import InputError
from da_pipeline.geometry.calendars import NO_TIME, decode_times, holds_times
from da_pipeline.geometry.dates import SECOND
from da_pipeline.geometry.hints import Finder
from da_pipeline.geometry.timeline import Timeline

_START_NAMES = ("forecast_reference_time", "reftime", "reference_time", "init_time", "init")
_LEAD_NAMES = ("step", "forecast_period", "lead_time", "leadtime", "lead")


def detect_time(finder: Finder, member_dim: str | None) -> tuple[Timeline | None, tuple[str, ...]]:
    """The valid times in the Dataset's own order, and the dimensions that they run along."""
    names = finder.candidates("time")
    if not finder.names.time:
        names += [str(name) for name in finder.dataset.coords]
    dated = [
        name
        for name in names
        if finder.variable(name).ndim < 4 and holds_times(finder.variable(name))
    ]
    if not dated:
        return None, _undated_dims(finder)
    name = min(dated, key=lambda name: _is_forecast_start(finder, name))
    place = f"{finder.origin}, variable '{name}'"
    variable = finder.variable(name)
    attributes = {**variable.encoding, **variable.attrs}
    values, calendar = decode_times(variable.values, attributes, place)
    if not values.size or (values == NO_TIME).any():
        raise InputError(place, "some or all times are missing", "Write the file again, whole.")
    times = xr.Variable(variable.dims, values)
    if _is_forecast_start(finder, name) and not finder.names.time:
        times = times + _lead_times(finder)

    if member_dim in times.dims:
        first = times.isel({member_dim: 0})
        if (times != first).any():
            raise InputError(place, "the members are valid at different times", "Select one time.")
        times = first
    if sum(size > 1 for size in times.shape) > 1:
        cause = f"the valid time runs along several dimensions, {times.dims}"
        raise InputError(place, cause, "Select one start or one lead time first.")

    bounds = None
    bounds_name = finder.attribute(name, "bounds")
    if bounds_name in finder.known and finder.variable(bounds_name).size == 2 * times.size:
        edges = finder.variable(bounds_name).transpose(*variable.dims, ..., missing_dims="ignore")
        bounds = decode_times(edges.values, {**attributes, **edges.attrs}, place)[0]
        bounds = np.sort(bounds.reshape(-1, 2))
        if (bounds[:, 0] == bounds[:, 1]).any() or (bounds == NO_TIME).any():
            bounds = None
    return Timeline(times.values.ravel(), calendar, bounds), tuple(map(str, times.dims))


def _is_forecast_start(finder: Finder, name: str) -> bool:
    """By its standard name, else its own; a plain `time` beside a `step` is cfgrib's start."""
    if standard_name := finder.attribute(name, "standard_name"):
        return standard_name == "forecast_reference_time"
    has_step = "step" in finder.dataset.coords and _in_microseconds(finder, "step") is not None
    return name.lower() in _START_NAMES or (name == "time" and has_step)


def _in_microseconds(finder: Finder, name: str) -> xr.Variable | None:
    lead = finder.variable(name)
    if lead.dtype.kind == "m":
        return xr.Variable(lead.dims, lead.values // np.timedelta64(1, "us"))
    seconds = units.scale_to(finder.attribute(name, "units"), "s")
    return (
        xr.Variable(lead.dims, np.rint(lead.values * seconds).astype(int) * SECOND)
        if seconds
        else None
    )


def _lead_times(finder: Finder) -> xr.Variable | int:
    for name in finder.known:
        if (
            finder.attribute(name, "standard_name") == "forecast_period"
            or name.lower() in _LEAD_NAMES
        ):
            lead = _in_microseconds(finder, name)
            if lead is not None:
                return lead
    return 0


def _undated_dims(finder: Finder) -> tuple[str, ...]:
    """A time dimension with no dates is harmless while it has one entry."""
    for name in finder.candidates("time"):
        if name in finder.dataset.sizes or finder.names.time:
            if finder.variable(name).size > 1:
                raise InputError(
                    f"{finder.origin}, '{name}'",
                    "these times are not dates",
                    "Give units such as 'hours since 2000-01-01' in `background.units`, "
                    "or name another variable in `background.coordinates.time`.",
                )
            return finder.dims(name)
    return ()
