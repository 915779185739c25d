import distributed
import numpy as np
import pytest
import xarray as xr

import da_pipeline as dap
from tests.samples import globe, read, soundings, write_case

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


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_local_schedulers(here, scheduler):
    assert_runs_like_the_eager_call(scheduler=scheduler, workers=2, chunks={"lat": 3, "lon": 5})


def test_a_cluster_by_its_address(here):
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert_runs_like_the_eager_call(scheduler=cluster.scheduler_address, chunks={"lon": 2})
        assert cluster.scheduler.n_tasks > 6
