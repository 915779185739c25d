"""From a sheet to the package's table: fields, units, places and times, checked row by row."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np
import pandas as pd

from da_pipeline import units
from da_pipeline.arrays import Booleans, Floats, Integers, Texts, repeated_text
from da_pipeline.errors import InputError, SettingError, listed, log, suggestion
from da_pipeline.geometry.calendars import NO_TIME
from da_pipeline.geometry.dates import SECOND
from da_pipeline.geometry.fields import Field, fields_called, find_field
from da_pipeline.geometry.levels import depth_of_sea_pressure
from da_pipeline.observations.columns import (
    VERTICAL,
    columns_called,
    find_columns,
    level_column,
    missing_column,
    roles,
)
from da_pipeline.observations.options import Reading
from da_pipeline.observations.sheet import Sheet, as_text
from da_pipeline.observations.table import Status, Table
from da_pipeline.observations.target import Target
from da_pipeline.observations.times import read_times


def mapped_name(word: str, options: Reading) -> str | None:
    """The field that the source's `variables` gives for a table's own name."""
    return next(
        (field for pattern, field in options.variables.items() if fnmatchcase(word, pattern)), None
    )


@dataclass(frozen=True)
class Normaliser:
    sheet: Sheet
    options: Reading
    target: Target
    key: str  # of the source in the recipe
    needs_values: bool = True

    @cached_property
    def roles(self) -> list[str]:
        return roles(self.target.space, self.target.fields.values())

    @cached_property
    def columns(self) -> dict[str, str]:
        found = find_columns(self.sheet, self.roles, self.options.columns, self.key)
        if "value" not in found and self.options.variable:
            found.update(
                ("value", one) for one in columns_called(self.sheet, self.options.variable)[:1]
            )
        return found

    @property
    def _is_supplied(self) -> bool:
        return bool(self.options.operator and self.options.operator.supplied)

    def table(self) -> Table:
        space, sheet = self.target.space, self.sheet
        for role in (*space.axes, "value") if self.needs_values else space.axes:
            if role not in self.columns:
                raise missing_column(
                    sheet, role, self.key, f", or give `{self.key}.constants`" * (role != "value")
                )
        places = (
            np.array([self.coordinate(axis) for axis in space.axes])
            .reshape(len(space.axes), len(sheet))
            .T
        )
        variable, is_wanted = self.variables
        scale, offset, error_scale = self.conversions
        value = (
            self.numbers("value") * scale + offset if self.needs_values else np.zeros(len(sheet))
        )
        error_std = self._errors() * error_scale
        time, date_exists = self._times()
        table = Table.of(
            places,
            variable=variable,
            station=sheet.texts(self.columns["station"]) if "station" in self.columns else "",
            time=time,
            value=value,
            error_std=error_std,
            **self._vertical(places),
        )
        misplaced = ~np.isfinite(places).all(axis=1) | (table.pressure <= 0)
        if space.is_geographic:
            misplaced |= (np.abs(places[:, 0]) > 90) | (np.abs(places[:, 1]) > 360)
        return (
            table.reject(~is_wanted, Status.other_variable)
            .reject(np.isnan(value), Status.missing_value)
            .reject(self.flagged(), Status.flagged)
            .reject(~(error_std > 1e-100) & (self.options.use == "assimilate"), Status.bad_error)
            .reject(misplaced, Status.bad_position)
            .reject(time == NO_TIME, Status.bad_time)
            .reject(~date_exists, Status.date_not_in_calendar)
            .reject(
                np.zeros(0, bool)
                if sheet.passive is None or self.options.quality
                else sheet.passive,
                Status.monitored,
            )
        )

    def without_markers(self, numbers: Floats) -> Floats:
        missing = ~(np.abs(numbers) < 9.9e36)  # NetCDF's default fill, and infinities
        for marker in self.options.missing_values:
            missing |= np.abs(numbers - marker) <= 1e-7 * abs(marker)
        return np.where(missing, np.nan, numbers)

    def numbers(self, role: str) -> Floats:
        return self.without_markers(self.sheet.numbers(self.columns[role]))

    def coordinate(self, axis: str) -> Floats:
        if not self.target.space.is_geographic:
            return self.sheet.numbers(self.columns[axis])
        unit = (self.sheet.attribute(self.columns[axis], "units") or "").lower()
        sign = -1 if unit.endswith(("west", "south", "°w", "°s", "_w", "_s")) else 1
        return sign * (
            np.degrees(self.numbers(axis)) if unit.startswith("rad") else self.numbers(axis)
        )

    def flagged(self) -> Booleans:
        quality, sheet = self.options.quality, self.sheet
        if quality is None or quality.column is None:
            return np.zeros(len(sheet), bool) if quality or sheet.flagged is None else sheet.flagged
        found = columns_called(sheet, quality.column)
        if not found:
            cause = f"{sheet.origin} has no column '{quality.column}'"
            raise SettingError(
                f"{self.key}.quality.column", cause, suggestion(quality.column, sheet.frame.columns)
            )
        return ~np.isin(
            sheet.texts(found[0]), [as_text(one).removesuffix(".0") for one in quality.accept or []]
        )

    @cached_property
    def variables(self) -> tuple[Texts, Booleans]:
        """Each row's field, and whether it is one that this source observes."""
        count, own = len(self.sheet), self.options.variable
        if "variable" not in self.columns:
            if self._is_supplied and not own:
                raise SettingError(
                    f"{self.key}.variable", "nothing says what is observed", "Give it a name."
                )
            name = own if self._is_supplied else self.only_field(f"{self.key}.variable").name
            return repeated_text(str(name), count), np.ones(count, bool)
        codes, words = pd.factorize(self.sheet.texts(self.columns["variable"]))
        fields = [self._field_for(word) for word in words]
        names = np.array([field or word for field, word in zip(fields, words, strict=True)], object)
        return names[codes], np.array([field is not None for field in fields], bool)[codes]

    def _field_for(self, word: str) -> str | None:
        fields = self.target.fields
        own = self.options.variable
        mapped = mapped_name(word, self.options)
        if self._is_supplied:  # H is given, so any name will do
            name = mapped or word
            return name if own is None or fnmatchcase(name, own) else None
        chosen = find_field(own, fields, f"{self.key}.variable") if own else None
        if mapped:
            field = find_field(mapped, fields, f"{self.key}.variables")
            return field.name if chosen in (None, field) else None
        for name in filter(None, (word, *self.sheet.aliases.get(word, ()))):
            found = fields_called(name, [chosen] if chosen else fields.values())
            if found:
                return (chosen or find_field(name, fields, f"{self.key}.variable")).name
        return None

    def only_field(self, key: str) -> Field:
        """The field of a table that observes just one."""
        fields = self.target.fields
        if self.options.variable:
            return find_field(self.options.variable, fields, f"{self.key}.variable")
        standard_name = self.sheet.attribute(self.columns.get("value", ""), "standard_name")
        found = (
            fields_called(standard_name, fields.values()) if standard_name else [*fields.values()]
        )
        if len(found) != 1:
            cause = f"nothing says which field {self.sheet.origin} observes"
            raise SettingError(key, cause, f"Give `variable`, as one of: {listed(fields)}.")
        return found[0]

    @cached_property
    def conversions(self) -> tuple[Floats, Floats, Floats]:
        """For each row: the scale and the offset to its field's units, and its error's scale."""
        (variable, is_wanted), options, sheet = self.variables, self.options, self.sheet
        scale, offset, error_scale = np.ones(len(sheet)), np.zeros(len(sheet)), np.ones(len(sheet))
        stated = options.units or sheet.attribute(self.columns.get("value", ""), "units") or ""
        row_units = (
            sheet.texts(self.columns["units"])
            if "units" in self.columns and not options.units
            else repeated_text(stated, len(sheet))
        )
        own = (
            sheet.attribute(self.columns.get("error_std", ""), "units")
            if options.error_std is None
            else None
        )
        for name in set(variable[is_wanted]) if not self._is_supplied else ():
            of_field = is_wanted & (variable == name)
            for unit in set(row_units[of_field]):
                rows = of_field & (row_units == unit)
                scale[rows], offset[rows] = self._conversion(unit, name)
                error_scale[rows] = self._conversion(own, name).scale if own else scale[rows]
        return scale, offset, error_scale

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

    def _errors(self) -> Floats:
        variable, is_wanted = self.variables
        given = self.options.error_std
        key = f"{self.key}.error_std"
        if isinstance(given, dict):
            errors = np.full(len(variable), np.nan)
            for name, error in given.items():
                field = (
                    name
                    if self._is_supplied
                    else find_field(name, self.target.fields, f"{key}.{name}").name
                )
                errors[variable == field] = error
            if lacking := sorted(set(variable[is_wanted & np.isnan(errors)])):
                raise SettingError(key, f"there is none for {listed(lacking)}", "Add it.")
            return errors
        if given is None and "error_std" in self.columns:
            return self.numbers("error_std")
        if given is None and self.options.use == "assimilate" and is_wanted.any():
            raise missing_column(self.sheet, "error_std", self.key, f", or give `{key}`")
        return np.full(len(variable), given or np.nan)

    def _times(self) -> tuple[Integers, Booleans]:
        dates, count = read_times(self.sheet, self.columns, self.options, self.key), len(self.sheet)
        if dates is None:
            if self.target.only_time is None:
                raise missing_column(self.sheet, "time", self.key, ": there are several analyses")
            for key in self.options.given("time_format", "time_zone"):
                raise missing_column(self.sheet, "time", self.key, f", or remove `{key}`")
            return np.full(count, self.target.only_time), np.ones(count, bool)
        # A bare day, month or year names a period. Its first instant would count as the end of
        # the period before, so against a time mean it stands for its middle.
        means = [name for name, field in self.target.fields.items() if field.is_time_mean]
        spans = dates.span if self.sheet.spans is None else np.nan_to_num(self.sheet.spans) * SECOND
        middle = np.where(np.isin(self.variables[0], means), spans // 2, 0).astype(np.int64)
        return self.target.calendar.times(dates._replace(microsecond=dates.microsecond + middle))

    def _vertical(self, places: Floats) -> dict[str, Floats]:
        (variable, is_wanted), operator = self.variables, self.options.operator
        found = [
            (name, self.numbers(role) * self.scale_to(self.columns[role], unit) * factor)
            for role, (name, unit, factor) in VERTICAL.items()
            if role in self.columns
        ]
        if "sea_pressure_dbar" in self.columns and self.target.space.is_geographic:
            pressure = self.numbers("sea_pressure_dbar") * self.scale_to(
                self.columns["sea_pressure_dbar"], "dbar"
            )
            found.append(("height", -depth_of_sea_pressure(pressure, places[:, 0])))
        columns = {name: np.full(len(variable), np.nan) for name in ("pressure", "height", "level")}
        for name, values in found:
            columns[name] = np.where(np.isnan(columns[name]), values, columns[name])
        has_own_levels = self._is_supplied or bool(operator and operator.averaging_kernel)
        for name in () if has_own_levels else set(variable[is_wanted]):
            levels = self.target.fields[name].levels
            if (
                levels.is_altitude
                and self.sheet.attribute(self.columns.get("height_m", ""), "standard_name")
                == "height"
            ):
                if "elevation" not in self.columns:  # CF's `height` counts from the ground
                    raise missing_column(
                        self.sheet, "elevation", self.key, ": the levels are altitudes"
                    )
                ground = self.numbers("elevation") * self.scale_to(self.columns["elevation"], "m")
                columns["height"][variable == name] += ground[variable == name]
            if levels.kind == "model" and levels.name in self.columns:
                columns["level"][variable == name] = self.numbers(str(levels.name))[
                    variable == name
                ]
            elif len(levels) > 1 and levels.kind not in dict(found):
                raise missing_column(
                    self.sheet,
                    level_column(levels),
                    self.key,
                    f": '{name}' has {levels.describe()}",
                )
        return columns

    def scale_to(self, column: str, unit: str) -> float:
        own = self.sheet.attribute(column, "units")
        scale = units.scale_to(own, unit) if own else 1.0
        if scale is None:
            cause = f"its units, '{own}', do not convert to {unit}"
            raise InputError(self.sheet.place(column), cause, f"Check `{self.key}.columns`.")
        return scale
