"""Biases of observations, fitted to what the analysis leaves of their departures (Dee 2005)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from da_pipeline.analysis.feedback import Feedback
from da_pipeline.arrays import Floats, Integers
from da_pipeline.errors import SettingError
from da_pipeline.estimation.protocol import Estimated, Memory
from da_pipeline.expressions import Expression, evaluate, names_in
from da_pipeline.geometry.dates import DAY
from da_pipeline.observations.operators.protocol import Columns
from da_pipeline.observations.table import Observed, Status, Table
from da_pipeline.options import Number, OneOrMany, Options

_BUILT_IN = ("background", "hour", "pressure_hpa", "height_m", "depth_m")
_CAUTION = 5  # each step is damped as if by so many typical reports that agree with the estimate


class ObservationBias(Options):
    """Learn this source's bias, and take it off its values. Some source must be `unbiased`."""

    by: Literal["source", "station"] = "source"
    """Whether each variable has one bias, or one at each station."""
    predictors: Annotated[list[Expression], OneOrMany] = []
    """The bias is a constant plus a multiple of each of these. They are arithmetic on the table's
    columns, its position, `background` (the mean of H) and `hour` (of the day)."""
    memory: Annotated[Number, Field(ge=1)] = 200
    """Over about so many windows with reports, old ones are forgotten."""

    def columns(self, axes: Sequence[str]) -> list[str]:
        """Those that must be read from the table."""
        names = (name for one in self.predictors for name in names_in(one))
        return [name for name in dict.fromkeys(names) if name not in (*_BUILT_IN, *axes)]


@dataclass(frozen=True)
class SourceBias:
    """Recursive least squares. The memory holds the groups' labels, their coefficients, and their
    normal matrices. A bias has settled when the analysis fits the corrected values without one."""

    options: ObservationBias
    source: int
    name: str
    teaching: Status  # withheld rows teach nothing, but a source that is only monitored does
    columns: Columns
    axes: Sequence[str]

    @property
    def _keys(self) -> list[str]:
        return [
            f"observation bias {self.source} {part}" for part in ("labels", "values", "normals")
        ]

    def _recalled(self, memory: Memory) -> tuple[np.ndarray, ...]:
        size = 1 + len(self.options.predictors)
        empty = np.empty(0, str), np.empty((0, size)), np.empty((0, size, size))
        return tuple(memory.get(key, one) for key, one in zip(self._keys, empty, strict=True))

    def _labels(self, table: Table) -> np.ndarray:
        by_station = self.options.by == "station"
        return (
            table.variable + "/" + table.station_names if by_station else table.variable
        ).astype(str)

    def _predictors(self, table: Table, background: Floats) -> Floats:
        values = {name: one[table.row] for name, one in self.columns.items()}
        values |= dict(zip(self.axes, table.places.T, strict=True))
        own = (
            background,
            table.time % DAY * 24 / DAY,
            table.pressure / 100,
            table.height,
            -table.height,
        )
        values |= dict(zip(_BUILT_IN, own, strict=True))
        columns = [evaluate(one, values) for one in self.options.predictors]
        return np.column_stack([np.ones(len(table)), *columns]).astype(float)

    def corrected(self, memory: Memory, observed: Observed) -> Table:
        table, (labels, coefficients, _) = observed.table, self._recalled(memory)
        rows = np.flatnonzero((table.source == self.source) & table.is_usable)
        own = table.take(rows)
        predictors = self._predictors(own, observed.members[:, rows].mean(axis=0))
        is_known = np.isfinite(predictors)
        for column in np.flatnonzero(~is_known.any(axis=0)) if len(rows) > 2 else ():
            cause = f"'{self.options.predictors[column - 1]}' has no value for any report"
            raise SettingError(f"observations.{self.source}.bias.predictors", cause, "Remove it.")
        groups = pd.Index(labels).get_indexer(self._labels(own))  # −1 finds the zeros, if it is new
        coefficients = np.vstack([coefficients, np.zeros(predictors.shape[1])])
        bias, lacking = table.bias.copy(), np.zeros(len(table), bool)
        bias[rows] = (np.where(is_known, predictors, 0) * coefficients[groups]).sum(axis=1)
        lacking[rows] = ~is_known.all(axis=1)
        return replace(table, bias=bias).reject(lacking, Status.missing_value)

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        table = feedback.table
        rows = np.flatnonzero((table.source == self.source) & (table.status == self.teaching))
        if not len(rows):
            return {}
        own, (labels, coefficients, normals) = table.take(rows), self._recalled(memory)
        codes, labels = pd.factorize(np.append(labels, self._labels(own)))
        seen, groups = np.unique(codes[len(coefficients) :], return_inverse=True)
        coefficients, normals = (
            np.concatenate([one, np.zeros((len(labels) - len(one), *one.shape[1:]))])
            for one in (coefficients, normals)
        )
        std = np.where(own.error_std > 0, own.error_std, 1)  # a monitored source may state none
        design = self._predictors(own, feedback.background[rows]) / std[:, None]
        residuals = (own.corrected - feedback.analysis[rows]) / std
        products = design[:, :, None] * design[:, None]
        normals[seen] = normals[seen] * (1 - 1 / self.options.memory) + _sums(groups, products)
        variables = pd.factorize(own.variable)[0]
        typical = _sums(variables, products) / np.bincount(variables)[:, None, None]
        damped = (
            normals[seen] + _CAUTION * typical[variables[np.unique(groups, return_index=True)[1]]]
        )
        coefficients[seen] += _solved(damped, _sums(groups, design * residuals[:, None]))
        return dict(zip(self._keys, (labels.astype(str), coefficients, normals), strict=True))

    def terms(self, memory: Memory) -> dict[str, float]:
        labels, coefficients, _ = self._recalled(memory)
        endings = ["", *(f" × {one}" for one in self.options.predictors)]
        names = (f"{self.name}/{label}{ending}" for label in labels for ending in endings)
        return dict(zip(names, coefficients.ravel(), strict=True))


