"""Telling a file's format from its content."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from da_pipeline.errors import InputError
from da_pipeline.files.datasets import is_gridded_store, open_dataset
from da_pipeline.files.extras import import_extra
from da_pipeline.files.netcdf import reading
from da_pipeline.files.text import read_bytes
from da_pipeline.observations.readers import argo, cf, dart, ioda, labelled
from da_pipeline.observations.readers.delimited import read_delimited
from da_pipeline.observations.readers.request import Request
from da_pipeline.observations.sheet import Sheet, check_row_count


def read_file(path: Path, request: Request) -> Iterator[Sheet]:
    if is_gridded_store(path):
        if groups := ioda.groups_of(path):
            yield from ioda.read_ioda(path, groups)
            return
        with open_dataset(path) as dataset, reading(path):
            yield from read_data(dataset, str(path), request)
        return
    head = read_bytes(path, 64)
    if head.startswith(b"PAR1"):
        yield _read_parquet(path)
    elif dart.is_obs_seq(head):
        yield dart.read_obs_seq(path)
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(path, "this is a workbook or an archive", "Unpack it, or save it as CSV.")
    else:
        yield read_delimited(path, request)


def read_data(data: pd.DataFrame | xr.Dataset, origin: str, request: Request) -> Iterator[Sheet]:
    if not isinstance(data, xr.Dataset):
        yield _from_frame(data, origin, "table")
    elif labelled.is_labelled(data):
        yield labelled.read_labelled(data, origin)
    elif argo.is_argo(data):
        yield from argo.read_argo(data, origin)
    else:
        yield from cf.read_cf(data, origin, request)


def _from_frame(frame: pd.DataFrame, origin: str, kind: str) -> Sheet:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("datetime")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    return Sheet(origin, frame.rename(columns=str).reset_index(drop=True), kind)


def _read_parquet(path: Path) -> Sheet:
    arrow: Any = import_extra("pyarrow", "parquet", path)
    parquet = import_extra("pyarrow.parquet", "parquet", path)
    try:
        with parquet.ParquetFile(path) as file:
            check_row_count(file.metadata.num_rows, path)
            return _from_frame(file.read().to_pandas(), str(path), "Parquet table")
    except (arrow.ArrowException, OSError) as error:
        raise InputError(
            path, f"the Parquet file is truncated or damaged ({error})", "Copy it again."
        ) from error
