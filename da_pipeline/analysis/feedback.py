"""What the analysis made of each observation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.departures import WeightedDepartures
from da_pipeline.analysis.filters import COVARIANCE
from da_pipeline.analysis.observation_space import Posterior, analyse_observed
from da_pipeline.arrays import Booleans, Floats, Integers
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.kernels.scores import crps
from da_pipeline.kernels.search import Footprints
from da_pipeline.observations.table import Observed, Table

_RANKED_AT_ONCE = 10_000


class Fit(NamedTuple):
    """The terms of Desroziers et al. (2005) for each assimilated observation, in units of R.

    If ρHPHᵀ and R are right, `squares` average 1 + ρ·`variances`, and `gains` ρ·`variances`.
    """

    rows: Integers  # in the table
    footprints: Footprints
    squares: Floats  # OMB·R⁻¹OMB
    gains: Floats  # OMB·R⁻¹AMB
    variances: Floats  # the diagonal of R⁻¹HPHᵀ, before ρ
    may_update: Booleans  # whether it may update the very thing that it observes


class Feedback(NamedTuple):
    """A window's observations, with the ensemble's view of each before and after."""

    table: Table
    background: Floats
    background_spread: Floats
    inflated_spread: Floats  # as the filter takes it: with ρ, and any static part
    analysis: Floats
    analysis_spread: Floats
    self_sensitivity: Floats
    leave_one_out: Floats
    background_crps: Floats
    analysis_crps: Floats
    ranks: Integers  # of the value among the inflated members, each with an observation's error
    fit: Fit
    gains: Floats | None  # (assimilated observation, member): d·R⁻¹Yᵃ
    notes: Mapping[str, Floats]  # more variables, which only some runs have

    def with_analysis_of(self, other: "Feedback") -> "Feedback":
        return self._replace(
            analysis=other.analysis,
            analysis_spread=other.analysis_spread,
            analysis_crps=other.analysis_crps,
        )


def feedback_of(
    analyser: Analyser, evidence: WeightedDepartures, keeps_gains: bool = False
) -> Feedback:
    observed, table = evidence.observed, evidence.observed.table
    mean, spread = mean_and_spread(observed.members)
    rows = np.flatnonzero(np.isfinite(mean))
    after = analyse_observed(analyser, evidence, rows, keeps_gains)

    growth = np.full(len(table), np.sqrt(analyser.variance_factor))
    if analyser.factors:
        growth *= np.sqrt(analyser.factors.at(analyser.localizer.space.positions(table.places)))
    covariance = observed.companions.get(COVARIANCE)
    return Feedback(
        table,
        mean,
        spread,
        growth * (spread if covariance is None else mean_and_spread(covariance)[1]),
        after.mean,
        after.spread,
        *_influence(evidence, after),
        crps(observed.members, table.corrected),
        after.crps,
        _ranks(observed, mean, growth, analyser.random("ranks")),
        _fit(evidence, after),
        after.gains[evidence.rows] * evidence.departures[:, None] if keeps_gains else None,
        observed.notes,
    )


def _fit(evidence: WeightedDepartures, after: Posterior) -> Fit:
    rows, departures = evidence.rows, evidence.departures
    own = evidence.companions.get(COVARIANCE, evidence.perturbations)
    return Fit(
        rows,
        evidence.footprints,
        departures * evidence.weighted(departures),
        departures * after.increment[rows],
        np.einsum("ij,ij->i", evidence.weighted(own), own) / (own.shape[1] - 1),
        after.may_update[rows],
    )


def _influence(evidence: WeightedDepartures, after: Posterior) -> tuple[Floats, Floats]:
    """The self-sensitivity, and the analysis had the observation been left out.

    With Q = (HPHᵀ + R)⁻¹ = R⁻¹ − cov(g), leaving out i takes cov(x, gᵢ)·(Qd)ᵢ/Qᵢᵢ from x. For
    independent errors the miss is then (y − Hxᵃ)/(1 − Sᵢᵢ), as in Liu et al. (2009).
    """
    rows, precisions = evidence.rows, evidence.precision_diagonal
    covariance, variance = after.covariance[rows], after.variance[rows]
    residual = evidence.weighted(evidence.departures) - after.increment[rows]
    remaining = precisions - variance
    own_part = covariance * residual / np.where(remaining > 0, remaining, np.nan)
    # A transformed observation is sensitive to itself in the transformed units.
    is_transformed = evidence.table.error_std != evidence.observed.table.error_std[rows]
    own = np.where(is_transformed, variance / precisions, covariance)
    sensitivity, left_out = np.where(np.isnan(after.mean), np.nan, 0), after.mean.copy()
    allowed = after.may_update[rows]
    sensitivity[rows[allowed]] = own[allowed]
    left_out[rows[allowed]] = (after.unbounded_mean[rows] - own_part)[allowed]
    return sensitivity, left_out


def _ranks(
    observed: Observed, mean: Floats, growth: Floats, random: np.random.Generator
) -> Integers:
    departures, errors = observed.table.corrected - mean, np.nan_to_num(observed.table.error_std)
    ranks = np.empty(len(mean), np.int64)
    for start in range(0, len(mean), _RANKED_AT_ONCE):
        part = slice(start, start + _RANKED_AT_ONCE)
        members = (observed.members[:, part] - mean[part]) * growth[part]
        members += errors[part] * random.standard_normal(members.shape, np.float32)
        ranks[part] = (members < departures[part]).sum(axis=0)
    return ranks
