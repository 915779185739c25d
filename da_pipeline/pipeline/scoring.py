"""How well an analyser predicts observations that it has not seen. Monitored rows play no part."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.observation_space import analyse_observed
from da_pipeline.arrays import Floats, Integers
from da_pipeline.errors import SettingError
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.table import Observed, Status
from da_pipeline.pipeline.cycling import Cycling
from da_pipeline.pipeline.job import Job
from da_pipeline.randomness import stream

_FOLDS, _MOST_WINDOWS, _MOST_SCORED = 10, 8, 20_000


def _too_few() -> SettingError:
    cause = "too few stations are assimilated to judge some by the others"
    return SettingError("observations", cause, "`da-pipeline check` says what became of them.")


class CrossValidation:
    """Whole stations are left out, a tenth at a time. H is taken once, and no grid is analysed."""

    meaning = "RMS misfit of stations that are left out, in units of their errors"

    def __init__(self, job: Job, most_windows: int) -> None:
        assimilation, self._job = job.assimilation, job
        count = min(len(assimilation.windows), most_windows, _MOST_WINDOWS)
        self._folds: list[tuple[Window, Observed, Integers]] = []
        for number in np.linspace(0, len(assimilation.windows) - 1, count).round().astype(int):
            window = assimilation.windows[number]
            table = job.table(window, job.truth)
            observed = job.observe(assimilation.background(window), table, window, job.learning)
            used = np.flatnonzero(observed.table.status == Status.assimilated)
            codes, stations = pd.factorize(observed.table.take(used).station_names)
            random = stream(job.recipe.seed, "folds", window.time)
            folds = random.permutation(len(stations))[codes] % _FOLDS
            # Of very many observations, fewer folds are enough.
            wanted = math.ceil(_FOLDS * _MOST_SCORED / count / max(len(used), 1))
            for fold in np.unique(folds)[:wanted] if len(stations) > 1 else ():
                rows = used[folds == fold]
                is_left_out = np.isin(np.arange(len(table)), rows)
                self._folds.append((window, observed.reject(is_left_out, Status.monitored), rows))
        if not self._folds:
            raise _too_few()

    def squares(self, analyser: Analyser) -> Floats:
        misfits = []
        for window, observed, rows in self._folds:
            own = self._job.learning.tuned(analyser.at(window.time, len(observed.members)))
            after = analyse_observed(own, own.evidence(observed), rows, False)
            misfits.append(
                ((observed.table.corrected - after.mean) / observed.table.error_std)[rows]
            )
        return np.concatenate(misfits) ** 2


class ForecastMisfit:
    """Each trial cycles anew. A forecast has seen none of the observations of its own window."""

    meaning = "RMS misfit of the forecasts in the later half of the cycles, in units of the errors"

    def __init__(self, job: Job, most_windows: int) -> None:
        self._job = replace(job, yardsticks=[])
        self._windows = job.assimilation.windows[:most_windows]
        if len(self._windows) < 2:
            cause = "one analysis starts no forecast to be judged by"
            raise SettingError("analysis.times", cause, "Give more, and at least two `--cycles`.")
        # The first trial's serve them all, so that none gains by rejecting or doubting rows.
        self._errors: Floats | None = None

    def squares(self, analyser: Analyser) -> Floats:
        job = replace(self._job, assimilation=replace(self._job.assimilation, analyser=analyser))
        assert job.models
        cycling = Cycling(job, job.models)
        departures, errors = [], []
        for number, window in enumerate(self._windows):
            try:
                feedback = cycling.step(window).feedback
            except SettingError:
                if not number:
                    raise
                return np.full(1, np.inf)  # the model blew up, or the filter lost track
            if number >= len(self._windows) // 2:
                table = feedback.table
                departures.append(table.corrected - feedback.background)
                errors.append(np.where(table.status == Status.assimilated, table.error_std, np.nan))
        if self._errors is None:
            self._errors = np.concatenate(errors)
        misfits = np.concatenate(departures) / self._errors
        if not np.isfinite(misfits).any():
            raise _too_few()
        return misfits**2
