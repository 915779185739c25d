"""An operator asks for values at some points, and then combines them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from da_pipeline.arrays import repeated_text
from da_pipeline.observations.table import Observed, Table

Columns = Mapping[str, np.ndarray]  # more of a source's own, by `Table.row`


class Operator(Protocol):
    def probes(self, table: Table) -> Table:
        """The points to interpolate to: so many copies of the table, one after another."""

    def combine(self, table: Table, probed: Observed) -> Observed: ...


def probes_of(table: Table, names: list[str]) -> Table:
    """Each of these variables, at every observation."""
    return Table.join([replace(table, variable=repeated_text(name, len(table))) for name in names])


def needing_all(table: Table, probed: Observed) -> tuple[Table, np.ndarray]:
    """The table, rejected where any probe was, and the values as (probe, member, observation)."""
    statuses = probed.table.status.reshape(-1, len(table))
    for own, is_usable in zip(
        statuses, probed.table.is_usable.reshape(statuses.shape), strict=True
    ):
        table = table.reject(~is_usable, own)
    return table, probed.members.reshape(len(probed.members), *statuses.shape).swapaxes(0, 1)
