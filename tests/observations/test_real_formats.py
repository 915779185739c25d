"""Every real file of observations, beside a plain reading of it that shares no code with ours."""

import re
import struct

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests import textbook
from tests.samples import assert_products_follow_cf, read, statuses, write_recipe


def world(time="2000-01-01", members=3, depth=False, calendar="standard", **fields):
    """A global ensemble with these fields, each given as its attributes."""
    random = np.random.default_rng(0)
    levels = {"z": ("z", [0.0, 5000], {"units": "m", "positive": "down"})} if depth else {}
    times = xr.date_range(time, periods=1, calendar=calendar, use_cftime=calendar != "standard")
    coordinates = {
        **levels,
        "lat": np.arange(-90.0, 91, 10),
        "lon": np.arange(0.0, 360, 10),
        "time": times[0],
    }
    dims, shape = ("member", *levels, "lat", "lon"), (members, *[2] * depth, 19, 36)
    return xr.Dataset(
        {name: (dims, random.normal(size=shape), one) for name, one in fields.items()}, coordinates
    )


def everything(background, path, **keys):
    """The feedback of all the file's rows."""
    result = dap.assimilate(
        background,
        {"data": path, "use": "monitor", **keys},
        window=["-40000d", "40000d"],
        localization={"cutoff_km": 1200},
    )
    return result.feedback


def raw(path):
    file = netCDF4.Dataset(path)
    file.set_auto_chartostring(False)
    return file


def seconds_since(start, seconds):
    return np.datetime64(start, "ns") + np.rint(np.asarray(seconds, float)).astype("timedelta64[s]")


def assert_columns(feedback, **expected):
    for name, values in expected.items():
        if name == "time":
            np.testing.assert_array_equal(feedback.time, values)
        else:
            np.testing.assert_allclose(
                feedback[name],
                np.ma.filled(np.ma.asarray(values, float), np.nan),
                rtol=1e-6,
                err_msg=name,
            )


def test_profiles_in_a_padded_array(data):
    path = data / "observations/2011_basis_ctd.nc"
    background = world(depth=True, temperature={"units": "degC"})
    with pytest.raises(
        dap.InputError, match="no `depth_m` column"
    ):  # its z says neither up nor down
        everything(background, path)
    feedback = everything(background, path, columns={"depth_m": "z"})
    with raw(path) as file:
        profile, level = np.nonzero(~file["z"][:].mask)
        assert len(profile) == 13
        assert_columns(
            feedback,
            value=file["temperature"][:][profile, level],
            depth_m=file["z"][:][profile, level],
            latitude=file["latitude"][:][profile],
            longitude=file["longitude"][:][profile],
            time=seconds_since("1990-01-01", file["time"][:][profile]),
        )
        assert list(feedback.station.values) == [str(one) for one in file["stationid"][:][profile]]


def test_a_ragged_series_of_profiles(data):
    path = data / "observations/r-ctd-single.nc"
    feedback = everything(
        world(depth=True, salt={}), path, variables={"SP": "salt"}, columns={"depth_m": "z"}
    )
    with raw(path) as file:
        assert_columns(
            feedback,
            value=file["SP"][:],
            depth_m=file["z"][:],
            latitude=[file["lat"][0]] * 892,
            time=seconds_since("1990-01-01", file["time"][:]),
        )
    assert set(feedback.station.values) == {"CH2"}


def test_station_series_without_leap_years(data):
    path = data / "observations/ahccd_1950-2013.nc"
    background = world(calendar="noleap", t={"standard_name": "air_temperature", "units": "K"})
    feedback = everything(background, path)
    with raw(path) as file:
        assert_columns(
            feedback,
            value=file["tasmax"][:].ravel() + 273.15,
            longitude=np.repeat(file["lon"][:], 23360),
        )
    assert statuses(feedback).count("missing_value") == 1271
    assert [str(one)[:10] for one in feedback.time.values[[0, 789, 23359]]] == [
        "1950-01-01",
        "1952-03-01",
        "2013-12-31",
    ]


