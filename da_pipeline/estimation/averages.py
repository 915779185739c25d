"""The estimates' last values and their means over a run, for its summary."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from da_pipeline.estimation.protocol import Estimated

_MOST_LISTED = 50  # longer lists, such as the biases of many stations, are only in the product


class Averages:
    """Its `sums` are plain data, {name: [last, total, count]}, for a checkpoint to hold."""

    def __init__(self, sums: dict[str, Any] | None = None) -> None:
        self.sums: dict[str, Any] = sums or {}

    def add(self, learnt: Sequence[Estimated]) -> None:
        earlier, self.sums = self.sums, {}
        for one in learnt:
            for name, value in _numbers(one):
                _, total, count = earlier.get(name, (0, 0, 0))
                if np.isfinite(value):
                    self.sums[name] = [value, total + value, count + 1]
                elif count:
                    self.sums[name] = earlier[name]

    def summary(self) -> dict[str, dict[str, float]]:
        return {
            name: {"last": last, "mean": total / n} for name, (last, total, n) in self.sums.items()
        }


def _numbers(learnt: Estimated) -> Iterator[tuple[str, float]]:
    if learnt.like:
        weights = np.isfinite(learnt.values) * learnt.like.grid.areas
        weights, values = weights / max(weights.sum(), 1e-300), np.nan_to_num(learnt.values)
        yield f"{learnt.name}, area mean", float((weights * values).sum())
        yield f"{learnt.name}, root mean square", float(np.sqrt((weights * values**2).sum()))
    elif learnt.dim is None:
        yield learnt.name, float(learnt.values)
    elif len(learnt.labels) <= _MOST_LISTED:
        for label, value in zip(learnt.labels, learnt.values, strict=False):
            yield f"{learnt.name}, {label}", float(value)
