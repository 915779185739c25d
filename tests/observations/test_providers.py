"""The habits of providers' files: each is read rightly, or refused with the key that settles it."""

import random
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import da_pipeline as dap
from tests.archives import bufr_message
from tests.fuzzing import CAST, damaged
from tests.observations.reading import DEPTHS, PRESSURES, clock, good, reasons, rows_of
from tests.samples import cli, globe

pytestmark = pytest.mark.usefixtures("here")
AT_SEA = {"constants": {"latitude": 1, "longitude": 2}}
TIMES, VALUES = ["2020-01-01T11:00", "2020-01-01T12:00"], pytest.approx([5.5, -1.2])
ROWS = "2020-01-01 11:00,5.5\n2020-01-01 12:00,-1.2\n"
LAT, LON = {"units": "degrees_north"}, {"units": "degrees_east"}
HOURS = {"units": "hours since 2020-01-01", "standard_name": "time"}
AIR = {"standard_name": "air_temperature", "units": "degC"}
DOWN = {"standard_name": "depth", "units": "m", "positive": "down"}
IN_THE_SEA = "sea_water_temperature", "degC", DEPTHS


def station(**variables):
    own = {"lat": ((), 1.0, LAT), "lon": ((), 2.0, LON), "t": ("time", [5.5, -1.2], AIR)}
    return xr.Dataset(own | variables, {"time": ("time", [11, 12], HOURS)})


def source_in_init(*files):
    return yaml.safe_load(cli("init", *files).stdout)["observations"][0]


@pytest.mark.parametrize(
    "remark", ["All times are in Local Standard Time.", "Time_zone,AST", "# Clock: UTC-04"]
)
def test_a_remark_about_the_zone_is_a_question(remark):
    text = f"{remark}\ntime,value\n{ROWS}"
    with pytest.raises(dap.InputError, match="time_zone"):
        rows_of(text, **AT_SEA)
    assert clock(rows_of(text, time_zone="-04:00", **AT_SEA))[0] == "2020-01-01T15:00"


@pytest.mark.parametrize("remark", ["Time_zone,UTC", "# time zone: 0", "# Time zone: +00:00"])
def test_a_remark_that_says_utc_is_none(remark):
    assert clock(rows_of(f"{remark}\ntime,value\n{ROWS}", **AT_SEA)) == TIMES


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("d,c (CET),value\n2020-01-01,12:00,1\n", {"time": ["d", "c"]}),
        ("year,month,day,hour (LST),value\n2020,1,1,12,1\n", {}),
    ],
)
def test_a_zone_in_the_heading_of_one_part_of_the_date(text, columns):
    with pytest.raises(dap.InputError, match="time_zone"):
        rows_of(text, columns=columns, **AT_SEA)
    assert clock(rows_of(text, columns=columns, time_zone="+01:00", **AT_SEA)) == TIMES[:1]


def test_years_of_two_digits_beside_real_dates():
    Path("a.txt").write_text("1 1 20 12 5.5\n1 1 20 13 6.5\n")
    keys = {"data": "a.txt", "variable": "ps", "error_std": 1, **AT_SEA}
    parts = {"day": 1, "month": 2, "year": 3, "hour": 4, "value": 5}
    with pytest.raises(dap.InputError, match=r"two digits.*time_format"):
        dap.observe(globe(), keys | {"columns": parts})
    joined = {"columns": {"time": [1, 2, 3, 4], "value": 5}, "time_format": "%d %m %y %H"}
    assert clock(rows_of("a.txt", **joined, **AT_SEA))[0] == TIMES[1]


@pytest.mark.parametrize("marker", [99999.999, 999.9, -99])
def test_a_repeated_run_of_nines_is_a_question(marker):
    text = f"value\n5.5\n{marker}\n-1.2\n{marker}\n"
    with pytest.raises(dap.InputError, match=rf"missing_values: \[{marker}\]"):
        rows_of(text, **AT_SEA)
    assert good(rows_of(text, missing_values=[marker], **AT_SEA)) == VALUES
    assert len(good(rows_of(text, missing_values=[], **AT_SEA))) == 4


