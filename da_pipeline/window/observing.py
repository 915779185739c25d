"""H(x) for a window, at the times that `analysis.timing` asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from da_pipeline.analysis.vertical import VerticalScale
from da_pipeline.diagnostics.sums import Snapshot
from da_pipeline.ensemble.covariance import Covariance
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.heights import level_heights
from da_pipeline.geometry.levels import Levels
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.observing import ModelFields, observe
from da_pipeline.observations.operators.protocol import Operator
from da_pipeline.observations.regions import ByRegion, split_by_region
from da_pipeline.observations.table import Observed, Table


class ObservationOperator(NamedTuple):
    """H, for all the sources."""

    by_source: Mapping[int, Operator]  # for those that need more than interpolation
    timing: str
    vertical: VerticalScale | None  # on which the observations are placed for localisation
    levels: Mapping[str, Levels]  # of everything that is observed


def apply_h(
    ensemble: Ensemble, tables: ByRegion[Table], operators: Mapping[int, Operator]
) -> ByRegion[Observed]:
    """Compute H of each member at each row's own time."""
    variables = {**ensemble.fields, **ensemble.auxiliaries}
    tiles = {name: ensemble.tiles(name) for name in variables}
    heights = partial(level_heights, ensemble)
    model = ModelFields(
        variables, ensemble.timeline, ensemble.size, tiles, ensemble.values, heights
    )
    return observe(tables, model, operators)


def h_of_table(
    ensemble: Ensemble, table: Table, operators: Mapping[int, Operator], scratch: Path | None
) -> Observed:
    """Compute H for a whole table and hold it in this process, which suits few members."""
    tables = split_by_region(table, ensemble.space, ensemble.size, scratch)
    columns = apply_h(ensemble, tables, operators).map(as_columns).joined()
    return Observed(replace(table, status=columns["status"]), columns["members"].T)


def as_columns(observed: Observed) -> dict[str, np.ndarray]:
    return {"status": observed.table.status, "members": observed.members.T}


def observe_window(
    background: Snapshot,
    tables: ByRegion[Table],
    window: Window,
    operator: ObservationOperator,
    covariances: Mapping[str, Covariance],
) -> ByRegion[Observed]:
    """Compute H of the members and of any static or modulated ensembles, and each row's height."""
    ensemble, index = background
    observed = _timed(ensemble, tables, window, operator)
    if covariances:
        others = [
            _timed(own.about(ensemble), tables, window, operator) for own in covariances.values()
        ]
        observed = observed.map(partial(_with_covariances, list(covariances)), *others)
    if operator.vertical:
        columns = operator.vertical.columns_at(tables, ensemble, np.array([index]))
        observed = observed.map(partial(operator.vertical.placed, operator.levels), columns)
    return observed


def _timed(
    ensemble: Ensemble, tables: ByRegion[Table], window: Window, operator: ObservationOperator
) -> ByRegion[Observed]:
    if operator.timing == "4d":
        return apply_h(ensemble, tables, operator.by_source)
    together = apply_h(ensemble, tables.map(partial(_at_time, window.time)), operator.by_source)
    own = [apply_h(ensemble, tables, operator.by_source)] if operator.timing == "fgat" else []
    return tables.map(_retimed, together, *own)


def _at_time(time: int, table: Table) -> Table:
    return replace(table, time=np.full(len(table), time))


def _retimed(table: Table, together: Observed, own: Observed | None = None) -> Observed:
    """Take the perturbations at the analysis time, and any `own` mean at each row's time."""
    table, members = replace(together.table, time=table.time), together.members
    if own is None:
        return Observed(table, members)
    shift = own.members.mean(axis=0) - members.mean(axis=0)
    return Observed(table.reject(~own.table.is_usable, own.table.status), members + shift)


def _with_covariances(names: Sequence[str], observed: Observed, *others: Observed) -> Observed:
    table = observed.table
    for other in others:
        table = table.reject(~other.table.is_usable, other.table.status)
    ensembles = {name: other.members for name, other in zip(names, others, strict=True)}
    return replace(observed, table=table, covariance_ensembles=ensembles)