def test_surface_reports_with_text_times_and_bad_positions(data):
    path = data / "observations/95031800_sao.cdf"
    feedback = everything(
        world(t={"units": "K"}), path, variables={"T": "t"}, columns={"station": "id"}
    )
    with raw(path) as file:
        texts = [row.tobytes().decode()[:16] for row in file["time"][:].data]
        assert_columns(
            feedback,
            value=file["T"][:] + 273.15,
            latitude=file["lat"][:],
            time=pd.to_datetime(texts, format="%Y %m %d %H:%M", errors="coerce"),
        )
        misplaced = (file["lat"][:].mask | (np.abs(file["lon"][:].filled(0)) > 360)) & ~file["T"][
            :
        ].mask
    assert statuses(feedback).count("bad_position") == misplaced.sum() > 400


def test_a_tide_gauge_with_no_position(data):
    path = data / "observations/CO-OPS_9415020_wl.csv"
    feedback = everything(
        world(ssh={"units": "m"}),
        path,
        columns={"value": "Verified"},
        constants={"lat": 38, "lon": -122.98},
    )
    rows = [line.replace('"', "").split(",") for line in path.read_text().splitlines()[1:]]
    assert_columns(
        feedback,
        value=[0.3048 * float(row[4]) for row in rows],
        time=pd.date_range("2021-01-01", periods=7440, freq="6min"),
    )


def test_argo_gives_adjusted_values_and_honours_its_flags(data):
    path = data / "observations/5900865_prof.nc"
    background = world(
        depth=True, so={"standard_name": "sea_water_practical_salinity", "units": "1"}
    )
    feedback = everything(background, path, variable="so")
    feedback = feedback.isel(obs=feedback["variable"] == "so")
    with raw(path) as file:
        profile, level = index = np.nonzero(~np.ma.getmaskarray(file["PRES"][:]))
        good = np.all(
            [
                np.isin(file[f"{name}_ADJUSTED_QC"][:][index], [b"1", b"2"])
                for name in ("PSAL", "PRES")
            ],
            axis=0,
        )
        assert_columns(
            feedback,
            value=file["PSAL_ADJUSTED"][:][index],
            error_std=file["PSAL_ADJUSTED_ERROR"][:][index],
            latitude=file["LATITUDE"][:][profile],
            time=seconds_since("1950-01-01", 86400 * file["JULD"][:][profile]),
        )
        pressure = file["PRES_ADJUSTED"][:][profile, level]
    np.testing.assert_array_equal(feedback.status == 1, good)
    # Saunders (1981) gives the depth by another formula.
    saunders = (
        1 - 5.92e-3 - 5.25e-3 * np.sin(np.radians(feedback.latitude.values)) ** 2
    ) * pressure - 2.21e-6 * pressure**2
    np.testing.assert_allclose(feedback.depth_m, saunders, atol=0.5)


def test_ioda_surface_reports(data):
    path = data / "observations/sfc_tv_obs_2018041500.nc4"
    feedback = everything(world(tv={"standard_name": "virtual_temperature", "units": "degC"}), path)
    with raw(path) as file:
        assert_columns(
            feedback,
            value=file["ObsValue/virtualTemperature"][:].astype(float) - 273.15,
            error_std=[2.5] * 39,
            longitude=file["MetaData/longitude"][:],
            time=seconds_since("1970-01-01", file["MetaData/dateTime"][:]),
        )
        assert [one == "flagged" for one in statuses(feedback)] == list(
            file["PreQC/virtualTemperature"][:] > 3
        )


def test_an_ioda_sounding(data):
    path = data / "observations/gdas.t12z.adpupa_bufr.tm00.nc"
    feedback = everything(world(t={"standard_name": "air_temperature", "units": "K"}), path)
    assert feedback.sizes["obs"] == 4 * 158
    with raw(path) as file:
        assert_columns(
            feedback.isel(obs=feedback["variable"] == "t"),
            value=file["ObsValue/airTemperature"][:, 0],
            pressure_pa=file["ObsValue/pressure"][:],
            latitude=[-77.85] * 158,
            time=seconds_since("1970-01-01", file["MetaData/dateTime"][:]),
        )


