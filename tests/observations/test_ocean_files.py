"""The NetCDF files of the ocean and of satellites, and what DART and IODA store besides."""

import struct

import netCDF4
import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.observations.table import Status
from tests.fuzzing import OBS_SEQ, obs_seq_records
from tests.observations.reading import DEPTHS, PRESSURES, clock, good, reasons, rows_of, source_of

pytestmark = pytest.mark.usefixtures("here")
LAT, LON = {"units": "degrees_north"}, {"units": "degrees_east"}
DAYS = {"units": "days since 2020-01-01", "standard_name": "time"}
IN_SITU = {"standard_name": "sea_water_temperature", "units": "degrees_C"}
SEA = "sea_water_temperature", "degC", DEPTHS
DOWN = {"units": "m", "positive": "down", "standard_name": "depth"}


def track(**variables):
    places = {"lat": ("n", [1.0, 2], LAT), "lon": ("n", [3.0, 4], LON), "time": ("n", [0, 1], DAYS)}
    return xr.Dataset({**places, "depth": ("n", [5.0, 5], DOWN), **variables})


def test_copernicus_marine_gives_positions_dimensions_of_their_own():
    both = "TIME", "DEPTH"
    file = xr.Dataset(
        {
            "TEMP": (both, [[10.0, 9], [11, 99], [12, 7]], IN_SITU),
            "TEMP_QC": (both, np.int8([[1, 2], [1, 4], [1, 1]])),
            "DEPH": (both, [[1.0, 50]] * 3, DOWN),
            "POSITION_QC": ("POSITION", np.int8([1, 1, 4])),
        },
        {
            "TIME": ("TIME", [0, 1, 2], DAYS),
            "LATITUDE": ("LATITUDE", [10.0, 11, 12], LAT),
            "LONGITUDE": ("LONGITUDE", [20.0, 21, 22], LON),
        },
        {"Conventions": "CF-1.6 Copernicus-InSituTAC-FormatManual-1.42"},
    )
    table = rows_of(file, *SEA)
    assert (good(table), reasons(table)) == ([10, 9, 11], ["flagged"] * 3)
    assert (table.places[2].tolist(), table.height[:2].tolist()) == ([11, 21], [-1, -50])


def test_gtspp_has_a_scalar_for_each_of_its_dimensions():
    dims = "time", "z", "latitude", "longitude"
    file = xr.Dataset(
        {
            "temperature": (dims, np.reshape([10.0, 99, 8], (1, 3, 1, 1)), IN_SITU),
            "temperature_quality_flag": ("z", [1, 4, 1]),
        },
        {
            "time": ("time", [0.5], DAYS),
            "z": ("z", [0.0, 10, 20], DOWN),
            "latitude": ("latitude", [10.0], LAT),
            "longitude": ("longitude", [20.0], LON),
        },
        {"title": "GTSPP"},
    )
    table = rows_of(file, *SEA)
    assert (good(table), clock(table)[0]) == ([10, 8], "2020-01-01T12:00")


def test_a_flag_that_only_its_name_links():
    meanings = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    file = track(T=("n", [10.0, 99], IN_SITU), T_qc=("n", [0, 1], meanings))
    assert good(rows_of(file, *SEA)) == [10]
    file.T_qc.attrs.clear()
    with pytest.raises(dap.InputError, match="column: T_qc"):
        rows_of(file, *SEA)


def test_copies_of_one_measurement_count_once():
    file = track(TEMP=("n", [10.0, 9], IN_SITU), TEMP_ADJUSTED=("n", [10.1, 9.1], IN_SITU))
    assert good(rows_of(file, *SEA)) == [10.1, 9.1]
    file = file.rename(TEMP_ADJUSTED="smoothed").assign(fast=(("n", "k"), np.ones((2, 3)), IN_SITU))
    with pytest.raises(dap.InputError, match="copies of one measurement"):
        rows_of(file, *SEA)
    source = source_of(file, *SEA, variables={"TEMP": "x"})
    assert good(source.archive.whole()) == [10, 9]
    assert {"smoothed", "fast"} <= set(source.passed_over)


