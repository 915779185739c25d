"""Forms of each format that the real files do not show."""

import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.fuzzing import OBS_SEQ, obs_seq_records
from tests.samples import HOUR, NOON, globe, soundings, statuses

PS = {"standard_name": "surface_air_pressure", "units": "hPa"}
LAT, LON = {"units": "degrees_north"}, {"units": "degrees_east"}
HOURS = {"units": "hours since 2020-01-01 12:00", "standard_name": "time"}


def feedback_of(data, background=None, **keys):
    if background is None:
        background = globe()
        background.ps.attrs["standard_name"] = "surface_air_pressure"
    if isinstance(data, xr.Dataset):
        data.to_netcdf("observations.nc")
        data = "observations.nc"
    return dap.assimilate(background, {"data": data, "use": "monitor", **keys}).feedback


def stations(**variables):
    own = {
        "name": ("station", ["a", "b"], {"cf_role": "timeseries_id"}),
        "y": ("station", [10.0, 20], LAT),
        "x": ("station", [1.0, 2], LON),
    }
    return xr.Dataset(own | variables, attrs={"featureType": "timeSeries"})


@pytest.mark.parametrize(
    "dataset",
    [
        stations(
            p=(("station", "n"), [[1001, 1002], [1003, np.nan]], PS),
            when=(("station", "n"), [[0, 1], [2, np.nan]], HOURS),
        ),
        stations(
            p=("n", [1001.0, 1002, 1003], PS),
            when=("n", [0, 1, 2], HOURS),
            size=("station", [2, 1], {"sample_dimension": "n"}),
        ),
        stations(
            p=("n", [1003.0, 1001, np.nan, 1002], PS),
            when=("n", [2, 0, 0, 1], HOURS),
            of=("n", [1, 0, np.nan, 0], {"instance_dimension": "station"}),
        ),
        stations(
            p=("n", [1003.0, 1001, 1002], PS),
            when=("cast", [2, 0, 1], HOURS),
            size=("cast", [1, 1, 1], {"sample_dimension": "n"}),
            of=("cast", [1, 0, 0], {"instance_dimension": "station"}),
        ),
    ],
    ids=["incomplete", "contiguous", "indexed", "two-level"],
)
def test_cfs_representations_give_the_same_rows(here, dataset):
    feedback = feedback_of(dataset).sortby("value")
    np.testing.assert_allclose(feedback.value, [100100, 100200, 100300])
    np.testing.assert_array_equal(feedback.time, NOON + HOUR * np.arange(3))
    assert list(zip(feedback.station.values, feedback.latitude.values, strict=True)) == [
        ("a", 10),
        ("a", 10),
        ("b", 20),
    ]


def test_trajectories_of_profiles(here):
    dataset = xr.Dataset(
        {
            "ta": (
                ("flight", "drop", "p"),
                np.arange(8.0).reshape(2, 2, 2),
                {"standard_name": "air_temperature", "units": "degC"},
            ),
            "y": (("flight", "drop"), [[1.0, 2], [3, 4]], LAT),
            "x": (("flight", "drop"), [[5.0, 6], [7, 8]], LON),
            "id": ("flight", [7, 9], {"cf_role": "trajectory_id"}),
        },
        {"p": ("p", [800, 400], {"units": "hPa", "axis": "Z"})},
        {"featureType": "trajectoryProfile"},
    )
    row = feedback_of(dataset).isel(obs=5)
    assert (row.value, row.latitude, row.longitude, row.pressure_pa, row.station) == (
        278.15,
        3,
        7,
        4e4,
        "9",
    )


def test_a_ragged_array_that_does_not_add_up(here):
    dataset = stations(p=("n", [1.0], PS), size=("station", [2, 2**30], {"sample_dimension": "n"}))
    with pytest.raises(dap.InputError, match="'size': its counts do not fit"):
        feedback_of(dataset)


@pytest.mark.parametrize(
    ("attributes", "flags"),
    [
        ({"flag_values": [1, 2, 4], "flag_meanings": "good not_evaluated bad_data"}, [1, 4, 2]),
        ({"flag_masks": [1, 2], "flag_meanings": "no_failure processor_fault"}, [1, 3, 0]),
    ],
)
def test_cf_flags_errors_and_valid_ranges(here, attributes, flags):
    dataset = xr.Dataset(
        {
            "p": (
                "n",
                [1000.0, 1001, 1002, 5],
                PS | {"ancillary_variables": "qc sd", "valid_min": 500.0},
            ),
            "qc": ("n", [*flags, 1], attributes),
            "sd": (
                "n",
                [50.0] * 4,
                {"standard_name": "surface_air_pressure standard_error", "units": "Pa"},
            ),
            "lat": 0.0,
            "lon": 0.0,
        }
    )
    feedback = feedback_of(dataset)
    assert statuses(feedback) == ["monitored", "flagged", "monitored", "missing_value"]
    assert (feedback.error_std == 50).all()
    assert statuses(feedback_of(dataset, quality={"ignore": True}))[1] == "monitored"
    assert statuses(feedback_of(dataset, quality={"column": "qc", "accept": [1]}))[:3] == [
        "monitored",
        "flagged",
        "flagged",
    ]