def plain_obs_seq(path):
    """By fixed offsets from each OBS line, which serve these files."""
    lines = [line.strip() for line in path.read_text().splitlines()]
    copies, flags = map(
        int, re.findall(r"\d+", next(line for line in lines if line.startswith("num_copies")))
    )
    first = next(n for n, line in enumerate(lines) if line.startswith("num_obs")) + 1
    members = [
        n
        for n, name in enumerate(lines[first : first + copies])
        if name.startswith("prior ensemble member")
    ]
    rows = []
    for at in (n + 1 for n, line in enumerate(lines) if line.startswith("OBS")):
        numbers = np.array(lines[at : at + copies + flags], float)
        rest = lines[at + copies + flags :][:8]
        seconds, days = map(int, rest[6].split())
        time = np.datetime64("1601-01-01", "s") + np.timedelta64(days * 86400 + seconds, "s")
        rows.append(
            [
                numbers[0],
                numbers[1],
                numbers[-1],
                *map(float, rest[3].split()[:3]),
                float(rest[7]),
                time,
                numbers[members],
            ]
        )
    return pd.DataFrame(
        rows,
        columns=["value", "mean", "qc", "lon", "lat", "vertical", "variance", "time", "members"],
    )


@pytest.mark.parametrize(("name", "count"), [("1000", 1000), ("ascii.small", 10), ("wrfhydro", 3)])
def test_dart_text(data, name, count):
    path = data / f"observations/obs_seq.final.{name}"
    feedback = everything(world(members=80, t={}), path, operator={"supplied": "hofx"})
    plain = plain_obs_seq(path)
    assert len(plain) == count
    assert_columns(
        feedback,
        value=plain.value,
        error_std=plain.variance**0.5,
        latitude=np.degrees(plain.lat),
        longitude=np.degrees(plain.lon),
        time=plain.time,
    )
    assert_columns(
        feedback, **{"height_m" if name == "wrfhydro" else "pressure_pa": plain.vertical}
    )
    assert [one == "flagged" for one in statuses(feedback)] == list(plain.qc >= 4)
    used = (feedback.status == 1).values
    np.testing.assert_allclose(feedback.background[used], plain["mean"][used], rtol=1e-9)


def test_dart_binary_holds_what_the_text_does(data):
    path = data / "observations/obs_seq.final.binary.small"
    background, keys = world(members=80, t={}), {"operator": {"supplied": "hofx"}}
    binary = everything(background, path, **keys)
    xr.testing.assert_allclose(
        binary,
        everything(background, data / "observations/obs_seq.final.ascii.small", **keys),
        rtol=1e-12,
    )
    assert struct.pack("<d", binary.value[0]) in path.read_bytes()


def test_dart_types_find_their_fields(data):
    background = world(t={"standard_name": "air_temperature", "units": "degC"})
    feedback = everything(background, data / "observations/obs_seq.final.1000")
    assert (feedback["variable"] == "t").sum() == 334
    assert feedback.value[0] == pytest.approx(230.16 - 273.15)


def test_darts_own_members_serve_as_h(here, data):
    path = data / "observations/obs_seq.final.1000"
    plain, background = plain_obs_seq(path), world("2019-12-01T21:00", members=80, t={})
    background.to_netcdf("members.nc")
    summary = dap.run(
        write_recipe(
            observations=[{"files": str(path), "operator": {"supplied": "hofx"}}],
            analysis={"localization": {"cutoff_km": 2000}},
        )
    )
    used = plain[(read(group="feedback").status == 0).values]
    assert summary["observations"]["assimilated"] == len(used) > 0.95 * (plain.qc == 0).sum()
    taper = textbook.gaspari_cohn(
        textbook.haversine_km(40, 270, np.degrees(used.lat.values), np.degrees(used.lon.values)),
        2000,
    )
    expected = textbook.letkf(
        background.t.values[:, 13, 27],
        np.stack(used.members).T,
        used.value,
        used.variance.values**0.5,
        taper,
    )
    np.testing.assert_allclose(read().t[:, 0, 13, 27], expected, atol=1e-9)
    assert_products_follow_cf()