@dataclass(frozen=True)
class ObservationBiases:
    sources: Sequence[SourceBias]

    def corrected(self, memory: Memory, observed: Observed) -> Observed:
        for source in self.sources:
            observed = replace(observed, table=source.corrected(memory, observed))
        return observed

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        return _merged([source.learn(memory, feedback) for source in self.sources])

    def learnt(self, memory: Memory) -> Iterator[Estimated]:
        terms = _merged([source.terms(memory) for source in self.sources])
        yield Estimated(
            "observation_bias",
            "bias of the observations in their units, or its multiple of a predictor",
            np.array(list(terms.values())),
            units=None,
            dim="bias_term",
            labels=list(terms),
        )


def _merged(parts: Sequence[Mapping]) -> dict:
    return {key: value for part in parts for key, value in part.items()}


def _sums(groups: Integers, values: Floats) -> Floats:
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def _solved(matrices: Floats, vectors: Floats) -> Floats:
    """Least squares about the predictors' means, so that their origins and units do not matter.

    One that has not varied yet keeps its coefficient, and leaves the work to the constant.
    """
    weights, centres = matrices[:, :1, 0], matrices[:, 0, 1:] / matrices[:, :1, 0]
    moments = matrices[:, 1:, 1:]
    spreads = moments - weights[..., None] * centres[:, :, None] * centres[:, None]
    variances = np.einsum("gii->gi", spreads)
    scales = np.sqrt(np.where(variances > 1e-12 * np.einsum("gii->gi", moments), variances, np.inf))
    inverses = np.linalg.pinv(spreads / scales[:, None] / scales[..., None], 1e-10, hermitian=True)
    slopes = (
        np.einsum("gij,gj->gi", inverses, (vectors[:, 1:] - centres * vectors[:, :1]) / scales)
        / scales
    )
    return np.hstack(
        [vectors[:, :1] / weights - (centres * slopes).sum(axis=1, keepdims=True), slopes]
    )
