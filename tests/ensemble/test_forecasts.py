"""Starts and leads, hindcasts, lagged and multi-model ensembles."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import cli

DAY = np.timedelta64(1, "D").astype("m8[ns]")
START = np.datetime64("2020-01-01", "ns")
PLANE = xr.DataArray(np.zeros((3, 4)), {"lat": [40.0, 41, 42], "lon": [10.0, 11, 12, 13]})


def along(name, values, labels=None, **attributes):
    """A term of the field, by which each entry of a dimension can be recognised."""
    labels = values if labels is None else labels
    return xr.DataArray(np.array(values, float), {name: (name, labels, attributes)})


def forecasts(*terms):
    return sum(terms, PLANE).to_dataset(name="t")


def corner(ensemble):
    """Give {valid date: each member's value}."""
    values = ensemble.t.isel(lat=0, lon=0).transpose("time", ...)
    return {str(own.time.values)[:10]: own.values.tolist() for own in values}


MEMBERS = along("member", [0, 1])
STARTS = along("init", [100, 200], START + DAY * np.arange(2))
LEADS = along("lead", [10, 20, 30], [1, 2, 3], units="days")


@pytest.mark.parametrize(
    ("start", "lead", "value", "attributes"),
    [
        ("time", "prediction_timedelta", 2 * DAY, {}),
        ("time", "lead_time", 48, {"units": "hours"}),
        ("init_time", "time", 2 * DAY, {}),
        ("forecast_reference_time", "forecast_period", 2, {"units": "days"}),
        ("reftime", "leadtime", 2880, {"units": "minutes"}),
        ("base_time", "L", 2, {"units": "days"}),
        ("initial_time", "fhr", 48, {"units": "h"}),
    ],
)
def test_the_usual_spellings_of_start_and_lead(here, start, lead, value, attributes):
    terms = along(start, [0], [START]), along(lead, [0], [value], **attributes)
    forecasts(MEMBERS, *terms).to_netcdf("e.nc")
    assert corner(dap.open_ensemble("e.nc")) == {"2020-01-03": [0, 1]}


def test_leads_in_months_are_the_calendars(here):
    leads = along("lead", [10, 20], [1, 2], units="months")
    forecasts(MEMBERS, along("init", [0], [START]), leads).to_netcdf("e.nc")
    assert corner(dap.open_ensemble("e.nc", leads="2mo")) == {"2020-03-01": [20, 21]}


def test_a_time_that_could_be_the_start_or_the_valid_time_is_asked_about(here):
    time = along("time", [0], [START], standard_name="time")
    forecasts(MEMBERS, time, along("lead_time", [0], [2 * DAY])).to_netcdf("e.nc")
    with pytest.raises(dap.InputError, match=r"\{start: time\} or \{time: time\}"):
        dap.open_ensemble("e.nc")
    assert list(corner(dap.open_ensemble("e.nc", coordinates={"start": "time"}))) == ["2020-01-03"]
    assert list(corner(dap.open_ensemble("e.nc", coordinates={"time": "time"}))) == ["2020-01-01"]


def test_a_lead_with_no_units_is_asked_about(here):
    forecasts(MEMBERS, STARTS[:1], along("lead", [10, 20], [1, 2])).to_netcdf("e.nc")
    with pytest.raises(dap.InputError, match=r"background\.units`, as in \{lead: hours\}"):
        dap.open_ensemble("e.nc")
    assert list(corner(dap.open_ensemble("e.nc", units={"lead": "days"}))) == [
        "2020-01-02",
        "2020-01-03",
    ]


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"starts": "2020-01-02"}, {"03": [210, 211], "04": [220, 221], "05": [230, 231]}),
        ({"leads": "2d"}, {"03": [120, 121], "04": [220, 221]}),
        ({"times": "2020-01-05"}, {"05": [230, 231]}),
        ({"lagged": True}, {"03": [120, 121, 210, 211], "04": [130, 131, 220, 221]}),
        ({"lagged": True, "times": "2020-01-04"}, {"04": [130, 131, 220, 221]}),
    ],
)
def test_each_remedy_for_overlapping_hindcasts_works(here, keys, expected, in_memory):
    hindcast = forecasts(STARTS, LEADS, MEMBERS)
    hindcast.to_netcdf("e.nc")
    with pytest.raises(dap.InputError, match=r"background\.starts` or .*leads.*lagged"):
        dap.open_ensemble("e.nc")
    table = pd.DataFrame({"time": [f"2020-01-{day}" for day in expected]})
    table = table.assign(lat=40, lon=10, value=0)
    if in_memory:
        found = dap.observe(hindcast.chunk(), table, layout=keys)
    else:
        found = dap.observe(dap.open_ensemble("e.nc", **keys), table)
    assert found.T.values.tolist() == list(expected.values())


@pytest.mark.parametrize("keys", [{"starts": "2021-01-01"}, {"leads": "9d"}])
def test_an_absent_start_or_lead_lists_those_that_there_are(here, keys):
    forecasts(STARTS, LEADS, MEMBERS).to_netcdf("e.nc")
    with pytest.raises(dap.InputError, match=r"They have (2020-01-01T|24h, 48h, 72h)"):
        dap.open_ensemble("e.nc", **keys)


