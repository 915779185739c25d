import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.samples import assert_products_follow_cf, read


@pytest.mark.skipif(not find_spec("jcm"), reason="the `speedy` extra is not installed")
@pytest.mark.slow
def test_a_short_cycle_improves_every_field(here):
    short = {
        "model.parameters": {"spin_up_days": 3, "days_between_draws": 0.125},
        "background.from_model.members": 6,
        "analysis.times": ["1982-01-01T06:00", "1982-01-01T12:00"],
        "analysis.window": ["-6h", "0h"],
        "twin.spin_up": 0,
        "output.report": False,
    }
    # In a process of its own, since JAX's threads could deadlock a later test that forks.
    flags = [f"--set={key}={json.dumps(value)}" for key, value in short.items()]
    command = [sys.executable, "-m", "da_pipeline", "run", "speedy-12h", "--output=out", *flags]
    subprocess.run(command, check=True)
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["sources"]["ps"]["ps"]["counts"] == {"assimilated": 4 * 1008}
    assert list(summary["fields"]) == ["u", "v", "t", "q", "ps"]
    for one in summary["fields"].values():
        assert one["analysis_rmse"] < one["background_rmse"]
    last = read().isel(time=-1)
    assert last.t_mean.shape == (8, 48, 96)
    # The axes are the right way round if Tibet is high and the tropics are moist.
    assert last.ps_truth.sel(latitude=33, longitude=88, method="nearest") < 65_000
    assert 0.01 < np.max(last.q_truth.sel(sigma=0.95, latitude=slice(-10, 10))) < 0.03
    assert_products_follow_cf()
