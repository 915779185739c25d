"""Winds and currents along a grid's axes, turned to east and north."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from da_pipeline.arrays import Floats
from da_pipeline.errors import SettingError
from da_pipeline.geometry.curvilinear import CurvilinearGrid
from da_pipeline.geometry.fields import Field
from da_pipeline.observations.operators.protocol import needing_all, probes_of
from da_pipeline.observations.table import Observed, Table


@dataclass(frozen=True)
class Turning:
    components: list[str]
    shares: Floats  # (component, observation)

    @classmethod
    def of(cls, field: Field, table: Table, fields: Mapping[str, Field]) -> "Turning":
        assert field.vector
        assert isinstance(field.grid, CurvilinearGrid)
        u, v, _ = field.vector
        if u is None or v is None:
            cause = f"'{field.name}' is along the grid's axes, and its other component is unknown"
            raise SettingError("background.grid_vectors", cause, "Give the pair, as in [[u, v]].")
        if fields[u].units != fields[v].units:
            raise SettingError(
                "background.units", f"'{u}' and '{v}' differ in units", "Make them equal."
            )
        angle = field.grid.x_direction(table.places)
        shares = (
            [np.cos(angle), -np.sin(angle)] if field.name == u else [np.sin(angle), np.cos(angle)]
        )
        return cls([u, v], np.array(shares))

    def probes(self, table: Table) -> Table:
        return probes_of(table, self.components)

    def combine(self, table: Table, probed: Observed) -> Observed:
        table, values = needing_all(table, probed)
        return Observed(table, np.einsum("ckn,cn->kn", values, self.shares))