def test_members_with_starts_of_their_own_meet_at_their_common_times(here):
    lagged = forecasts(MEMBERS, LEADS).assign_coords(init=("member", START + DAY * np.arange(2)))
    lagged.to_netcdf("e.nc")
    assert corner(dap.open_ensemble("e.nc")) == {"2020-01-03": [20, 11], "2020-01-04": [30, 21]}


def test_successive_runs_of_one_model_become_members_when_asked(here):
    for number in range(2):
        forecasts(STARTS[number], LEADS).to_netcdf(f"run{number}.nc")
    with pytest.raises(dap.InputError, match=r"background\.lagged"):
        dap.open_ensemble("run*.nc")
    found = corner(dap.open_ensemble("run*.nc", lagged=True))
    assert found == {"2020-01-03": [120, 210], "2020-01-04": [130, 220]}


def test_one_record_of_a_file_whose_times_are_no_dates(here):
    forecasts(MEMBERS, along("Time", [10, 20])).drop_vars("Time").to_netcdf("e.nc")
    with pytest.raises(dap.InputError, match=r"background\.select: \{Time: -1\}"):
        dap.open_ensemble("e.nc")
    assert dap.open_ensemble("e.nc", select={"Time": -1}).t[:, 0, 0].values.tolist() == [20, 21]
    with pytest.raises(dap.InputError, match="length of 2"):
        dap.open_ensemble("e.nc", select={"Time": 2})


def test_a_date_in_digits_yields_to_the_cf_axis_beside_it(here):
    axis = along("MT", [0], [7215.0], units="days since 0001-01-01", calendar="360_day")
    date = ("MT", [210116.0], {"units": "day as %Y%m%d.%f"})
    forecasts(MEMBERS, axis).assign_coords(Date=date).to_netcdf("e.nc")
    assert list(corner(dap.open_ensemble("e.nc"))) == ["0021-01-16"]


def members_of(ensemble):
    return dict(zip(ensemble.realization.values, ensemble.t[:, 0, 0].values, strict=True))


def test_models_along_a_dimension_or_in_their_files_attributes(here):
    both = forecasts(along("model", [10, 20], ["a", "b"]), MEMBERS)
    both.to_netcdf("both.nc")
    for name in "ab":
        both.sel(model=name, drop=True).assign_attrs(source_id=name).to_netcdf(f"m{name}.nc")
    stacked = both.stack(run=["model", "member"]).reset_index("run")
    stacked.to_netcdf("stacked.nc")
    for files in ("both.nc", "m?.nc", "stacked.nc"):
        assert members_of(dap.open_ensemble(files)) == {"a:0": 10, "a:1": 11, "b:0": 20, "b:1": 21}


def test_files_that_repeat_numbers_need_the_template_that_the_message_gives(here):
    for name, offset in (("ecmwf", 10), ("ncep", 20)):
        forecasts(MEMBERS + offset).to_netcdf(f"t_{name}_2020.nc")
    with pytest.raises(dap.InputError, match="member 0 is also in") as caught:
        dap.open_ensemble("t_*.nc")
    template = re.search("files: '(.*)'", caught.value.remedy)[1]
    found = members_of(dap.open_ensemble(template))
    assert found == {"ecmwf:0": 10, "ecmwf:1": 11, "ncep:0": 20, "ncep:1": 21}


def test_check_reads_a_few_times_of_long_files_and_a_run_finds_every_field(here, monkeypatch):
    days = along("time", np.zeros(200), START + DAY * np.arange(200))
    for member in range(3):
        own = forecasts(days + member).assign(same=days + PLANE, rain=days + PLANE)
        own["rain"][{"time": 7}] = member
        own.transpose("time", ...).to_netcdf(f"m{member}.nc")
    pd.DataFrame({"time": days.time}).assign(lat=41, lon=11, value=1).to_csv("t.csv", index=False)
    (here / "r.yaml").write_text(
        "background: {files: 'm*.nc'}\nanalysis: {localization: {cutoff_km: 500}}\n"
        "observations: [{files: t.csv, variable: t, error_std: 1}]\noutput: {path: out}"
    )
    wrapper, sizes = xr.backends.netCDF4_.NetCDF4ArrayWrapper, []
    read = wrapper._getitem

    def counting(self, key):
        values = read(self, key)
        sizes.append(values.size * (len(self.shape) == 3))
        return values

    monkeypatch.setattr(wrapper, "_getitem", counting)
    done = cli("check", "r.yaml")
    assert "199 not yet screened, 1 assimilated" in done.output
    assert "same, rain" in done.output
    assert 0 < sum(sizes) < 200 * PLANE.size
    assert list(dap.open_ensemble("m*.nc").t.dims) == ["realization", "time", "lat", "lon"]
    assert dap.open_ensemble("m*.nc").rain.dims[0] == "realization"
