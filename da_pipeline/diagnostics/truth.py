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
    """Area-weighted root mean squares at each analysis time, averaged over the times."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self._fields = fields
        self._squares: dict[str, Any] = defaultdict(float)  # this time's: (figure + area, level)
        self._totals: dict[str, Any] = defaultdict(float)  # (figure, level + all levels)
        self._times = 0

    def add(self, tile: Tile, truth: Mapping[str, Floats]) -> None:
        """`truth` holds each whole field as (level, *grid)."""
        for name, analysed in tile.fields.items():
            error = analysed.mean[0] - truth[name][:, *tile.region].astype(float)
            terms = [
                error - analysed.increment[0],
                error,
                analysed.background_spread[0],
                analysed.spread[0],
            ]
            known = np.isfinite(error)
            squares = np.where(known, np.square([*terms, known]), 0)
            weighted = squares * self._fields[name].grid.areas[tile.region]
            self._squares[name] += weighted.reshape(*weighted.shape[:2], -1).sum(axis=-1)

    def finish_time(self) -> None:
        for name, squares in self._squares.items():
            squares = np.column_stack([squares, squares.sum(axis=1)])
            self._totals[name] += np.sqrt(
                squares[:-1] / np.where(squares[-1] > 0, squares[-1], np.nan)
            )
        self._squares.clear()
        self._times += 1

    def summary(self) -> dict[str, dict[str, Any]]:
        """{field: figures}, with those of each level under `levels`."""
        fields = {}
        for name, totals in self._totals.items():
            *levels, whole = (
                {
                    key: value if np.isfinite(value) else None
                    for key, value in zip(_FIGURES, one, strict=True)
                }
                for one in (totals / self._times).T.tolist()
            )
            labels = [f"{label:g}" for label in self._fields[name].levels.labels]
            fields[name] = whole | (
                {"levels": dict(zip(labels, levels, strict=True))} if len(levels) > 1 else {}
            )
        return fields
