"""Opening NetCDF files lazily, and saying so when one is damaged."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import xarray as xr

from da_pipeline.errors import InputError
from da_pipeline.files.classic_header import promised_length
from da_pipeline.files.text import read_bytes

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_REMEDY = "Copy, download or write it again."


def is_netcdf(path: Path) -> bool:
    named_so = path.suffix.lower() in (".nc", ".nc4", ".cdf")
    return named_so or read_bytes(path, 4) in (*_CLASSIC, b"\x89HDF")


@contextmanager
def reading(origin: object, what: str = "it") -> Iterator[None]:
    """Turn the NetCDF library's complaints into an error that names the file."""
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        detail = getattr(error, "strerror", None) or error
        cause = f"{what} cannot be read: the file is truncated, damaged or not NetCDF ({detail})"
        raise InputError(origin, cause, _REMEDY) from error


def open_netcdf(path: Path) -> xr.Dataset:
    """The file, unpacked and masked, with its times still as numbers."""
    if read_bytes(path, 4) in _CLASSIC:
        _check_length(path)
    with reading(path):
        try:
            raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
            return unpacked(raw)
        except (ValueError, AttributeError, TypeError) as error:
            cause = f"xarray cannot open it ({error})"
            raise InputError(path, cause, "Mend the variable or attribute named.") from error


def unpacked(raw: xr.Dataset) -> xr.Dataset:
    """Decode all but times, honouring the fill values that xarray would pass over."""
    for variable in raw.variables.values():
        attributes, kind = variable.attrs, variable.dtype.str[1:]
        if isinstance(attributes.get("missing_value"), str) and variable.dtype.kind in "fi":
            attributes["missing_value"] = variable.dtype.type(float(attributes["missing_value"]))
        if "scale_factor" in attributes and kind in ("i2", "i4") and "_Unsigned" not in attributes:
            attributes.setdefault("_FillValue", variable.dtype.type(netCDF4.default_fillvals[kind]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _check_length(path: Path) -> None:
    length = path.stat().st_size
    with path.open("rb") as file:
        try:
            promised = promised_length(file)
        except EOFError:
            raise InputError(path, "the file is truncated within its header", _REMEDY) from None
    if length < promised:
        cause = f"the file is truncated: it has {length:,} of its {promised:,} bytes"
        raise InputError(path, cause, _REMEDY)
