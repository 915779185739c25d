"""Writing products. Each file has one writer, in this process, whatever computes its blocks."""

import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from da_pipeline.analysis.mapping import Tile
from da_pipeline.errors import RunError
from da_pipeline.files.extras import import_extra
from da_pipeline.geometry.fields import in_input_order
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.products.analysis import AnalysisProduct
from da_pipeline.products.options import Storage

Writer = Callable[[str, tuple[slice, ...], np.ndarray], None]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a plain message. NetCDF reports a full disk as its own error."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RunError):
            raise
        folder = next(one for one in path.parents if one.exists() and not one.name.startswith("."))
        free = shutil.disk_usage(folder).free / 1e6
        raise RunError(
            f"Writing in {folder} failed ({error}), with {free:,.0f} MB free. Make room there."
        ) from error


def _encoding(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Only variables that may lack values get a `_FillValue`: coordinates and bounds do not."""
    return {
        name: {"_FillValue": None}
        for name, variable in dataset.variables.items()
        if variable.dtype.kind == "f" and not np.isnan(variable.values).any()
    }


def write_dataset(dataset: xr.Dataset, path: Path, compression: int = 0) -> None:
    encoding = _encoding(dataset)
    for name, variable in dataset.variables.items():
        if compression and variable.dtype.kind in "fi" and variable.size > 1:
            encoding.setdefault(name, {}).update(zlib=True, complevel=compression)
    with writing(path):
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def write_analysis(
    product: AnalysisProduct,
    timeline: Timeline,
    tiles: Iterable[Tile],
    truth: Mapping[str, np.ndarray],
    storage: Storage,
    path: Path,
) -> None:
    """Write each tile as it arrives, so that the whole analysis is never in memory.

    `truth` holds whole fields, as (time, level, *grid), if the product has them.
    """
    store = _zarr_store if storage.format == "zarr" else _netcdf_file
    with store(product, product.skeleton(timeline), storage.compression, path) as write:
        for name, values in truth.items():
            write(f"{name}_truth", (), in_input_order(values, product.fields[name]))
        for tile in tiles:
            for name, values in product.arrays(tile.fields):
                region = dict(zip(product.field_of[name].grid.dims, tile.region, strict=False))
                write(
                    name, tuple(region.get(dim, slice(None)) for dim in product.dims[name]), values
                )


def _attributes(product: AnalysisProduct, name: str) -> dict[str, Any]:
    coordinates = product.auxiliary_coordinates(name)
    return product.attributes[name] | (
        {"coordinates": " ".join(coordinates)} if coordinates else {}
    )


def _plain(product: AnalysisProduct, skeleton: xr.Dataset) -> tuple[xr.Dataset, dict[str, str]]:
    """The skeleton with its coordinates as plain variables, and the attribute that lists them.

    By that attribute xarray takes bounds and grid mappings for coordinates, and not for fields.
    """
    names = " ".join(str(name) for name in skeleton.coords if name not in skeleton.dims)
    plain = skeleton.reset_coords()
    for name, position in product.placed_terms().items():
        plain[name] = plain[name].assign_attrs(coordinates=" ".join(position))
    return plain, {"coordinates": names} if names else {}


@contextmanager
def _netcdf_file(
    product: AnalysisProduct, skeleton: xr.Dataset, compression: int, path: Path
) -> Iterator[Writer]:
    plain, listing = _plain(product, skeleton)
    write_dataset(plain, path)
    # The NetCDF library is not thread-safe, and other threads are reading under xarray's lock.
    with writing(path), NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")

    def write(name: str, region: tuple[slice, ...], values: np.ndarray) -> None:
        with writing(path), NETCDF4_PYTHON_LOCK:
            file[name][region or ...] = values

    try:
        with writing(path), NETCDF4_PYTHON_LOCK:
            file.set_fill_off()  # every value is about to be written
            file.setncatts(listing)
            for name, dims in product.dims.items():
                field = product.field_of[name]
                for dim in field.sizes.keys() - file.dimensions.keys():
                    file.createDimension(dim, field.sizes[dim])
                packing: dict[str, Any] = {}
                if compression:
                    packing = {
                        "zlib": True,
                        "complevel": compression,
                        "chunksizes": product.stored_chunks(name),
                        "chunk_cache": 2**20,
                    }
                file.createVariable(
                    name, field.dtype, dims, fill_value=np.nan, **packing
                ).setncatts(_attributes(product, name))
            file.set_auto_maskandscale(False)
        yield write
    finally:
        with writing(path), NETCDF4_PYTHON_LOCK:
            file.close()


@contextmanager
def _zarr_store(
    product: AnalysisProduct, skeleton: xr.Dataset, compression: int, path: Path
) -> Iterator[Writer]:
    zarr = import_extra("zarr", "zarr", "output.format")
    plain, listing = _plain(product, skeleton)
    arrays = {}
    with writing(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the format has not settled how to store text
        plain.to_zarr(path, encoding=_encoding(plain), zarr_format=3, consolidated=False)
        group = zarr.open_group(path, mode="a")
        group.attrs.update(listing)
        for name, dims in product.dims.items():
            field = product.field_of[name]
            arrays[name] = group.create_array(
                name,
                shape=[field.sizes.get(dim) or skeleton.sizes[dim] for dim in dims],
                chunks=product.stored_chunks(name, whole_columns=True),
                dtype=field.dtype,
                fill_value=np.nan,
                compressors=zarr.codecs.ZstdCodec(level=compression) if compression else None,
                dimension_names=dims,
                attributes={
                    key: np.asarray(one).tolist() for key, one in _attributes(product, name).items()
                },
            )

    def write(name: str, region: tuple[slice, ...], values: np.ndarray) -> None:
        with writing(path):
            arrays[name][region or ...] = values

    yield write