@pytest.mark.parametrize("values", [[999.9, 999.9, 1001, 1002], [99, 99, 95], [-9, -9, -2, -1]])
def test_nines_among_their_like_are_measurements(values):
    assert good(rows_of("value\n" + "\n".join(map(str, values)), **AT_SEA)) == values


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (f"Name,HALIFAX\nLatitude,44.6\nDatum,CD\nStamp,Level\n{ROWS}", "Stamp, Level"),
        (f',"Flow, in feet per second"\n{ROWS}', "column_1, Flow"),
        ("# a, b\n" * 400 + f"Stamp,Level\n{ROWS}", "Stamp, Level"),
        ("Gauge 7, upper reach\nP Q R\n1 2 3\n4 5 6\n", "P, Q, R"),
        ("Title,,,\n\nA,B,C,D\nx,1.5,2,3\n\nP,Q,R,\nx,1.5,2,\nx,2.5,3,\n", "P, Q, R"),
    ],
    ids=range(5),
)
def test_a_header_with_no_known_name_is_found(text, names):
    with pytest.raises(dap.InputError, match=f"column among {names}"):
        rows_of(text)


def test_a_title_above_rows_with_no_header():
    text = " Alamosa\n 37.7 105.9 m\n2020 1 1 11 5.5\n2020 1 1 12 -1.2\n2020 1 1 13 -9999.9\n"
    with pytest.raises(dap.InputError, match="no header"):
        rows_of(text)
    columns = {"year": 1, "month": 2, "day": 3, "hour": 4, "value": 5}
    table = rows_of(text, columns=columns, **AT_SEA)
    assert (good(table), clock(table)[:2]) == (VALUES, TIMES)


@pytest.mark.parametrize("flag", ["fluxAVE_FLAG_W", "fluxQC", "PreQC"])
def test_more_names_of_flags(flag):
    keys = {"columns": {"value": "fluxAVE"}, **AT_SEA}
    with pytest.raises(dap.InputError, match=f"column: {flag}"):
        rows_of(f"fluxAVE,{flag}\n5.5,2\n-1.2,4\n", **keys)
    assert good(rows_of(f"fluxAVE,{flag}\n5.5,2\n-9999,4\n", **keys)) == [5.5]


def test_decibars_are_the_seas_pressure_and_a_depth_beside_them_may_be_the_floors():
    text = "DEPTH,CTDPRS,value\nMETERS,DBAR,DEG C\n4000,10,5.5\n4000,100,-1.2\n"
    with pytest.raises(dap.InputError, match="sea floor"):
        rows_of(text, *IN_THE_SEA, **AT_SEA)
    table = rows_of(text, *IN_THE_SEA, columns={"depth_m": None}, **AT_SEA)
    assert table.height.tolist() == pytest.approx([-10, -100], rel=0.01)


def test_columns_of_one_name_do_not_stop_the_others_being_opened():
    Path("a.csv").write_text("lat,lon,value,spare,spare\n1,2,5.5,0,0\n")
    assert dap.open_observations("a.csv").value.values.tolist() == [5.5]


@pytest.mark.parametrize("is_global", [False, True])
def test_bits_that_attributes_assess(is_global):
    verdicts = {"bit_1_assessment": "Indeterminate", "bit_2_assessment": "Bad"}
    data = station(qc_t=("time", [1, 2], {} if is_global else verdicts))
    data.attrs = {f"qc_{key}": own for key, own in verdicts.items() if is_global}
    table = rows_of(data)
    assert (good(table), reasons(table)) == ([5.5], ["flagged"])


def test_a_flag_explained_in_prose_is_a_question():
    data = station(flag_fit=("time", [0, 1], {"comment": "0=Good, 1=Bad"}))
    with pytest.raises(dap.InputError, match="column: flag_fit"):
        rows_of(data)
    assert good(rows_of(data, quality={"column": "flag_fit", "accept": [0]})) == [5.5]


def test_flags_are_not_opened_as_quantities():
    flag = ("time", [1, 1], {"standard_name": "aggregate_quality_flag"})
    station(a=flag, b=flag).to_netcdf("a.nc")
    assert dap.open_observations("a.nc").value.values.tolist() == VALUES


def mooring(**up):
    sea = {"standard_name": "sea_water_temperature", "units": "degC"}
    return station(
        t=(("time", "bin"), [[1.0, 2], [3, 4]], sea),
        NOMINAL_DEPTH=((), 44.0, DOWN | {"axis": "Z"}),
        DEPTH=("time", [40.0, 50], DOWN),
        **{name: ("bin", [5.0, 15], {"units": "m", "positive": "up"} | up[name]) for name in up},
    )


def test_a_measured_depth_is_preferred_to_the_planned_one():
    assert rows_of(mooring(), *IN_THE_SEA).height.tolist() == [-40, -40, -50, -50]


def test_a_profilers_bins_count_from_its_sensor():
    table = rows_of(mooring(z={"reference_datum": "sensor"}), *IN_THE_SEA)
    assert table.height.tolist() == [-35, -25, -45, -35]
    with pytest.raises(dap.InputError, match="height_m: null"):
        rows_of(mooring(z={}), *IN_THE_SEA)


