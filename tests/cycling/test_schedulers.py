import os

import distributed
import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests.linear import observations, write_linear_case
from tests.samples import cli, globe, read, soundings, write_case

ANALYSIS = {
    "localization": {"cutoff_km": 6000, "vertical_cutoff_ln_p": 0.9, "max_observations": 9},
    "inflation": {"variance_factor": 1.1, "rtps": 0.4},
    "bounds": {"t": {"max": 271}},
}


def assert_runs_like_the_eager_call(**compute):
    background = globe()
    background.t[:, 0, 2:4, 3:6] = np.nan
    dap.run(write_case(background, soundings(150), analysis=ANALYSIS, compute=compute))
    expected = dap.assimilate(background, {"data": soundings(150), "name": "sondes"}, **ANALYSIS)
    xr.testing.assert_allclose(read(), expected.analysis, rtol=1e-13, atol=1e-9)
    xr.testing.assert_allclose(read(group="feedback"), expected.feedback, rtol=1e-13, atol=1e-9)


@pytest.mark.parametrize("scheduler", ["threads", "processes", "local"])
@pytest.mark.slow
def test_local_schedulers(here, scheduler):
    assert_runs_like_the_eager_call(scheduler=scheduler, workers=2, chunks={"lat": 3, "lon": 5})


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["processes", "local"])
def test_a_cycled_run_with_its_loops_and_regions_on_other_processes(here, as_if_large, scheduler):
    loops = {
        "smoother": True,
        "running_in_place": {"max_passes": 2, "min_gain": -9},
        "incremental_update": True,
    }
    inflation = {"adaptive": True, "additive": {"std": {"u": 0.1}, "length": 1}}
    recipe = write_linear_case(
        observations(list(range(1, 13)) * 8),
        localization={"cutoff": 3},
        inflation=inflation,
        **loops,
    )
    short = {"analysis.times.end": "2020-01-01T18:00"}
    dap.run(recipe, output="whole", overrides=short)
    as_if_large()
    dap.run(
        recipe,
        overrides=short
        | {"compute": {"scheduler": scheduler, "workers": 2, "chunks": {"site": 3}}},
    )
    for group in ("analysis", "smoother", "feedback", "estimates"):
        xr.testing.assert_allclose(read(group=group), read("whole", group), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_cluster_by_its_address(here):
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert_runs_like_the_eager_call(scheduler=cluster.scheduler_address, chunks={"lon": 2})
        assert cluster.scheduler.n_tasks > 6


@pytest.mark.parametrize(
    ("queue", "lines"),
    [
        ("slurm", ["#SBATCH -p batch", "#SBATCH --cpus-per-task=4", "#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -q batch", "ncpus=4", "#PBS -l walltime=01:00:00"]),
    ],
)
def test_check_shows_the_job_script(here, queue, lines):
    jobs = {"cores": 4, "memory": "8GB", "walltime": "01:00:00", "queue": "batch"}
    jobs["scheduler_options"] = {"host": "127.0.0.1"}
    shown = cli("check", write_case(compute={"scheduler": queue, "workers": 8, "jobs": jobs}))
    for line in [*lines, "--nthreads 1", "--nworkers 4"]:
        assert line in shown.stdout


def test_the_graph_grows_as_the_chunks_do():
    def tasks(chunks):
        background = globe(step=5).chunk(lon=72 // chunks)
        result = dap.assimilate(background, soundings(400), localization={"cutoff_km": 3000})
        return len(result.analysis.t.data.dask)

    assert tasks(4) < tasks(36) <= 9 * tasks(4)


def test_chunks_beyond_the_memory_are_refused(here):
    recipe = write_case(globe(step=2), compute={"memory": "10MB", "chunks": {"lon": 180}})
    with pytest.raises(dap.InputError, match="does not fit"):
        dap.run(recipe)


@pytest.fixture
def mock_slurm(here, monkeypatch):
    """Makes `sbatch` a shell script, and gives a `compute` section that stays on loopback."""
    monkeypatch.setenv("PATH", f"{here}{os.pathsep}{os.environ['PATH']}")

    def install(script):
        for name, text in {"sbatch": script, "scancel": 'kill "$1"'}.items():
            (here / name).write_text(f"#!/bin/sh\n{text}\n")
            (here / name).chmod(0o755)
        jobs = {"cores": 1, "memory": "2GB", "scheduler_options": {"host": "127.0.0.1"}}
        jobs["worker_extra_args"] = ["--host", "127.0.0.1", "--no-dashboard"]
        return {"scheduler": "slurm", "workers": 2, "jobs": jobs}

    return install


@pytest.mark.slow
def test_the_job_script_starts_workers(here, mock_slurm):
    script = 'cp "$1" job$$.sh; bash job$$.sh >/dev/null 2>&1 & echo "Submitted batch job $!"'
    assert_runs_like_the_eager_call(**mock_slurm(script), chunks={"lon": 4})
    assert len(list(here.glob("job*.sh"))) == 2


@pytest.mark.slow
def test_a_queue_that_refuses_the_job(mock_slurm):
    compute = mock_slurm("echo invalid partition >&2; exit 1")
    with pytest.raises(dap.InputError, match=r"the queue took no job .*invalid partition"):
        dap.run(write_case(compute=compute))
