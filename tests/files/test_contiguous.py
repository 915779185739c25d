"""Bytes read and written directly, beside the NetCDF library's."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import da_pipeline as dap
from da_pipeline.files import contiguous
from da_pipeline.files.netcdf import open_netcdf
from tests.samples import globe, read, soundings, write_case

SHAPE, DIMS = (3, 4, 5, 6), ("a", "b", "c", "d")
VALUES = np.arange(360.0).reshape(SHAPE)
KINDS = {
    "plain": {"datatype": "f4"},
    "whole": {"datatype": "i2"},
    "swapped": {"datatype": ">f8", "endian": "big"},
    "chunked": {"datatype": "f4", "chunksizes": (1, 2, 5, 6)},
    "compressed": {"datatype": "f4", "zlib": True},
    "b": {"datatype": "f4"},  # NetCDF stores it under another name, since a dimension has this one
}


@pytest.fixture(autouse=True, scope="module")
def however_small():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contiguous, "SMALLEST_VARIABLE", 0)
        patch.setattr(contiguous, "SHORTEST_RUN", 1)
        yield


def write(path, values=VALUES):
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, size)
        for name, kind in KINDS.items():
            file.createVariable(name, dimensions=DIMS, **kind)[:] = values
        file.createVariable("unwritten", "f4", DIMS, fill_value=-1)
        file.createGroup("inner").createVariable("plain", "f4", DIMS)[:] = -values
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write(tmp_path_factory.mktemp("contiguous") / "file.nc")


def index(size):
    lists = st.lists(st.integers(-size, size - 1), min_size=1, max_size=4)
    slices = st.slices(size).filter(lambda part: range(size)[part])  # xarray fails on empty ones
    return st.just(slice(None)) | slices | st.integers(-size, size - 1) | lists


def test_only_plain_variables_are_found(path):
    sizes = {name: 360 * np.dtype(kind["datatype"]).itemsize for name, kind in KINDS.items()}
    sizes |= {"unwritten": 1440, "absent": 1440, "inner/plain": 1440}
    found = {name for name, size in sizes.items() if contiguous.first_byte(path, name, size)}
    assert found == {"plain", "whole", "inner/plain"}


@given(key=st.tuples(*map(index, SHAPE)))
def test_any_selection_reads_as_numpy_would(path, key):
    expected = xr.Variable(DIMS, VALUES)[key].values
    with open_netcdf(path) as top, open_netcdf(path, "inner") as inner:
        for name in KINDS:
            np.testing.assert_array_equal(top.variables[name][key].values, expected)
        np.testing.assert_array_equal(inner.plain.variable[key].values, -expected)
        assert np.isnan(top.unwritten.variable[key].values).all()


def test_a_file_that_is_replaced_is_still_read_as_it_was_opened(tmp_path):
    with open_netcdf(write(tmp_path / "file.nc")) as opened:
        write(tmp_path / "new.nc", VALUES + 1).replace(tmp_path / "file.nc")
        np.testing.assert_array_equal(opened.plain[1], VALUES[1])


def test_a_link_into_another_file_is_not_read_from_this_one(tmp_path):
    import h5py

    with h5py.File(tmp_path / "linking.nc", "w") as file:
        file["plain"] = h5py.ExternalLink(write(tmp_path / "other.nc"), "plain")
    assert contiguous.first_byte(tmp_path / "linking.nc", "plain", 1440) is None


@pytest.mark.parametrize("chunks", [{"lat": 2}, {"lat": 3, "lon": 5}])
@pytest.mark.parametrize("order", [("level", "lat", "lon"), ("lon", "level", "lat")])
def test_a_run_writes_what_the_library_would(here, as_if_large, monkeypatch, chunks, order):
    as_if_large(regions=False)
    recipe = write_case(
        globe().transpose("member", *order), soundings(), compute={"chunks": chunks}
    )
    moves, transfer = [], contiguous._transfer
    monkeypatch.setattr(
        contiguous, "_transfer", lambda *own: moves.append(own[0]) or transfer(*own)
    )
    dap.run(recipe)
    assert {move.__name__ for move in moves} == {"preadv", "pwritev"}
    monkeypatch.setattr(contiguous, "_hdf5", lambda: None)
    contiguous._known_first_byte.cache_clear()
    dap.run(recipe, output="usual")
    xr.testing.assert_equal(read(), read("usual"))