def write_swath(group, latitude, mode="a"):
    place = {"latitude": ("x", [latitude] * 2, LAT), "longitude": ("x", [3.0, 4], LON)}
    xr.Dataset(place).to_netcdf("swath.nc", mode, group=f"{group}/navigation")
    kelvin = {"standard_name": "air_temperature", "Units": "K"}
    values = xr.Dataset({"t": ("x", [278.65, 271.95], kelvin)})
    values.to_netcdf("swath.nc", "a", group=f"{group}/data")


def test_groups_are_read_as_one_unless_they_are_several_swaths():
    write_swath("S1", 10.0, "w")
    table = rows_of("swath.nc")
    assert (good(table), table.places.tolist()) == (VALUES, [[10, 3], [10, 4]])
    write_swath("S2", 20.0)
    with pytest.raises(dap.InputError, match="inside"):
        rows_of("swath.nc")
    assert rows_of("swath.nc", inside="S2").places[:, 0].tolist() == [20, 20]
    with pytest.raises(dap.InputError, match="no group 'S3'"):
        rows_of("swath.nc", inside="S3")


@pytest.mark.parametrize("is_split", [False, True])
def test_init_tells_stations_maps_and_swaths_from_members(is_split):
    members = {"members.nc": globe(2)}
    if is_split:
        members = {f"m{n}.nc": globe(2).isel(member=n) for n in range(2)}
    for name, own in members.items():
        own.to_netcdf(name)
    station(edges=(("time", "two"), np.zeros((2, 2)))).to_netcdf("station.nc")
    axes = {"lat": ("lat", [1.0, 2], LAT), "lon": ("lon", [1.0, 2], LON)}
    xr.Dataset({"sst": (("lat", "lon"), np.ones((2, 2)))}, axes).to_netcdf("map.nc")
    write_swath("S1", 10.0, "w")
    for name in ("station.nc", "map.nc", "swath.nc"):
        assert source_in_init(*members, name)["files"] == name


def test_a_sea_bird_cast():
    table = rows_of(CAST, *IN_THE_SEA)
    assert (good(table), reasons(table)) == (VALUES, ["flagged", "missing_value"])
    assert (clock(table)[:2], table.height[:2].tolist()) == (TIMES, [-1, -2])
    assert table.places[0].tolist() == [-10.5, -20.25]
    with pytest.raises(dap.InputError, match="line 15: the scan has 4 numbers"):
        rows_of(CAST[:-12], *IN_THE_SEA)


def test_a_damaged_cast_is_read_or_refused_clearly():
    refused = 0
    for seed in range(100):
        try:
            rows_of(damaged(CAST, random.Random(seed)), *IN_THE_SEA)
        except dap.InputError:
            refused += 1
    assert 0 < refused < 100


def test_a_wind_profiler_has_several_times_and_heights_above_its_station():
    pytest.importorskip("eccodes")
    level = [7006, 11003, 11004]
    keys = {"latitude": [1.0], "longitude": [2.0], "heightOfStation": [100], "hour": [11, 12]}
    keys |= {"minute": [0, 0], "heightAboveStation": [400, 700], "u": [5.5, -1.2], "v": [1.0, 2]}
    message = bufr_message(2, [7001, *level, 301012, *level], **keys)
    altitudes = ("level", [0.0, 9000], {"units": "m", "standard_name": "altitude"})
    table = rows_of(message, "eastward_wind", "m s-1", altitudes)
    assert (good(table), clock(table), table.height.tolist()) == (VALUES, TIMES, [500, 800])


def test_an_altimeters_keys_are_offered_and_its_flags_are_a_question():
    pytest.importorskip("eccodes")
    value, flag = "specificBandSignificantWaveHeight", "bandSpecificAltimeterDataQualityFlag"
    keys = {"latitude": [1.0, 2], "longitude": [2.0, 3], value: [1.5, 9], flag: [0, 128]}
    keys["secondsWithinAMinuteMicrosecond"] = [30.5, 31.5]
    Path("a.bufr").write_bytes(bufr_message(12, [4007, 25112, 22190], 2, **keys))
    globe(2).to_netcdf("members.nc")
    assert f"CHOOSE from {value}" in cli("init", "members.nc", "a.bufr").stdout
    waves = "a.bufr", "sea_surface_wave_significant_height", "m"
    with pytest.raises(dap.InputError, match=f"column: {flag}"):
        rows_of(*waves, variables={value: "x"})
    table = rows_of(*waves, variables={value: "x"}, quality={"column": flag, "accept": [0]})
    assert (good(table), table.time[0] % 60_000_000) == ([1.5], 30_500_000)


