"""From a source's files or frames to its table and its operator."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from da_pipeline.arrays import Booleans, Floats
from da_pipeline.errors import InputError, SettingError, listed, log, suggestion
from da_pipeline.geometry.categories import NO_CATEGORIES
from da_pipeline.geometry.fields import Field, fields_called
from da_pipeline.geometry.levels import Levels
from da_pipeline.observations import columns
from da_pipeline.observations.normalising import Normaliser, mapped_name
from da_pipeline.observations.operators import building
from da_pipeline.observations.operators.protocol import Columns, Operator
from da_pipeline.observations.options import Reading
from da_pipeline.observations.readers.request import Request
from da_pipeline.observations.sheet import Sheet
from da_pipeline.observations.table import Status, Table
from da_pipeline.observations.target import Target


@dataclass(frozen=True)
class Source:
    """A source's observations as they were read, with the options that say how to use them."""

    name: str
    options: Any  # the keys of its entry under `observations`
    table: Table
    kinds: list[str]  # of its files, for the user
    operator: Operator | None
    columns: Columns  # that the operator, or someone else, reads
    quantities: Mapping[str, Field]  # that it observes and that are no fields
    is_simulated: bool = False
    is_network: bool = False  # whose rows are repeated in every window


@dataclass(frozen=True)
class SourceReader:
    options: Reading
    target: Target
    number: int
    kept: Sequence[str] = ()  # more columns of numbers, which someone else needs

    @classmethod
    def of(
        cls, options: Reading, target: Target, number: int, kept: Sequence[str] = ()
    ) -> "SourceReader":
        key = f"observations.{number}"
        if options.operator and (
            derived := building.derived_field(options.operator, options.variable, target, key)
        ):
            options = options.replace(variable=derived.name)
            target = replace(target, fields={derived.name: derived})
        for name in ("thin", "superob"):
            if (bins := getattr(options, name)) and bool(
                bins.size_km
            ) != target.space.is_geographic:
                wanted = "size_km" if target.space.is_geographic else "size"
                raise SettingError(
                    f"{key}.{name}", f"this grid's bins are given by `{wanted}`", "Use that key."
                )
        return cls(options, target, number, kept)

    @property
    def key(self) -> str:
        return f"observations.{self.number}"

    @property
    def request(self) -> Request:
        options, fields, operator = self.options, self.target.fields.values(), self.options.operator
        chosen = fields_called(options.variable, fields) if options.variable else list(fields)

        def is_observed(name: str) -> bool:
            return bool(name) and bool(
                name == options.variable
                or mapped_name(name, options)
                or fields_called(name, chosen)
            )

        names = [
            *columns.roles(self.target.space, fields),
            *options.columns.values(),
            options.variable,
            *self.kept,
        ]
        names += [options.quality.column] if options.quality else []
        if operator:
            kernel = operator.averaging_kernel
            names += [
                operator.supplied,
                *((kernel.weights, kernel.prior_profile, kernel.prior_value) if kernel else ()),
            ]
        return Request(
            columns.likely_names(names), options.columns, is_observed, options.encoding, self.key
        )

    def read(self, sheets: Iterable[Sheet], needs_values: bool = True) -> Source:
        tables = [Table.of(np.empty((0, len(self.target.space.axes))))]
        extras = []
        kinds = {}
        origin = ""
        for sheet in sheets:
            part = Normaliser(
                self.with_constants(sheet), self.options, self.target, self.key, needs_values
            )
            if self.options.deny and "station" not in part.columns:
                raise columns.missing_column(sheet, "station", self.key, ": `deny` needs it")
            tables.append(part.table())
            kinds[sheet.kind], origin = True, sheet.origin
            operator = self.options.operator
            own = building.operator_columns(operator, part) if operator else {}
            extras.append({**own, **{name: self._numbers(part, name) for name in self.kept}})
        table = Table.join(tables)
        if len(table) and (table.status == Status.other_variable).all():
            raise InputError(
                origin,
                f"it names {listed(sorted(set(table.variable)))}, but the fields are "
                f"{self.options.variable or listed(self.target.fields)}",
                f"Say which is which in `{self.key}.variables`, as in {{NAME: FIELD}}.",
            )
        source = self.finish(
            table, list(kinds), building.joined_columns(extras, f"{self.key}.operator")
        )
        return replace(source, is_simulated=not needs_values)

    def _numbers(self, part: Normaliser, name: str) -> Floats:
        for column in columns.columns_called(part.sheet, name):
            return part.without_markers(part.sheet.numbers(column))
        cause = f"{part.sheet.origin} has no column '{name}'"
        raise SettingError(self.key, cause, suggestion(name, part.sheet.frame.columns))

    def with_constants(self, sheet: Sheet) -> Sheet:
        for name in self.options.constants:
            if columns.columns_called(sheet, name):
                cause = f"{sheet.origin} has this column already"
                raise SettingError(f"{self.key}.constants.{name}", cause, "Remove the key.")
        return (
            replace(sheet, frame=sheet.frame.assign(**self.options.constants))
            if self.options.constants
            else sheet
        )

    def finish(self, table: Table, kinds: list[str], extras: Columns) -> Source:
        """Number the rows, apply the choices of station, and build the operator."""
        options, target = self.options, self.target
        table = replace(table, source=np.full(len(table), self.number), row=np.arange(len(table)))
        table = table.reject(self._denied(table), Status.denied).reject(
            self._monitored(table), Status.monitored
        )
        quantities = {
            name: one for name, one in target.fields.items() if name not in target.variables
        }
        if not options.operator or not len(table):
            return Source(options.name or "", options, table, kinds, None, extras, quantities)
        like = next(iter(target.fields.values()))
        if options.operator.supplied:
            names = set(table.variable) - set(target.variables)
            quantities = {
                name: replace(
                    like,
                    name=name,
                    levels=Levels(),
                    attributes={},
                    vector=None,
                    categories=NO_CATEGORIES,
                )
                for name in names
            }
        usable = set(table.variable[table.is_usable])
        observed = [field for name, field in target.fields.items() if name in usable]
        operator = building.build_operator(
            options.operator, extras, observed, target.variables, f"{self.key}.operator"
        )
        return Source(options.name or "", options, table, kinds, operator, extras, quantities)

    def _denied(self, table: Table) -> Booleans:
        if not self.options.deny:
            return np.zeros(len(table), bool)
        codes, stations = pd.factorize(table.station)
        matches = np.array(
            [[fnmatchcase(one, pattern) for one in stations] for pattern in self.options.deny], bool
        )
        if unknown := [
            pattern
            for pattern, found in zip(self.options.deny, matches, strict=True)
            if not found.any()
        ]:
            log.warning(
                "No station of %s is called %s, which `deny` lists.", self.key, listed(unknown)
            )
        return matches.sum(axis=0)[codes] > 0

    def _monitored(self, table: Table) -> Booleans:
        withhold = self.options.withhold
        if withhold is None:
            return np.full(len(table), self.options.use == "monitor")
        if withhold.every:
            return table.row % withhold.every == 0
        # By a hash of its name, a station's fate is the same whatever other rows there are.
        names = table.station.copy()
        unnamed = names == ""
        names[unnamed] = [one.tobytes().hex() for one in table.places[unnamed]]
        codes, stations = pd.factorize(names)
        digests = (
            hashlib.sha256(f"{self.target.seed} {one}".encode()).digest() for one in stations
        )
        return np.array([int.from_bytes(one[:8]) / 2**64 for one in digests])[codes] < (
            withhold.fraction or 0
        )
