"""Adaptive multiplicative inflation (Li, Kalnay and Miyoshi 2009; Miyoshi 2011)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.factors import FactorField
from da_pipeline.analysis.feedback import Feedback
from da_pipeline.analysis.options import Inflation
from da_pipeline.arrays import Floats
from da_pipeline.estimation.additive import Additive
from da_pipeline.estimation.protocol import Estimated, Growth, Memory, smoothed
from da_pipeline.geometry.fields import Field
from da_pipeline.kernels.neighbours import column_sums
from da_pipeline.kernels.search import Footprints
from da_pipeline.lazy import deferred, opaque, streamed
from da_pipeline.options import Options, Positive, Refusal, Switch

_LARGEST_DOUBT = 0.2  # the estimate's standard deviation, as a share of it
_POINTS_PER_TASK = 20_000
_FACTOR, _VARIANCE = "inflation factor", "inflation variance"


class Adaptive(Options):
    """Learn `variance_factor` from the departures, starting from the value given. Each window gives
    a noisy reading of it, and a scalar Kalman filter smooths the readings."""

    method: Literal["omb2", "amb_omb"] = "omb2"
    """Read it from the squares of the background's departures, or from their products with the
    increments."""
    field: bool = False
    """Learn one for each column of the grid, from the observations in its reach. Where there are
    none, it returns to its start."""
    limits: tuple[Positive, Positive] | None = None
    """Clip the start and each reading to this range, and weigh all windows alike, as Li et al. do.
    Default: weigh each by what it can tell, and never go below 1, or a lower start."""
    growth: Growth = 1.03
    """What the estimate's variance is multiplied by from one window to the next. With 1.03 it
    remembers at least 30 windows."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.limits and self.limits[0] >= self.limits[1]:
            raise Refusal("the first is not below the second", "Swap them.", "limits")
        return self

    def clipped(self, factor: float) -> float:
        return float(np.clip(factor, *self.limits)) if self.limits else factor


class AnyInflation(Inflation):
    """Remedies for too little spread. `additive` acts first, then the factor, `rtpp` and `rtps`."""

    adaptive: Annotated[Adaptive | None, Switch] = None
    additive: Additive | None = None


@dataclass(frozen=True)
class AdaptiveInflation:
    options: Adaptive
    start: float
    columns: Field  # a field of one level, on whose grid the factors may lie

    def _factor(self, memory: Memory) -> Floats:
        shape = self.columns.grid.shape if self.options.field else ()
        return memory[_FACTOR] if _FACTOR in memory else np.full(shape, self.start)

    def tuned(self, memory: Memory, analyser: Analyser) -> Analyser:
        if not self.options.field:
            return analyser.inflating(float(self._factor(memory)))
        factors = FactorField(self.columns.grid, self._factor(memory))
        return replace(analyser.inflating(1.0), factors=factors)

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        options, fit, factor = self.options, feedback.fit, self._factor(memory)
        rows = np.flatnonzero(fit.may_update)
        excesses = fit.squares - 1 if options.method == "omb2" else fit.gains
        terms = np.column_stack([excesses, fit.variances, np.ones(len(excesses))])[rows]
        excess, spread, count = (
            self._local_sums(fit.footprints.take(rows), terms)
            if options.field
            else terms.sum(axis=0)
        )
        is_seen = spread > 1e-12 * count
        spread, count = np.where(is_seen, spread, 1), np.where(is_seen, count, 1)
        reading = excess / spread
        if options.limits:
            reading, precision = np.clip(reading, *options.limits), np.minimum(count, 1)
            cap = np.ones(factor.shape)
        else:  # the variance of a mean of so many squares
            precision = count / 2 / (factor + count / spread) ** 2
            cap = (_LARGEST_DOUBT * factor) ** 2
        variance = np.minimum(memory.get(_VARIANCE, cap) * options.growth, cap)
        factor, variance = smoothed(factor, variance, reading, precision * is_seen)
        if options.field:
            factor = np.where(is_seen, factor, self.start + (factor - self.start) / options.growth)
        if not options.limits:
            factor = np.maximum(factor, min(self.start, 1))
        return {_FACTOR: np.asarray(factor), _VARIANCE: np.asarray(variance)}

    def _local_sums(self, footprints: Footprints, terms: Floats) -> Floats:
        grid = self.columns.grid
        parts = np.array_split(grid.positions.reshape(-1, 3), -(-grid.size // _POINTS_PER_TASK))
        shared = opaque(footprints) if len(parts) > 1 else footprints
        sums = streamed(
            deferred(column_sums, shared, terms, one, grid.space.metric) for one in parts
        )
        return np.concatenate(list(sums)).T.reshape(-1, *grid.shape)

    def learnt(self, memory: Memory) -> Iterator[Estimated]:
        own = Estimated(
            "variance_factor", "factor on the background variance", self._factor(memory)
        )
        yield (
            own._replace(values=own.values[None], like=self.columns) if self.options.field else own
        )
