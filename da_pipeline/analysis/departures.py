"""A window's assimilated observations, in the form that the filter weighs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from da_pipeline.analysis.filters import STATIC
from da_pipeline.analysis.localization import Localizer
from da_pipeline.analysis.variable_localization import Exclusions, may_update
from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.kernels.moments import perturbations_of
from da_pipeline.kernels.search import Footprints
from da_pipeline.observations.correlation import ErrorCorrelation, correlation_power
from da_pipeline.observations.table import Observed, Status, Table


@dataclass(frozen=True)
class WeightedDepartures:
    """With errors σ and correlations C, the filter sees M·Y and M·d, where M = σ·C^(−1/2)/σ.

    Their errors are independent. C's symmetric root keeps each row where its observation is, so
    the localised R⁻¹ is R^(−1/2)ᵀ·taper·R^(−1/2).
    """

    observed: Observed  # the whole window's
    rows: Integers  # in its table
    table: Table  # those rows, transformed if they are rain
    perturbations: Floats  # (observation, member): Y, before any inflation
    departures: Floats
    footprints: Footprints
    decorrelation: sparse.csr_array | None  # M
    companions: Mapping[str, Floats]  # their Y

    @classmethod
    def of(
        cls, observed: Observed, localizer: Localizer, correlations: Mapping[int, ErrorCorrelation]
    ) -> "WeightedDepartures":
        rows = np.flatnonzero(observed.table.status == Status.assimilated)
        seen = observed.transformed or observed
        table, perturbations = seen.table.take(rows), seen.members.T[rows]
        first = perturbations[:, :1].copy()
        perturbations -= first  # so that identical members have perturbations of exactly zero
        mean = perturbations.mean(axis=1, keepdims=True)
        perturbations -= mean
        decorrelation = None
        if correlations and len(rows):
            root = correlation_power(table, correlations, -0.5)
            decorrelation = (root * table.error_std[:, None] / table.error_std).tocsr()
        departures = table.corrected - (first + mean)[:, 0]
        footprints = localizer.footprints(table)
        companions = {
            name: perturbations_of(one[:, rows]).T for name, one in observed.companions.items()
        }
        return cls(
            observed, rows, table, perturbations, departures, footprints, decorrelation, companions
        )

    @cached_property
    def precisions(self) -> Floats:
        return self.table.error_std**-2

    @property
    def precision_diagonal(self) -> Floats:
        """Of R⁻¹."""
        if self.decorrelation is None:
            return self.precisions
        return self.decorrelation.power(2).T @ self.precisions

    def _decorrelated(self, values: Floats) -> Floats:
        return values if self.decorrelation is None else self.decorrelation @ values

    def weighted(self, values: Floats) -> Floats:
        """R⁻¹ times values along the observations."""
        weighted = (self._decorrelated(values).T * self.precisions).T
        return weighted if self.decorrelation is None else self.decorrelation.T @ weighted

    def inflated(self, factors: Floats | float, companion: str | None = None) -> Floats:
        """Y, with its variance multiplied by one factor, or by one for each observation."""
        own = self.companions[companion] if companion else self.perturbations
        if companion == STATIC or np.all(factors == 1):
            return own
        return own * np.sqrt(factors)[..., None]

    def noise(self, random: np.random.Generator) -> Floats:
        """Perturbations of the observations for each member, whose mean is zero."""
        draws = perturbations_of(random.normal(size=self.perturbations.shape[::-1]))
        return (draws * self.table.error_std).T

    def innovations(
        self, factors: Floats | float, exclusions: Exclusions, others: Mapping[str, Floats]
    ) -> Innovations:
        companions = {
            name: self._decorrelated(self.inflated(factors, name)) for name in self.companions
        }
        every = Innovations(
            self._decorrelated(self.inflated(factors)),
            self._decorrelated(self.departures),
            self.precisions,
            self.footprints,
            {**companions, **others},
        )
        return (
            every.take(np.flatnonzero(may_update(self.table, exclusions))) if exclusions else every
        )