def test_a_satellite_map(here):
    dims = ("time", "lat", "lon")
    meanings = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    dataset = xr.Dataset(
        {
            "sea_surface_temperature": (
                dims,
                [[[290.0, np.nan], [291, 292]]],
                {"units": "kelvin", "valid_min": np.int16(-200), "valid_max": np.int16(5000)},
            ),
            "quality_level": (
                dims,
                [[[5, 0], [3, 4]]],
                {"flag_values": np.arange(6), "flag_meanings": meanings},
            ),
            "sses_standard_deviation": (dims, [[[0.3, np.nan], [0.4, 0.5]]]),
            "sses_bias": (dims, [[[0.5, 0], [0, 0]]]),
            "sst_dtime": (dims, [[[0.0, 0], [0, 3600]]]),
        },
        {"time": ("time", [0], HOURS), "lat": [10.0, 20], "lon": [30.0, 40]},
    )
    dataset.sea_surface_temperature.encoding = {
        "dtype": "i2",
        "scale_factor": 0.01,
        "add_offset": 273.15,
        "_FillValue": -32768,
    }
    background = globe()[["ps"]].rename(ps="tos")
    background.tos.attrs = {"standard_name": "sea_surface_temperature", "units": "degC"}
    feedback = feedback_of(dataset, background)
    assert statuses(feedback) == ["monitored", "flagged", "monitored"]
    np.testing.assert_allclose(
        [feedback.value, feedback.error_std, feedback.longitude],
        [[16.35, 17.85, 18.85], [0.3, 0.4, 0.5], [30, 30, 40]],
    )
    assert feedback.time[2] == NOON + HOUR


def test_parquet_is_known_by_its_content(here):
    table = soundings(5).assign(time=pd.Timestamp("2020-01-01T13:00+01:00"))
    table.to_parquet("table.dat")
    xr.testing.assert_equal(feedback_of("table.dat"), feedback_of(table))
    assert (feedback_of("table.dat").time == NOON).all()


def test_argo_in_real_time_takes_raw_values(here):
    both, one = ("N_PROF", "N_LEVELS"), "N_PROF"
    letters = {
        "DATA_MODE": (one, ["R", "A"]),
        "JULD_QC": (one, ["1", "1"]),
        "POSITION_QC": (one, ["8", "1"]),
    }
    letters |= {
        "TEMP_QC": (both, [["1", "3"], ["4", "1"]]),
        "TEMP_ADJUSTED_QC": (both, [["9", "9"], ["2", "1"]]),
    }
    dataset = xr.Dataset(
        {
            "JULD": (one, [0, 0], HOURS),
            "LATITUDE": (one, [0.0, 1]),
            "LONGITUDE": (one, [0.0, 1]),
            "PLATFORM_NUMBER": (one, [1, 2]),
            "PRES": (both, [[5.0, 10], [5, np.nan]]),
            "TEMP": (both, [[20.0, 19], [18, np.nan]]),
            "TEMP_ADJUSTED": (both, [[np.nan] * 2, [17, np.nan]]),
            **letters,
        }
    )
    feedback = feedback_of(dataset, variables={"TEMP": "ps"})
    assert list(zip(feedback.value.values, statuses(feedback), strict=True)) == [
        (20, "monitored"),
        (19, "flagged"),
        (17, "monitored"),
    ]


def test_ioda_channels_with_h_for_each_member(here):
    dims = ("Location", "Channel")
    xr.Dataset(coords={"Channel": [7, 9], "Location": [0, 0]}).to_netcdf("radiances.nc")
    groups = {
        "ObsValue": np.array([[200.0, 210], [220, 230]]),
        "ObsError": np.ones((2, 2)),
        "EffectiveQC": np.array([[0, 0], [0, 13]]),
    }
    for name, values in (
        groups | {f"hofx0_{n}": groups["ObsValue"] + n for n in range(1, 7)}
    ).items():
        xr.Dataset({"brightnessTemperature": (dims, values)}).to_netcdf(
            "radiances.nc", "a", group=name
        )
    xr.Dataset({"latitude": ("Location", [0.0, 5]), "longitude": ("Location", [0.0, 5])}).to_netcdf(
        "radiances.nc", "a", group="MetaData"
    )
    feedback = feedback_of("radiances.nc", operator={"supplied": "hofx"}, variable="*_9")
    assert statuses(feedback) == ["other_variable", "monitored", "other_variable", "flagged"]
    assert (feedback["variable"][1], feedback.background[1]) == ("brightnessTemperature_9", 213.5)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("real", "df")
