"""Analyses of forecasts that already exist. No window depends on another."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from da_pipeline.analysis.mapping import Analysis, Tile
from da_pipeline.geometry.windows import Window, background_index
from da_pipeline.lazy import compute
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.outcome import Estimate, Outcome


class Offline:
    def __init__(self, job: Job, progress: Callable[[float], None]) -> None:
        """`progress` is told the share of a window that is done."""
        self._job, self._progress = job, progress

    def step(self, window: Window) -> Outcome:
        job, assimilation, truth = self._job, self._job.assimilation, {}
        observed = job.observe(assimilation.ensemble, window, job.truth)
        if job.truth:
            index = background_index(job.truth.timeline, np.array([window.time]))
            values = compute(*(job.truth.values(name, index)[0] for name in job.truth.fields))
            truth = dict(zip(job.truth.fields, values, strict=True))
        feedback = assimilation.analyser_for(window).feedback(observed)
        tiles = self._tiles(assimilation.analyse(window, observed))
        return Outcome(feedback, Estimate(window, tiles, truth))

    def _tiles(self, analysis: Analysis) -> Iterator[Tile]:
        for done, tile in enumerate(analysis.tiles(), 1):
            yield tile
            self._progress(done / analysis.tile_count)

    def save(self, folder: Path) -> None:
        folder.mkdir()

    def load(self, folder: Path, time: int) -> None:
        """There is nothing to carry over."""
