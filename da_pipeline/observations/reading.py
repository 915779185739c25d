"""From a source's files or frames to one table."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from da_pipeline.files.netcdf import is_netcdf, open_netcdf, reading
from da_pipeline.observations import columns, sheet
from da_pipeline.observations.delimited import read_delimited
from da_pipeline.observations.normalising import Normaliser, Target
from da_pipeline.observations.options import Reading
from da_pipeline.observations.sheet import Sheet
from da_pipeline.observations.table import Status, Table


def read_sheets(paths: Iterable[Path], options: Reading, target: Target) -> Iterator[Sheet]:
    for path in paths:
        if is_netcdf(path):
            with open_netcdf(path) as dataset, reading(path):
                found = sheet.from_dataset(dataset, str(path))
        else:
            expected = columns.likely_names(columns.roles(target.space, target.fields), options)
            found = read_delimited(path, expected)
        yield found


def read_source(
    sheets: Iterable[Sheet],
    options: Reading,
    target: Target,
    number: int,
    needs_values: bool = True,
) -> Table:
    key = f"observations.{number}"
    table = Table.join(
        [Normaliser(one, options, target, key, needs_values).table() for one in sheets]
    )
    return assign_to_source(table, options, number)


def assign_to_source(table: Table, options: Reading, number: int) -> Table:
    """Number the rows, and mark those that are only monitored."""
    rows = np.arange(len(table))
    monitored = np.full(len(table), options.use == "monitor")
    if options.withhold:
        monitored = rows % options.withhold.every == 0
    table = replace(table, source=np.full(len(table), number), row=rows)
    return table.reject(monitored, Status.monitored)