def test_dart_binary_of_any_byte_order_and_precision(here, order, real):
    records = [struct.pack(order + form, *values) for form, *values in obs_seq_records(real)]
    Path("obs_seq.out").write_bytes(
        b"".join(
            size + one + size for one in records for size in [struct.pack(f"{order}i", len(one))]
        )
    )
    feedback = dap.assimilate(globe(), "obs_seq.out").feedback
    assert statuses(feedback) == ["monitored", "assimilated"]
    row = feedback.isel(obs=1)
    assert (row.value, row.error_std, row.pressure_pa, row.time) == (271.5, 2, 5e4, NOON)
    assert row.latitude == pytest.approx(np.degrees(0.5))


def test_dart_in_the_sea_and_a_deleted_observation(here):
    Path("obs_seq").write_bytes(
        OBS_SEQ.replace(b"RADIOSONDE_TEMPERATURE", b"FLOAT_SALINITY")
        .replace(b"first: 1", b"first: 2")
        .replace(b"5.0D4 2", b"10 3")
        .replace(b"272.5", b"0.035")
    )
    background = globe()[["ps"]].assign(
        ps=lambda one: one.ps.assign_attrs(standard_name="sea_water_salinity", units="1e-3")
    )
    feedback = feedback_of("obs_seq", background)
    assert statuses(feedback) == ["flagged", "monitored"]
    assert (feedback.value[1], feedback.height_m[1]) == pytest.approx((35, -10))


def test_a_height_above_the_ground_meets_levels_of_altitude(here):
    background = globe()[["t"]].assign_coords(
        level=("level", [0.0, 2000, 4000], {"units": "m", "standard_name": "altitude"})
    )
    heights = {
        "z": ("n", [2.0], {"standard_name": "height", "units": "m"}),
        "ground": ("n", [1500.0], {"standard_name": "surface_altitude"}),
    }
    dataset = xr.Dataset({"value": ("n", [270.0]), "lat": 0, "lon": 0, **heights})
    assert feedback_of(dataset, background).height_m == 1502
    with pytest.raises(dap.InputError, match="no `elevation` column"):
        feedback_of(dataset.drop_vars("ground"), background)


def times_of(*texts, **keys):
    table = soundings(len(texts)).assign(time=texts)
    return dap.assimilate(
        globe(), {"data": table, **keys}, window=["-400d", "400d"]
    ).feedback.time.values


@pytest.mark.parametrize(
    ("texts", "keys"),
    [
        (["03/04/2020 12:00", "25/04/2020 12:00"], {}),
        (["4/3/2020 12:00 PM", "4/25/2020 12:00 PM"], {}),
        (["03.04.2020 12:00"], {}),
        (["3 Apr 2020 12:00", "x"], {}),
        (["Friday, April 3, 2020 12:00"], {}),
        (["03-APR-2020 12:00"], {}),
        (["43924.5"], {"time_format": "days since 1899-12-30"}),
        (["2020-04-03 14:00"], {"time_zone": "Europe/Berlin"}),
        (["2020-04-03T12:00Z"], {"time_zone": "Europe/Berlin"}),
    ],
)
def test_spellings_of_dates_and_zones(texts, keys):
    assert times_of(*texts, **keys)[0] == np.datetime64("2020-04-03T12:00")


def test_headings_with_units_and_a_row_of_units(here):
    Path("a.csv").write_text("Lat,Lon,Pressure (hPa),t [degC],Error Std\n1,2,500,-3,1\n")
    Path("b.csv").write_text("lat,lon,pressure,t,error_std\ndeg,deg,kPa,degC,K\n1,2,50,-3,1\n")
    for name in ("a.csv", "b.csv"):
        row = feedback_of(name, variable="t").isel(obs=0)
        assert (row.pressure_pa, row.value, row.error_std) == pytest.approx((5e4, 270.15, 1))


def test_local_times_need_their_zone(here):
    Path("a.csv").write_text("Date,Time (LST),lat,lon,value\n2020-01-01,04:00,0,0,1e5\n")
    with pytest.raises(dap.InputError, match="time_zone"):
        feedback_of("a.csv", variable="ps")
    assert feedback_of("a.csv", variable="ps", time_zone="Etc/GMT+8").time == NOON
