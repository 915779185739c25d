"""Errors against a known truth."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from da_pipeline.analysis.mapping import Tile
from da_pipeline.arrays import Floats
from da_pipeline.geometry.fields import Field

_FIGURES = ("background_rmse", "analysis_rmse", "background_spread", "analysis_spread")


class TruthErrors:
    """Area-weighted root mean squares at each time, averaged over the times.

    Its `sums` are plain data, so that a checkpoint can hold them.
    """

    def __init__(self, fields: Mapping[str, Field], sums: dict[str, Any] | None = None) -> None:
        self._fields = fields
        self._squares: dict[str, Any] = defaultdict(float)  # this time's: (figure + area, level)
        self.sums: dict[str, Any] = sums or {"times": 0, "fields": {}}

    def add(self, tile: Tile, truth: Mapping[str, Floats]) -> None:
        """`truth` holds each whole field as (1, level, *grid)."""
        for name, analysed in tile.fields.items():
            error = analysed.mean[0] - truth[name][0][:, *tile.region].astype(float)
            known = np.isfinite(error)
            terms = [
                error - analysed.increment[0],
                error,
                analysed.background_spread[0],
                analysed.spread[0],
                known,
            ]
            weighted = (
                np.where(known, np.square(terms), 0) * self._fields[name].grid.areas[tile.region]
            )
            self._squares[name] += weighted.reshape(*weighted.shape[:2], -1).sum(axis=-1)

    def restart(self) -> None:
        """Forget the times so far, as at the end of a spin-up."""
        self.sums = {"times": 0, "fields": {}}

    def finish_time(self) -> dict[str, dict[str, float]]:
        """Close this time, and give its figures for each field as a whole."""
        figures, totals = {}, self.sums["fields"]
        for name, squares in self._squares.items():
            squares = np.concatenate([squares, squares.sum(axis=1, keepdims=True)], axis=1)
            roots = np.sqrt(squares[:-1] / np.maximum(squares[-1], 1e-300))  # 0 where all is masked
            totals[name] = (roots + totals.get(name, 0)).tolist()
            figures[name] = dict(zip(_FIGURES, roots[:, -1].tolist(), strict=True))
        self._squares.clear()
        self.sums["times"] += 1
        return figures

    def summary(self) -> dict[str, dict[str, Any]]:
        """{field: figures}, with those of each level under `levels`."""
        fields: dict[str, dict[str, Any]] = {}
        for name, totals in self.sums["fields"].items():
            means = (np.array(totals).T / self.sums["times"]).tolist()
            *levels, fields[name] = (dict(zip(_FIGURES, one, strict=True)) for one in means)
            if len(levels) > 1:
                labels = [f"{label:g}" for label in self._fields[name].levels.labels]
                fields[name]["levels"] = {
                    label: one
                    for label, one in zip(labels, levels, strict=True)
                    if any(one.values())
                }
        return fields
