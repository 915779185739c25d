"""Forecast and analysis in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from da_pipeline.analysis.mapping import Tile
from da_pipeline.arrays import Booleans
from da_pipeline.diagnostics.impact import Forecasts, Impact, impact_of
from da_pipeline.diagnostics.norms import Norm
from da_pipeline.diagnostics.sums import Snapshot
from da_pipeline.estimation.learning import Learning
from da_pipeline.estimation.protocol import Estimated
from da_pipeline.geometry.windows import Window
from da_pipeline.models.forecaster import Trajectory
from da_pipeline.models.protocol import Arrays, ModelState
from da_pipeline.observations.table import Table
from da_pipeline.pipeline.cycle import Analysed, Cycle
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.models import TRUTH, Models
from da_pipeline.pipeline.outcome import Estimate, Outcome
from da_pipeline.pipeline.passes import final_fields
from da_pipeline.pipeline.verification import totals, with_impact
from da_pipeline.pipeline.yardsticks import Yardsticks
from da_pipeline.randomness import stream


@dataclass(frozen=True)
class Position:
    """Where a run stands after an analysis. Before the first there are no states."""

    learning: Learning
    state: ModelState | None = None
    truth: ModelState | None = None


@dataclass(frozen=True)
class Step:
    """One cycle, and what it would take to analyse it again."""

    cycle: Cycle
    forecast: Trajectory
    nature: Trajectory | None
    table: Table
    done: Analysed

    @property
    def position(self) -> Position:
        return Position(
            self.done.learning, self.done.state, self.nature.state if self.nature else None
        )

    def without(self, harmful: Booleans) -> "Step":
        cycle = replace(self.cycle, harmful=harmful)
        return replace(self, done=cycle.analysed(self.forecast, self.table))


class Cycling:
    """Its position changes only when a cycle has finished, so it can be saved after a failure."""

    def __init__(self, job: Job, models: Models) -> None:
        self._job, self._models, self._position = job, models, Position(job.learning)
        self._ahead: list[Step] = []  # the next cycles, where verification has needed them already
        self._yardsticks = Yardsticks(job.yardsticks, job.assimilation, models.forecaster)

    def step(self, window: Window) -> Outcome:
        step, *ahead = self._ahead or [self._step(self._position, window)]
        impact, verification = None, self._job.verification
        if verification:
            for later in verification.ahead(window)[len(ahead) :]:
                ahead.append(self._step([step, *ahead][-1].position, later))
            impact = Impact.unknown(step.done.feedback)
            if verification.ahead(window):
                impact = self._impact(step, ahead[-1].done.state, verification.norm)
            if (harmful := impact.harmful(verification.options.proactive_qc)).any():
                step, ahead = step.without(harmful), []
        outcome = self._outcome(step, window)
        learnt = [*outcome.learnt, *(totals(impact) if impact else [])]
        if step.nature:
            learnt += self._yardsticks.step(window, step.table, step.cycle.start, step.nature.state)
        self._position, self._ahead = step.position, ahead
        feedback = with_impact(outcome.feedback, impact) if impact else outcome.feedback
        return replace(outcome, feedback=feedback, learnt=learnt)

    def _step(self, position: Position, window: Window) -> Step:
        job, models, learning = self._job, self._models, position.learning
        like, bias = job.assimilation.ensemble, job.assimilation.remedies.model_bias
        start, true_start = self._starts(position, window)
        nature = models.nature.through(true_start, window) if models.nature and true_start else None
        table = job.table(window, nature.as_ensemble(like) if nature else None)
        if bias:
            learning = learning.remembering(bias.prepared(learning.memory, job.cases))
        cycle = Cycle(job, models.forecaster, window, start, learning)
        forecast = models.forecaster.through(start, window)
        return Step(cycle, forecast, nature, table, cycle.analysed(forecast, table))

    def _starts(self, position: Position, window: Window) -> tuple[ModelState, ModelState | None]:
        """Of the members and of the truth."""
        parameters = self._job.assimilation.remedies.parameters
        state = position.state
        truth = position.truth
        if not state:
            state, truth = self._models.first_states()
        if not parameters.options:
            return state, truth
        random = stream(self._job.recipe.seed, "parameters", window.time)
        if position.state:
            return state.with_fields(parameters.inflated(state.fields, random)), truth
        return state.with_fields(parameters.started(state.fields, len(state.labels), random)), truth

    def _impact(self, step: Step, reference: ModelState, norm: Norm) -> Impact:
        """From forecasts of the analysis and of the background, to the `reference`'s time."""
        like, times = self._job.assimilation.ensemble, np.array([reference.time])
        background = step.done.first.background
        fields = {name: one[:, background.index] for name, one in background.fields.items()}
        starts = step.done.state, background.state.with_fields(fields)
        ends = [self._models.forecaster.advance(one, times)[1] for one in starts]
        forecasts = Forecasts._make(
            Snapshot(one.as_ensemble(like), 0) for one in (*ends, reference)
        )
        return impact_of(self._job.assimilation.analyser, step.done.feedback, forecasts, norm)

    def _outcome(self, step: Step, window: Window) -> Outcome:
        done = step.done
        forecast = step.forecast
        nature = step.nature
        options = self._job.recipe.analysis

        def estimate(at: Window, index: int, true_index: int, members: Arrays | None) -> Estimate:
            fields = final_fields(done.first, done.last, index, members)
            truth = (
                {name: one[:, true_index] for name, one in nature.fields.items()} if nature else {}
            )
            shown = {name: fields[name] for name in self._job.assimilation.ensemble.fields}
            return Estimate(at, [Tile((), shown)], truth)

        steered = done.state.fields if options.incremental_update else None
        analysis = estimate(window, forecast.index, nature.index if nature else 0, steered)
        smoothed = None
        if options.smoother and forecast.index:
            smoothed = estimate(window._replace(time=step.cycle.start.time), 0, 0, None)
        return Outcome(done.feedback, analysis, list(self._learnt(step)), smoothed, done.passes)

    def _learnt(self, step: Step) -> Iterator[Estimated]:
        remedies, done = self._job.assimilation.remedies, step.done
        yield from done.learning.learnt()
        yield from remedies.parameters.learnt(done.state.fields)
        if bias := remedies.model_bias:
            yield from bias.learnt(
                bias.biases(done.learning.memory, step.forecast), done.state.fields
            )

    def save(self, folder: Path) -> None:
        position, models = self._position, self._models
        if position.state:
            models.forecaster.save(position.state, folder / "members")
            position.learning.save(folder)
            self._yardsticks.save(folder)
        if models.nature and position.truth:
            models.nature.save(position.truth, folder / TRUTH)

    def load(self, folder: Path, time: int) -> None:
        models, labels = self._models, self._job.assimilation.ensemble.member_labels
        self._position = Position(
            self._position.learning.loaded(folder),
            models.forecaster.load(time, labels, folder / "members"),
            models.nature.load(time, [TRUTH], folder / TRUTH) if models.nature else None,
        )
        self._yardsticks.load(folder)
