"""Forecast and analysis in turn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.mapping import Tile
from da_pipeline.arrays import Integers
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute
from da_pipeline.models.forecaster import Trajectory
from da_pipeline.models.protocol import State
from da_pipeline.observations.table import Observed
from da_pipeline.pipeline import passes
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.models import TRUTH, Models
from da_pipeline.pipeline.outcome import Estimate, Outcome
from da_pipeline.pipeline.passes import Pass
from da_pipeline.randomness import stream


@dataclass
class Cycling:
    """Its states change only when a cycle has finished, so they can be saved after a failure."""

    job: Job
    models: Models
    state: State | None = None
    truth: State | None = None

    def step(self, window: Window) -> Outcome:
        job, models, options = self.job, self.models, self.job.recipe.analysis
        like = job.assimilation.ensemble
        start, true_start = (self.state, self.truth) if self.state else models.first_states()
        nature = models.nature.through(true_start, window) if models.nature and true_start else None
        background = models.forecaster.through(start, window)
        observed = job.observe(
            background.as_ensemble(like), window, nature.as_ensemble(like) if nature else None
        )

        analyser, index = job.assimilation.analyser_for(window), background.index
        first = self._analyse(analyser, background, observed)
        feedback = analyser.feedback(observed)
        last, count = self._iterate(first, start, window, analyser.without_inflation())
        if count > 1:
            final = analyser.without_inflation().feedback(last.observed)
            feedback = feedback._replace(
                analysis=final.analysis, analysis_spread=final.analysis_spread
            )

        state = last.background.state.with_fields(
            {name: one.members[:, 0] for name, one in last.at(index).items()}
        )
        if options.incremental_update and index:
            state = passes.update_incrementally(
                last, background, start, models.forecaster, analyser.limits
            )

        def estimate(at: Window, index: int, true_index: int, members: State | None) -> Estimate:
            fields = last.at(index)
            if count > 1 or options.incremental_update:
                for name, own in first.at(index).items():
                    values = members.fields[name][:, None] if members else fields[name].members
                    fields[name] = passes.measured_from(own, fields[name], values)
            truth = (
                {name: one[:, true_index] for name, one in nature.fields.items()} if nature else {}
            )
            return Estimate(at, [Tile((), fields)], truth)

        analysis = estimate(window, index, nature.index if nature else 0, state)
        smoothed = (
            estimate(window._replace(time=start.time), 0, 0, None)
            if options.smoother and index
            else None
        )
        self.state, self.truth = state, nature.state if nature else None
        return Outcome(feedback, analysis, smoothed, count)

    def _times_needed(self, background: Trajectory) -> Integers:
        options = self.job.recipe.analysis
        if options.outer_loop or options.incremental_update:
            return np.arange(len(background.times))
        if options.smoother or options.running_in_place:
            return np.unique([0, background.index])
        return np.array([background.index])

    def _analyse(self, analyser: Analyser, background: Trajectory, observed: Observed) -> Pass:
        times, ensemble = (
            self._times_needed(background),
            background.as_ensemble(self.job.assimilation.ensemble),
        )
        return Pass(
            background, observed, times, analyser.analyse(ensemble, times, observed).computed()
        )

    def _iterate(
        self, last: Pass, start: State, window: Window, analyser: Analyser
    ) -> tuple[Pass, int]:
        """Analyse again for as long as that improves the forecast. Give the last, and the count."""
        assimilation, options = self.job.assimilation, self.job.recipe.analysis
        loop = options.running_in_place or options.outer_loop
        if not (loop and last.background.index and passes.misfit(last.observed)):
            return last, 1
        forecast = partial(self.models.forecaster.through, window=window)
        again: Callable[[Pass], Trajectory] = partial(
            passes.outer_loop, start=start, forecast=forecast
        )
        if options.running_in_place:
            again = partial(
                passes.run_in_place,
                start=start,
                forecast=forecast,
                share=options.running_in_place.perturbation,
                random=stream(assimilation.seed, "running in place", window.time),
                limits=analyser.limits,
            )
        for count in range(1, loop.max_passes):
            background = again(last)
            ensemble = background.as_ensemble(assimilation.ensemble)
            (observed,) = compute(assimilation.observe(ensemble, last.observed.table, window))
            if passes.misfit(observed) >= (1 - loop.min_gain) * passes.misfit(last.observed):
                return last, count
            last = self._analyse(analyser, background, observed)
        return last, loop.max_passes

    def save(self, folder: Path) -> None:
        if self.state:
            self.models.forecaster.save(self.state, folder / "members")
        if self.models.nature and self.truth:
            self.models.nature.save(self.truth, folder / TRUTH)

    def load(self, folder: Path, time: int) -> None:
        labels = self.job.assimilation.ensemble.member_labels
        self.state = self.models.forecaster.load(time, labels, folder / "members")
        if self.models.nature:
            self.truth = self.models.nature.load(time, [TRUTH], folder / TRUTH)
