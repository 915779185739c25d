"""Parameters, by state augmentation: more rows of the analysis, which no model forecasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
import pydantic

from da_pipeline.analysis.blocks import FieldAnalysis
from da_pipeline.analysis.options import Range
from da_pipeline.arrays import Floats
from da_pipeline.errors import SettingError
from da_pipeline.estimation.noise import LENGTHS, Smoothness, smooth_noise, topped_up
from da_pipeline.estimation.protocol import Estimated
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.levels import Levels
from da_pipeline.models.protocol import Arrays, Carried
from da_pipeline.options import Number, Positive, Refusal


class Parameter(Smoothness, Range):
    """A quantity that the model needs and that the filter is to estimate. If the members have a
    field of this name, it is that field. Otherwise it is one number, which the model gets as it
    gets `model.parameters`. `analysis.inflation` does not act on it."""

    start: Number | None = None
    """The first guess. A field's default is what the members hold."""
    std: Positive
    """The standard deviation of the noise that is added to the first guess."""
    variance_factor: Positive = 1.0
    """What its variance is multiplied by before each forecast."""
    min_spread: Annotated[Number, pydantic.Field(ge=0)] | None = None
    """Before each forecast, its spread is raised to this. A field's is raised with new noise.
    Default: a tenth of `std`."""

    @pydantic.model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start is not None and not self.limits[0] <= self.start <= self.limits[1]:
            raise Refusal("this is beyond `min` or `max`", "Start between them.", "start")
        return self


def column_field(fields: Mapping[str, Field], name: str) -> Field:
    """A field of one level and no height, on the largest grid."""
    like = max(fields.values(), key=lambda one: (one.grid.size, -len(one.levels)))
    sizes = {dim: size for dim, size in like.sizes.items() if dim in like.grid.dims}
    coordinates = like.coordinates[: len(like.grid.space.axes)]
    return Field(name, like.grid, Levels(), sizes, np.dtype(float), {}, coordinates)


@dataclass(frozen=True)
class Parameters:
    """A number is analysed as a field, locally like everything else, and then averaged."""

    options: Mapping[str, Parameter]
    fields: Mapping[str, Field]  # one for each
    numbers: tuple[str, ...]
    hidden: Mapping[str, Field]  # those that are no fields of the model

    @classmethod
    def of(cls, options: Mapping[str, Parameter], fields: Mapping[str, Field]) -> "Parameters":
        numbers = {name: column_field(fields, name) for name in options if name not in fields}
        for name, one in options.items():
            key = f"analysis.parameters.{name}"
            if name in fields:
                one.check_for([fields[name]], key)
                continue
            cause = f"the members have no field '{name}', so this is one number"
            for length in one.given(*LENGTHS):
                raise SettingError(f"{key}.{length}", cause, "Remove the key, or check the name.")
            if one.start is None:
                raise SettingError(key, cause, "Give its `start`, or check the name.")
        own = {name: fields.get(name) or numbers[name] for name in options}
        return cls(options, own, tuple(numbers), numbers)

    def including(self, field: Field, options: Parameter) -> "Parameters":
        """With one more field, which the model is not to see."""
        return replace(
            self,
            options={**self.options, field.name: options},
            fields={**self.fields, field.name: field},
            hidden={**self.hidden, field.name: field},
        )

    @property
    def carried(self) -> Carried:
        own = [name for name in self.fields if name not in self.hidden]
        return Carried(own, self.numbers, list(self.hidden))

    def _noise(self, name: str, members: int, random: np.random.Generator) -> Floats:
        field = self.fields[name]
        if name not in self.numbers:
            return smooth_noise(field, self.options[name], members, random)
        noise = random.normal(size=members)
        return np.multiply.outer(
            (noise - noise.mean()) / noise.std(ddof=1), np.ones((1, *field.grid.shape))
        )

    def started(self, fields: Arrays, members: int, random: np.random.Generator) -> Arrays:
        started = dict(fields)
        for name, options in self.options.items():
            own = fields.get(name, 0.0)
            guess = own if options.start is None else options.start + 0 * own  # with its mask
            started[name] = self._bounded(
                name, guess + options.std * self._noise(name, members, random)
            )
        return started

    def inflated(self, fields: Arrays, random: np.random.Generator) -> Arrays:
        inflated = dict(fields)
        for name, options in self.options.items():
            floor = options.std / 10 if options.min_spread is None else options.min_spread
            values = fields[name].astype(float)
            mean, growth = values.mean(axis=0), np.sqrt(options.variance_factor)
            spread = values.std(axis=0, ddof=1)
            if name in self.numbers and spread.min() > 1e-9 * options.std:
                values = mean + (values - mean) * np.maximum(growth, floor / spread)
            else:  # also a number whose members all lie at a bound
                noise = self._noise(name, len(values), random)
                values = topped_up(mean + (values - mean) * growth, floor, noise)
            inflated[name] = self._bounded(name, np.where(np.isnan(mean), fields[name], values))
        return inflated

    def _bounded(self, name: str, values: Floats) -> np.ndarray:
        return np.clip(values, *self.options[name].limits).astype(self.fields[name].dtype)

    def averaged(self, fields: Mapping[str, FieldAnalysis]) -> dict[str, FieldAnalysis]:
        """Each place counts by its area, and by how much it has learnt (Liu et al. 2014)."""
        averaged = dict(fields)
        for name in self.numbers:
            own, areas = fields[name], self.fields[name].grid.areas
            learnt = np.maximum(own.background_spread[0, 0] ** 2 - own.spread[0, 0] ** 2, 0) * areas
            weights = (
                learnt / learnt.sum() if learnt.any() else np.full(areas.shape, 1 / areas.size)
            )
            numbers = np.tensordot(own.members, weights, areas.ndim)
            members = np.multiply.outer(numbers, np.ones(areas.shape))
            averaged[name] = own._replace(
                members=members, mean=members.mean(axis=0), spread=members.std(axis=0, ddof=1)
            )
        return averaged

    def learnt(self, fields: Arrays) -> Iterator[Estimated]:
        """The numbers. Fields are in the analysis product."""
        for name in self.numbers:
            members = fields[name].reshape(len(fields[name]), -1).mean(axis=1)
            yield Estimated(name, f"{name}: analysed members", members, None, dim="realization")
            yield Estimated(f"{name}_mean", f"{name}: ensemble mean", members.mean(), None)
            yield Estimated(f"{name}_spread", f"{name}: ensemble spread", members.std(ddof=1), None)
