import itertools
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import da_pipeline as dap
from da_pipeline.products import folder
from tests.linear import observations, write_linear_case
from tests.samples import HOUR, NOON, cli, globe, read, soundings, write_case

HALFWAY = {"analysis.times.end": "2020-01-01T18:00"}


def assert_same_run(first, second, groups=("analysis", "feedback")):
    for group in groups:
        xr.testing.assert_equal(read(first, group), read(second, group))
    summaries = [
        json.loads(Path(one, "summary.json").read_text()) | {"output": "", "seconds": {}}
        for one in (first, second)
    ]
    assert summaries[0] == summaries[1]


def test_a_later_end_extends_a_run_and_leaves_finished_files_alone(here):
    recipe = write_linear_case(observations()[:6], smoother=True, rotate=True, running_in_place={})
    dap.run(recipe, overrides=HALFWAY)
    finished = {path: path.stat().st_mtime_ns for path in Path("out").glob("*/*.nc")}
    observations().to_csv("table.csv", index=False)
    assert "Going on from there" in cli("run", recipe, "--set", "title=Longer").stderr
    assert "Nothing is left to do" in cli("run", recipe).stderr
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    dap.run(recipe, output="unbroken")
    assert_same_run("out", "unbroken", ("analysis", "feedback", "smoother"))


def test_an_offline_run_extends_too_even_after_moving(here):
    Path("project").mkdir()
    background = xr.concat([globe(seed=n) for n in range(3)], "time").assign_coords(
        time=NOON + 6 * HOUR * np.arange(3)
    )
    recipe = write_case(background, soundings(15).assign(time=NOON + HOUR * np.arange(15)))
    dap.run(recipe, overrides={"analysis.times": ["2020-01-01T12:00"]})
    dap.run(recipe, output="unbroken")
    for name in (recipe, "members.nc", "table.csv", "out"):
        shutil.move(name, "project")
    dap.run(f"project/{recipe}")
    assert_same_run("project/out", "unbroken")


def change_an_observation():
    table = pd.read_csv("table.csv")
    table.loc[1, "value"] += 1
    table.to_csv("table.csv", index=False)


def change_the_background():
    background = xr.load_dataset("members.nc")
    background.assign(u=background.u + 1).to_netcdf("members.nc")


@pytest.mark.parametrize(
    ("overrides", "change", "message"),
    [
        (
            {"analysis.inflation.variance_factor": 1.1},
            None,
            "`analysis.inflation.variance_factor` was its default and is now 1.1",
        ),
        ({"analysis.running_in_place": {}}, None, "`analysis.running_in_place` was"),
        ({"seed": 3}, None, "`seed` was"),
        ({"analysis.window": ["-2h", "0h"]}, None, "times or windows have changed"),
        ({"analysis.times.end": "2020-01-01T15:00"}, None, "it has only 1"),
        ({}, change_an_observation, "observations have changed"),
        ({}, change_the_background, "background members have changed"),
        ({}, lambda: shutil.rmtree("out/restart"), "no checkpoint"),
        ({}, lambda: Path("out/restart/checkpoint.json").write_text("{"), "damaged"),
        (
            {},
            lambda: Path("out/restart/20200101T180000/members/fields.zarr/u/c.0.0.0.0").write_text(
                "x"
            ),
            "damaged",
        ),
    ],
)
def test_a_recipe_that_would_change_finished_results_is_refused(here, overrides, change, message):
    recipe = write_linear_case()
    dap.run(recipe, overrides=HALFWAY)
    before = read()
    if change:
        change()
    with pytest.raises(dap.InputError, match=message):
        dap.run(recipe, overrides=overrides)
    xr.testing.assert_identical(read(), before)


SHORT = {
    "analysis.times.end": "2000-01-02T00:00",
    "analysis.smoother": True,
    "output.times_per_file": 2,
    "twin.spin_up": 1,
}


class Killed(BaseException):
    pass


def test_a_run_that_dies_before_any_one_rename_ends_the_same(here, monkeypatch):
    dap.run("lorenz96", output="unbroken", overrides=SHORT)
    rename = Path.replace
    for fatal in itertools.count():
        calls = itertools.count()

        def dying(path, target, fatal=fatal, calls=calls):
            if next(calls) == fatal:
                raise Killed
            return rename(path, target)

        with monkeypatch.context() as patches:
            patches.setattr(Path, "replace", dying)
            patches.setattr(
                folder.shutil, "rmtree", lambda *_, **__: None
            )  # the dead do not tidy up
            try:
                dap.run("lorenz96", output=f"out{fatal}", overrides=SHORT)
                break
            except Killed:
                pass
        dap.run("lorenz96", output=f"out{fatal}", overrides=SHORT)
        assert_same_run(f"out{fatal}", "unbroken", ("analysis", "feedback", "smoother"))
    assert fatal > 10


def test_what_a_dead_run_still_writes_cannot_reach_the_next(here, monkeypatch):
    dap.run("lorenz96", output="unbroken", overrides=SHORT)
    Path("out/.staging/0.part").mkdir(parents=True)
    monkeypatch.setattr(folder.shutil, "rmtree", lambda *_, **__: None)
    dap.run("lorenz96", output="out", overrides=SHORT)
    assert_same_run("out", "unbroken", ("analysis", "feedback", "smoother"))


@pytest.mark.slow
def test_a_killed_process_leaves_no_lock_and_loses_nothing(here):
    settings = {"analysis.times.end": "2000-03-01T00:00", "output.times_per_file": 10}
    dap.run("lorenz96", output="unbroken", overrides=settings)
    arguments = [f"--set={key}={value}" for key, value in settings.items()]
    with subprocess.Popen(
        [sys.executable, "-m", "da_pipeline", "run", "lorenz96", "--output", "out", *arguments]
    ) as process:
        while process.poll() is None and len(list(Path("out").glob("analysis/*.nc"))) < 3:
            time.sleep(0.002)
        process.kill()
    assert not Path("out/summary.json").exists()
    dap.run("lorenz96", output="out", overrides=settings)
    assert_same_run("out", "unbroken")
