"""The figures of a run, gathered as it goes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import dask

from da_pipeline.analysis.mapping import Tile
from da_pipeline.diagnostics.departures import Departures
from da_pipeline.diagnostics.truth import TruthErrors
from da_pipeline.geometry.windows import Window
from da_pipeline.pipeline.job import Job
from da_pipeline.products.attributes import FORMAT_VERSION

NO_WINDOW = "in_no_window"


class Summary:
    def __init__(self, job: Job) -> None:
        self._job = job
        self.departures = Departures(job.assimilation.names)
        self.departures.count(job.timetable.outside, NO_WINDOW)
        self._errors = TruthErrors(job.assimilation.ensemble.fields)
        self._clipped: Counter[str] = Counter()
        self._partly_masked: Counter[str] = Counter()

    def watching(self, tiles: Iterable[Tile], window: Window) -> Iterator[Tile]:
        """Pass on a window's tiles, taking their figures on the way."""
        truth, index = self._job.truth, self._job.assimilation.time_index(window)
        lazy = {name: truth.values(name, index)[0, 0] for name in truth.fields} if truth else {}
        (true_fields,) = dask.compute(lazy)
        for tile in tiles:
            for name, analysed in tile.fields.items():
                self._clipped[name] += int(analysed.clipped.sum(dtype=float))
                self._partly_masked[name] += int(analysed.partly_masked.sum(dtype=float))
            if truth:
                self._errors.add(tile, true_fields)
            yield tile
        self._errors.finish_time()

    def figures(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        job, assimilation = self._job, self._job.assimilation
        sources, errors = self.departures.summary(), self._errors.summary()
        totals: Counter[str] = Counter()
        for variables in sources.values():
            for one in variables.values():
                totals.update(one["counts"])
        figures = {
            "da_pipeline_format": FORMAT_VERSION,
            "title": job.recipe.title,
            "output": job.recipe.output.path,
            "members": assimilation.ensemble.size,
            "analyses": len(assimilation.windows),
            "observations": dict(totals.most_common()),
            "sources": sources,
            "fields": {
                name: {
                    "units": field.units,
                    "clipped_values": self._clipped[name],
                    "partly_masked_cells": self._partly_masked[name],
                    **errors.get(name, {}),
                }
                for name, field in assimilation.ensemble.fields.items()
            },
        }
        if errors:
            observed = [
                name for variables in sources.values() for name in variables if name in errors
            ]
            headline = errors[(observed or list(errors))[0]]
            figures |= {key: value for key, value in headline.items() if key != "levels"}
        return figures
