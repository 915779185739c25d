import numpy as np
import pandas as pd
import pytest

import da_pipeline as dap
from tests.samples import globe, soundings, statuses


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        *(("value", value, "missing_value") for value in (np.nan, np.inf, -9999, -888888, 9.97e36)),
        *(("error_std", value, "bad_error") for value in (0, -1, np.nan, np.inf)),
        *(("latitude", value, "bad_position") for value in (91, np.nan, -9999, -np.inf)),
        *(("longitude", value, "bad_position") for value in (400, np.inf)),
        ("pressure_hpa", -5, "bad_position"),
        ("pressure_hpa", -9999, "missing_level"),
        ("time", "soon", "bad_time"),
        ("variable", "ozone", "other_variable"),
        ("value", 300, "outlier"),
    ],
)
def test_a_bad_row_is_rejected_alone_and_changes_nothing(column, value, reason):
    table = soundings(5).assign(time="2020-01-01T12:00")
    options = {"localization": {"cutoff_km": 9000}, "screening": {"outlier_sigmas": 8}}
    expected = dap.assimilate(globe(), table.drop(index=2), **options)
    table.loc[2, column] = value
    result = dap.assimilate(globe(), table, **options)
    assert statuses(result.feedback) == ["assimilated"] * 2 + [reason] + ["assimilated"] * 2
    np.testing.assert_allclose(result.analysis.t, expected.analysis.t, rtol=1e-14)


def test_a_report_counts_once_and_two_stations_twice():
    table = pd.concat([soundings(1)] * 4).assign(station=["a", "a", "b", "a"])
    table.iloc[3, table.columns.get_loc("longitude")] %= 360
    sources = [table, table[:1], {"data": table[:1], "use": "monitor"}]
    found = statuses(dap.assimilate(globe(), sources).feedback)
    assert found == [
        "assimilated",
        "duplicate",
        "assimilated",
        "duplicate",
        "duplicate",
        "monitored",
    ]


def test_monitored_rows_are_compared_and_never_assimilated():
    table = soundings(10)
    result = dap.assimilate(globe(), {"data": table, "withhold": {"every": 5}})
    assert statuses(result.feedback) == (["monitored"] + ["assimilated"] * 4) * 2
    assert (result.feedback.analysis != result.feedback.background).all()
    np.testing.assert_allclose(
        result.analysis.t, dap.assimilate(globe(), table.drop(index=[0, 5])).analysis.t, rtol=1e-14
    )


def test_a_source_in_the_wrong_units_stops_the_run_unless_allowed():
    table = soundings().assign(value=lambda table: table.value - 273.15)
    with pytest.raises(dap.InputError, match=r"standard deviations.*°C read as K"):
        dap.assimilate(globe(), table, screening={"outlier_sigmas": 5})
    result = dap.assimilate(globe(), table, screening={"allow_large_offset": True})
    assert set(statuses(result.feedback)) == {"assimilated"}


@pytest.mark.parametrize(
    ("field", "units", "value", "error", "expected", "expected_error"),
    [
        ("K", "C", 10, 2, 283.15, 2),
        ("K", "°F", 50, 1.8, 283.15, 1),
        ("C", "K", 283.15, 2, 10, 2),
        ("Pa", "mb", 1000, 1, 1e5, 100),
        ("kg m**-2", "mm", 7, 2, 7, 2),
        ("m", "kg m-2", 7, 2, 0.007, 0.002),
        ("kg m-2 s-1", "mm/day", 86.4, 8.64, 1e-3, 1e-4),
        ("1e-3", "psu", 35, 0.1, 35, 0.1),
        ("1", "PSU", 35, 0.1, 35, 0.1),
    ],
)
def test_units_convert_and_errors_convert_as_differences(
    field, units, value, error, expected, expected_error
):
    source = {"data": soundings(1).assign(value=value), "units": units, "error_std": error}
    feedback = dap.assimilate(globe(), source, layout={"units": {"t": field}}).feedback
    assert feedback.value.item() == pytest.approx(expected, rel=1e-12)
    assert feedback.error_std.item() == pytest.approx(expected_error, rel=1e-12)


@pytest.mark.parametrize(
    ("field", "units"), [("K", "m"), ("K", "gibberish"), ("m s-1", "s m-1"), ("1", "kg m-3")]
)
def test_units_that_do_not_convert_are_refused(field, units):
    with pytest.raises(dap.InputError, match="does not convert"):
        dap.assimilate(
            globe(), {"data": soundings(), "units": units}, layout={"units": {"t": field}}
        )


def test_one_table_may_hold_several_variables():
    table = soundings(3).assign(
        variable=["air_temperature", "PS", "t"], value=[-3, 1000, 270], units=["degC", "hPa", "K"]
    )
    feedback = dap.assimilate(globe(), {"data": table, "error_std": {"t": 1, "ps": 2}}).feedback
    np.testing.assert_allclose(feedback.value, [270.15, 1e5, 270])
    np.testing.assert_allclose(feedback.error_std, [1, 200, 1])
    assert list(feedback["variable"].values) == ["t", "ps", "t"]
    chosen = dap.assimilate(globe(), {"data": table, "variable": "t"}).feedback
    assert statuses(chosen) == ["assimilated", "other_variable", "assimilated"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (soundings().drop(columns="value"), "no `value` column"),
        (soundings().drop(columns="error_std"), "no `error_std` column"),
        (soundings().drop(columns="pressure_hpa"), "no `pressure_hpa` column"),
        (soundings().drop(columns="variable"), "nothing says which field"),
        (soundings().assign(variable="ozone"), "it names ozone"),
        (soundings().assign(lat=0), "could each be the latitude"),
        (soundings().assign(time="03/04/2010"), "row 0, column 'time'.*time_format"),
        (soundings().assign(value="1,5"), "not a number"),
        (3.5, "no table here"),
    ],
)
def test_tables_that_cannot_be_used(table, message):
    with pytest.raises(dap.InputError, match=message):
        dap.assimilate(globe(), table)
