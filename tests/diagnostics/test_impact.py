import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests import ring, textbook
from tests.linear import HOURLY, write_linear_case
from tests.samples import (
    HOUR,
    NOON,
    assert_products_follow_cf,
    globe,
    read,
    soundings,
    statuses,
    write_case,
    write_recipe,
)

FILES = {
    "lead": "6h",
    "forecasts": "from-{start:%d%H}.nc",
    "baselines": "without-{start:%d%H}.nc",
    "references": "reference.nc",
}
TABLE = ring.reports(sites=[0, 1, 3, 4, 8, 11])


def later(members):
    return (
        ring.members(count=len(members))
        .copy(data={"u": members[:, None]})
        .assign_coords(time=[NOON + 6 * HOUR])
    )


@pytest.fixture
def expected(here):
    """Files of a user's own nonlinear forecasts, and the impacts on sites 2 to 9 by the formula."""
    prior = ring.members().u.values[:, 0]
    analysis = ring.analysed(prior, TABLE, 4)
    forecast, baseline = (np.sin(one) + 0.3 * np.roll(one, 1, axis=1) for one in (analysis, prior))
    reference = np.cos(np.arange(ring.SITES))[None]
    later(forecast).assign_coords(member=range(8)).isel(member=slice(None, None, -1)).to_netcdf(
        "from-0112.nc"
    )
    later(baseline.mean(axis=0)[None]).squeeze("member").to_netcdf("without-0106.nc")
    later(reference).to_netcdf("reference.nc")
    errors = np.array([forecast.mean(axis=0), baseline.mean(axis=0)]) - reference
    weights = np.isin(range(ring.SITES), range(2, 10)) / 8
    covariance = np.cov(analysis[:, TABLE.site].T, forecast.T)[: len(TABLE), len(TABLE) :]
    tapers = np.array([ring.taper(site, range(ring.SITES), 4) for site in TABLE.site])
    departures = TABLE.value.values - prior.mean(axis=0)[TABLE.site]
    return departures * ((tapers * covariance) @ (weights * errors.sum(axis=0))), weights @ (
        errors[0] ** 2 - errors[1] ** 2
    )


@pytest.mark.parametrize("chunks", [12, 5])
def test_from_forecast_files(expected, chunks):
    recipe = ring.write_ring_case(
        ring.members(), TABLE, impact=FILES | {"region": {"site": [2, 9]}}
    )
    summary = dap.run(recipe, overrides={"compute.chunks": {"site": chunks}})
    np.testing.assert_allclose(read(group="feedback").impact, expected[0], atol=1e-10)
    assert read(group="estimates").actual_impact.item() == pytest.approx(expected[1])
    assert summary["sources"]["ring"]["u"]["assimilated"]["impact"] == pytest.approx(
        expected[0].sum()
    )


def test_proactive_qc_is_the_analysis_without_the_worst(expected):
    impact = FILES | {"region": {"site": [2, 9]}, "proactive_qc": {"share": 0.2}}
    dap.run(ring.write_ring_case(ring.members(), TABLE, impact=impact))
    worst, feedback = expected[0].argmax(), read(group="feedback")
    assert [n for n, one in enumerate(statuses(feedback)) if one == "harmful"] == [worst]
    assert feedback.impact[worst] == pytest.approx(expected[0][worst])
    np.testing.assert_allclose(
        read().u[:, 0],
        ring.analysed(ring.members().u.values[:, 0], TABLE.drop(worst), 4),
        atol=1e-10,
    )
    assert_products_follow_cf()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lead": "12h"}, "references: they hold no fields at 2020-01-02"),
        ({"forecasts": "reference.nc"}, "no forecast of member 0, 1, 2"),
        ({"baselines": None}, "baselines: with no `model`, this is needed"),
        ({"region": {"sites": [1, 2]}}, "Did you mean 'site'"),
        ({"norm": "energy"}, "no field has the standard name"),
    ],
)
def test_faults(expected, change, message):
    with pytest.raises(dap.InputError, match=message):
        dap.run(ring.write_ring_case(ring.members(), TABLE, impact=FILES | change))


@pytest.mark.parametrize(
    "more", [{}, {"rotate": True, "inflation": {"variance_factor": 1.3}}, {"filter": "ensrf"}]
)
def test_with_a_linear_model_the_impacts_add_up_to_the_actual_change(here, more):
    dap.run(write_linear_case(impact={"lead": "6h"}, **more))
    mean, increment = read().u_mean.values, read().u_increment.values
    ahead = np.linalg.matrix_power(HOURLY, 6).T
    errors = [
        ((start[:2] @ ahead - mean[2:]) ** 2).mean(axis=1) for start in (mean, mean - increment)
    ]
    impacts = read(group="feedback").impact.values.reshape(4, 3)
    np.testing.assert_allclose(impacts[:2].sum(axis=1), errors[0] - errors[1], atol=1e-10)
    np.testing.assert_allclose(
        read(group="estimates").actual_impact[:2], errors[0] - errors[1], atol=1e-10
    )
    assert np.isnan(impacts[2:]).all()


def test_looking_ahead_changes_no_analysis(here):
    dap.run(write_linear_case(), output="plain")
    dap.run(write_linear_case(impact={"lead": "6h"}))
    np.testing.assert_array_equal(read().u, read("plain").u)
    with pytest.raises(dap.InputError, match="must end at a later analysis"):
        dap.run(write_linear_case(impact={"lead": "4h"}), overwrite=True)


def centred(seed=0):
    return globe(seed=seed).assign_coords(lon=np.arange(-180.0, 180, 30))


