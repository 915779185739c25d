import os
import subprocess
import sys
import zipfile

from tests.samples import ROOT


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
