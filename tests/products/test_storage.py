from pathlib import Path

import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import assert_products_follow_cf, globe, read, write_case


@pytest.mark.parametrize("members", [True, False])
@pytest.mark.parametrize("compression", [0, 3])
@pytest.mark.parametrize("format_", ["netcdf", "zarr"])
def test_storage_changes_no_value(here, format_, compression, members):
    recipe = write_case(compute={"chunks": {"lat": 3, "lon": 5}})
    dap.run(recipe, output="plain")
    storage = {"format": format_, "compression": compression, "members": members}
    dap.run(recipe, overrides={f"output.{key}": one for key, one in storage.items()})
    expected = read("plain") if members else read("plain").drop_vars(["t", "ps"])
    xr.testing.assert_equal(read(), expected)
    xr.testing.assert_equal(read(group="feedback"), read("plain", "feedback"))
    assert_products_follow_cf()


@pytest.mark.parametrize("format_", ["netcdf", "zarr"])
def test_compression_saves_space(here, format_):
    background = globe(step=5)
    background.t[:, :, ::2] = background.t[:, :, 1::3] = 270
    recipe, sizes = write_case(background), []
    for level in (0, 4):
        overrides = {"output.format": format_, "output.compression": level}
        dap.run(recipe, overrides=overrides, overwrite=True)
        sizes.append(sum(one.stat().st_size for one in Path("out/analysis").rglob("*")))
    assert sizes[1] < 0.8 * sizes[0]
