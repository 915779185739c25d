"""The analysis of one forecast, and the loops around it (Kalnay 2010, sections 3.1 to 3.3)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from da_pipeline.analysis.blocks import FieldAnalysis
from da_pipeline.analysis.departures import WeightedDepartures
from da_pipeline.arrays import Integers
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.models.forecaster import Forecaster, Trajectory
from da_pipeline.models.protocol import Arrays, ModelState
from da_pipeline.observations.table import Observed, Status

Limits = Mapping[str, tuple[float, float]]
Forecast = Callable[[ModelState], Trajectory]


@dataclass(frozen=True)
class Pass:
    """One analysis, at some of a forecast's times. The earlier ones are the no-cost smoother."""

    background: Trajectory
    evidence: WeightedDepartures
    times: Integers  # indices into the background's
    fields: Mapping[str, FieldAnalysis]

    @property
    def observed(self) -> Observed:
        return self.evidence.observed

    def at(self, index: int) -> dict[str, FieldAnalysis]:
        position = self.times.tolist().index(index)
        return {name: one.at(position) for name, one in self.fields.items()}


def misfit(observed: Observed) -> float:
    """The summed squares of the background's departures, in units of their errors."""
    table, used = observed.table, observed.table.status == Status.assimilated
    departures = table.corrected[used] - observed.members[:, used].mean(axis=0)
    return float(((departures / table.error_std[used]) ** 2).sum())


def run_in_place(
    last: Pass,
    start: ModelState,
    forecast: Forecast,
    share: float,
    random: np.random.Generator,
    limits: Limits,
) -> Trajectory:
    """The forecast from the smoothed start, which is perturbed about the same mean."""
    fields = {}
    for name, smoothed in last.at(0).items():
        members = smoothed.members[:, 0]
        noise = random.normal(size=members.shape)
        noise = (noise - noise.mean(axis=0)) * share * np.nan_to_num(smoothed.spread[0])
        fields[name] = np.clip(members + noise, *limits[name]).astype(members.dtype)
    return forecast(start.with_fields(fields))


def outer_loop(last: Pass, start: ModelState, forecast: Forecast) -> Trajectory:
    """The analysis perturbations, about the forecast of the smoothed mean (Yang et al. 2012)."""
    means = {
        name: np.where(np.isnan(one.mean), one.members[0], one.mean)[:1]
        for name, one in last.fields.items()
    }
    centre = forecast(ModelState(start.time, ["mean"], means, start.rest[:1]))
    fields = {
        name: one.members + np.nan_to_num(centre.fields[name] - one.mean)
        for name, one in last.fields.items()
    }
    return replace(last.background, fields=fields)


def update_incrementally(
    last: Pass, first: Trajectory, start: ModelState, forecaster: Forecaster, limits: Limits
) -> ModelState:
    """Forecast again, adding at each step an equal part of that time's increment.

    With a linear model the parts add up, at the analysis time, to the whole analysis.
    """
    state = start
    for index in range(1, first.index + 1):
        _, state = forecaster.advance(state, first.times[index : index + 1])
        fields = {}
        for name, analysed in last.at(index).items():
            increment = analysed.members[:, 0] - first.fields[name][:, index]
            part = (increment + first.shifts.get(name, 0)) / first.index
            fields[name] = np.clip(state.fields[name] + part.astype(increment.dtype), *limits[name])
        state = state.with_fields(fields)
    return state


def final_fields(
    first: Pass, last: Pass, index: int, members: Arrays | None = None
) -> dict[str, FieldAnalysis]:
    """The `last` analysis at one time, or these `members`, with the background of the `first`."""
    fields = last.at(index)
    if last is first and members is None:
        return fields
    for name, own in first.at(index).items():
        values = members[name][:, None] if members else fields[name].members
        mean, spread = (one.astype(values.dtype) for one in mean_and_spread(values))
        fields[name] = fields[name]._replace(
            members=values,
            mean=mean,
            spread=spread,
            increment=mean - own.mean + own.increment,
            background_spread=own.background_spread,
        )
    return fields