def test_newer_satellite_winds_list_their_confidences():
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    keys = {"masterTablesVersionNumber": [31], "dataCategory": [5], "numberOfSubsets": [2]}
    keys |= {"compressedData": [0]}
    keys["unexpandedDescriptors"] = [301011, 301012, 301021, 7004, 11001, 11002, *[1044, 33007] * 2]
    keys |= {"year": [2020] * 2} | {key: [1, 1] for key in ("month", "day", "hour", "minute")}
    keys |= {"latitude": [1.0, 2], "longitude": [2.0, 3], "pressure": [5e4, 5e4]}
    keys |= {"windDirection": [270, 270], "windSpeed": [5.5, 9]}
    keys |= {"standardGeneratingApplication": [7, 5, 7, 5], "percentConfidence": [10, 90, 90, 30]}
    for key, values in keys.items():
        eccodes.codes_set_array(handle, key, values)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    table = rows_of(message, "eastward_wind", "m s-1", PRESSURES)
    assert (good(table), reasons(table)) == (pytest.approx([5.5]), ["flagged"])


@pytest.mark.parametrize(
    "heading", ["water_year", "Year (hydrological)", "Hydrologic Year", "WY", "Rok hydrologiczny"]
)
@pytest.mark.parametrize("is_named", [False, True])
def test_a_water_year_is_not_taken_for_a_calendar_year(heading, is_named):
    text = f"{heading},month,day,value\n2020,11,1,5.5\n2020,11,2,-1.2\n"
    with pytest.raises(dap.InputError, match="hydrological years"):
        rows_of(text, columns={"year": heading} if is_named else {}, **AT_SEA)
    listing = {"time": [heading, "month", "day"]}
    table = rows_of(text, columns=listing, time_format="%Y %m %d", **AT_SEA)
    assert clock(table) == ["2020-11-01T00:00", "2020-11-02T00:00"]


def test_a_water_year_beside_a_calendar_year_is_passed_over():
    text = "water_year,year,month,day,value\n2021,2020,11,1,5.5\n"
    assert clock(rows_of(text, **AT_SEA)) == ["2020-11-01T00:00"]


@pytest.mark.parametrize(
    "remark", ["DATE = 20200101", "# Launch time: 2020-01-01 11:00", " ABC  200101/1100"]
)
def test_a_time_that_only_a_remark_gives_is_asked_for(remark):
    text = "lat,lon,value\n1,2,5.5\n1,3,-1.2\n"
    with pytest.raises(dap.InputError, match=r"a remark says.*constants"):
        rows_of(f"{remark}\n{text}")
    assert clock(rows_of(f"{remark}\n{text}", constants={"time": TIMES[0]})) == TIMES[:1] * 2
    assert good(rows_of(f"{remark}\n{text}", columns={"time": None})) == VALUES
    assert good(rows_of(f"# Creation date: 2021-01-01\n{text}")) == VALUES


@pytest.mark.parametrize(
    "attributes",
    [
        {"units": "meter (pressure altitude, msl)"},
        {"units": "m", "standard_name": "barometric_altitude"},
    ],
)
def test_a_pressure_altitude_becomes_a_pressure(attributes):
    data = station(z=("time", [0.0, 11000], attributes), zDD=("time", np.array([b"S", b"X"])))
    table = rows_of(data, levels=PRESSURES)
    assert table.pressure.tolist() == pytest.approx([101325, 22632], abs=2)
    assert reasons(table) == ["flagged"]


def test_the_flags_of_a_variable_that_the_source_names_are_honoured():
    data = station(seen=("time", [11, 12], HOURS), seenDD=("time", np.array([b"S", b"X"])))
    assert reasons(rows_of(data, columns={"time": "seen"})) == ["flagged"]


def test_init_takes_a_series_with_no_position_for_observations():
    globe(3, step=90).to_netcdf("members.nc")
    station().drop_vars(["lat", "lon"]).to_netcdf("gauge.nc")
    assert source_in_init("members.nc", "gauge.nc")["files"] == "gauge.nc"


def test_a_level_has_its_own_time_and_not_the_launchs():
    flown = {"units": HOURS["units"], "axis": "T"}
    data = xr.Dataset(
        {
            "launch": ("sounding", [10], HOURS),
            "flown": (("sounding", "level"), [[11, 12]], flown),
            "t": (("sounding", "level"), [[5.5, -1.2]], AIR),
            "lat": ((), 1.0, LAT),
            "lon": ((), 2.0, LON),
        }
    )
    assert clock(rows_of(data)) == TIMES


