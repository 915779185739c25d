"""Forecast and analysis in turn."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from da_pipeline.analysis.mapping import Tile
from da_pipeline.estimation.learning import Learning
from da_pipeline.estimation.protocol import Learnt
from da_pipeline.geometry.windows import Window
from da_pipeline.models.forecaster import Trajectory
from da_pipeline.models.protocol import Arrays, State
from da_pipeline.pipeline.cycle import Analysed, Cycle
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.models import TRUTH, Models
from da_pipeline.pipeline.outcome import Estimate, Outcome
from da_pipeline.pipeline.passes import final_fields
from da_pipeline.randomness import stream


@dataclass
class Cycling:
    """Its states change only when a cycle has finished, so they can be saved after a failure."""

    job: Job
    models: Models
    learning: Learning
    state: State | None = None
    truth: State | None = None

    def step(self, window: Window) -> Outcome:
        job, models, options = self.job, self.models, self.job.recipe.analysis
        like, bias = job.assimilation.ensemble, job.assimilation.remedies.model_bias
        start, true_start = self._starts(window)
        nature = models.nature.through(true_start, window) if models.nature and true_start else None
        table = job.table(window, nature.as_ensemble(like) if nature else None)
        learning = self.learning
        if bias:
            learning = learning.remembering(bias.prepared(learning.memory, job.cases))
        forecast = models.forecaster.through(start, window)
        done = Cycle(job, models.forecaster, window, start, learning).analysed(forecast, table)

        def estimate(at: Window, index: int, true_index: int, members: Arrays | None) -> Estimate:
            fields = final_fields(done.first, done.last, index, members)
            truth = (
                {name: one[:, true_index] for name, one in nature.fields.items()} if nature else {}
            )
            return Estimate(at, [Tile((), {name: fields[name] for name in like.fields})], truth)

        steered = done.state.fields if options.incremental_update else None
        analysis = estimate(window, forecast.index, nature.index if nature else 0, steered)
        smoothed = None
        if options.smoother and forecast.index:
            smoothed = estimate(window._replace(time=start.time), 0, 0, None)
        learnt = list(self._learnt(done, forecast))
        self.state, self.truth, self.learning = (
            done.state,
            nature.state if nature else None,
            done.learning,
        )
        return Outcome(done.feedback, analysis, learnt, smoothed, done.passes)

    def _starts(self, window: Window) -> tuple[State, State | None]:
        """Of the members and of the truth."""
        parameters = self.job.assimilation.remedies.parameters
        state, truth = (self.state, self.truth) if self.state else self.models.first_states()
        if not parameters.options:
            return state, truth
        random = stream(self.job.recipe.seed, "parameters", window.time)
        if self.state:
            return state.with_fields(parameters.inflated(state.fields, random)), truth
        return state.with_fields(parameters.started(state.fields, len(state.labels), random)), truth

    def _learnt(self, done: Analysed, forecast: Trajectory) -> Iterator[Learnt]:
        remedies, fields = self.job.assimilation.remedies, done.state.fields
        yield from done.learning.learnt()
        yield from remedies.parameters.learnt(fields)
        if bias := remedies.model_bias:
            yield from bias.learnt(bias.biases(done.learning.memory, forecast), fields)

    def save(self, folder: Path) -> None:
        if self.state:
            self.models.forecaster.save(self.state, folder / "members")
            self.learning.save(folder)
        if self.models.nature and self.truth:
            self.models.nature.save(self.truth, folder / TRUTH)

    def load(self, folder: Path, time: int) -> None:
        labels = self.job.assimilation.ensemble.member_labels
        self.state = self.models.forecaster.load(time, labels, folder / "members")
        self.learning = self.learning.loaded(folder)
        if self.models.nature:
            self.truth = self.models.nature.load(time, [TRUTH], folder / TRUTH)
