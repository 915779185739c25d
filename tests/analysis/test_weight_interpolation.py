"""Interpolated weights beside textbook solves at the corners."""

import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests import textbook
from tests.analysis.test_against_textbook import assert_matches, observe
from tests.samples import globe, read, soundings, write_case

LOCALIZATION = {"cutoff_km": 7000, "vertical_cutoff_ln_p": 0.9}


def shares(index, size, every):
    solved = sorted({*range(0, size, every), size - 1})
    weights = [np.interp(index, solved, row) for row in np.eye(len(solved))]
    return [(node, share) for node, share in zip(solved, weights, strict=True) if share]


def expected(background, table, every):
    """The analysis is linear in the weights, so blending analyses is blending weights."""
    observed, result = observe(background, table), background.copy(deep=True)
    rows, columns = background.ps.shape[1:]
    is_used = np.isfinite(observed).all(axis=0)
    observed, table = observed[:, is_used], table[is_used]

    def solved_at(j, i, pressure, members):
        place = background.lat.values[j], background.lon.values[i]
        distance = textbook.haversine_km(*place, table.latitude.values, table.longitude.values)
        taper = textbook.gaspari_cohn(distance, 7000)
        if pressure:
            taper *= textbook.gaspari_cohn(np.log(table.pressure_hpa.values / pressure), 0.9)
        return textbook.letkf(members, observed, table.value, table.error_std, taper, 1.1)

    for j, i in np.ndindex(rows, columns):
        levels = [(result.t.values[:, k, j, i], p) for k, p in enumerate(background.level.values)]
        for members, pressure in [*levels, (result.ps.values[:, j, i], None)]:
            members[:] = sum(
                across * along * solved_at(row, column, pressure, members)
                for row, across in shares(j, rows, every)
                for column, along in shares(i, columns, every)
            )
    return result


@pytest.mark.parametrize(("members", "count", "every"), [(6, 120, 3), (20, 10, 2), (8, 60, 4)])
@pytest.mark.parametrize("chunks", [{}, {"lat": 2, "lon": 5}])
def test_weights_are_blended_across_chunks_and_coasts(members, count, every, chunks):
    background, table = globe(members, step=15), soundings(count)
    background.ps[:, 2:4, 3:5] = np.nan  # over a solved point too
    result = dap.assimilate(
        background.chunk(chunks) if chunks else background,
        table,
        localization=LOCALIZATION,
        inflation={"variance_factor": 1.1},
        weights_every=every,
    )
    assert_matches(result.analysis, expected(background, table, every))


def test_a_streamed_run_gives_a_block_the_observations_of_its_corners(here):
    analysis = {
        "localization": {"cutoff_km": 2500, "max_observations": 4},
        "inflation": {"rtps": 0.5},
        "weights_every": 4,
    }
    background, table = globe(step=5), soundings(300)
    dap.run(
        write_case(background, table, analysis=analysis, compute={"chunks": {"lon": 7, "lat": 10}})
    )
    whole = dap.assimilate(background, table, **analysis)
    xr.testing.assert_allclose(read(), whole.analysis, rtol=1e-13, atol=1e-9)


def test_observations_that_would_fall_between_the_solves_are_refused():
    with pytest.raises(dap.InputError, match="would fit between the solved points"):
        dap.assimilate(globe(), soundings(), localization=LOCALIZATION, weights_every=3)


def at_one_height(count):
    table = soundings(count).assign(pressure_hpa=500.0)
    return table.assign(error_std=np.where(table.index % 5, table.error_std, 0.01))


@pytest.mark.parametrize("vertical", [{}, {"vertical_cutoff_ln_p": 0.9}])
@pytest.mark.parametrize("members", [5, 8, 23])
def test_the_feedback_blends_the_analyses_at_the_nodes(members, vertical):
    background, table = globe(members, step=15), at_one_height(70)
    feedback = dap.assimilate(
        background,
        [{"data": table[:60]}, {"data": table[60:], "use": "monitor"}],
        localization={"cutoff_km": 7000, **vertical},
        inflation={"variance_factor": 1.1},
        weights_every=3,
    ).feedback
    observed, used = observe(background, table), table[:60]

    def analysed(row, values=used.value, kept=1):
        latitude, longitude = table.latitude[row], table.longitude[row] % 360
        result = 0
        for j, across in shares((latitude + 90) / 15, 13, 3):
            # Between the last column and the first, both of which are solved, the cell wraps.
            past = max(longitude / 15 - 23, 0)
            for i, along in [(23, 1 - past), (0, past)] if past else shares(longitude / 15, 24, 3):
                place = background.lat.values[j], background.lon.values[i]
                distance = textbook.haversine_km(
                    *place, used.latitude.values, used.longitude.values
                )
                taper = textbook.gaspari_cohn(distance, 7000) * kept
                own = observed[:, row], observed[:, :60], values, used.error_std, taper, 1.1
                result = result + across * along * textbook.letkf(*own)
        return result

    for row in range(0, 70, 3):
        own, is_own = analysed(row), used.index == row
        expected = {
            "analysis": own.mean(),
            "analysis_spread": own.std(ddof=1),
            "leave_one_out": analysed(row, kept=~is_own).mean(),
            "self_sensitivity": analysed(row, used.value + is_own).mean() - own.mean(),
        }
        for name, value in expected.items():
            # Leaving out a precise observation divides by 1 − S, which is about its R.
            tolerance = 1e-9 / (table.error_std[row] ** 2 if name == "leave_one_out" else 1)
            assert feedback[name].values[row] == pytest.approx(value, abs=tolerance), (name, row)


def test_the_interpolated_feedback_does_not_depend_on_the_regions(here, as_if_large):
    analysis = {
        "localization": {"cutoff_km": 1700, "max_observations": 6},
        "inflation": {"variance_factor": 1.2, "rtps": 0.5, "where": "observed"},
        "bounds": {"t": {"min": 269.5}},
        "weights_every": 3,
    }
    background, table = globe(step=5), soundings(600)
    whole = dap.assimilate(background, table, **analysis).feedback
    as_if_large()
    dap.run(write_case(background, table, analysis=analysis))
    names = ["analysis", "analysis_spread", "leave_one_out", "self_sensitivity"]
    for name in names:
        np.testing.assert_allclose(read(group="feedback")[name], whole[name], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (soundings(), {"localization": LOCALIZATION}),
        (at_one_height(40), {"localization": LOCALIZATION, "inflation": {"adaptive": True}}),
    ],
    ids=["at many heights", "learnt from"],
)
def test_some_feedback_is_still_solved_at_each_place(table, options):
    exact, coarse = (
        dap.assimilate(globe(step=15), table, **options, weights_every=every).feedback
        for every in (1, 3)
    )
    np.testing.assert_allclose(coarse.leave_one_out, exact.leave_one_out, rtol=0, atol=1e-9)
