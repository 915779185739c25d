from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import NOON, globe, read, statuses, write_recipe

CLEAN = """station,lat,lon,time,value
Köln,50.9,6.9,2020-01-01T12:00,1000.5
007,-3.25,200,2020-01-01T13:00,999
"""


def feedback_of(name="table.csv", **keys):
    globe()[["ps"]].to_netcdf("members.nc")
    dap.run(write_recipe(observations=[{"files": name, "error_std": 1, **keys}]))
    return read(group="feedback")


def assert_is_the_clean_table(feedback):
    assert list(feedback.station.values) == ["Köln", "007"]
    np.testing.assert_allclose(feedback.value, [100050, 99900])
    np.testing.assert_allclose(feedback.latitude, [50.9, -3.25])
    np.testing.assert_array_equal(feedback.time, NOON + np.array([0, 1], "timedelta64[h]"))
    assert statuses(feedback) == ["assimilated"] * 2


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", " , ").replace("lat", "LAT").encode(),
        CLEAN.replace("\n", ",,\n,,,,,,\n\n").encode(),
        f"Pressure by station and time, in hPa\n\n{CLEAN}".encode(),
        f"# {CLEAN}# the end".encode(),
    ],
)
def test_a_table_as_people_save_it(here, content):
    Path("table.csv").write_bytes(content)
    assert_is_the_clean_table(feedback_of(units="hPa"))


def test_dates_in_a_stated_format(here):
    Path("table.csv").write_text(CLEAN.replace("2020-01-01T", "01/01/2020 "), "utf-8")
    assert_is_the_clean_table(feedback_of(units="hPa", time_format="%d/%m/%Y %H:%M"))


def test_flat_netcdf_with_its_own_units_and_standard_names(here):
    columns = {
        "station": ("n", ["Köln", "007"]),
        "north": ("n", [50.9, -3.25], {"standard_name": "latitude"}),
        "lon": ("n", [6.9, 200]),
        "time": ("n", [0.5, 13 / 24], {"units": "days since 2020-01-01"}),
        "ps": ("n", [1000.5, 999], {"units": "hPa"}),
    }
    xr.Dataset(columns).to_netcdf("table.nc")
    assert_is_the_clean_table(feedback_of("table.nc", variable="ps"))


def test_feedback_is_itself_a_table_of_observations(here):
    Path("table.csv").write_text(CLEAN, "utf-8")
    feedback_of(units="hPa")
    Path("out").rename("first")
    assert_is_the_clean_table(feedback_of("first/feedback/*.nc"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "table.csv: the file is empty"),
        (CLEAN[:-22], "table.csv, line 3: the file is truncated"),
        (CLEAN.replace("1000.5", "1,000.5"), "table.csv, line 2: the row has 6 columns"),
        (CLEAN.replace("Köln", '"Köln'), "table.csv, line"),
        (CLEAN.replace("2020-01-01T", "03/04/2020 "), "table.csv, line 2, column 'time'"),
        ("\0\1\2 binary, and then some more", "not a text file"),
    ],
)
def test_a_broken_table_names_its_place(here, content, message):
    Path("table.csv").write_text(content, "utf-8")
    with pytest.raises(dap.InputError, match=message):
        feedback_of(units="hPa")
