"""From a sheet to the package's table: fields, units, places and times, checked row by row."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from da_pipeline import units
from da_pipeline.arrays import Booleans, Floats, Integers, Texts
from da_pipeline.errors import InputError, SettingError, listed, log
from da_pipeline.geometry.calendars import NO_TIME, Calendar
from da_pipeline.geometry.fields import Field, fields_called, find_field
from da_pipeline.geometry.grids import Space
from da_pipeline.observations.columns import (
    VERTICAL,
    find_columns,
    level_column,
    missing_column,
    roles,
)
from da_pipeline.observations.options import Reading
from da_pipeline.observations.sheet import Sheet
from da_pipeline.observations.table import Status, Table
from da_pipeline.observations.times import read_times


@dataclass(frozen=True)
class Target:
    """What observations are compared with."""

    fields: Mapping[str, Field]
    space: Space
    calendar: Calendar
    only_time: int | None  # where there is one analysis, the time of observations that have none


@dataclass(frozen=True)
class Normaliser:
    sheet: Sheet
    options: Reading
    target: Target
    key: str  # of the source in the recipe
    needs_values: bool = True

    @cached_property
    def columns(self) -> dict[str, str]:
        known = roles(self.target.space, self.target.fields)
        return find_columns(self.sheet, known, self.options, self.key)

    def table(self) -> Table:
        space = self.target.space
        for role in (*space.axes, "value") if self.needs_values else space.axes:
            if role not in self.columns:
                raise missing_column(self.sheet, role, self.key)
        places = np.column_stack([self._coordinate(axis) for axis in space.axes])
        variable, is_wanted = self._variables()
        value, error_std = self._in_field_units(variable, is_wanted)
        time, date_exists = self._times(variable)
        table = Table.of(
            places,
            variable=variable,
            station=self.sheet.texts(self.columns["station"]) if "station" in self.columns else "",
            time=time,
            value=value,
            error_std=error_std,
            **self._vertical(variable, is_wanted),
        )
        misplaced = ~np.isfinite(places).all(axis=1) | (table.pressure <= 0)
        if space.is_geographic:
            misplaced |= (np.abs(places[:, 0]) > 90) | (np.abs(places[:, 1]) > 360)
        needs_error = self.options.use == "assimilate"
        return (
            table.reject(~is_wanted, Status.other_variable)
            .reject(np.isnan(value), Status.missing_value)
            .reject(~(error_std > 1e-100) & needs_error, Status.bad_error)
            .reject(misplaced, Status.bad_position)
            .reject(time == NO_TIME, Status.bad_time)
            .reject(~date_exists, Status.date_not_in_calendar)
        )

    def _numbers(self, role: str) -> Floats:
        numbers = self.sheet.numbers(self.columns[role])
        missing = ~(np.abs(numbers) < 9.9e36)  # NetCDF's default fill, and infinities
        for marker in self.options.missing_values:
            missing |= np.abs(numbers - marker) <= 1e-7 * abs(marker)
        return np.where(missing, np.nan, numbers)

    def _coordinate(self, axis: str) -> Floats:
        if not self.target.space.is_geographic:
            return self.sheet.numbers(self.columns[axis])
        in_radians = (self.sheet.attribute(self.columns[axis], "units") or "").startswith("rad")
        return np.degrees(self._numbers(axis)) if in_radians else self._numbers(axis)

    def _variables(self) -> tuple[Texts, Booleans]:
        """Each row's field, and whether it is one that this source observes."""
        fields, count, key = self.target.fields, len(self.sheet.frame), f"{self.key}.variable"
        chosen = find_field(self.options.variable, fields, key) if self.options.variable else None
        if "variable" not in self.columns:
            chosen = chosen or self._implied_field()
            return np.full(count, chosen.name, object), np.ones(count, bool)

        words = self.sheet.texts(self.columns["variable"])
        matches = {word: fields_called(word, fields.values()) for word in set(words)}
        variable, is_wanted = words.copy(), np.zeros(count, bool)
        for word, found in matches.items():
            if found and (chosen is None or chosen in found):
                rows = words == word
                variable[rows], is_wanted[rows] = (
                    (chosen or find_field(word, fields, key)).name,
                    True,
                )
        if count and not is_wanted.any():
            wanted = listed([chosen.name] if chosen else fields)
            raise InputError(
                self.sheet.place(self.columns["variable"]),
                f"it names {listed(sorted(matches))}, but the fields are {wanted}",
                "Use the fields' names, or rename them in `background.rename`. If every row is "
                "the source's `variable`, pass this column over with `columns: {variable: null}`.",
            )
        return variable, is_wanted

    def _implied_field(self) -> Field:
        fields, column = self.target.fields, self.columns.get("value", "")
        standard_name = self.sheet.attribute(column, "standard_name")
        found = (
            fields_called(standard_name, fields.values()) if standard_name else [*fields.values()]
        )
        if len(found) != 1:
            cause = f"nothing says which field {self.sheet.origin} observes"
            raise SettingError(f"{self.key}.variable", cause, f"Give one of: {listed(fields)}.")
        return found[0]

    def _in_field_units(self, variable: Texts, is_wanted: Booleans) -> tuple[Floats, Floats]:
        value = self._numbers("value") if self.needs_values else np.zeros(len(variable))
        error_std = self._errors(variable, is_wanted)
        stated = self.options.units or self.sheet.attribute(self.columns.get("value", ""), "units")
        if "units" in self.columns and not self.options.units:
            row_units = self.sheet.texts(self.columns["units"])
        else:
            row_units = np.full(len(value), stated or "", object)
        own_error_units = None
        if self.options.error_std is None and "error_std" in self.columns:
            own_error_units = self.sheet.attribute(self.columns["error_std"], "units")
        for name, unit in set(zip(variable[is_wanted], row_units[is_wanted], strict=True)):
            rows = is_wanted & (variable == name) & (row_units == unit)
            scale, offset = self._conversion(unit, name)
            value[rows] = value[rows] * scale + offset
            error_std[rows] *= (
                self._conversion(own_error_units, name).scale if own_error_units else scale
            )
        return value, error_std

    def _conversion(self, unit: str, name: str) -> units.Conversion:
        wanted = self.target.fields[name].units
        if not unit:
            return units.Conversion()
        if wanted is None:
            log.warning(
                "%s is in %s, but '%s' has no units, so nothing is converted. "
                "State them in `background.units`.",
                *(self.sheet.origin, unit, name),
            )
            return units.Conversion()
        found = units.conversion(unit, wanted)
        if found is None:
            raise SettingError(
                f"{self.key}.units",
                f"{self.sheet.origin} is in '{unit}', which does not convert to '{wanted}', "
                f"the units of '{name}'",
                "Correct `units` or `variable`, or the field's units in `background.units`.",
            )
        return found

    def _errors(self, variable: Texts, is_wanted: Booleans) -> Floats:
        given, key = self.options.error_std, f"{self.key}.error_std"
        if isinstance(given, dict):
            errors = np.full(len(variable), np.nan)
            for name, error in given.items():
                errors[variable == find_field(name, self.target.fields, f"{key}.{name}").name] = (
                    error
                )
            if lacking := sorted(set(variable[is_wanted & np.isnan(errors)])):
                raise SettingError(key, f"there is none for {listed(lacking)}", "Add it.")
            return errors
        if given is None and "error_std" in self.columns:
            return self._numbers("error_std")
        if given is None and self.options.use == "assimilate":
            raise missing_column(self.sheet, "error_std", self.key, f", or give `{key}`")
        return np.full(len(variable), given or np.nan)

    def _times(self, variable: Texts) -> tuple[Integers, Booleans]:
        dates = read_times(self.sheet, self.columns, self.options.time_format, self.key)
        if dates is None:
            if self.target.only_time is None:
                raise missing_column(self.sheet, "time", self.key, ": there are several analyses")
            if self.options.time_format:
                raise missing_column(self.sheet, "time", self.key, ", or remove `time_format`")
            return np.full(len(variable), self.target.only_time), np.ones(len(variable), bool)
        # A bare day, month or year names a period. Its first instant would count as the end of
        # the period before, so against a time mean it stands for its middle.
        means = [name for name, field in self.target.fields.items() if field.is_time_mean]
        middle = np.where(np.isin(variable, means), dates.span // 2, 0)
        return self.target.calendar.times(dates._replace(microsecond=dates.microsecond + middle))

    def _vertical(self, variable: Texts, is_wanted: Booleans) -> dict[str, Floats]:
        columns = {name: np.full(len(variable), np.nan) for name in ("pressure", "height", "level")}
        available = set()
        for role, (name, unit, factor) in VERTICAL.items():
            if role in self.columns:
                values = self._numbers(role) * self._scale_to(self.columns[role], unit) * factor
                columns[name] = np.where(np.isnan(columns[name]), values, columns[name])
                available.add(name)
        for name in set(variable[is_wanted]):
            levels = self.target.fields[name].levels
            if levels.kind == "model" and levels.name in self.columns:
                rows = variable == name
                columns["level"][rows] = self._numbers(str(levels.name))[rows]
            elif len(levels) > 1 and levels.kind not in available:
                role = level_column(levels)
                raise missing_column(
                    self.sheet, role, self.key, f": '{name}' has {levels.describe()}"
                )
        return columns

    def _scale_to(self, column: str, unit: str) -> float:
        own = self.sheet.attribute(column, "units")
        scale = units.scale_to(own, unit) if own else 1.0
        if scale is None:
            cause = f"its units, '{own}', do not convert to {unit}"
            raise InputError(self.sheet.place(column), cause, f"Check `{self.key}.columns`.")
        return scale