def test_ghrsst_adjusted_values_have_their_own_error_and_no_second_correction():
    dims, kelvin = ("lat", "lon"), {"units": "K", "standard_name": "sea_surface_temperature"}
    file = xr.Dataset(
        {
            "sea_surface_temperature": (dims, [[290.0, 291], [292, np.nan]], kelvin),
            "adjusted_sea_surface_temperature": (dims, [[289.0, 290], [291, np.nan]], kelvin),
            "adjusted_standard_deviation_error": (dims, np.full((2, 2), 0.3), {"units": "K"}),
            "sses_standard_deviation": (dims, np.full((2, 2), 0.6), {"units": "K"}),
            "sses_bias": (dims, np.full((2, 2), 0.25)),
            "quality_level": (dims, [[5, 2], [4, 0]]),
        },
        {"lat": ("lat", [1.0, 2], LAT), "lon": ("lon", [3.0, 4], LON)},
    )
    for name, values, error in (("", [289.75, 291.75], 0.6), ("adjusted_", [289, 291], 0.3)):
        keys = {"variables": {f"{name}sea_surface_temperature": "x"}}
        table = rows_of(file, "sea_surface_temperature", "K", **keys)
        assert (good(table), table.error_std[0]) == (values, error)


def test_en4_is_not_argo():
    dims = "N_PROF", "N_LEVELS"
    file = xr.Dataset(
        {
            "JULD": ("N_PROF", [0.0, 1], DAYS),
            "LATITUDE": ("N_PROF", [1.0, 2]),
            "LONGITUDE": ("N_PROF", [3.0, 4]),
            "DEPH_CORRECTED": (dims, [[5.0, 900], [5, np.nan]]),
            "TEMP": (dims, [[10.0, 4], [11, np.nan]], {"units": "degree_celsius"}),
            "POTM_CORRECTED": (dims, [[9.9, 3.9], [10.9, np.nan]], {"units": "degree_celsius"}),
            "POTM_CORRECTED_QC": (dims, np.array([["1", "4"], ["1", "0"]], "S1")),
        }
    )
    table = rows_of(file, "sea_water_potential_temperature", "degC", DEPTHS)
    assert (good(table), table.height.tolist()) == ([9.9, 10.9], [-5, -900, -5])
    assert good(rows_of(file, *SEA)) == [10, 11]


@pytest.mark.parametrize("units", ["psu", "PSS-78", "1", "1e-3", "0.001"])
def test_the_labels_of_practical_salinity(units):
    file = track(
        S=("n", [35.0, 36], {"standard_name": "sea_water_practical_salinity", "units": units})
    )
    assert good(rows_of(file, "sea_water_salinity", "1e-3", DEPTHS)) == [35, 36]


def test_an_in_situ_temperature_meets_the_fields_kind():
    """By UNESCO's check value, 40 °C at a salinity of 40 and 10,000 dbar is 36.89 °C at the top."""
    salinity = {"standard_name": "sea_water_practical_salinity", "units": "1"}
    file = track(T=("n", [40.0, 10], IN_SITU), S=("n", [40.0, 35], salinity))
    file = file.assign(lat=("n", [30.0, 30], LAT), depth=("n", [9712.653, 0], DOWN))
    potential = rows_of(file, "sea_water_potential_temperature", "K", DEPTHS).value - 273.15
    assert potential == pytest.approx([36.89, 10], abs=0.02)  # the two standards differ so much
    conservative = rows_of(file, "sea_water_conservative_temperature", "degC", DEPTHS).value
    assert 0.001 < 10 - conservative[1] < 0.02
    text, field = "lat,lon,depth_m,value\n30,3,4000,2\n", "sea_water_potential_temperature"
    assert good(rows_of(text, field, "degC", DEPTHS)) == [2]
    stated = rows_of(text, field, "degC", DEPTHS, standard_name="sea_water_temperature")
    assert good(stated) == pytest.approx([1.66], abs=0.02)


