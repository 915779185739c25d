"""A user's Python function as the forecast model, called once for each member."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError
from da_pipeline.files.code import NamedFunction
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
    """A member's `rest` is its whole Dataset, so that fields that are not analysed carry on."""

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
        self._takes_seed = "seed" in signature.parameters and "seed" not in parameters
        try:
            names = {*parameters, *carried.numbers, *["seed"] * self._takes_seed}
            signature.bind(None, None, **dict.fromkeys(names))
        except TypeError as error:
            cause = f"the function cannot be called with (state, times, **parameters): {error}"
            raise SettingError(key, cause, "Correct its signature or `parameters`.") from None

    def advance(self, state: ModelState, times: Integers) -> tuple[Arrays, Sequence[Any]]:
        dates = self._calendar.for_xarray(times)
        starts, calls = [self._dataset(state, member) for member in range(len(state.labels))], []
        for member, (label, start) in enumerate(zip(state.labels, starts, strict=True)):
            seed = (
                {"seed": whole_seed(self._seed, "model", label, state.time)}
                if self._takes_seed
                else {}
            )
            call = partial(
                _attempt,
                self._function,
                start.copy(deep=True),
                dates.copy(),
                {**self._parameters, **state.numbers_of(member), **seed},
            )
            calls.append(dask.delayed(call, pure=False)())

        trajectories, rest = [], []
        for member, result in enumerate(dask.compute(*calls)):
            before = member_of(state.fields, member)
            try:
                forecast = self._at_times(result, dates)
                fields = {
                    name: np.repeat(before[name][None], len(times), axis=0)
                    if name in self._optional and name not in forecast
                    else self._values(forecast, one)
                    for name, one in self._fields.items()
                }
                if fault := find_blow_up(before, fields):
                    raise _Failure(fault)
            except _Failure as failure:
                self._logs.write(state.labels[member], state.time, str(failure))
                raise self._logs.error(
                    state.labels[member], state.time, str(failure).splitlines()[-1]
                ) from None
            trajectories.append(masked_like(before, fields))
            last = forecast.isel(time=-1)
            rest.append(
                starts[member].assign({name: last.variables[name] for name in last.data_vars})
            )
        return stacked(trajectories), rest

    def _dataset(self, state: ModelState, member: int) -> xr.Dataset:
        dataset = state.rest[member].assign_coords(
            time=self._calendar.for_xarray(np.array([state.time]))[0]
        )
        for name, field in self._fields.items():
            values = in_input_order(state.fields[name][member], field)
            own = dataset.variables[name].transpose(*field.sizes)
            # Masked cells keep whatever the model had there.
            dataset[name] = own.copy(data=np.where(np.isnan(values), own.values, values))
        return dataset

    @staticmethod
    def _at_times(result: xr.Dataset | str, dates: np.ndarray) -> xr.Dataset:
        if isinstance(result, str):
            raise _Failure(result.strip())
        if "time" not in result.dims and len(dates) == 1:
            return result.drop_vars("time", errors="ignore").expand_dims("time")
        if "time" in result.indexes and all(date in result.indexes["time"] for date in dates):
            return result.sel(time=dates)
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

    def save(self, state: ModelState, folder: Path) -> None:
        for member in range(len(state.labels)):
            self._dataset(state, member).drop_encoding().to_netcdf(folder / f"{member}.nc")

    def load(self, labels: Sequence[str], folder: Path) -> Sequence[Any]:
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        return [
            xr.load_dataset(folder / f"{member}.nc", **options) for member in range(len(labels))
        ]


class _Failure(Exception):
    """What went wrong with one member."""
