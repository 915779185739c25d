"""H(x) for a whole table: operators, over the turning of winds, over interpolation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.lazy import deferred
from da_pipeline.observations.interpolation import ModelFields, interpolate
from da_pipeline.observations.operators.protocol import Operator
from da_pipeline.observations.operators.turning import Turning
from da_pipeline.observations.table import Observed, Status, Table

_Share = tuple[Integers, Operator]  # rows of a table, and the operator that serves them


def observe(table: Table, state: ModelFields, operators: Mapping[int, Operator]) -> Any:
    """An `Observed`, or a Dask `Delayed` one if the state is lazy. `operators` are by source."""
    shares = [
        (np.flatnonzero(table.is_usable & (table.source == number)), one)
        for number, one in operators.items()
    ]
    return _through(
        table, [share for share in shares if len(share[0])], partial(_turned, state=state)
    )


def _turned(table: Table, state: ModelFields) -> Any:
    shares: list[_Share] = []
    for name, field in state.variables.items():
        if field.vector and len(rows := np.flatnonzero(table.is_usable & (table.variable == name))):
            shares.append((rows, Turning.of(field, table.take(rows), state.variables)))
    return _through(table, shares, partial(interpolate, state=state))


def _through(table: Table, shares: list[_Share], inner: Callable[[Table], Any]) -> Any:
    """Have `inner` serve the other rows and all the probes, in one pass over the fields."""
    if not shares:
        return inner(table)
    plain = np.setdiff1d(np.arange(len(table)), np.concatenate([rows for rows, _ in shares]))
    probes = [table.take(plain), *(operator.probes(table.take(rows)) for rows, operator in shares)]
    ends = np.cumsum([len(one) for one in probes])
    return deferred(_combine, table, plain, shares, ends, inner(Table.join(probes)))


def _combine(
    table: Table, plain: Integers, shares: list[_Share], ends: Integers, probed: Observed
) -> Observed:
    first, *others = (
        probed.take(slice(start, end)) for start, end in zip([0, *ends], ends, strict=False)
    )
    members, status = np.full((len(probed.members), len(table)), np.nan), table.status.copy()
    members[:, plain], status[plain] = first.members, first.table.status
    for (rows, operator), own in zip(shares, others, strict=True):
        result = operator.combine(table.take(rows), own)
        served = result.table.reject(
            ~np.isfinite(result.members.sum(axis=0)), Status.operator_failed
        )
        members[:, rows] = np.where(served.is_usable, result.members, np.nan)
        status[rows] = served.status
    return Observed(replace(table, status=status), members)
