"""How the products are stored."""

from typing import Annotated, Literal

from pydantic import Field

from da_pipeline.options import Options


class Storage(Options):
    format: Literal["netcdf", "zarr"] = "netcdf"
    """Of the analyses. The feedback is always NetCDF."""
    compression: Annotated[int, Field(ge=0, le=9)] = 0
    """A lossless level from 1 to 9, or 0 for none."""
    members: bool = True
    """Whether to write the members, or only their statistics."""
    influence: bool = True
    """Whether the feedback has `self_sensitivity` and `leave_one_out`."""
    report: bool = True
    """Whether to write `report.html`."""
