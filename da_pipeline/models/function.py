"""A user's Python function as the forecast model, called for each member or for all at once."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from da_pipeline.arrays import Integers
from da_pipeline.datasets import with_variables
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.pieces import Piece
from da_pipeline.errors import InputError, RunError, SettingError
from da_pipeline.files.code import NamedFunction
from da_pipeline.geometry.fields import Field, in_input_order
from da_pipeline.lazy import is_lazy
from da_pipeline.models import member_datasets
from da_pipeline.models.options import ModelOptions
from da_pipeline.models.placeholders import member_value
from da_pipeline.models.protocol import Arrays, Member, ModelState, in_own_units, member_of, stacked
from da_pipeline.models.surroundings import Surroundings
from da_pipeline.randomness import whole_seed

MEMBER = "realization"
_QUICK_SECONDS = 0.003


class _Failure(Exception):
    """What went wrong with one call."""


class FunctionModel:
    """A member's `rest` is its Dataset, so that the variables that are not analysed carry on.

    This works on variables, and not through xarray's Dataset methods. Each of those takes longer
    than a small model's whole forecast.
    """

    _is_stopped = False
    is_quick = False  # whether threads would only wait for each other, to judge by the last call

    def __init__(
        self,
        function: Callable[..., Any],
        options: ModelOptions,
        ensemble: Ensemble,
        constants: Sequence[str],
        around: Surroundings,
    ) -> None:
        """The function need not return the fields that are `constants`."""
        self._function, self._options, self._around = function, options, around
        self._fields, self._calendar = ensemble.fields, ensemble.timeline.calendar
        self._optional = {
            *constants,
            *(name for name, own in self._fields.items() if own.starts_equal),
        }
        signature = inspect.signature(
            function.resolve() if isinstance(function, NamedFunction) else function
        )
        self.draws_noise = "seed" in signature.parameters and "seed" not in options.parameters
        names = [*["seed"] * self.draws_noise, *["forcing"] * bool(around.forcing)]
        try:
            signature.bind(
                None, None, **dict.fromkeys([*options.parameters, *around.numbers, *names])
            )
        except TypeError as error:
            cause = f"the function cannot be called with (state, times, **parameters): {error}"
            raise SettingError(
                around.key, cause, "Correct its signature or `parameters`."
            ) from None

    def advance(
        self, state: ModelState, times: Integers, folder: PathLike[str] | None
    ) -> tuple[Arrays, Sequence[Any]]:
        if self._is_stopped:
            raise RunError("The run was stopped.")
        count = len(state.labels)
        parts = [state] if self._options.batched or count == 1 else map(state.member, range(count))
        trajectories, rest = zip(
            *(own for part in parts for own in self._forecasts(part, times)), strict=True
        )
        return stacked(trajectories), rest

    def _forecasts(self, state: ModelState, times: Integers) -> list[tuple[Arrays, xr.Dataset]]:
        """Call the function once, and give each member's trajectory and its new `rest`."""
        dates, check = (
            self._calendar.for_xarray(np.append(state.time, times)),
            self._around.blow_up_check,
        )
        # The store has every value of a field with no gaps, so one number can carry its attributes.
        whole = [name for name, own in state.fields.items() if not np.isnan(own).any()]
        rests = [member_datasets.loaded(rest, whole) for rest in state.rest]
        start, keywords = (
            self._start(state, rests, whole, dates[:1]),
            self._keywords(state, int(times[-1])),
        )
        label, results = state.labels[0], []
        try:
            forecast = _at_times(self._called(start, dates[1:].copy(), keywords), dates[1:])
            fields = {
                name: self._values(forecast, own, state, len(times))
                for name, own in self._fields.items()
            }
            lasts = self._last(forecast, whole, len(rests))
            for member, label in enumerate(state.labels):  # noqa: B007 - a failure names it
                before, after = member_of(state.fields, member), member_of(fields, member)
                if fault := check.fault(before, after):
                    raise _Failure(fault)
                results.append(
                    (check.masked(before, after), with_variables(rests[member], lasts[member]))
                )
        except _Failure as failure:
            self._around.logs.write(label, state.time, str(failure))
            raise self._around.logs.error(
                label, state.time, str(failure).splitlines()[-1]
            ) from None
        return results

    def _start(
        self, state: ModelState, rests: Sequence[xr.Dataset], whole: Sequence[str], date: np.ndarray
    ) -> xr.Dataset:
        """Make the function's Dataset. It is a copy, which the function may change."""
        first, variables = rests[0], {}
        leading = (MEMBER,) * self._options.batched
        dims: tuple[Any, ...]
        for name, own in first.variables.items():
            if name in first.dims:
                continue
            if name in state.fields:
                field = self._fields[str(name)]
                dims, values = (
                    tuple(field.sizes),
                    in_input_order(state.fields[str(name)], field).copy(),
                )
                for member, rest in enumerate(() if name in whole else rests):
                    # Masked cells keep whatever the model had there.
                    kept = rest.variables[name].set_dims(dict(field.sizes)).values
                    values[member] = np.where(np.isnan(values[member]), kept, values[member])
            elif leading and name not in first.coords:
                dims, values = own.dims, np.stack([rest.variables[name].values for rest in rests])
            else:
                variables[name] = own.copy()
                continue
            data = values if leading else values[0, ...]
            variables[name] = xr.Variable((*leading, *dims), data, dict(own.attrs), fastpath=True)
        variables["time"] = xr.Variable((), date.reshape(()), fastpath=True)
        start = with_variables(first, variables, coordinates=["time"])
        if not leading:
            return start
        labels = [member_value(label) for label in state.labels]
        start = start.drop_vars([MEMBER, "member"], errors="ignore")
        return start.assign_coords(
            {MEMBER: labels if all(isinstance(own, int) for own in labels) else list(state.labels)}
        )

    def _keywords(self, state: ModelState, end: int) -> dict[str, Any]:
        keywords, forcing = dict(self._options.parameters), self._around.forcing
        if self._options.batched:
            keywords |= {
                name: xr.DataArray(own.copy(), dims=MEMBER) for name, own in state.numbers.items()
            }
        else:
            keywords |= state.numbers_of(0)
        if self.draws_noise:
            keywords["seed"] = whole_seed(self._around.seed, "model", state.labels[0], state.time)
        if forcing:
            has_members = self._options.batched and forcing.differs_by_member
            labels = state.labels if has_members else state.labels[:1]
            own = [forcing.dataset(label, state.time, end) for label in labels]
            keywords["forcing"] = member_datasets.along(MEMBER, own) if has_members else own[0]
        return keywords

    def _called(
        self, start: xr.Dataset, dates: np.ndarray, keywords: Mapping[str, Any]
    ) -> xr.Dataset:
        try:
            began = perf_counter()
            result = self._function(start, dates, **keywords)
            self.is_quick = perf_counter() - began < _QUICK_SECONDS
            if isinstance(result, xr.Dataset) and any(
                is_lazy(own._data) for own in result.variables.values()
            ):
                result = result.compute(scheduler="synchronous")
        except Exception:  # noqa: BLE001  (reported with the member's log)
            raise _Failure(traceback.format_exc().strip()) from None
        if not isinstance(result, xr.Dataset):
            raise _Failure(f"it returned a {type(result).__name__}, not an xarray Dataset")
        return _in_order_of(start, result)

    def _values(
        self, forecast: xr.Dataset, field: Field, state: ModelState, times: int
    ) -> np.ndarray:
        """Give a field of the result as (member, time, level, *grid)."""
        count, variable = len(state.labels), forecast.variables.get(field.name)
        if variable is None and field.name in self._optional:
            return np.repeat(state.fields[field.name][:, None], times, axis=1)
        outer = {MEMBER: count} if self._options.batched else {}
        expected = {**outer, "time": times, **field.sizes}
        sizes = {} if variable is None else dict(variable.sizes)
        if "time" not in forecast.dims or field.name in self._optional:
            sizes.setdefault("time", times)
        if variable is None or sizes != expected:
            fault = f"its result lacks '{field.name}' with sizes {expected}"
            fault += "" if variable is None else f", and has it with {dict(variable.sizes)}"
            if field.masked_like:
                fault += "; the background lacks it too (see `variable` and `model.output_only`)"
            raise _Failure(fault)
        order = [dim for dim in (*outer, "time", *field.inner_dims) if dim in variable.dims]
        values = variable.values.transpose([variable.dims.index(dim) for dim in order])
        values = values.reshape(count, -1, field.column_size, *field.grid.shape)
        values = values.repeat(times, axis=1) if values.shape[1] < times else values
        try:
            return in_own_units(
                values.astype(field.dtype, copy=False), variable.attrs.get("units"), field
            )
        except InputError as error:
            raise _Failure(error.cause) from None

    def _last(
        self, forecast: xr.Dataset, whole: Sequence[str], count: int
    ) -> list[dict[Any, xr.Variable]]:
        """Give each member's variables at the last time."""
        lasts: list[dict[Any, xr.Variable]] = [{} for _ in range(count)]
        outer = ("time", *[MEMBER] * self._options.batched)
        for name, variable in forecast.data_vars.variables.items():
            if name in self._fields and self._fields[str(name)].masked_like:
                continue
            dims = () if name in whole else tuple(dim for dim in variable.dims if dim not in outer)
            values = variable.values
            for member, last in enumerate(lasts):
                places = {"time": -1, MEMBER: member}
                index = (
                    np.s_[:] if dim in dims else places.get(str(dim), 0) for dim in variable.dims
                )
                # A view would keep the whole forecast in memory.
                last[name] = xr.Variable(
                    dims, values[*index, ...].copy(), variable.attrs, fastpath=True
                )
        return lasts

    def stop(self) -> None:
        """A call cannot be stopped from outside, but this process will make no other."""
        self._is_stopped = True

    def first_rest(self, piece: Piece, member: int, time: int) -> xr.Dataset:
        return member_datasets.unread(piece, member, time)

    def save(self, members: Sequence[Member], folder: Path) -> None:
        member_datasets.save({member.number: member.rest for member in members}, folder)

    def saved(self, folder: Path, labels: Sequence[str]) -> list[Any]:
        return member_datasets.saved(folder, len(labels))


