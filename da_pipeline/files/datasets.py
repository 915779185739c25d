"""Opening gridded data in whichever store it is: NetCDF, Zarr or GRIB."""

import warnings
from pathlib import Path

import xarray as xr

from da_pipeline.errors import InputError
from da_pipeline.files.extras import import_extra
from da_pipeline.files.netcdf import check_sizes, is_netcdf, open_netcdf, reading, unpacked
from da_pipeline.files.text import read_bytes


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def is_grib(path: Path) -> bool:
    """A bulletin's heading may come before the first message."""
    head = read_bytes(path, 256)
    start = head.find(b"GRIB")
    return start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02")


def is_gridded_store(path: Path) -> bool:
    return is_zarr(path) or is_netcdf(path) or is_grib(path)


def open_dataset(path: Path) -> xr.Dataset:
    """Lazily, unpacked and masked."""
    if is_zarr(path):
        with reading(path), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that is not consolidated
            raw = xr.open_dataset(
                path, engine="zarr", decode_cf=False, cache=False, create_default_indexes=False
            )
            check_sizes(raw.sizes, path)
            return unpacked(raw)
    return _open_grib(path) if not is_netcdf(path) and is_grib(path) else open_netcdf(path)


def _open_grib(path: Path) -> xr.Dataset:
    cfgrib, eccodes = (import_extra(name, "grib", path) for name in ("cfgrib", "eccodes"))
    # No index file is left beside the input, and a broken message is never skipped.
    options = {"indexpath": "", "errors": "raise"}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            parts = cfgrib.open_datasets(str(path), backend_kwargs=options, cache=False)
    except (eccodes.CodesInternalError, EOFError, KeyError, ValueError) as error:
        cause = f"the GRIB file is truncated, damaged, or no regular set of fields ({error})"
        raise InputError(path, cause, "Copy it again, or select fields with grib_copy.") from error
    merged = xr.Dataset()
    for number, part in enumerate(parts):
        # Fields at 2 m and at 10 m, or on different sets of levels, call their coordinates alike.
        clashing = [
            name
            for name in part.coords
            if name in merged.coords and not part[name].variable.equals(merged[name].variable)
        ]
        if any(
            ("positive" not in part[name].attrs and part[name].attrs.get("units") != "1")
            or name == "number"
            for name in clashing
        ):
            cause = f"its fields differ in {', '.join(map(str, clashing))}"
            raise InputError(
                path, cause, "Select fields with one grid and one set of times and members."
            )
        part = part.rename({name: f"{name}_{number}" for name in clashing})
        for name, field in part.data_vars.items():
            field.encoding["coordinates"] = " ".join(map(str, field.coords))
            merged = merged.assign_coords(field.coords).assign(
                {name if name not in merged else f"{name}_{number}": field.variable}
            )
    return merged
