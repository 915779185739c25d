"""The analysis of one window. Every command reaches the filter through `analyse_window`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import xarray as xr

from da_pipeline.analysis.analyser import Analyser, UpdateGroup
from da_pipeline.analysis.departures import WeightedDepartures
from da_pipeline.analysis.feedback import feedback_of
from da_pipeline.analysis.mapping import analyse_grid
from da_pipeline.analysis.observation_space import Posterior, analyse_observed
from da_pipeline.arrays import Booleans, Floats, Integers
from da_pipeline.diagnostics.sums import Snapshot
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.estimation.protocol import updated
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.observations.regions import ByRegion
from da_pipeline.observations.table import Observed, Status, Table
from da_pipeline.window.observing import observe_window
from da_pipeline.window.scheme import Scheme
from da_pipeline.window.screening import corrected, screened, transformed


def analyse_window(
    background: xr.Dataset,
    observations: xr.Dataset,
    estimates: xr.Dataset,
    window: Window,
    scheme: Scheme,
    times: Integers | None = None,
) -> "WindowResult":
    """Observe, screen and weigh a window's observations, and give what follows from them.

    Args:
        background: the members along `realization` and `time`, through the window.
        observations: the window's table, along `obs`.
        estimates: what earlier windows have taught, such as the inflation and the biases.
        window: the analysis time, and the span of the observations.
        scheme: the geometry and the options, which are the same for every window.
        times: indices of the background's times to analyse. Default: the analysis time.
    """
    ensemble, table = scheme.like.with_dataset(background), Table.of_dataset(observations)
    index = int(background_index(ensemble.timeline, np.array([window.time]))[0])
    analyser = scheme.analyser_for(window, estimates)
    if scheme.model_error:
        ensemble = scheme.model_error.corrected(ensemble, estimates, index, window.time)

    tables = scheme.split(table)
    observed = observe_window(
        Snapshot(ensemble, index), tables, window, scheme.operator, scheme.covariances
    )
    observed = corrected(observed, table, estimates, scheme.estimators)
    if scheme.screening:
        observed = screened(observed, table, scheme.screening, analyser, Snapshot(ensemble, index))
    observed = transformed(observed, tables, scheme.rain, scheme.operator)

    times = np.array([index]) if times is None else times
    return WindowResult(
        ensemble, times, table, _weighed(observed, analyser), analyser, estimates, scheme
    )


def _weighed(observed: ByRegion[Observed], analyser: Analyser) -> ByRegion[WeightedDepartures]:
    weigh = partial(WeightedDepartures.of, analyser.localizer, analyser.correlations)
    return observed.map(weigh, observed.rows)


@dataclass(frozen=True)
class WindowResult:
    """The `analysis`, the `feedback` and the new `estimates`, each solved when it is asked for."""

    background: Ensemble  # with any bias taken off, and any additive inflation
    times: Integers
    table: Table  # as it was given
    departures: ByRegion[WeightedDepartures]
    analyser: Analyser  # as the estimates tuned it
    earlier_estimates: xr.Dataset
    scheme: Scheme

    @cached_property
    def analysis(self) -> xr.Dataset:
        """Each field's members and statistics. They are lazy unless they are one tile in memory."""
        covariances, centre = self.scheme.covariances, self.scheme.centre
        return analyse_grid(
            self.analyser, self.background, self.times, self._innovations, covariances, centre
        )

    @cached_property
    def feedback(self) -> xr.Dataset:
        """The table, with what became of each row, and H before and after the analysis."""
        with_fit = bool(self.scheme.estimators)
        return feedback_of(self.analyser, self.table, self.departures, self._posteriors, with_fit)

    @cached_property
    def estimates(self) -> xr.Dataset:
        """The estimates for the next window."""
        learnt: dict[str, xr.Variable] = {}
        for estimator in self.scheme.estimators:
            learnt |= estimator.learn(self.earlier_estimates, self.feedback, self.analyser)
        return updated(self.earlier_estimates, learnt)

    @cached_property
    def _innovations(self) -> Callable[[UpdateGroup], ByRegion[Innovations]]:
        """The grid and the feedback share these."""
        analyser, departures = self.analyser, self.departures
        return cache(lambda group: departures.map(partial(analyser.innovations, group)))

    @cached_property
    def _posteriors(self) -> ByRegion[Posterior]:
        keeps_gains = self.scheme.keeps_gains
        return analyse_observed(
            self.analyser, self.table, self.departures, self._innovations, keeps_gains
        )

    def again(
        self,
        analyser: Analyser | None = None,
        leaving_out: Booleans | None = None,
        status: Status = Status.monitored,
    ) -> "WindowResult":
        """Analyse the same H(x) with other settings, or with some rows given another `status`."""
        regions = self.departures
        masks = [None if leaving_out is None else leaving_out[rows] for rows in regions.rows]
        observed = regions.map(partial(_observed_without, status), masks)
        analyser = analyser or self.analyser
        return replace(self, departures=_weighed(observed, analyser), analyser=analyser)

    def screened_table(self) -> Table:
        """Give the table as screening left it, without solving anything."""
        return replace(self.table, **self.departures.map(_screened_columns).joined())

    def misfit(self) -> float:
        """Sum the squares of the background's departures, in units of their errors."""
        return float(sum(self.departures.collect(_misfit)))

    def analysed_at(self, wanted: Booleans) -> Floats:
        """Give the analysis mean of H at some rows, without solving at the others."""
        posteriors = analyse_observed(
            self.analyser, self.table, self.departures, self._innovations, wanted=wanted
        )
        return posteriors.map(_mean).joined()["mean"][wanted]

    def gains(self) -> ByRegion[Innovations]:
        """Give the assimilated observations with R⁻¹Yᵃ as their perturbations."""
        return self.departures.map(_gains, self._posteriors)


def _observed_without(
    status: Status, departures: WeightedDepartures, rows: Booleans | None
) -> Observed:
    return departures.observed if rows is None else departures.observed.reject(rows, status)


def _screened_columns(departures: WeightedDepartures) -> dict[str, np.ndarray]:
    return {
        name: getattr(departures.observed.table, name) for name in ("status", "error_std", "bias")
    }


def _misfit(departures: WeightedDepartures) -> float:
    table, used = departures.observed.table, departures.rows
    misses = table.corrected[used] - departures.observed.members[:, used].mean(axis=0)
    return float(((misses / table.error_std[used]) ** 2).sum())


def _mean(posterior: Posterior) -> dict[str, Floats]:
    return {"mean": posterior.mean}


def _gains(departures: WeightedDepartures, posterior: Posterior) -> Innovations:
    gains = posterior.gains[departures.rows]
    return Innovations(gains, departures.departures, departures.precisions, departures.footprints)
