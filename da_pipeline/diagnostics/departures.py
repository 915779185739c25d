"""What became of the observations, and how well they are fitted, summed over a run."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from da_pipeline.analysis.feedback import Feedback
from da_pipeline.arrays import Floats
from da_pipeline.observations.table import Status, Table


class Departures:
    """Its `sums` are plain data, {source: {variable: sums}}, so that a checkpoint can hold them."""

    def __init__(self, names: Sequence[str], sums: dict[str, Any] | None = None) -> None:
        self._names = names
        self.sums: dict[str, Any] = sums or {name: {} for name in names}

    def _entry(self, source: int, variable: str) -> dict[str, Any]:
        return self.sums[self._names[source]].setdefault(variable, {"counts": {}, "squares": {}})

    def count(self, table: Table, label: str | None = None, squares: Floats | None = None) -> None:
        """Count rows by their status, or usable rows under `label`."""
        for source, variable, rows in table.by_source_and_variable(np.ones(len(table), bool)):
            entry, statuses = self._entry(source, variable), table.status[rows]
            for code in sorted(set(statuses.tolist())):
                is_usable, own = code <= Status.monitored, rows[statuses == code]
                name = label if label and is_usable else Status(code).name
                entry["counts"][name] = entry["counts"].get(name, 0) + len(own)
                if is_usable and squares is not None:
                    entry["squares"][name] = (
                        squares[:, own].sum(axis=1) + entry["squares"].get(name, 0)
                    ).tolist()

    def add(self, feedback: Feedback) -> None:
        departures = feedback.table.corrected - np.array([feedback.background, feedback.analysis])
        self.count(feedback.table, squares=departures**2)

    def summary(self) -> dict[str, Any]:
        """{source: {variable: figures}}"""
        return {
            source: {variable: _figures(**entry) for variable, entry in sorted(variables.items())}
            for source, variables in self.sums.items()
        }


def _figures(counts: dict[str, int], squares: dict[str, list[float]]) -> dict[str, Any]:
    figures: dict[str, Any] = {"counts": dict(Counter(counts).most_common())}
    for use, sums in sorted(squares.items()):
        before, after = (math.sqrt(one / counts[use]) for one in sums)
        figures[use] = {"background_rms": before, "analysis_rms": after}
    return figures