def _in_order_of(start: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Put back any dimension whose labels the function has reordered, or turned by 360°."""
    for dim in start.xindexes.keys() & result.xindexes.keys():
        ours, theirs = (own.variables[dim].values for own in (start, result))
        if dim not in start.dims or ours.shape != theirs.shape or np.array_equal(ours, theirs):
            continue
        forms = [(ours, theirs)]
        if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
            forms += [tuple(np.round(own.astype(float) % 360, 3) for own in (ours, theirs))]
        for wanted, found in forms:
            if np.array_equal(np.sort(wanted), np.sort(found)) and len(set(wanted)) == len(wanted):
                result = result.isel({dim: np.argsort(found)[np.argsort(np.argsort(wanted))]})
                break
        else:
            if dim == MEMBER:
                raise _Failure(f"its result has other members along `{MEMBER}` than it was given")
    return result


def _at_times(result: xr.Dataset, dates: np.ndarray) -> xr.Dataset:
    """A result for a single time need have no such dimension."""
    if "time" not in result.dims and len(dates) == 1:
        return result
    if "time" in result.xindexes:
        if np.array_equal(result.variables["time"].values, dates):
            return result
        if all(date in result.indexes["time"] for date in dates):
            return result.sel(time=dates)
    if "time" in result.xindexes or result.sizes.get("time") != len(dates):
        raise _Failure(f"its result lacks a `time` dimension with the {len(dates)} times asked for")
    return result
