import netCDF4
import numpy as np
import pytest

from da_pipeline import InputError
from da_pipeline.files.netcdf import open_netcdf


@pytest.mark.parametrize("records", [0, 1, 2])
@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_a_file_opens_whole_and_at_no_shorter_length(tmp_path, form, records):
    path = tmp_path / "file.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "odd"
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "f8", "x")[:] = [1, 2, 3]
        for name, dtype in list({"short": "i2", "float": "f4"}.items())[:records]:
            variable = file.createVariable(name, dtype, ("time", "x"))
            variable.levels = np.arange(3, dtype="i2")
            variable[:] = np.ones((4, 3))
    with open_netcdf(path) as dataset:
        assert dataset.fixed.sum() == 6
    content = path.read_bytes()
    for length in [*range(0, len(content), len(content) // 20), len(content) - 3]:
        cut = tmp_path / f"cut{length}.nc"
        cut.write_bytes(content[:length])
        with pytest.raises(InputError, match=f"{cut.name}: .*truncated"):
            open_netcdf(cut)
