"""A user's Python function as the forecast model, called once for each member."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.pieces import Piece
from da_pipeline.errors import SettingError
from da_pipeline.files.code import NamedFunction
from da_pipeline.files.netcdf import ONE_THREAD_IN_NETCDF, reading
from da_pipeline.geometry.fields import Field, in_input_order
from da_pipeline.models.logs import Logs
from da_pipeline.models.protocol import (
    Arrays,
    Carried,
    ModelState,
    find_blow_up,
    masked_like,
    member_of,
    stacked,
)
from da_pipeline.randomness import whole_seed

_ORIGIN = "da_pipeline_unread_from"  # an attribute of a member that has not been read yet


def _attempt(function: Callable[..., Any], state: xr.Dataset, times: Any, keywords: Any) -> Any:
    """The forecast, or the traceback as text."""
    try:
        result = function(state, times, **keywords)
    except Exception:  # noqa: BLE001  (reported with the member's log)
        return traceback.format_exc()
    if not isinstance(result, xr.Dataset):
        return f"it returned a {type(result).__name__}, not an xarray Dataset"
    return result.compute(scheduler="synchronous")


class FunctionModel:
    """A member's `rest` is its Dataset, so that the variables that are not analysed carry on."""

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Mapping[str, Any],
        ensemble: Ensemble,
        carried: Carried,
        logs: Logs,
        seed: int,
        key: str,
    ) -> None:
        self._function, self._parameters, self._logs, self._seed = function, parameters, logs, seed
        self._fields, self._calendar = ensemble.fields, ensemble.timeline.calendar
        self._optional = carried.fields
        signature = inspect.signature(
            function.resolve() if isinstance(function, NamedFunction) else function
        )
        self.draws_noise = "seed" in signature.parameters and "seed" not in parameters
        try:
            names = {*parameters, *carried.numbers, *["seed"] * self.draws_noise}
            signature.bind(None, None, **dict.fromkeys(names))
        except TypeError as error:
            cause = f"the function cannot be called with (state, times, **parameters): {error}"
            raise SettingError(key, cause, "Correct its signature or `parameters`.") from None

    def advance(
        self, state: ModelState, times: Integers, folder: PathLike[str] | None
    ) -> tuple[Arrays, Sequence[Any]]:
        dates, forecasts = self._calendar.for_xarray(times), []
        for member, label in enumerate(state.labels):
            try:
                forecasts.append(self._forecast(state, member, dates))
            except _Failure as failure:
                self._logs.write(label, state.time, str(failure))
                raise self._logs.error(label, state.time, str(failure).splitlines()[-1]) from None
        trajectories, rest = zip(*forecasts, strict=True)
        return stacked(trajectories), rest

    def _forecast(
        self, state: ModelState, member: int, dates: np.ndarray
    ) -> tuple[Arrays, xr.Dataset]:
        before = member_of(state.fields, member)
        # The store has every value of a field with no gaps, so one number can carry its attributes.
        whole = [name for name in self._fields if not np.isnan(before[name]).any()]
        rest = _loaded(state.rest[member], whole)
        keywords = {**self._parameters, **state.numbers_of(member)}
        if self.draws_noise:
            keywords["seed"] = whole_seed(self._seed, "model", state.labels[member], state.time)
        start = self._start(rest, before, state.time)
        forecast = self._at_times(_attempt(self._function, start, dates.copy(), keywords), dates)
        fields = {
            name: np.repeat(before[name][None], len(dates), axis=0)
            if name in self._optional and name not in forecast
            else self._values(forecast, field)
            for name, field in self._fields.items()
        }
        if fault := find_blow_up(before, fields):
            raise _Failure(fault)
        last = {}
        for name in forecast.data_vars:
            variable = forecast.variables[name].isel(time=-1, missing_dims="ignore")
            if name in whole:
                variable = variable[(0,) * variable.ndim]
            last[name] = variable.copy()  # a view would keep the whole forecast in memory
        return masked_like(before, fields), rest.assign(last)

    def _start(self, rest: xr.Dataset, fields: Arrays, time: int) -> xr.Dataset:
        """Make the function's Dataset. It is a copy, which the function may change."""
        variables = {}
        for name, field in self._fields.items():
            values, own = in_input_order(fields[name], field), rest.variables[name]
            own = own.set_dims(dict(field.sizes))
            # Masked cells keep whatever the model had there.
            variables[name] = own.copy(data=np.where(np.isnan(values), own.values, values))
        start = rest.copy(deep=True).assign(variables)
        return start.assign_coords(time=self._calendar.for_xarray(np.array([time]))[0])

    @staticmethod
    def _at_times(result: xr.Dataset | str, dates: np.ndarray) -> xr.Dataset:
        if isinstance(result, str):
            raise _Failure(result.strip())
        if "time" not in result.dims and len(dates) == 1:
            return result.drop_vars("time", errors="ignore").expand_dims("time")
        if "time" in result.indexes and all(date in result.indexes["time"] for date in dates):
            is_as_asked = list(result.indexes["time"]) == list(
                xr.IndexVariable("time", dates).to_index()
            )
            return result if is_as_asked else result.sel(time=dates)
        if "time" in result.indexes or result.sizes.get("time") != len(dates):
            raise _Failure(
                f"its result lacks a `time` dimension with the {len(dates)} times asked for"
            )
        return result

    def _values(self, forecast: xr.Dataset, field: Field) -> np.ndarray:
        expected = {"time": forecast.sizes["time"], **field.sizes}
        if field.name not in forecast or dict(forecast[field.name].sizes) != expected:
            raise _Failure(f"its result lacks '{field.name}' with sizes {expected}")
        values = forecast.variables[field.name].set_dims(("time", *field.inner_dims)).values
        return values.reshape(len(values), -1, *field.grid.shape).astype(field.dtype, copy=False)

    def first_rest(self, piece: Piece, member: int, time: int) -> xr.Dataset:
        with reading(piece.origin):
            return piece.member(member, time).assign_attrs({_ORIGIN: piece.origin})

    def restart_name(self, number: int, label: str) -> str:
        return f"{number}.nc"

    def save(self, rest: Any, fields: Mapping[str, xr.Variable], path: Path) -> None:
        dataset = _loaded(rest).drop_encoding()
        with ONE_THREAD_IN_NETCDF:
            dataset.to_netcdf(path)


def _loaded(rest: xr.Dataset | Path, unwanted: Sequence[str] = ()) -> xr.Dataset:
    """Read a member's Dataset, if it is still in a checkpoint or in the background's files.

    Only one value is read of each `unwanted` variable.
    """
    if isinstance(rest, xr.Dataset) and _ORIGIN not in rest.attrs:
        return rest
    with ONE_THREAD_IN_NETCDF, ExitStack() as files:
        files.enter_context(reading(rest if isinstance(rest, Path) else rest.attrs[_ORIGIN]))
        if isinstance(rest, Path):
            rest = files.enter_context(
                xr.open_dataset(rest, decode_times=False, decode_timedelta=False)
            )
        first = {name: rest.variables[name][(0,) * rest.variables[name].ndim] for name in unwanted}
        dataset = rest.assign(first).compute(scheduler="synchronous")
    dataset.attrs = {key: value for key, value in rest.attrs.items() if key != _ORIGIN}
    return dataset


class _Failure(Exception):
    """What went wrong with one member."""
