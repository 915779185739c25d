import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.samples import ROOT


@pytest.mark.slow
def test_a_wheel_runs_the_quickstart_outside_the_checkout(here):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", here],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(here.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    code = "import da_pipeline.cli as cli; print(cli.__file__); cli.main()"
    environment = {**os.environ, "PYTHONPATH": str(here / "site")}
    command = [
        sys.executable,
        "-c",
        code,
        "run",
        "quickstart",
        "--set",
        "analysis.times.end=2000-01-02",
    ]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert str(here / "site") in result.stdout
    assert "RMSE" in result.stdout


def test_kernels_run_where_no_cache_can_be_written(here):
    shutil.copytree(
        ROOT / "da_pipeline", "da_pipeline", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = here / "da_pipeline/kernels/__pycache__"
    blocked.touch()  # unlike a permission, a file in the way also stops the superuser
    script = (
        "import numpy; from da_pipeline.kernels import moments;"
        "print(moments.__file__, *moments.mean_and_spread(numpy.array([[1.0], [3.0], [5.0]])))"
    )
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    said = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | homes, text=True
    )
    assert said.strip() == f"{here}/da_pipeline/kernels/moments.py [3.] [2.]"
