"""Analyses of forecasts that already exist. Only what is learnt passes from window to window."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from da_pipeline.analysis.feedback import feedback_of
from da_pipeline.analysis.mapping import Analysis, Tile
from da_pipeline.diagnostics.impact import Impact, impact_of
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.lazy import compute
from da_pipeline.observations.table import Status
from da_pipeline.pipeline.assimilation import index_of
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.outcome import Estimate, Outcome
from da_pipeline.pipeline.verification import totals, with_impact


class Offline:
    def __init__(self, job: Job, progress: Callable[[float], None]) -> None:
        """`progress` is told the share of a window that is done."""
        self._job, self._progress, self._learning = job, progress, job.learning

    def step(self, window: Window) -> Outcome:
        job, assimilation, truth = self._job, self._job.assimilation, {}
        background = assimilation.background(window)
        observed = job.observe(background, job.table(window, job.truth), window, self._learning)
        if job.truth:
            index = background_index(job.truth.timeline, np.array([window.time]))
            values = compute(*(job.truth.values(name, index)[0] for name in job.truth.fields))
            truth = dict(zip(job.truth.fields, values, strict=True))
        analyser = self._learning.tuned(assimilation.analyser_for(window))
        evidence = analyser.evidence(observed)
        feedback, impacts = feedback_of(analyser, evidence, bool(job.verification)), []
        if job.verification:
            with job.verification.forecasts(window) as forecasts:
                impact = Impact.unknown(feedback)
                if forecasts:
                    impact = impact_of(analyser, feedback, forecasts, job.verification.norm)
            if (harmful := impact.harmful(job.verification.options.proactive_qc)).any():
                evidence = analyser.evidence(observed.reject(harmful, Status.harmful))
                feedback = feedback_of(analyser, evidence)
            feedback, impacts = with_impact(feedback, impact), totals(impact)
        tiles = self._tiles(analyser.analyse(background, index_of(background, window), evidence))
        self._learning = self._learning.after(feedback)
        return Outcome(
            feedback, Estimate(window, tiles, truth), [*self._learning.learnt(), *impacts]
        )

    def _tiles(self, analysis: Analysis) -> Iterator[Tile]:
        for done, tile in enumerate(analysis.tiles(), 1):
            yield tile
            self._progress(done / analysis.tile_count)

    def save(self, folder: Path) -> None:
        folder.mkdir()
        self._learning.save(folder)

    def load(self, folder: Path, time: int) -> None:
        self._learning = self._learning.loaded(folder)
