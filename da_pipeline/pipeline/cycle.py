"""One window of a cycled run: its forecast, corrected and analysed as often as the options ask."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.feedback import Feedback, feedback_of
from da_pipeline.arrays import Booleans, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.estimation.learning import Learning
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute
from da_pipeline.models.forecaster import Forecaster, Trajectory
from da_pipeline.models.protocol import Arrays, ModelState
from da_pipeline.observations.table import Observed, Status, Table
from da_pipeline.pipeline import passes
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.passes import Pass
from da_pipeline.randomness import stream


@dataclass(frozen=True)
class Analysed:
    first: Pass
    last: Pass
    passes: int
    feedback: Feedback
    state: ModelState  # from which the next forecast starts
    learning: Learning


@dataclass(frozen=True)
class Cycle:
    job: Job
    forecaster: Forecaster
    window: Window
    start: ModelState
    learning: Learning
    harmful: Booleans | None = None  # rows of the window's table to leave out

    @cached_property
    def _like(self) -> Ensemble:
        """The ensemble, with the fields that only the filter carries."""
        assimilation = self.job.assimilation
        hidden = assimilation.remedies.parameters.hidden
        return replace(assimilation.ensemble, fields={**assimilation.ensemble.fields, **hidden})

    @cached_property
    def _perturbations(self) -> Arrays:
        lazy = self.job.assimilation.perturbations(self.window, {})
        return dict(zip(lazy, compute(*lazy.values()), strict=True))

    def corrected(self, forecast: Trajectory) -> Trajectory:
        """Less the model's bias, and with additive inflation."""
        bias = self.job.assimilation.remedies.model_bias
        if bias and forecast.index:
            biases = bias.biases(self.learning.memory, forecast)
            forecast = forecast.shifted({name: -one for name, one in biases.items()})
        is_ensemble = len(forecast.state.labels) > 1
        return forecast.shifted(self._perturbations) if is_ensemble else forecast

    def forecast(self, start: ModelState) -> Trajectory:
        return self.corrected(self.forecaster.through(start, self.window))

    def analysed(self, forecast: Trajectory, table: Table) -> Analysed:
        """From the model's own forecast from the start."""
        bias, memory = self.job.assimilation.remedies.model_bias, self.learning.memory
        if not (bias and forecast.index and bias.options.method in ("dee_da_silva", "simplified")):
            return self._analysed(forecast, table)
        gain, index = bias.options.gain, forecast.index
        if bias.options.method == "simplified":
            done = self._analysed(forecast, table)
            entries = bias.stepped(memory, passes.final_fields(done.first, done.last, index), gain)
            return replace(done, learning=done.learning.remembering(entries))
        # The gain of the bias is α/(1 + α) of the filter's, with a covariance 1 + α times as large.
        analyser = self._analyser.inflating(self._analyser.variance_factor * (1 + gain))
        background = self.corrected(forecast)
        own = self._pass(analyser, background, self._observe(background, table), np.array([index]))
        learning = self.learning.remembering(bias.stepped(memory, own.fields, gain / (1 + gain)))
        return replace(self, learning=learning)._analysed(forecast, table)

    @cached_property
    def _analyser(self) -> Analyser:
        return self.learning.tuned(self.job.assimilation.analyser_for(self.window))

    def _observe(self, background: Trajectory, table: Table) -> Observed:
        ensemble = background.as_ensemble(self._like)
        observed = self.job.observe(ensemble, table, self.window, self.learning)
        return observed if self.harmful is None else observed.reject(self.harmful, Status.harmful)

    def _analysed(self, forecast: Trajectory, table: Table) -> Analysed:
        background, analyser = self.corrected(forecast), self._analyser
        observed, index = self._observe(background, table), background.index
        first = self._pass(analyser, background, observed, self._times_needed(background))
        feedback = feedback_of(analyser, first.evidence, bool(self.job.verification))
        last, count = self._iterate(first, analyser.without_inflation())
        if count > 1:
            feedback = feedback.with_analysis_of(
                feedback_of(analyser.without_inflation(), last.evidence)
            )
        members = {name: one.members[:, 0] for name, one in last.at(index).items()}
        state = last.background.state.with_fields(members)
        if self.job.recipe.analysis.incremental_update and index:
            state = passes.update_incrementally(
                last, background, self.start, self.forecaster, analyser.limits
            )
        return Analysed(first, last, count, feedback, state, self.learning.after(feedback))

    def _times_needed(self, background: Trajectory) -> Integers:
        options = self.job.recipe.analysis
        if options.outer_loop or options.incremental_update:
            return np.arange(len(background.times))
        if options.smoother or options.running_in_place:
            return np.unique([0, background.index])
        return np.array([background.index])

    def _pass(
        self, analyser: Analyser, background: Trajectory, observed: Observed, times: Integers
    ) -> Pass:
        evidence = analyser.evidence(observed)
        parameters = self.job.assimilation.remedies.parameters
        fields = analyser.analyse(background.as_ensemble(self._like), times, evidence).computed()
        return Pass(background, evidence, times, parameters.averaged(fields))

    def _iterate(self, last: Pass, analyser: Analyser) -> tuple[Pass, int]:
        """Analyse again for as long as that improves the forecast. Give the last, and the count."""
        assimilation, options, window = self.job.assimilation, self.job.recipe.analysis, self.window
        loop = options.running_in_place or options.outer_loop
        if not (loop and last.background.index and passes.misfit(last.observed)):
            return last, 1
        again: Callable[[Pass], Trajectory] = partial(
            passes.outer_loop, start=self.start, forecast=self.forecast
        )
        if options.running_in_place:
            again = partial(
                passes.run_in_place,
                start=self.start,
                forecast=self.forecast,
                share=options.running_in_place.perturbation,
                random=stream(assimilation.seed, "running in place", window.time),
                limits=analyser.limits,
            )
        for count in range(1, loop.max_passes):
            background, table = again(last), last.observed.table
            observed = assimilation.observe(background.as_ensemble(self._like), table, window)
            (observed,) = compute(assimilation.transformed(observed, table))
            if passes.misfit(observed) >= (1 - loop.min_gain) * passes.misfit(last.observed):
                return last, count
            last = self._pass(analyser, background, observed, last.times)
        return last, loop.max_passes
