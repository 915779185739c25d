"""However a table spells its times, a row from another day stays out of the analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import HOUR, NOON, around, globe, soundings

DAYS, TIMES = ["2020-01-01", "2020-06-01"], ["2020-01-01T13:00", "2020-06-01T13:00"]


@pytest.mark.parametrize(
    "table",
    [
        soundings(2).assign(date=TIMES),
        soundings(2).assign(valid_time=TIMES),
        soundings(2).assign(when=pd.to_datetime(TIMES)),
        soundings(2).set_index(pd.to_datetime(TIMES)),
        soundings(2).assign(Date=DAYS, Time="13:00"),
        soundings(2).assign(date=[20200101, 20200601], time=1300),
        soundings(2).assign(date=DAYS, hour=13),
        soundings(2).assign(year=2020, month=[1, 6], day=1, hour=13, minute=0),
    ],
)
def test_columns_of_time(table):
    np.testing.assert_array_equal(dap.assimilate(globe(), table).feedback.time, [NOON + HOUR])


@pytest.mark.parametrize(
    "columns",
    [
        {"time": ["2020-01", "2020-02"]},
        {"time": ["2020-01-01", "2020-02-01"]},
        {"year": 2020, "month": [1, 2]},
    ],
)
def test_a_bare_date_lies_within_its_period(columns):
    edges = pd.date_range("2020-01-01", periods=3, freq="MS")
    field = xr.DataArray([1.0, 2.0], dims="time") + 0 * globe().ps[0].drop_vars("time")
    background = around(field).assign_coords(time=("time", edges[:2], {"bounds": "edges"}))
    background["edges"] = ("time", "two"), np.column_stack([edges[:2], edges[1:]])
    feedback = dap.assimilate(background, soundings(2).assign(value=1.5, **columns)).feedback
    np.testing.assert_allclose(feedback.background, [1, 2])


def test_an_instantaneous_field_beside_a_time_mean_is_interpolated():
    times = NOON + 6 * HOUR * np.arange(2)
    background = around(xr.DataArray([0.0, 6.0], dims="time") + 0 * globe().ps[0].drop_vars("time"))
    background["rain"] = background.t.assign_attrs(cell_methods="time: mean")
    background = background.assign_coords(time=("time", times, {"bounds": "edges"}))
    background["edges"] = ("time", "two"), np.column_stack([times - 6 * HOUR, times])
    table = soundings(2).assign(variable=["t", "rain"], time=NOON + HOUR, value=3.0)
    np.testing.assert_allclose(dap.assimilate(background, table).feedback.background, [1, 6])


def test_a_column_can_be_passed_over():
    source = {"data": soundings(2).assign(variable="dew point"), "variable": "t"}
    with pytest.raises(dap.InputError, match="it names dew point"):
        dap.assimilate(globe(), source)
    for remedy in ({"columns": {"variable": None}}, {"variables": {"dew*": "t"}}):
        assert (dap.assimilate(globe(), source | remedy).feedback.status == 0).all()
