"""Stacking the fields of one grid into the rows of a block, and taking them out again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from da_pipeline.analysis.filters import LocalProblem
from da_pipeline.analysis.solves import Geometry
from da_pipeline.analysis.update import Statistic, Update
from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.geometry.fields import Field
from da_pipeline.kernels.letkf import Innovations
from da_pipeline.kernels.search import Metric


class FieldAnalysis(NamedTuple):
    """Members are (member, time, level, *grid), and the rest (time, level, *grid)."""

    members: Array
    mean: Array
    spread: Array
    increment: Array
    background_spread: Array
    clipped: Array
    partly_masked: Array

    def at(self, index: int) -> "FieldAnalysis":
        """One of its times."""
        times = slice(index, index + 1)
        return FieldAnalysis(self.members[:, times], *(plane[times] for plane in self[1:]))

    @classmethod
    def joined(cls, parts: Sequence["FieldAnalysis"]) -> "FieldAnalysis":
        """Along time."""
        members, *planes = zip(*parts, strict=True)
        return cls(np.concatenate(members, axis=1), *map(np.concatenate, planes))


@dataclass(frozen=True)
class Stack:
    """The rows of a block: each level of each time of each field. Every task gets a copy."""

    rows: Mapping[str, slice]
    dtypes: Mapping[str, np.dtype]
    times: int
    layer_of_row: Integers
    limits: tuple[Floats, Floats]
    metric: Metric

    @classmethod
    def of(
        cls,
        fields: Sequence[Field],
        times: int,
        layer_of_row: Integers,
        limits: Mapping[str, tuple[float, float]],
    ) -> "Stack":
        sizes = [times * len(field.levels) for field in fields]
        ends = np.cumsum(sizes).tolist()
        lower, upper = np.repeat([limits[field.name] for field in fields], sizes, axis=0).T[
            :, :, None
        ]
        return cls(
            rows={
                one.name: slice(end - size, end)
                for one, size, end in zip(fields, sizes, ends, strict=True)
            },
            dtypes={field.name: field.dtype for field in fields},
            times=times,
            layer_of_row=layer_of_row,
            limits=(lower, upper),
            metric=fields[0].grid.space.metric,
        )

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes.values())

    def stacked(self, fields: Sequence[np.ndarray], spare: int = 0) -> Floats:
        """(member + spare, row, point)"""
        members, shape = len(fields[0]), fields[0].shape[3:]
        block = np.empty((members + spare, len(self.layer_of_row), *shape))
        for rows, values in zip(self.rows.values(), fields, strict=True):
            block[:members, rows] = values.reshape(members, -1, *shape)
        return block.reshape(*block.shape[:2], -1)

    def unstack(self, block: Array) -> dict[str, FieldAnalysis]:
        """Views of an analysed block, or of the Dask array of all blocks."""
        fields = {}
        for name, rows in self.rows.items():
            planes = block[:, rows].reshape(len(block), self.times, -1, *block.shape[2:])
            planes = planes.astype(self.dtypes[name], copy=False)
            fields[name] = FieldAnalysis(
                planes[: -len(Statistic)], *(planes[int(one)] for one in Statistic)
            )
        return fields


def analyse_block(
    stack: Stack,
    update: Update,
    companions: Sequence[str],
    innovations: Innovations,
    *arrays: Array,
) -> Array:
    """To (member + plane, row, *block) from the parts of a `Geometry`, and then each field as
    (member, time, level, *block): first the members', and then each companion's."""
    parts, count = len(Geometry._fields), len(stack.rows)
    geometry = Geometry(*arrays[:parts])
    members, *others = (arrays[start : start + count] for start in range(parts, len(arrays), count))
    block = stack.stacked(members, spare=len(Statistic))
    places, blend = geometry.places(stack.layer_of_row, stack.metric)
    own = dict(zip(companions, map(stack.stacked, others), strict=True))
    factors = None if geometry.factors is None else geometry.factors.ravel()
    problem = LocalProblem(block[: -len(Statistic)], places, innovations, own, blend)
    update.apply(block, problem, stack.limits, factors)
    return block.reshape(*block.shape[:2], *members[0].shape[3:]).astype(stack.dtype, copy=False)