def test_the_energy_norm_with_vertical_localisation_and_a_region(here):
    background, table = centred(), soundings(15)
    background.ps.attrs["standard_name"] = "surface_air_pressure"
    localization = {"cutoff_km": 9000, "vertical_cutoff_ln_p": 1}
    table = table.assign(
        latitude=(table.latitude / 30).round() * 30,
        longitude=(table.longitude / 30).round() * 30 % 360 - 180,
        pressure_hpa=500.0,
    )
    forecast, baseline, reference = (
        centred(seed).assign_coords(time=NOON + 6 * HOUR) for seed in (4, 5, 6)
    )
    for name, one in {
        "from-0112": forecast,
        "without-0106": baseline,
        "reference": reference,
    }.items():
        one.to_netcdf(f"{name}.nc")
    impact = FILES | {"norm": "energy", "region": {"latitude": [-30, 30], "longitude": [300, 60]}}
    dap.run(
        write_case(
            background,
            table,
            analysis={"localization": localization, "impact": impact},
            compute={"chunks": {"lon": 5}},
        )
    )
    inside = (abs(background.lat) <= 30) & (abs(background.lon) <= 60)
    areas = inside * np.cos(np.radians(background.lat))
    errors = (forecast + baseline - 2 * reference).mean("member") * areas / areas.sum()
    errors = errors.assign(t=errors.t * 1005.7 / 560 / 3, ps=errors.ps * 287.04 * 140 / 1e10)
    analysis = read().t[:, 0].rename(realization="member").drop_vars("member")
    feedback = read(group="feedback")
    for row, one in table.iterrows():
        taper = textbook.gaspari_cohn(
            textbook.haversine_km(
                one.latitude, one.longitude, background.lat.values[:, None], background.lon.values
            ),
            9000,
        )
        vertical = textbook.gaspari_cohn(np.log(background.level.values / 500), 1)[:, None, None]
        y = analysis.sel(lat=one.latitude, lon=one.longitude, level=500).reset_coords(drop=True)
        terms = {
            name: (xr.cov(forecast[name], y, "member") * errors[name]).values * taper
            for name in errors
        }
        departure = (feedback.value - feedback.background)[row].item() / one.error_std**2
        assert feedback.impact[row] == pytest.approx(
            departure * ((terms["t"] * vertical).sum() + (terms["ps"] * vertical[0]).sum()),
            abs=1e-9,
        )


@pytest.mark.parametrize("chunks", [12, 5])
def test_a_candidate_s_expected_reduction_is_what_observing_there_brings(here, chunks):
    background = ring.members()
    write_case(background, TABLE[["site"]])
    source = {"files": "table.csv", "error_std": 0.7, "target": {"region": {"site": [0, 5]}}}
    analysis = {"localization": {"cutoff": 4}, "inflation": {"variance_factor": 1.5}}
    dap.run(
        write_recipe(
            background={"files": "members.nc", **ring.LAYOUT},
            observations=[source],
            analysis=analysis,
            compute={"chunks": {"site": chunks}},
        )
    )
    prior, feedback = background.u.values[:, 0], read(group="feedback")
    after = [
        ring.analysed(prior, TABLE[n : n + 1].assign(error_std=0.7), 4, variance_factor=1.5)
        for n in range(len(TABLE))
    ]
    gains = (1.5 * prior.var(axis=0, ddof=1) - np.var(after, axis=1, ddof=1))[:, :6].mean(axis=1)
    np.testing.assert_allclose(feedback.expected_reduction, gains, atol=1e-10)
    np.testing.assert_array_equal(np.argsort(feedback.target_rank.values), np.argsort(-gains))
    assert set(statuses(feedback)) == {"candidate"}
    assert_products_follow_cf()


def test_the_best_candidates_are_assimilated(here):
    dap.run(ring.write_ring_case(ring.members(), TABLE, {"target": {"by": "spread", "count": 2}}))
    prior = ring.members().u.values[:, 0]
    best = np.sort(np.argsort(-prior.std(axis=0)[TABLE.site])[:2])
    np.testing.assert_allclose(
        read().u[:, 0], ring.analysed(prior, TABLE.iloc[best], 4), atol=1e-10
    )


def test_missing_values_in_a_forecast_are_never_passed_over(expected, caplog):
    recipe, forecast = (
        ring.write_ring_case(ring.members(), TABLE, impact=FILES),
        xr.load_dataset("from-0112.nc"),
    )
    forecast.u[3, :, :3] = np.nan
    forecast.to_netcdf("from-0112.nc")
    dap.run(recipe)
    assert "25% of the norm's weight is missing" in caplog.text
    forecast.u[3] = np.nan
    forecast.to_netcdf("from-0112.nc")
    with pytest.raises(dap.InputError, match="at 2020-01-01T18:00:00, no point of the region"):
        dap.run(recipe, overwrite=True)


def test_forecasts_may_be_numbered_as_the_products_are(expected):
    named = ring.members().assign_coords(member=list("hgfedcba"))
    dap.run(ring.write_ring_case(named, TABLE, impact=FILES | {"region": {"site": [2, 9]}}))
    np.testing.assert_allclose(read(group="feedback").impact, expected[0], atol=1e-10)


def test_the_report_s_impact_includes_what_proactive_qc_left_out(expected):
    impact = FILES | {"region": {"site": [2, 9]}, "proactive_qc": {"share": 0.2}}
    dap.run(ring.write_ring_case(ring.members(), TABLE, impact=impact))
    (bar,) = dap.figures("out")["impact"].axes[0].patches
    assert bar.get_width() == pytest.approx(expected[0].sum())