def test_a_gliders_track_is_preferred_to_its_rare_fixes():
    fixes = [5.0, np.nan, np.nan]
    data = xr.Dataset(
        {
            "LATITUDE_GPS": ("n", fixes, LAT),
            "LONGITUDE_GPS": ("n", fixes, LON),
            "LATITUDE": ("n", [1.0] * 3, LAT),
            "LONGITUDE": ("n", [2.0] * 3, LON),
            "time": ("n", [11, 12, 13], HOURS),
            "t": ("n", [1.0, 2, 3], AIR),
        }
    )
    assert rows_of(data).places.tolist() == [[1, 2]] * 3


def test_a_flux_towers_stamps_need_their_zone():
    text = "TIMESTAMP_START,TIMESTAMP_END,value\n202001010530,202001010600,5.5\n"
    keys = {"columns": {"time": "TIMESTAMP_END"}, **AT_SEA}
    with pytest.raises(dap.InputError, match=r"local standard time.*time_zone"):
        rows_of(text, **keys)
    assert clock(rows_of(text, time_zone="-05:00", **keys)) == TIMES[:1]


@pytest.mark.parametrize(
    ("content", "kind"),
    [(b'{"a": 1, "b": 2}', "JSON"), (b'[\n {"a": 1}]', "JSON"), (b"<?xml ?><a/>", "XML")],
)
def test_markup_is_named_and_not_taken_for_a_table(content, kind):
    with pytest.raises(dap.InputError, match=f"this is {kind}.*CSV"):
        rows_of(content)


def test_the_spread_and_extremes_of_a_mean_are_not_observations():
    data = station(
        low=("time", [4.0, -2], AIR | {"cell_methods": "TIME:min"}),
        std=("time", [0.1, 0.2], AIR | {"cell_methods": "TIME:std"}),
        spread=("time", [0.1, 0.2], AIR | {"cell_methods": "time: standard_deviation"}),
    )
    data["t"].attrs["ancillary_variables"] = "low"
    assert good(rows_of(data)) == VALUES
    assert good(rows_of(data, variables={"low": "x"})) == [4, -2]


def test_an_adjusted_value_is_at_its_adjusted_pressure():
    pressure = {"standard_name": "sea_water_pressure", "units": "dbar"}
    data = station(
        PRES=("time", [10.0, 20], pressure | {"axis": "Z"}),
        PRES_ADJUSTED=("time", [15.0, 25], pressure),
        TEMP_ADJUSTED=("time", [5.5, -1.2], AIR | {"standard_name": IN_THE_SEA[0]}),
    )
    assert rows_of(data, *IN_THE_SEA).height.tolist() == pytest.approx([-15, -25], abs=0.2)


def test_a_range_that_excludes_every_latitude_is_not_applied():
    data = station(lat=("time", [-1.0, -2], LAT | {"valid_range": [0.0, 90]}))
    assert good(rows_of(data)) == VALUES


def test_days_without_months_are_not_put_in_january():
    with pytest.raises(dap.InputError, match=r"their months.*month: NAME"):
        rows_of("year,mes,day,value\n2020,12,1,5.5\n", **AT_SEA)


def test_a_sentence_above_columns_between_spaces_is_no_header():
    text = (
        "Cite the station name and the time and date of access in any paper that uses these\n\n"
        "STN YEAR MON DAY O3\nA 2020 12 01 5.5\nA 2020 12 02 -1.2\n"
    )
    table = rows_of(text, columns={"value": "O3"}, **AT_SEA)
    assert clock(table) == ["2020-12-01T00:00", "2020-12-02T00:00"]


def test_an_origin_of_time_may_stand_in_brackets():
    unit = HOURS | {"units": "hours since (2020-1-1 00:00:0.0)"}
    assert clock(rows_of(station().assign_coords(time=("time", [11, 12], unit)))) == TIMES


def test_parts_per_billion_may_be_in_capitals():
    table = rows_of("lat,lon,value (PPB)\n1,2,30\n", "mole_fraction_of_ozone_in_air", "ppm")
    assert good(table) == pytest.approx([0.03])


def test_a_clock_that_is_headed_by_its_zone_is_not_passed_over():
    text = "Year,DOY,MST,value\n2020,1,400,5.5\n2020,1,500,-1.2\n"
    with pytest.raises(dap.InputError, match=r"'MST'.*seems to hold times"):
        rows_of(text, **AT_SEA)
    with pytest.raises(dap.InputError, match="its times are in MST"):
        rows_of(text, columns={"hour": "MST"}, **AT_SEA)
    assert clock(rows_of(text, columns={"hour": "MST"}, time_zone="-07:00", **AT_SEA)) == TIMES
