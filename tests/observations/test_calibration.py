"""Proxies in units of their own."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import linregress

import da_pipeline as dap
from tests import textbook
from tests.samples import read, statuses, write_recipe

_random = np.random.default_rng(2)
MONTHS = pd.date_range("1990-01-01", periods=240, freq="MS") + pd.Timedelta(days=14)
CELSIUS = 10 + _random.normal(size=(240, 3))
STATES = 283.15 + _random.normal(size=(12, 3))
BACKGROUND = xr.Dataset(
    {"t": (("member", "x"), STATES, {"units": "K"})},
    {"x": range(3), "time": np.datetime64("1800-07-15", "ns")},
)
IS_SUMMER = MONTHS.month.isin([6, 7, 8])
RECORDS = {
    "tree": (0, 5 + np.where(IS_SUMMER, 3, 1) * CELSIUS[:, 0] + _random.normal(size=240)),
    "coral": (2, -0.2 * CELSIUS[:, 2] + 0.1 * _random.normal(size=240)),
}


def analysed(**calibration):
    reference = xr.Dataset(
        {"t": (("time", "x"), CELSIUS, {"units": "degC"})}, {"x": range(3), "time": MONTHS}
    )
    reference.to_netcdf("reference.nc")
    parts = [
        pd.DataFrame({"station": name, "x": x, "time": MONTHS, "value": values})
        for name, (x, values) in RECORDS.items()
    ]
    old = {"station": ["tree", "coral", "new"], "x": [0, 2, 1], "value": [37, -2.1, 1]}
    table = pd.concat([*parts, pd.DataFrame(old).assign(time=pd.Timestamp("1800-07-15"))])
    source = {
        "data": table.assign(units="mm"),
        "calibration": {"files": "reference.nc", **calibration},
    }
    return dap.assimilate(BACKGROUND, source)


@pytest.mark.parametrize(
    ("options", "rows"),
    [({}, np.s_[:]), ({"seasons": "quarters"}, IS_SUMMER), ({"end": "1999-12-31"}, np.s_[:120])],
)
def test_each_record_has_its_own_linear_operator_and_error(here, options, rows):
    result, observed, errors = analysed(**options), [], []
    for x, values in RECORDS.values():
        fit = linregress(CELSIUS[rows, x] + 273.15, values[rows])
        left = values[rows] - fit.intercept - fit.slope * (CELSIUS[rows, x] + 273.15)
        observed.append(fit.intercept + fit.slope * STATES[:, x])
        errors.append(left.std(ddof=2))
    expected = textbook.letkf(STATES, np.transpose(observed), [37, -2.1], np.array(errors))
    np.testing.assert_allclose(result.analysis.t.squeeze(), expected, atol=1e-8)
    assert statuses(result.feedback) == ["assimilated", "assimilated", "uncalibrated"]


def test_a_weak_record_is_left_out_and_no_fit_at_all_is_refused(here):
    assert statuses(analysed(min_correlation=0.8).feedback)[:2] == ["uncalibrated", "assimilated"]
    with pytest.raises(dap.InputError, match="no record has a fit: 24 values"):
        analysed(start="2009-01-01")


def test_pseudo_proxies_of_unknown_scales_do_nearly_as_well_as_known_ones(here, data):
    path = data / "grids/A1B_north_america.nc"
    run, random = xr.load_dataset(path).air_temperature, np.random.default_rng(0)
    parts, lines = [], {}
    for number in range(40):
        own = run.isel(latitude=random.integers(37), longitude=random.integers(49))
        noise = float(own[:100].std())
        lines[f"p{number}"] = offset, scale = (
            random.normal(0, 50),
            random.choice([-1, 1]) * random.uniform(0.3, 4),
        )
        known = own.values + random.normal(0, noise, len(own))
        columns = {
            "station": f"p{number}",
            "year": own.time.dt.year.values,
            "known": known,
            "noise": noise,
        }
        place = {"latitude": float(own.latitude), "longitude": float(own.longitude)}
        parts.append(pd.DataFrame(columns | place | {"proxy": offset + scale * known}))
    pd.concat(parts).to_csv("table.csv", index=False)
    errors = {}
    for name, keys in {
        "known": {"columns": {"value": "known", "error_std": "noise"}},
        "proxy": {
            "columns": {"value": "proxy"},
            "calibration": {"files": str(path), "start": "1900-01-01"},
        },
    }.items():
        recipe = write_recipe(
            background={"files": str(path), "static": {"start": "1900-01-01", "end": "2000-01-01"}},
            observations=[{"name": "proxies", "files": "table.csv", **keys}],
            analysis={
                "times": {"start": "1860-06-01", "end": "1899-06-01", "every": "1y"},
                "localization": {"cutoff_km": 6000},
            },
            output={"path": name, "times_per_file": 40},
        )
        summary = dap.run(recipe)
        errors[name] = np.sqrt(
            np.mean((read(name).air_temperature_mean.values - run.values[:40]) ** 2)
        )
    ratios = [fit["scale"] / lines[fit["station"]][1] for fit in summary["calibration"]["proxies"]]
    print(errors, np.abs(np.array(ratios) - 1).max(), np.std(ratios))
    np.testing.assert_allclose(ratios, np.ones(40), atol=0.15)
    assert errors["proxy"] < 1.1 * errors["known"]
