"""The bias of one forecast from an analysis to the next, and the ways to estimate it (Li 2007)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pydantic
from pydantic import model_validator

from da_pipeline.analysis.blocks import FieldAnalysis
from da_pipeline.arrays import Array, Integers
from da_pipeline.errors import SettingError
from da_pipeline.estimation.low_dimensional import ErrorModel, trained
from da_pipeline.estimation.noise import LENGTHS, Smoothness
from da_pipeline.estimation.parameters import Parameter, Parameters
from da_pipeline.estimation.protocol import Estimated, Memory
from da_pipeline.geometry.fields import Field, find_field
from da_pipeline.models.forecaster import Trajectory
from da_pipeline.models.protocol import Arrays
from da_pipeline.options import Fraction, Names, OneOrMany, Options, PathText, Positive, Refusal

KEY = "analysis.model_bias"
_KEYS_OF = {
    "dee_da_silva": ("variables", "gain", "persistence"),
    "simplified": ("variables", "gain", "persistence"),
    "augmented": ("std", *LENGTHS),
    "low_dimensional": ("variables", "training", "harmonics", "modes"),
}
Paths = Annotated[list[PathText], pydantic.Field(min_length=1), OneOrMany]


class Training(Options):
    """Past forecasts, each as long as a cycle, and the better analyses that they began from."""

    forecasts: Paths | None = None
    """Their files, by valid time, on the background's grid. Members are averaged."""
    references: Paths | None = None
    """The analyses' files. Every time that both have is a case."""
    cycles: Annotated[int, pydantic.Field(ge=2, le=10_000)] | None = None
    """In place of files, in a twin with `from_model`: so many cases from another nature run."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.given("forecasts", "references", "cycles") not in (
            ["forecasts", "references"],
            ["cycles"],
        ):
            raise Refusal("give `forecasts` and `references`, or else `cycles`", "Choose one form.")
        return self


class ModelBias(Smoothness):
    """Estimate the bias of a cycle's forecast, and take it off before the analysis. It does nothing
    for random errors, so use inflation too."""

    method: Literal["dee_da_silva", "simplified", "augmented", "low_dimensional"]
    """The first two learn it from the increments: by an analysis of its own, or at no cost.
    `augmented` gives each member a bias, as a parameter. `low_dimensional` is trained first."""
    variables: Names | None = None
    """The fields to correct. Default: all but parameters."""
    gain: Positive = 0.01
    """α, the bias's error covariance as a share of the background's."""
    persistence: Fraction = 1.0
    """μ, the share of the bias that carries over to the next window."""
    std: dict[str, Positive] | None = None
    """For `augmented`, `{field: spread}` of the members' biases. New noise keeps it up."""
    training: Training | None = None
    harmonics: Annotated[int, pydantic.Field(ge=0, le=12)] = 1
    """How many harmonics of the day the low-dimensional method fits, besides the mean."""
    modes: Annotated[int, pydantic.Field(ge=0)] = 0
    """How many modes of each field its state-dependent part has. Each needs some ten cases."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        own = _KEYS_OF[self.method]
        for key in type(self).model_fields.keys() - {"method", *own}:
            if self.differs_from_default(key):
                raise Refusal(f"`{self.method}` has no use for it", "Remove the key.", key)
        for key in {"std", "training"} & set(own):
            if not getattr(self, key):
                raise Refusal(f"`{self.method}` needs this", "Add it.", key)
        return self


class Cases(NamedTuple):
    times: Integers
    forecasts: Mapping[str, Array]  # (case, level, *grid)
    references: Mapping[str, Array]


@dataclass(frozen=True)
class BiasCorrection:
    options: ModelBias
    fields: Mapping[str, Field]  # that are corrected
    stds: Mapping[str, float]

    @classmethod
    def of(cls, options: ModelBias, fields: Mapping[str, Field]) -> "BiasCorrection":
        key = f"{KEY}.{'std' if options.std else 'variables'}"
        chosen = [
            find_field(one, fields, key) for one in options.std or options.variables or fields
        ]
        for one in chosen:
            if bias_name(one.name) in fields:
                cause = f"the bias of '{one.name}' would have the name of another field"
                raise SettingError(KEY, cause, "Rename that in `background.rename`.")
        if options.std:
            options.check_for(chosen, KEY)
        names = [one.name for one in chosen]
        stds = dict(zip(names, (options.std or {}).values(), strict=False))
        return cls(options, dict(zip(names, chosen, strict=True)), stds)

    def augmenting(self, parameters: Parameters) -> Parameters:
        lengths = {key: getattr(self.options, key) for key in LENGTHS}
        for name, std in self.stds.items():
            field = replace(self.fields[name], name=bias_name(name), attributes={}, vector=None)
            options = Parameter(start=0, std=std, min_spread=std, **lengths)
            parameters = parameters.including(field, options)
        return parameters

    def prepared(self, memory: Memory, cases: Callable[[], Cases] | None) -> Memory:
        """The entries as the next forecast is to use them. The first call does any training."""
        options = self.options
        entries: dict[str, np.ndarray] = {}
        if cases is None:
            keys = [_key(name) for name in self.fields]
            return {key: memory[key] * options.persistence for key in keys if key in memory}
        if _key(next(iter(self.fields)), "daily") not in memory:
            times, forecasts, references = cases()
            for name in self.fields:
                model = trained(
                    forecasts[name], references[name], times, options.harmonics, options.modes
                )
                entries |= {_key(name, part): one for part, one in model._asdict().items()}
        return entries

    def biases(self, memory: Memory, forecast: Trajectory) -> Arrays:
        """At the forecast's analysis time, as (member or 1, level, *grid)."""
        state, biases = forecast.state, {}
        for name, field in self.fields.items():
            if self.options.method == "augmented":
                biases[name] = state.fields[bias_name(name)]
            elif self.options.method == "low_dimensional":
                model = ErrorModel._make(memory[_key(name, part)] for part in ErrorModel._fields)
                biases[name] = model.error(state.fields[name].mean(axis=0), state.time)[None]
            else:
                biases[name] = memory.get(
                    _key(name), np.zeros((1, len(field.levels), *field.grid.shape))
                )
        return biases

    def stepped(
        self, memory: Memory, analysis: Mapping[str, FieldAnalysis], share: float
    ) -> Memory:
        """The entries, less this share of an analysis's increments."""
        return {
            _key(name): memory.get(_key(name), 0)
            - share * np.nan_to_num(analysis[name].increment.astype(float))
            for name in self.fields
        }

    def learnt(self, biases: Arrays, analysed: Arrays) -> Iterator[Estimated]:
        for name, field in self.fields.items():
            members = analysed[bias_name(name)] if self.stds else biases[name]
            values = np.where(np.isnan(analysed[name][0]), np.nan, members.mean(axis=0))
            yield Estimated(
                bias_name(name), f"{name}: bias of a cycle's forecast", values, field.units, field
            )


def bias_name(name: str) -> str:
    return f"{name}_bias"


def _key(name: str, part: str = "value") -> str:
    return f"model bias {name} {part}"
