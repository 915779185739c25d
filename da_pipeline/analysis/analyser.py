"""The filter, set up for one ensemble's fields and one list of sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from da_pipeline.analysis.blocks import Stack
from da_pipeline.analysis.evidence import Evidence
from da_pipeline.analysis.factors import FactorField
from da_pipeline.analysis.localization import Localizer, Reach, localizer
from da_pipeline.analysis.mapping import Analysis, GridAnalysis
from da_pipeline.analysis.options import Filter, Inflation
from da_pipeline.analysis.solves import geometry_of
from da_pipeline.analysis.update import Update
from da_pipeline.analysis.variables import Deafness
from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError
from da_pipeline.geometry.fields import Field, by_grid, find_field
from da_pipeline.geometry.grids import Grid
from da_pipeline.geometry.unstructured import Column, UnstructuredGrid
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.lazy import compute, deferred
from da_pipeline.observations.correlation import ErrorCorrelation
from da_pipeline.observations.table import Observed

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Analyser:
    localizer: Localizer
    update: Update
    limits: Mapping[str, tuple[float, float]]
    weights_every: int
    deafness: Mapping[str, Deafness] = field(default_factory=dict)  # by field or observed quantity
    correlations: Mapping[int, ErrorCorrelation] = field(default_factory=dict)  # by source
    uninflated: frozenset[str] = frozenset()  # fields whose spread is looked after elsewhere
    factors: FactorField | None = None  # on top of the update's own

    @classmethod
    def for_fields(
        cls, fields: Mapping[str, Field], options: Filter, sources: Sequence[Reach | None]
    ) -> "Analyser":
        limits = dict.fromkeys(fields, UNBOUNDED)
        for name, bounds in options.bounds.items():
            limits[find_field(name, fields, f"analysis.bounds.{name}").name] = bounds.limits
        found = localizer(options.localization, sources, fields)
        if options.weights_every > 1:
            _check_coarsening(options.weights_every, fields, found)
        update = Update(options.inflation, options.localization.max_observations)
        return cls(found, update, limits, options.weights_every)

    def rotating(self, rotation: Floats) -> "Analyser":
        return replace(self, update=replace(self.update, rotation=rotation))

    def without_inflation(self) -> "Analyser":
        return replace(self, update=replace(self.update, inflation=Inflation()), factors=None)

    @property
    def variance_factor(self) -> float:
        return self.update.inflation.variance_factor

    def inflating(self, variance_factor: float) -> "Analyser":
        inflation = self.update.inflation.replace(variance_factor=variance_factor)
        return replace(self, update=replace(self.update, inflation=inflation))

    def evidence(self, observed: Observed) -> Evidence:
        return Evidence.of(observed, self.localizer, self.correlations)

    def factors_at(self, positions: Floats) -> Floats | float:
        return self.factors.at(positions) if self.factors else 1.0

    def innovations(self, evidence: Evidence, deafness: Deafness, factor: float = 1) -> Innovations:
        factors = factor * self.factors_at(evidence.footprints.positions)
        return evidence.innovations(factors, deafness)

    def layers(
        self, ensemble: Ensemble, fields: Sequence[Field], times: Integers
    ) -> tuple[Integers, Array]:
        """The layer of each row of these fields of one grid, and the layers' heights."""
        if not self.localizer.vertical:
            rows = len(times) * sum(len(one.levels) for one in fields)
            return np.zeros(rows, np.int64), np.full(1, np.nan)
        layer_of_row, heights = self.localizer.vertical.layers(ensemble, fields, times)
        if ensemble.chunks:  # a recipe's blocks are computed apart, and would each redo this
            (heights,) = compute(heights)
        return layer_of_row, heights

    def analyse(self, ensemble: Ensemble, times: Integers, observed: Any) -> Analysis:
        """Analyse the ensemble at these of its times. `observed` may be a Dask `Delayed`."""
        groups: dict[tuple[Grid, Deafness, bool], list[Field]] = {}  # fields that share solves
        for name, one in ensemble.fields.items():
            key = one.grid, self.deafness.get(name, frozenset()), name in self.uninflated
            groups.setdefault(key, []).append(one)
        evidence, grids = deferred(self.evidence, observed), []
        for (grid, deafness, is_uninflated), fields in groups.items():
            own = self.without_inflation() if is_uninflated else self
            layer_of_row, heights = self.layers(ensemble, fields, times)
            geometry = geometry_of(grid, heights, self.weights_every)
            if own.factors:
                geometry = geometry._replace(factors=own.factors.on(grid)[None])
            # H(x) is inflated all the same, so that every field is fitted to the same ensemble.
            factor = self.variance_factor / own.variance_factor
            grids.append(
                GridAnalysis(
                    Stack.of(fields, len(times), layer_of_row, self.limits),
                    own.update,
                    deferred(self.innovations, evidence, deafness, factor),
                    geometry,
                    [ensemble.values(one.name, times) for one in fields],
                )
            )
        return Analysis(grids)


def _check_coarsening(every: int, fields: Mapping[str, Field], found: Localizer) -> None:
    key = "analysis.weights_every"
    for grid in by_grid(fields.values()):
        if isinstance(grid, UnstructuredGrid | Column):
            raise SettingError(
                key, f"there is no nth point on this {grid.kind()}", "Remove the key."
            )
        if found.cutoffs.min() < every * grid.spacing:
            cause = f"a cutoff of {found.cutoffs.min():g} would fit between the solved points"
            raise SettingError(key, cause, "Solve more of them, or use a longer cutoff.")
    if np.isinf(found.cutoffs).all():
        raise SettingError(
            key, "with no cutoff the weights are the same everywhere", "Remove the key."
        )