def test_a_time_format_applies_to_the_texts_of_a_netcdf_file():
    file = track(T=("n", [10.0, 9], IN_SITU), time=("n", ["02/01/2020", "03/01/2020"]))
    table = rows_of(file, *SEA, time_format="%d/%m/%Y")
    assert clock(table) == ["2020-01-02T00:00", "2020-01-03T00:00"]


@pytest.mark.parametrize("depth", [b"10", b"-10"])
@pytest.mark.parametrize("value", [b"0.035", b"35"])
def test_darts_converters_differ_in_salinity_and_in_the_sign_of_depth(depth, value):
    content = OBS_SEQ.replace(b"RADIOSONDE_TEMPERATURE", b"FLOAT_SALINITY")
    content = content.replace(b"5.0D4 2", depth + b" 3").replace(b"271.5", value)
    table = rows_of(content.replace(b"272.5", value), "sea_water_salinity", "psu", DEPTHS)
    assert (good(table), table.height[0]) == (pytest.approx([35, 35]), -10)


def test_darts_precomputed_h_as_text_and_as_binary():
    text = OBS_SEQ.replace(b"kind\n5\n", b"kind\n5\nexternal_FO 2 1\n270.0\n271.0\n")
    records = []
    for record in obs_seq_records("d"):
        is_time = record == ("2i", 43200, 153036)
        records += [("2i", 2, -123), ("2d", 270, 271)] * is_time + [record]
    binary = b"".join(
        struct.pack(f"<i{form}i", size, *values, size)
        for form, *values in records
        for size in [struct.calcsize(f"<{form}")]
    )
    for content in (text, binary):
        source = source_of(
            content, "air_temperature", "K", PRESSURES, operator={"supplied": "hofx"}
        )
        assert source.columns["values"].tolist() == [[270, 271]] * 2


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ({"PreQC": [0, 1, 2]}, ["assimilated", "flagged", "flagged"]),
        ({"PreQC": [0, 2, 4], "ObsType": [120] * 3}, ["assimilated", "assimilated", "flagged"]),
        ({"PreQC": [2] * 3, "GsiUseFlag": [1, -1, 1]}, ["assimilated", "monitored", "assimilated"]),
    ],
)
def test_iodas_quality_groups(groups, expected):
    with netCDF4.Dataset("ioda.nc", "w") as file:
        file.createDimension("Location", 3)
        places = {"latitude": [1.0, 2, 3], "longitude": [1.0] * 3, "pressure": [5e4] * 3}
        columns = {f"MetaData/{name}": own for name, own in places.items()}
        groups = {"ObsValue": [270.0] * 3, "ObsError": [1.0] * 3, **groups}
        columns |= {f"{group}/airTemperature": own for group, own in groups.items()}
        for name, own in columns.items():
            file.createVariable(name, np.asarray(own).dtype, "Location")[:] = own
    table = rows_of("ioda.nc", "air_temperature", "K", PRESSURES, use="assimilate")
    assert [Status(code).name for code in table.status] == expected


def test_a_files_only_quality_flag_is_of_all_its_variables_and_two_are_a_question():
    meanings = {"flag_masks": [1, 2], "flag_meanings": "over_ice control_fails"}
    file = track(T=("n", [10.0, 99], IN_SITU), cell_quality=("n", [1, 3], meanings))
    assert good(rows_of(file, *SEA)) == [10]
    with pytest.raises(dap.InputError, match="column: cell_quality"):
        rows_of(file.assign(beam_qc=file.cell_quality), *SEA)
    assert good(rows_of(file.assign(cell=("n", [0, 0])), *SEA)) == [10, 99]
