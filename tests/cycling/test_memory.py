"""`compute.memory`: what `check` expects, what is refused, and what a run really holds."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import da_pipeline as dap
from tests.samples import HOUR, NOON, cli, globe, soundings, write_case

UNITS = {"kB": 1e3, "MB": 1e6, "GB": 1e9}


def persistence(state, times):
    return state.drop_vars("time").expand_dims(time=times)


def write_cycled_case(step=2, members=40, **analysis):
    """By default the ensemble has 21 MB, and a window's forecast four times that."""
    times = {"times": ["2020-01-01T18:00"], "window": ["-3h", "3h"]}
    return write_case(
        globe(members, step=step),
        soundings(200).assign(time=NOON + 5 * HOUR),
        model={"python": "tests.cycling.test_memory:persistence", "step": "3h"},
        analysis={"localization": {"cutoff_km": 500}, **times, **analysis},
    )


def sizes(words, text):
    line = next(line for line in text.splitlines() if words in line)
    return [float(number) * UNITS[unit] for number, unit in re.findall(r"([\d.]+) ([kMG]B)", line)]


def test_check_expects_the_disk_that_a_run_takes(here):
    recipe = write_cycled_case(smoother=True)
    shown = cli("check", recipe, "--set=compute.memory=400MB").stdout
    assert "in a Zarr store" in shown
    assert 330e6 < sizes("Expected peak memory", shown)[0] <= 440e6
    assert sorted(path.name for path in here.iterdir()) == ["members.nc", "recipe.yml", "table.csv"]
    dap.run(recipe)
    used = sum(path.stat().st_size for path in Path("out").rglob("*") if path.is_file())
    assert sizes("Expected disk use", shown)[0] == pytest.approx(used, rel=0.25)


@pytest.mark.parametrize(
    "options", [{}, {"smoother": True, "running_in_place": {"max_passes": 2, "min_gain": -9}}]
)
@pytest.mark.slow
def test_a_cycled_run_never_holds_its_ensemble(here, options):
    dap.run(
        write_cycled_case(step=30, members=4, **options), output="warm"
    )  # imports take memory too
    recipe = write_cycled_case(step=1, **options)
    tracemalloc.start()
    try:
        dap.run(recipe, overrides={"compute": {"memory": "400MB", "workers": 1}})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < Path("members.nc").stat().st_size


def test_a_member_that_cannot_fit_is_refused_before_anything_starts_with_a_remedy_that_works(here):
    recipe = write_cycled_case(step=0.5, members=2)
    with pytest.raises(
        dap.InputError, match=r"compute\.memory: one member needs at least"
    ) as refusal:
        dap.run(recipe, overrides={"compute.memory": "20MB"})
    assert not Path("out").exists()
    enough = re.search(r"workers (\S+) in all", refusal.value.remedy)[1]
    assert dap.run(recipe, overrides={"compute.memory": enough})["analyses"] == 1


def test_fewer_threads_work_if_only_some_members_fit_side_by_side(here):
    shown = cli(
        "check",
        write_cycled_case(step=0.5, members=2),
        "--set=compute={memory: 600MB, workers: 16}",
    )
    assert re.search(r"only [12] of the 16 threads", shown.stderr)


def test_workers_too_small_for_their_libraries_are_never_started(here):
    with pytest.raises(dap.InputError, match="Give at least 1600MB, or use fewer"):
        dap.run(write_case(compute={"scheduler": "local", "workers": 4, "memory": "1GB"}))


def test_an_option_that_needs_the_whole_window_is_refused_if_that_cannot_fit(here):
    recipe = write_case(table=soundings(30_000), compute={"memory": "40MB"})
    with pytest.raises(
        dap.InputError, match=r"`analysis\.filter` needs all of a window's observations"
    ):
        dap.run(recipe, overrides={"analysis.filter": "ensrf"})


def test_tiles_shrink_for_the_observations_in_their_reach(here):
    def points(count):
        analysis = {"localization": {"cutoff_km": 300}}
        recipe = write_case(
            globe(60, step=4),
            soundings(count),
            analysis=analysis,
            compute={"memory": "500MB", "workers": 2},
        )
        return np.prod(
            [
                int(n)
                for n in re.search(r"lat (\d+), lon (\d+);", cli("check", recipe).stdout).groups()
            ]
        )

    assert points(100_000) < points(100)
