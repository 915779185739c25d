"""BUFR, against a plain walk through what ecCodes decodes."""

import numpy as np
import pytest

import da_pipeline as dap
from tests.archives import bufr_message, satellite_winds
from tests.observations.reading import PRESSURES, clock, good, reasons, rows_of
from tests.samples import globe, statuses

eccodes = pytest.importorskip("eccodes")
pytestmark = pytest.mark.usefixtures("here")
ALL = {"quality": {"ignore": True}}
KEYS = {
    *("year", "month", "day", "hour", "minute", "second", "timePeriod", "pressure"),
    *("latitude", "longitude", "latitudeDisplacement", "longitudeDisplacement"),
    *("airTemperature", "airTemperatureAt2M", "dewpointTemperature", "dewpointTemperatureAt2M"),
    *("windSpeed", "windSpeedAt10M", "windDirection", "windDirectionAt10M"),
    "pressureReducedToMeanSeaLevel",
}
EASTWARD = "eastward_wind", "m s-1", PRESSURES


def subsets(path):
    """Give each subset of each message as a list of (key, number), in the file's order."""
    with path.open("rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(handle, "unpack", 1)
            count = eccodes.codes_get(handle, "numberOfSubsets")
            width = count if eccodes.codes_get(handle, "compressedData") else 1
            keys, found = eccodes.codes_bufr_keys_iterator_new(handle), [[]]
            while eccodes.codes_bufr_keys_iterator_next(keys):
                key = eccodes.codes_bufr_keys_iterator_get_name(keys)
                found += [[]] * (key == "subsetNumber")
                if key[0] == "#" and key.split("#")[2] in KEYS:
                    values = eccodes.codes_get_double_array(handle, key)
                    values = np.where((values < -1e99) | (values == 2**31 - 1), np.nan, values)
                    found[-1].append((key.split("#")[2], np.broadcast_to(values, width)))
            eccodes.codes_bufr_keys_iterator_delete(keys)
            eccodes.codes_release(handle)
            for own in found:
                yield from ([(key, values[n]) for key, values in own] for n in range(width))


def decoded(path, names, is_aloft):
    """Give value, latitude, longitude and time, for each level aloft or each surface report."""
    rows = []
    for subset in subsets(path):
        first, state = dict(subset[::-1]), {}
        for key, value in subset:
            is_new = key not in state
            state[key] = value
            if key in names and (is_aloft or is_new) and np.isfinite(value):
                if key == "windSpeed" or key == "windSpeedAt10M":
                    direction = (state if is_aloft else first)[
                        key.replace("Speed", "Direction")
                    ] or np.nan
                    value = value and -value * np.sin(np.radians(direction))
                start = np.datetime64(
                    "{:04.0f}-{:02.0f}-{:02.0f}T{:02.0f}:{:02.0f}".format(
                        *(first[own] for own in ("year", "month", "day", "hour", "minute"))
                    ),
                    "s",
                ).astype(float) + np.nan_to_num(first.get("second", 0))
                drifts = "latitudeDisplacement" in state
                start += np.nan_to_num(state["timePeriod"]) if drifts else 0
                place = [
                    first[axis] + np.nan_to_num(state.get(f"{axis}Displacement", 0))
                    for axis in ("latitude", "longitude")
                ]
                rows.append([value, *place, start])
    return in_order(np.array(rows).reshape(-1, 4))


def in_order(rows):
    rows = rows[np.isfinite(rows[:, 0])]
    return rows[np.lexsort(rows.round(6).T)]


@pytest.mark.parametrize(
    "name",
    [
        *("aircraft_mrar_compressed", "aircraft_small", "buoy_27", "ship_11"),
        *("syn_new", "synop_germany", "temp_hires", "temp_small"),
    ],
)
def test_real_files_equal_a_direct_decoding(data, name):
    path, is_aloft, compared = data / f"bufr/{name}.bufr", name.startswith(("air", "temp")), 0
    quantities = {
        ("air_temperature", "K"): ("airTemperature", "airTemperatureAt2M"),
        ("dew_point_temperature", "K"): ("dewpointTemperature", "dewpointTemperatureAt2M"),
        ("eastward_wind", "m s-1"): ("windSpeed", "windSpeedAt10M"),
        ("air_pressure_at_mean_sea_level", "Pa"): ("pressureReducedToMeanSeaLevel",),
    }
    for field, keys in quantities.items():
        if len(expected := decoded(path, keys, is_aloft)):
            table = rows_of(path, *field, PRESSURES if is_aloft else None, **ALL)
            found = in_order(np.column_stack([table.value, table.places, table.time / 1e6]))
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6, err_msg=str(field))
            compared += len(found)
    assert compared


def test_a_soundings_levels_and_an_aircrafts_standard_atmosphere(data):
    path = data / "bufr/temp_small.bufr"
    expected = [
        dict(subset[:n])["pressure"]
        for subset in subsets(path)
        for n, (key, value) in enumerate(subset)
        if key == "airTemperature" and np.isfinite(value)
    ]
    assert sorted(rows_of(path, levels=PRESSURES).pressure) == sorted(expected)
    keys = {"latitude": [1.0], "longitude": [2.0], "airTemperature": [220.0]}
    flight = bufr_message(4, [7010, 12101], flightLevel=[11000], **keys)
    assert rows_of(flight, levels=PRESSURES).pressure == pytest.approx([22632], abs=1)


@pytest.mark.parametrize("compressed", [True, False])
def test_satellite_winds_become_components(compressed):
    table = rows_of(satellite_winds(compressed), "northward_wind", "m s-1", PRESSURES)
    assert table.value == pytest.approx([0, -20, 30], abs=1e-9)
    assert (table.pressure.tolist(), clock(table)[0]) == ([3e4, 5e4, 7e4], "2020-01-01T12:00")
    assert reasons(table) == ["flagged"] * compressed


def test_a_damaged_message_is_counted_and_skipped(caplog):
    sound = satellite_winds(compressed=False)
    content = b"ISXX01 EGRR 011200\r\r\n" + sound + sound[:-30] + sound
    assert good(rows_of(content, *EASTWARD)) == pytest.approx([10, 0, 0] * 2, abs=1e-9)
    assert "skipped 1 of 3 messages" in caplog.text
    with pytest.raises(dap.InputError, match="none of its BUFR messages"):
        rows_of(sound[:-30], *EASTWARD)


def test_prepbufr_is_named():
    with pytest.raises(dap.InputError, match=r"PrepBUFR.*bufr2ioda"):
        rows_of(bufr_message(11, []), *EASTWARD)


def test_a_report_at_two_metres_never_meets_a_field_aloft(here):
    keys = {"latitude": [1.0], "longitude": [2.0], "airTemperature": [270.0], "pressure": [85000]}
    content = b"".join(bufr_message(category, [7004, 12101], **keys) for category in (0, 2))
    (here / "mixed.bufr").write_bytes(content)
    feedback = dap.assimilate(globe(), {"data": "mixed.bufr", "error_std": 1}).feedback
    assert sorted(statuses(feedback)) == ["assimilated", "other_variable"]
