"""How well an analyser predicts observations that it has not seen. Monitored rows play no part."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.arrays import Floats, Integers
from da_pipeline.cycling.offline import window_inputs
from da_pipeline.cycling.outcome import Outcome
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError
from da_pipeline.estimation.estimators import first_estimates
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.table import Status, Table
from da_pipeline.randomness import stream
from da_pipeline.window.scheme import Scheme
from da_pipeline.window.steps import WindowResult, analyse_window
from da_pipeline.window.timetable import Timetable

_FOLDS, _MOST_WINDOWS, _MOST_SCORED = 10, 8, 20_000


def _too_few() -> SettingError:
    cause = "too few stations are assimilated to judge some by the others"
    return SettingError("observations", cause, "`da-pipeline check` says what became of them.")


class CrossValidation:
    """Whole stations are left out, a tenth at a time. H is taken once, and no grid is analysed."""

    meaning = "RMS misfit of stations that are left out, in units of their errors"

    def __init__(
        self, truth: Ensemble | None, timetable: Timetable, scheme: Scheme, most_windows: int
    ) -> None:
        count = min(len(timetable.windows), most_windows, _MOST_WINDOWS)
        self._scheme, self._estimates = scheme, first_estimates(scheme.estimators)
        self._folds: list[tuple[Window, WindowResult, Table, Integers]] = []
        for number in np.linspace(0, len(timetable.windows) - 1, count).round().astype(int):
            window = timetable.windows[number]
            background, observations = window_inputs(window, truth, timetable, scheme)
            result = analyse_window(background, observations, self._estimates, window, scheme)
            table = result.screened_table()
            used = np.flatnonzero(table.status == Status.assimilated)
            codes, stations = pd.factorize(table.take(used).station_names)
            random = stream(scheme.analyser.seed, "folds", window.time)
            folds = random.permutation(len(stations))[codes] % _FOLDS
            # Of very many observations, fewer folds are enough.
            wanted = math.ceil(_FOLDS * _MOST_SCORED / count / max(len(used), 1))
            for fold in np.unique(folds)[:wanted] if len(stations) > 1 else ():
                self._folds.append((window, result, table, used[folds == fold]))
        if not self._folds:
            raise _too_few()

    def squares(self, analyser: Analyser) -> Floats:
        misfits, scheme = [], self._scheme._replace(analyser=analyser)
        for window, result, table, rows in self._folds:
            is_left_out = np.isin(np.arange(len(table)), rows)
            without = result.again(scheme.analyser_for(window, self._estimates), is_left_out)
            misfits.append(
                (table.corrected[rows] - without.analysed_at(is_left_out)) / table.error_std[rows]
            )
        return np.concatenate(misfits) ** 2


class ForecastMisfit:
    """Each trial cycles anew. A forecast has seen none of the observations of its own window."""

    meaning = "RMS misfit of the forecasts in the later half of the cycles, in units of the errors"

    def __init__(
        self,
        cycle: Callable[[Sequence[Window], Scheme], Iterator[Outcome]],
        windows: Sequence[Window],
        scheme: Scheme,
    ) -> None:
        self._cycle, self._windows, self._scheme = cycle, windows, scheme
        if len(self._windows) < 2:
            cause = "one analysis starts no forecast to be judged by"
            raise SettingError("analysis.times", cause, "Give more, and at least two `--cycles`.")
        # The first trial's serve them all, so that none gains by rejecting or doubting rows.
        self._errors: Floats | None = None

    def squares(self, analyser: Analyser) -> Floats:
        outcomes = self._cycle(self._windows, self._scheme._replace(analyser=analyser))
        departures, errors = [], []
        for number in range(len(self._windows)):
            try:
                feedback = next(outcomes).feedback
            except SettingError:
                if not number:
                    raise
                return np.full(1, np.inf)  # the model blew up, or the filter lost track
            if number >= len(self._windows) // 2:
                table = Table.of_dataset(feedback)
                departures.append(table.corrected - feedback["background"].values)
                errors.append(np.where(table.status == Status.assimilated, table.error_std, np.nan))
        if self._errors is None:
            self._errors = np.concatenate(errors)
        misfits = np.concatenate(departures) / self._errors
        if not np.isfinite(misfits).any():
            raise _too_few()
        return misfits**2
