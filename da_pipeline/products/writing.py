"""Writing NetCDF files. Each has one writer, in this process, whatever computes its blocks."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from da_pipeline.analysis.mapping import Tile
from da_pipeline.geometry.fields import in_input_order
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.products.analysis import AnalysisProduct


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """Only variables that may lack values get a `_FillValue`: coordinates and bounds do not."""
    encoding = {
        name: {"_FillValue": None}
        for name, variable in dataset.variables.items()
        if variable.dtype.kind == "f" and not np.isnan(variable.values).any()
    }
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def write_analysis(
    product: AnalysisProduct,
    timeline: Timeline,
    tiles: Iterable[Tile],
    truth: Mapping[str, np.ndarray],
    path: Path,
) -> None:
    """Write each tile as it arrives, so that the whole analysis is never in memory.

    `truth` holds whole fields, as (time, level, *grid), if the product has them.
    """
    skeleton = product.skeleton(timeline)
    write_dataset(skeleton.reset_coords(), path)
    with netCDF4.Dataset(path, "a") as file:
        for name, dims in product.dims.items():
            field = product.field_of[name]
            for dim in field.sizes.keys() - file.dimensions.keys():
                file.createDimension(dim, field.sizes[dim])
            variable = file.createVariable(name, field.dtype, dims, fill_value=np.nan)
            variable.setncatts(product.attributes[name])
            if coordinates := product.auxiliary_coordinates(name):
                variable.setncattr("coordinates", " ".join(coordinates))
        for name, position in product.placed_terms().items():
            file[name].setncattr("coordinates", " ".join(position))
        # By this attribute xarray takes bounds and grid mappings for coordinates, not for fields.
        if coordinates := [str(name) for name in skeleton.coords if name not in skeleton.dims]:
            file.setncattr("coordinates", " ".join(coordinates))
        file.set_auto_maskandscale(False)
        for name, values in truth.items():
            file[f"{name}_truth"][...] = in_input_order(values, product.fields[name])
        for tile in tiles:
            for name, values in product.arrays(tile.fields):
                region = dict(zip(product.field_of[name].grid.dims, tile.region, strict=False))
                file[name][tuple(region.get(dim, slice(None)) for dim in product.dims[name])] = (
                    values
                )
