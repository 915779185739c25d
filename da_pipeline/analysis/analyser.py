"""The filter, set up for one ensemble's fields and one list of sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from da_pipeline.analysis.blocks import Stack
from da_pipeline.analysis.departures import WeightedDepartures
from da_pipeline.analysis.factors import FactorField
from da_pipeline.analysis.filters import CENTRE, NOISE
from da_pipeline.analysis.localization import Localizer
from da_pipeline.analysis.mapping import Analysis, GridAnalysis
from da_pipeline.analysis.options import FilterOptions, Inflation
from da_pipeline.analysis.solves import geometry_of
from da_pipeline.analysis.update import Update, random_rotation
from da_pipeline.analysis.variable_localization import Exclusions
from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.covariance import Covariance
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.regridding import Regridded
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Grid
from da_pipeline.geometry.windows import background_index
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.lazy import compute, deferred
from da_pipeline.observations.correlation import ErrorCorrelation
from da_pipeline.observations.table import Observed
from da_pipeline.randomness import stream

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Analyser:
    localizer: Localizer
    update: Update
    limits: Mapping[str, tuple[float, float]]
    options: FilterOptions
    covariances: Mapping[str, Covariance]  # of the companions that have an H
    centre: Regridded | None
    seed: int
    time: int = 0  # of the analysis
    exclusions: Mapping[str, Exclusions] = field(
        default_factory=dict
    )  # by variable
    correlations: Mapping[int, ErrorCorrelation] = field(default_factory=dict)  # by source
    uninflated: frozenset[str] = frozenset()  # fields whose spread is looked after elsewhere
    factors: FactorField | None = None  # on top of the update's own

    def at(self, time: int, members: int) -> "Analyser":
        """For the analysis at this time, with its own random draws."""
        own = replace(self, time=time)
        if not self.options.rotate:
            return own
        rotation = random_rotation(members, own.random("rotation"))
        return replace(own, update=replace(self.update, rotation=rotation))

    def random(self, purpose: str) -> np.random.Generator:
        return stream(self.seed, purpose, self.time)

    def without_inflation(self) -> "Analyser":
        return replace(self, update=replace(self.update, inflation=Inflation()), factors=None)

    @property
    def variance_factor(self) -> float:
        return self.update.inflation.variance_factor

    def inflating(self, variance_factor: float) -> "Analyser":
        inflation = self.update.inflation.replace(variance_factor=variance_factor)
        return replace(self, update=replace(self.update, inflation=inflation))

    def evidence(self, observed: Observed) -> WeightedDepartures:
        return WeightedDepartures.of(observed, self.localizer, self.correlations)

    def factors_at(self, positions: Floats) -> Floats | float:
        return self.factors.at(positions) if self.factors else 1.0

    def innovations(
        self, evidence: WeightedDepartures, exclusions: Exclusions, update: Update
    ) -> Innovations:
        """For fields with this `update`. H(x) is inflated even if they are not, so that every
        field is fitted to the same ensemble."""
        factor = self.variance_factor / update.inflation.variance_factor
        factors, others = factor * self.factors_at(evidence.footprints.positions), {}
        if self.options.filter == "enkf":
            others[NOISE] = evidence.noise(self.random("perturbed observations"))
        innovations = evidence.innovations(factors, exclusions, others)
        return update.prepared(innovations, self.localizer.space.metric)

    def companions(self, ensemble: Ensemble) -> dict[str, Ensemble]:
        return {name: one.about(ensemble) for name, one in self.covariances.items()}

    def _centre(self, ensemble: Ensemble, field: Field, times: Integers) -> Array:
        """(1, time, level, *grid), and NaN where nothing is to be recentred."""
        assert self.centre
        values = np.full((1, len(times), len(field.levels), *field.grid.shape), np.nan)
        if field.name in self.centre.stencils:
            ours, theirs = (
                background_index(one.timeline, np.array([self.time]))[0]
                for one in (ensemble, self.centre.source)
            )
            values[0, times == ours] = self.centre.values(field.name, theirs).reshape(
                values.shape[2:]
            )
        return values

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

    def analyse(self, ensemble: Ensemble, times: Integers, evidence: Any) -> Analysis:
        """Analyse the ensemble at these of its times. The departures may be a Dask `Delayed`."""
        groups: dict[tuple[Grid, Exclusions, bool], list[Field]] = {}  # fields that share solves
        for name, one in ensemble.fields.items():
            key = one.grid, self.exclusions.get(name, frozenset()), name in self.uninflated
            groups.setdefault(key, []).append(one)
        grids = []
        ensembles = [ensemble, *self.companions(ensemble).values()]
        for (grid, exclusions, is_uninflated), fields in groups.items():
            own = self.without_inflation() if is_uninflated else self
            layer_of_row, heights = self.layers(ensemble, fields, times)
            geometry = geometry_of(grid, heights, self.options.weights_every)
            if own.factors:
                geometry = geometry._replace(factors=own.factors.on(grid)[None])
            values = [each.values(one.name, times) for each in ensembles for one in fields]
            if self.centre:
                values += [self._centre(ensemble, one, times) for one in fields]
            grids.append(
                GridAnalysis(
                    Stack.of(fields, len(times), layer_of_row, self.limits),
                    own.update,
                    deferred(self.innovations, evidence, exclusions, own.update),
                    geometry,
                    values,
                    [*self.covariances, *([CENTRE] if self.centre else [])],
                )
            )
        return Analysis(grids)
