"""What became of the observations, and how well they are fitted, summed over a run."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from da_pipeline.analysis.mapping import Feedback
from da_pipeline.observations.table import Status, Table


class Departures:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._counts: dict[tuple[int, str], Counter[str]] = defaultdict(Counter)
        self._squares: dict[tuple[int, str, str], np.ndarray] = defaultdict(lambda: np.zeros(2))

    def count(self, table: Table, label: str | None = None) -> None:
        """Count rows by their status, or usable rows under `label`."""
        for source, variable, rows in table.by_source_and_variable(np.ones(len(table), bool)):
            for code, count in zip(*np.unique(table.status[rows], return_counts=True), strict=True):
                name = label if label and code <= Status.monitored else Status(code).name
                self._counts[source, variable][name] += int(count)

    def add(self, feedback: Feedback) -> None:
        table = feedback.table
        self.count(table)
        departures = table.value - np.array([feedback.background, feedback.analysis])
        for use in (Status.assimilated, Status.monitored):
            for source, variable, rows in table.by_source_and_variable(table.status == use):
                self._squares[source, variable, use.name] += (departures[:, rows] ** 2).sum(axis=1)

    def summary(self) -> dict[str, Any]:
        """{source: {variable: figures}}"""
        sources: dict[str, Any] = {name: {} for name in self._names}
        for (source, variable), counts in sorted(self._counts.items()):
            figures: dict[str, Any] = {"counts": dict(counts.most_common())}
            for use in (Status.assimilated.name, Status.monitored.name):
                if (source, variable, use) in self._squares:
                    before, after = np.sqrt(
                        self._squares[source, variable, use] / counts[use]
                    ).tolist()
                    figures[use] = {"background_rms": before, "analysis_rms": after}
            sources[self._names[source]][variable] = figures
        return sources
