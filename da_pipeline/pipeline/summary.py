"""The figures of a run, gathered as it goes."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from da_pipeline.analysis.mapping import Tile
from da_pipeline.diagnostics.departures import DepartureSums
from da_pipeline.diagnostics.truth import TruthErrors
from da_pipeline.estimation.averages import Averages
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.outcome import Estimate, Outcome
from da_pipeline.products.attributes import FORMAT_VERSION

NO_WINDOW = "in_no_window"


class Summary:
    def __init__(self, job: Job, saved: dict[str, Any]) -> None:
        """`saved` is empty, or what `sums` gave at a checkpoint."""
        self._job, fields = job, job.assimilation.ensemble.fields
        self._departures = DepartureSums(job.assimilation.names, saved.get("departures"))
        self._errors = TruthErrors(fields, saved.get("errors"))
        self._smoother_errors = TruthErrors(fields, saved.get("smoother_errors"))
        self._estimates = Averages(saved.get("estimates"))
        self._tallies: Counter[str] = Counter(saved.get("tallies", {}))
        self._history: dict[str, Any] = saved.get("history", {})

    def sums(self) -> dict[str, Any]:
        return {
            "departures": self._departures.sums,
            "errors": self._errors.sums,
            "smoother_errors": self._smoother_errors.sums,
            "estimates": self._estimates.sums,
            "tallies": dict(self._tallies),
            "history": self._history,
        }

    @property
    def _spin_up(self) -> int:
        return self._job.recipe.twin.spin_up if self._job.recipe.twin else 0

    def watching(self, outcome: Outcome) -> Outcome:
        """The same outcome, whose tiles give up their figures as they are taken."""
        if self._tallies["analyses"] == self._spin_up:
            self._errors.restart()
            self._smoother_errors.restart()
            self._estimates = Averages()
        self._estimates.add(outcome.learnt)
        self._tallies.update(analyses=1, passes=outcome.passes)
        self._departures.add(outcome.feedback, self._job.assimilation.ensemble.size)
        if outcome.smoothed and outcome.smoothed.truth:
            for tile in outcome.smoothed.tiles:
                self._smoother_errors.add(tile, outcome.smoothed.truth)
            self._smoother_errors.finish_time()
        return replace(
            outcome, analysis=replace(outcome.analysis, tiles=self._tiles(outcome.analysis))
        )

    def _tiles(self, estimate: Estimate) -> Iterator[Tile]:
        for tile in estimate.tiles:
            for name, analysed in tile.fields.items():
                self._tallies[f"clipped {name}"] += int(analysed.clipped.sum(dtype=float))
                self._tallies[f"partly masked {name}"] += int(
                    analysed.partly_masked.sum(dtype=float)
                )
            if estimate.truth:
                self._errors.add(tile, estimate.truth)
            yield tile
        figures, count = self._errors.finish_time(), self._tallies["analyses"]
        if figures and count.bit_count() == 1:  # 1, 2, 4, 8, …: a history that stays short
            self._history[str(count)] = figures

    def figures(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        job, assimilation = self._job, self._job.assimilation
        departures = copy.deepcopy(self._departures)
        departures.count(assimilation.timetable.outside, NO_WINDOW)
        sources, errors = departures.summary(), self._errors.summary()
        for name, smoothed in self._smoother_errors.summary().items():
            errors[name]["smoother_rmse"] = smoothed["analysis_rmse"]
        totals: Counter[str] = Counter()
        for variables in sources.values():
            for name, one in variables.items():
                one["units"] = (
                    assimilation.observables[name].units
                    if name in assimilation.observables
                    else None
                )
                totals.update(one["counts"])
        count = self._tallies["analyses"]
        figures: dict[str, Any] = {
            "da_pipeline_format": FORMAT_VERSION,
            "title": job.recipe.title,
            "output": job.recipe.output.path,
            "members": assimilation.ensemble.size,
            "analyses": count,
            "observations": dict(totals.most_common()),
            "sources": sources,
            "fields": {
                name: {
                    "units": field.units,
                    "clipped_values": self._tallies[f"clipped {name}"],
                    "partly_masked_cells": self._tallies[f"partly masked {name}"],
                    **errors.get(name, {}),
                }
                for name, field in assimilation.ensemble.fields.items()
            },
        }
        estimates = self._estimates.summary()
        for method in (one.options.method for one in job.yardsticks):
            figures.setdefault("yardsticks", {})[method] = {
                name: estimates.pop(f"{name}_rmse_{method}")["mean"] for name in errors
            }
        if estimates:
            figures["estimates"] = estimates
        if assimilation.options.running_in_place or assimilation.options.outer_loop:
            figures["mean_passes"] = self._tallies["passes"] / count
        if errors:
            observed = [
                name for variables in sources.values() for name in variables if name in errors
            ]
            headline = (observed or list(errors))[0]
            figures |= {key: value for key, value in errors[headline].items() if key != "levels"}
            figures["spin_up"] = count - self._errors.sums["times"]
            figures["history"] = {number: one[headline] for number, one in self._history.items()}
        return figures
