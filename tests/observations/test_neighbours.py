"""The buddy check and Huber's weights, against plain dense versions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

import da_pipeline as dap
from tests import textbook
from tests.samples import read, statuses, write_case

SIZE, MEMBERS, ERROR = 60, 40, 0.3
_random = np.random.default_rng(5)
_WAVES = np.array(
    [wave(np.arange(SIZE) * n / 14) for n in range(1, 7) for wave in (np.sin, np.cos)]
)
*_members, TRUTH = 4 * _random.normal(size=(MEMBERS + 1, 12)) @ _WAVES
STATES = np.array(_members)
BACKGROUND = xr.Dataset({"u": (("member", "x"), STATES)}, {"x": np.arange(SIZE)})
WRONG = {7: 6.0, 8: 4.0, 30: -5.0, 50: 3.5}  # all well within the spread of 10
VALUES = TRUTH + ERROR * _random.normal(size=SIZE) + [WRONG.get(n, 0) for n in range(SIZE)]
TABLE = pd.DataFrame({"x": np.arange(SIZE), "value": VALUES, "error_std": ERROR})


def by_leaving_out(cutoff):
    """Really leave each report out, and reject the single worst until none is suspect."""
    kept = list(range(SIZE))
    while True:
        misses = []
        for own in kept:
            others = np.array([n for n in kept if n != own])
            taper = textbook.gaspari_cohn(others - own, cutoff)
            analysis = textbook.letkf(
                STATES[:, [own]], STATES[:, others], VALUES[others], ERROR, taper
            )
            misses.append(
                abs(VALUES[own] - analysis.mean()) / np.hypot(ERROR, analysis.std(ddof=1))
            )
        if max(misses) <= 4:
            return sorted({*range(SIZE)} - {*kept})
        kept.pop(int(np.argmax(misses)))


def rejected(feedback):
    return sorted(feedback.x.values[np.array(statuses(feedback)) == "buddy_check"])


@pytest.mark.parametrize("name", ["letkf", "enkf", "ensrf", "getkf"])
@pytest.mark.parametrize("cutoff", [25, 1e9])
def test_gross_errors_that_pass_the_outlier_check_are_found_with_every_filter(name, cutoff):
    options = {"filter": name, "localization": {"cutoff": cutoff}}
    screening = {"outlier_sigmas": 4, "buddy_sigmas": 4}
    result = dap.assimilate(BACKGROUND, TABLE, screening=screening, **options)
    assert rejected(result.feedback) == by_leaving_out(cutoff) == sorted(WRONG)
    if name != "enkf":  # whose noise goes by row
        clean = dap.assimilate(BACKGROUND, TABLE.drop(list(WRONG)), **options)
        np.testing.assert_allclose(result.analysis.u, clean.analysis.u, atol=1e-9)


def test_neither_the_order_of_the_rows_nor_chunks_nor_regions_matter(here, as_if_large):
    as_if_large()
    analysis = {"localization": {"cutoff": 25}, "screening": {"buddy_sigmas": 4}}
    table = TABLE.sample(frac=1, random_state=0)
    dap.run(write_case(BACKGROUND, table, analysis=analysis, compute={"chunks": {"x": 11}}))
    assert rejected(read(group="feedback")) == sorted(WRONG)
    lazy = dap.assimilate(BACKGROUND.chunk(x=7), TABLE, **analysis)
    np.testing.assert_allclose(lazy.analysis.u, read().u, atol=1e-9)


def test_the_locally_worst_is_found_across_the_ends_of_a_ring():
    ring = xr.Dataset({"u": (("member", "x"), STATES[:, :1].repeat(20, 1))}, {"x": np.arange(20)})
    table = pd.DataFrame({"x": [0, 19, 18, 1, 2], "value": [9.0, 0, 0, 0, 0], "error_std": ERROR})
    result = dap.assimilate(
        ring,
        table,
        layout={"periodic": "x"},
        localization={"cutoff": 8},
        screening={"buddy_sigmas": 4},
    )
    assert rejected(result.feedback) == [0]


def test_hubers_weights_give_the_minimum_of_hubers_norm():
    root = (STATES - STATES.mean(axis=0)).T / np.sqrt(MEMBERS - 1)

    def cost(weights):
        misses = (VALUES - STATES.mean(axis=0) - root @ weights) / ERROR
        pull = misses.clip(-1.5, 1.5)
        return weights @ weights / 2 + (
            pull * (misses - pull / 2)
        ).sum(), weights - root.T @ pull / ERROR

    best = STATES.mean(axis=0) + root @ minimize(cost, np.zeros(MEMBERS), jac=True, tol=1e-12).x
    result = dap.assimilate(BACKGROUND, TABLE, screening={"huber_sigmas": 1.5})
    np.testing.assert_allclose(result.analysis.u_mean.squeeze(), best, atol=0.01 * ERROR)
    assert result.feedback.error_std[7] > 3 * ERROR


def test_an_error_of_representation_grows_with_the_spread():
    result = dap.assimilate(BACKGROUND, {"data": TABLE, "representation_error": 0.1})
    errors = np.hypot(ERROR, 0.1 * STATES.std(axis=0, ddof=1))
    np.testing.assert_allclose(
        result.analysis.u.squeeze(), textbook.letkf(STATES, STATES, VALUES, errors), atol=1e-9
    )


def test_stations_and_periods_are_denied_or_withheld_by_name():
    days = ["1903-03-01T09:00", "1903-03-02T21:00", "1903-03-03T09:00"]
    table = pd.DataFrame(
        [
            {"station": name, "time": day, "x": x}
            for x, name in enumerate(["A1", "A2", "B"])
            for day in days
        ]
    )
    source = {
        "data": table.assign(value=0.0, error_std=1),
        "deny": ["A2", {"start": "1903-03-03"}],
        "withhold": {"stations": {"station": "A*", "start": "1903-03-02", "end": "1903-03-02"}},
    }
    found = [own[0] for own in statuses(dap.assimilate(BACKGROUND, source).feedback)]
    assert "".join(found) == "amd" + "ddd" + "aad"
